"""The live ranges of gridded traces, from those of the input and the geometry alone."""

import numpy as np
import xarray as xr
from scipy import ndimage

from regrid.arrays import Array, Integers
from regrid.dataset.absent import Mutes
from regrid.dataset.axes import LATERAL
from regrid.numerics.inverse.mutes import nearest_live
from regrid.steps.inverse.scatter import Scatter
from regrid.tasks.compute import is_lazy, load
from regrid.tasks.sources import source_key


def stacked_mutes(scatter: Scatter) -> Mutes | None:
    """Mutes that cover those of ``bin``, or None if the result is to be scanned for them."""
    if not _from_geometry(scatter):
        return None
    scatter = scatter.subset(scatter.inside())
    depths, cells, shape = _depths(scatter), scatter.bins, scatter.grid.shape
    deepest = _deepest(depths, cells, shape)
    if not scatter.all_live:
        return _as_mutes(scatter, deepest)
    least = -_deepest(-depths, cells, shape)
    # Live ranges that do not meet leave a mute between them.
    apart = deepest.sum(axis=-1, keepdims=True) > 1
    return _as_mutes(scatter, np.where(apart, deepest, least))


def fitted_mutes(scatter: Scatter, max_gap: float) -> Mutes | None:
    """The same for ``regularize``, whose bins lie up to ``max_gap`` bins from a trace."""
    if not _from_geometry(scatter):
        return None
    shape, cells = np.array(scatter.grid.shape), scatter.bins
    lines = max_gap * np.hypot(*np.linalg.inv(scatter.metric).T)
    reach = np.ceil(np.minimum(lines, shape.max())).astype(int) + 2
    low = np.clip(cells.min(axis=0, initial=0), -reach, 0)
    high = np.clip(cells.max(axis=0, initial=0) + 1, shape, shape + reach)
    cells, size = np.clip(cells, low, high - 1) - low, tuple(high - low)
    deepest = _deepest(_depths(scatter), cells, size)
    if scatter.all_live:
        occupied = np.zeros(size, bool)
        occupied[tuple(cells.T)] = True
        deepest = deepest[nearest_live(occupied, np.hypot(*scatter.metric))]
    else:
        # Any trace may yet turn out to be dead, so any within reach may be the nearest.
        deepest = ndimage.maximum_filter(deepest, 2 * reach + 1, axes=(0, 1))
    return _as_mutes(scatter, deepest[-low[0] : shape[0] - low[0], -low[1] : shape[1] - low[1]])


def _from_geometry(scatter: Scatter) -> bool:
    """Whether the input's ranges are at hand, and a scan of the result is not."""
    if scatter.mutes is None:
        return False
    stored = all(not is_lazy(end) or source_key(end.data) for end in scatter.mutes[:2])
    return not scatter.mutes.number.dims or (scatter.lazy and stored)


def _depths(scatter: Scatter) -> Array:
    """[trace, ..., end]: the first live sample and minus the last, which both grow with a mute."""
    assert scatter.mutes is not None
    first, last = load(*scatter.mutes[:2])
    depths = np.stack([first, -last], axis=-1).astype(np.float32)
    depths = depths.reshape(-1, *depths.shape[len(scatter.lateral) :])[scatter.rows]
    return np.where(np.isfinite(depths), depths, -np.inf)


def _deepest(depths: Array, cells: Integers, shape: tuple[int, ...]) -> Array:
    result = np.full((*shape, *depths.shape[1:]), -np.inf, np.float32)
    np.maximum.at(result, tuple(cells.T), depths)
    return result


def _as_mutes(scatter: Scatter, depths: Array) -> Mutes:
    assert scatter.mutes is not None
    dims = (*LATERAL, *scatter.mutes.first.dims[len(scatter.lateral) :])
    ends = np.where(np.isfinite(depths), depths, np.nan)
    first, last = xr.Variable(dims, ends[..., 0]), xr.Variable(dims, -ends[..., 1])
    return Mutes(first, last, scatter.mutes.number)
