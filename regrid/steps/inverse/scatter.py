"""Traces, points or the traces of a cube, placed on the grid that they are to fill.

The default ``max_gap`` and the halo of a tile follow from the spacing of those traces.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import TypeAlias

import numpy as np
import scipy
import xarray as xr

from regrid.arrays import Array, Floats, Integers, Mask, float_dtype
from regrid.dataset.absent import (
    Mutes,
    live_traces,
    marked,
    mask_is_known,
    muted_names,
    mutes_of,
    stated_mask,
)
from regrid.dataset.axes import (
    LATERAL,
    LATERAL_DIMS,
    VERTICAL,
    carried_names,
    kind_of,
    main_name,
    require_positions,
    standard_order,
    vertical_dim,
)
from regrid.dataset.grid_requests import GridLike, frame_of, missed_error, resolve_grid
from regrid.dataset.horizons import require_one_horizon
from regrid.errors import InputError, suggestion
from regrid.geometry.bingrid import BinGrid, ground_steps
from regrid.geometry.crs import MapFrame
from regrid.numerics.inverse.mutes import recorded
from regrid.numerics.inverse.problem import LEAST_REACH, Smoothing
from regrid.steps.inverse.acquisition import ACQUISITION, with_midpoints
from regrid.tasks.compute import is_lazy, is_planning, load
from regrid.tasks.sources import source_key
from regrid.tasks.windows import read_rows

#: The name of a variable, or one number for each trace.
WeightsLike: TypeAlias = str | list[float] | np.ndarray | xr.DataArray

#: A trace this share of a bin from a bin's centre is on it, but for rounded coordinates.
_CENTRED = 0.1
#: By default, bins stay live this many bins from a trace, or this many trace spacings.
_GAP_BINS, _GAP_SPACINGS = 5.0, 1.5
#: The spacing is measured among at most so many occupied bins.
_MEASURED = 5000
#: Gaps are measured on a map of at most this many cells.
_MAP_CELLS = 2**20


@dataclass(frozen=True, eq=False)
class Scatter:
    """Some traces of a Dataset, and where they lie on a grid.

    ``rows`` are their rising numbers along the flattened lateral dimensions, and ``positions``
    their fractional array indices [trace, 2]. Some may yet turn out to hold no number, unless
    ``all_live``. The zeros in their ``mutes`` are marked as ``MUTED``. ``request`` is the grid as
    the user gave it.
    """

    data: xr.Dataset
    grid: BinGrid
    frame: MapFrame
    rows: Integers
    positions: Floats
    weights: Floats
    request: GridLike | None = None
    mutes: Mutes | None = None
    all_live: bool = False
    #: For data in memory, which of all their traces hold a number or a mute.
    scanned: Mask | None = None

    @property
    def lateral(self) -> tuple[str, ...]:
        """The dimensions that number the traces."""
        return LATERAL_DIMS[kind_of(self.data)]

    @property
    def name(self) -> Hashable:
        """The main variable."""
        return self.names[0]

    @property
    def names(self) -> list[Hashable]:
        """The variables to be gridded, with the main one first."""
        main = main_name(self.data)
        return sorted(carried_names(self.data), key=lambda name: name != main)

    @property
    def lazy(self) -> bool:
        """Whether any of them is backed by Dask."""
        return any(is_lazy(self.data.variables[name]) for name in self.names)

    @property
    def steps(self) -> Floats:
        """The steps on the ground to the next inline and crossline, as columns."""
        return ground_steps(self.grid, self.frame.units)

    @property
    def unit(self) -> float:
        """The side of a square as large as a bin, which is the regularizer's unit of length."""
        return math.sqrt(abs(np.linalg.det(self.steps)))

    @property
    def metric(self) -> Floats:
        """The ground steps to the next inline and crossline, as columns, in that unit."""
        return self.steps / self.unit

    @property
    def bins(self) -> Integers:
        """The array indices [trace, 2] of the bins that the traces fall in, even off the grid."""
        return np.floor(self.positions + 0.5).astype(np.intp)

    @cached_property
    def prestack(self) -> bool:
        """Whether these are traces that do not already lie one to a bin, at the centres."""
        if self.lateral != ("trace",):
            return False
        bins = self.bins
        centred = np.abs(self.positions - bins).max(initial=0) < _CENTRED
        return not centred or len(np.unique(bins @ [1, 1j])) < len(bins)

    def subset(self, index: Mask | Integers) -> "Scatter":
        """The traces that a mask, or a rising index, picks."""
        return replace(
            self,
            rows=self.rows[index],
            positions=self.positions[index],
            weights=self.weights[index],
        )

    def variable(self, name: Hashable) -> xr.Variable:
        """A variable with its lateral dimensions first and its vertical one last."""
        return standard_order(self.data.variables[name])

    def read(self, index: Integers, samples: slice) -> Array:
        """The real part of some traces [trace, time] of the main variable, computed now.

        Of any further dimension, such as offset, the middle is taken.
        """
        array, lateral = self.variable(self.name).data, len(self.lateral)
        rest = [slice(size // 2, size // 2 + 1) for size in array.shape[lateral:]]
        if vertical_dim(self.data[self.name]):
            rest[-1] = samples
        rows, order = np.unique(self.rows[index], return_inverse=True)
        traces = read_rows(array, lateral, rows, tuple(rest))[order].real
        return traces.astype(float_dtype(traces.dtype), copy=False)

    def inside(self) -> Mask:
        """Which traces fall in a bin of the grid."""
        within = (self.positions >= -0.5) & (self.positions + 0.5 < self.grid.shape)
        return within[:, 0] & within[:, 1]

    def require_near(self, distance: float) -> None:
        """Refuse a grid that has no trace within some ground distance of its bins."""
        beyond = self.positions - np.clip(self.positions, -0.5, np.array(self.grid.shape) - 0.5)
        if not (np.hypot(*(self.steps @ beyond.T)) <= distance).any():
            raise missed_error(self.grid, *self.grid.to_map(*self.positions.T))


def scatter_of(data: xr.Dataset, grid: GridLike, weights: WeightsLike | None = None) -> Scatter:
    """The traces that have a position and a weight, and are not stated to be dead."""
    lateral = LATERAL_DIMS[kind_of(data)]
    if lateral == ("point",):
        require_one_horizon(data)
    known = main_name(data) if mask_is_known(data) else None
    data = with_midpoints(data)
    require_positions(data)
    mask = stated_mask(data)
    # A mask that has yet to be computed may cost as much as the samples, so it is applied lazily.
    deferred = is_lazy(mask) and source_key(mask) is None and known is None
    planned = data.drop_vars("trace_mask") if deferred and is_planning() else data
    target, frame = resolve_grid(grid, [planned])
    x, y = frame_of(data).convert(_per_trace(data, "cdp_x"), _per_trace(data, "cdp_y"), frame)
    usable = np.isfinite(x) & np.isfinite(y)
    if mask is not None and not deferred:
        usable &= load(mask)[0].ravel()
    shares = _weights(data, weights, usable)
    rows = np.flatnonzero(usable & (shares > 0))
    if len(rows) == 0:
        raise InputError(
            f"None of the {len(usable):,} traces or points is live and has coordinates and a "
            "weight. Check trace_mask, cdp_x, cdp_y, the weights and any selection."
        )
    names = [name for name in carried_names(data) if name not in consumed_names(weights)]
    if not names or any(data[name].size == 0 for name in names):
        raise InputError(
            f"The data have no numbers to put on the grid. Give them a variable such as amplitude "
            f"or z along {' and '.join(lateral)}, and check any selection of samples."
        )
    data = data.drop_vars(set(carried_names(data)) - set(names))
    mutes, data = mutes_of(data) if muted_names(data) else None, marked(data)
    if deferred:
        live = xr.Variable(lateral, mask)
        data = data.assign({name: data.variables[name].where(live) for name in names})
    positions = np.column_stack(target.to_index(x[rows], y[rows]))
    scatter = Scatter(data, target, frame, rows, positions, shares[rows], grid, mutes)
    if scatter.lazy:
        # A known mask does not say which traces within a gather are live.
        dims = set(data[scatter.name].dims) - {*lateral, *VERTICAL}
        return replace(scatter, all_live=known == scatter.name and not dims)
    scanned = recorded(scatter.variable(scatter.name).data, len(lateral)).ravel()
    scatter = replace(scatter, scanned=scanned)
    if not scanned[rows].any():
        raise InputError(
            f"Every value of {scatter.name} is NaN or infinite, so there is nothing to put on "
            "the grid. Check the selection and the null value."
        )
    if lateral != ("point",):
        return scatter
    # Horizons are exported with a null wherever nothing was picked, and those are no spacing.
    picked = [live_traces(scatter.variable(name).data, 1)[rows] for name in names]
    return scatter.subset(np.any(picked, axis=0))


def consumed_names(weights: WeightsLike | None) -> set[Hashable]:
    """The headers that place or weigh a trace, and mean nothing at a bin."""
    return {*ACQUISITION, *LATERAL, "fold", weights if isinstance(weights, str) else None}


def _per_trace(data: xr.Dataset, source: str | xr.Variable) -> Floats:
    """A header, loaded and laid along the flattened lateral dimensions."""
    sizes = {dim: data.sizes[dim] for dim in LATERAL_DIMS[kind_of(data)]}
    variable = data.variables[source] if isinstance(source, str) else source
    if variable.dtype.kind not in "biuf" or not variable.sizes.items() <= sizes.items():
        raise InputError(
            f"{source if isinstance(source, str) else 'The weights'} must be one number for each "
            f"of {sizes}, but found {variable.dtype} of size {dict(variable.sizes)}."
        )
    return load(variable.set_dims(sizes))[0].astype(float, copy=False).ravel()


def _weights(data: xr.Dataset, weights: WeightsLike | None, usable: Mask) -> Floats:
    if weights is None:
        return np.ones(len(usable))
    lateral = LATERAL_DIMS[kind_of(data)]
    if isinstance(weights, str):
        if weights not in data.variables:
            raise InputError(
                f"The data have no variable {weights!r} to take the weights from. "
                + suggestion(weights, map(str, data.variables))
            )
        variable = data.variables[weights]
    elif isinstance(weights, xr.DataArray):
        variable = weights.variable
    elif np.ndim(weights) == len(lateral):
        variable = xr.Variable(lateral, np.asarray(weights))
    else:
        raise InputError(
            f"The weights have the shape {np.shape(weights)}. Give an array along "
            f"{' and '.join(lateral)}, or the name of a variable."
        )
    if is_lazy(variable) and is_planning():
        return np.ones(len(usable))
    shares = _per_trace(data, variable)
    bad = np.flatnonzero(usable & ~(np.isfinite(shares) & (shares >= 0)))
    if len(bad):
        raise InputError(
            f"Trace {bad[0]} has the weight {shares[bad[0]]:g}. Give finite weights that are not "
            "negative; zero leaves a trace out."
        )
    return shares


def check_max_gap(max_gap: object) -> None:
    """Refuse what is neither None nor a positive distance, which may be infinite."""
    if max_gap is not None and not (isinstance(max_gap, Real) and float(max_gap) > 0):
        raise InputError(f"max_gap is {max_gap!r}. Give a positive distance, in map units.")


def default_max_gap(scatter: Scatter) -> float:
    """Five bins, or for sparse data one and a half times their usual spacing, on the ground.

    The spacing is the median longest side of the triangles between the occupied bins. For picks
    along lines, that is the distance between the lines.
    """
    least = _GAP_BINS * float(np.hypot(*scatter.steps).max())
    bins = np.rint(scatter.positions)
    if len(bins) < 3:
        return least
    centre = bins[np.abs(bins - np.median(bins, axis=0)).sum(axis=1).argmin()]
    away = np.abs(bins - centre).max(axis=1)
    nearest = min(20 * _MEASURED, len(bins) - 1)
    bins = np.unique(
        bins[away <= np.partition(away, nearest)[nearest]] @ [1, 1j] - centre @ [1, 1j]
    )
    bins = bins[np.argsort(np.abs(bins), kind="stable")[:_MEASURED]]
    ground = np.column_stack([bins.real, bins.imag]) @ scatter.steps.T
    from scipy.spatial import Delaunay, QhullError

    try:
        corners = ground[Delaunay(ground).simplices]
    except QhullError:
        return least
    sides = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
    return max(least, _GAP_SPACINGS * float(np.median(sides.max(axis=1))))


def widest_reach(scatter: Scatter, max_gap: float) -> float:
    """The farthest from a trace that the regularizer has to act. Lengths are in bins.

    Traces that hold only NaN are not known yet, so there is always room for a gap of those.
    """
    least, most = np.clip(max_gap, LEAST_REACH / 2, LEAST_REACH), max(max_gap, LEAST_REACH)
    inside = scatter.positions[scatter.inside()]
    shape = np.array(scatter.grid.shape)
    if len(inside) == 0:
        farthest = np.abs(scatter.positions).max(initial=0) + shape.max()
        return float(min(most, 2 * farthest * np.abs(scatter.metric).max()))
    cell = math.ceil(math.sqrt(shape.prod() / _MAP_CELLS))
    empty = np.ones(-(-shape // cell), bool)
    empty[tuple(((inside + 0.5) // cell).astype(np.intp).T)] = False
    widest = scipy.ndimage.distance_transform_edt(empty, cell * np.hypot(*scatter.metric)).max()
    return float(np.clip(widest + cell - 1, least, most))


def weight_densities(scatter: Scatter) -> tuple[float, float]:
    """The usual and the greatest weight in a bin, over occupied squares of 4 x 4 bins."""
    cells = np.clip(scatter.positions, -4, scatter.grid.shape) // 4 + 1
    inner = ((cells > 0) & (4 * (cells - 1) < scatter.grid.shape)).all(axis=1)
    flat = cells[inner] @ [scatter.grid.shape[1] // 4 + 2, 1]
    sums = np.bincount(flat.astype(np.intp), scatter.weights[inner])
    totals = sums[sums > 0] / 16
    return (float(np.median(totals)), float(totals.max())) if len(totals) else (1.0, 1.0)


def spline_halo(
    scatter: Scatter, smoothing: Smoothing, reach: float, density: float, gap_halo: float
) -> Floats:
    """The bins along each axis beyond which traces no longer matter to a tile.

    A trace's influence dies away within a few bins among other traces, over the smoothing length
    if that is longer, and along a gap at least as fast as exp(-pi distance / width).
    """
    slack = smoothing.epsilon / math.sqrt(density)
    length = max(math.sqrt(2 * slack), slack * math.sqrt(smoothing.tension))
    ground = gap_halo * reach + 5 * length
    return np.ceil(smoothing.degree + ground * np.hypot(*np.linalg.inv(scatter.metric).T))
