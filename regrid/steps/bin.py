"""Normalized binning: the mean of the traces in each bin."""

from collections.abc import Hashable
from operator import itemgetter
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import DataNode, List, TaskRef
from numpy.typing import NDArray
from scipy import sparse

from regrid.arrays import Array, Integers, float_dtype
from regrid.dataset.axes import LATERAL
from regrid.dataset.grid_requests import GridLike
from regrid.numerics.inverse.mutes import recorded
from regrid.numerics.liveness import is_muted, mute_mark
from regrid.steps.inverse.assembling import as_cube, by_offset, grid_each, reported
from regrid.steps.inverse.graphs import Slab, TileGraph
from regrid.steps.inverse.ranges import stacked_mutes
from regrid.steps.inverse.scatter import Scatter, WeightsLike, scatter_of
from regrid.steps.inverse.tiling import Cost, Tiling


def bin(
    data: xr.Dataset,
    grid: GridLike,
    *,
    weights: WeightsLike | None = None,
    offsets: float | list[float] | None = None,
) -> xr.Dataset:
    """Average the traces or points that fall in each bin, and count them as ``fold``.

    This is the inverse of nearest-neighbour interpolation: ``sum w d / sum w``, over the samples
    that are not absent. So a mute does not dim the mean, which is muted only where all its traces
    are. A bin without a live trace is dead, and has a fold of zero.

    Parameters
    ----------
    grid
        The output grid.
    weights
        One for each trace, or the name of the variable that holds them. Zero leaves a trace out.
    offsets
        The width of offset classes, or a list of their edges. Each class is binned by itself, and
        the result gains an ``offset`` dimension that holds their centres.
    """
    scatter = scatter_of(data, grid, weights)
    scatter.require_near(0.0)
    centres, parts = by_offset(data, scatter, offsets)
    cube = grid_each(parts, centres, _average)
    inside = sum(int(part.inside().sum()) for part in parts)
    report = {"traces": inside, "traces_left_out": len(scatter.rows) - inside}
    return reported(cube, data, weights, "bin", report)


def _average(scatter: Scatter) -> xr.Dataset:
    size = max(float_dtype(scatter.data[name].dtype).itemsize for name in scatter.names)
    cost = Cost(bin=16, trace=48, bin_sample=2 * size + 1, trace_sample=3 * size + 1)
    graph = TileGraph(scatter, Tiling(scatter.positions, scatter.grid.shape, (0, 0), cost), "bin")
    tiles = [tile for tile in graph.tiles if len(tile.members)]
    members = {}
    for tile in tiles:
        i, j = (np.floor(scatter.positions[tile.members] + 0.5).astype(np.int32) - tile.origin).T
        key = (graph.name("members"), *tile.index)
        bins = (i * tile.shape[1] + j).astype(np.int32)
        graph.tasks[key] = DataNode(key, (tile.shape, bins, scatter.weights[tile.members]))
        members[tile.index] = TaskRef(key)
    variables: dict[Hashable, xr.Variable] = {}
    for number, name in enumerate(scatter.names):
        slabs = graph.slabs(name)
        results = {
            (tile.index, slab): graph.add(
                "mean",
                (number, *tile.index, k),
                _mean,
                members[tile.index],
                graph.gather(name, tile, slab),
                scatter.all_live and name == scatter.name,
            )
            for tile in tiles
            for k, slab in enumerate(slabs)
        }
        if name == scatter.name and not scatter.all_live:
            # Taken out by a task of its own, the mask does not keep each slab in memory.
            masks = {
                index: graph.add("live", (k,), itemgetter(1), result)
                for k, (index, result) in enumerate(results.items())
            }
            whole, folds = Slab((), 0, 0, 1), {}
            for tile in tiles:
                live = List(*(masks[tile.index, slab] for slab in slabs))
                task = graph.add("fold", tile.index, _fold, members[tile.index], live)
                folds[tile.index, whole] = task
            fold = graph.variable(folds, 0, None, [whole], np.int32, fill=0)
        dtype = float_dtype(scatter.data[name].dtype)
        variables[name] = graph.variable(results, 0, name, slabs, dtype)
    mask = None
    if scatter.all_live:
        counts = np.zeros(scatter.grid.shape, np.int32)
        np.add.at(counts, tuple(scatter.subset(scatter.inside()).bins.T), 1)
        fold = xr.Variable(LATERAL, da.from_array(counts, graph.tiling.chunks))
        mask = xr.Variable(LATERAL, counts > 0)
    return as_cube(scatter, variables | {"fold": fold}, stacked_mutes(scatter), mask)


def _mean(members: Any, samples: Array, all_live: bool) -> tuple[Array, NDArray[np.uint8]]:
    """The weighted means [bin, time], and a bit for each trace that is live."""
    shape, bins, weights = members
    samples = np.ascontiguousarray(samples, float_dtype(samples.dtype))
    size, finite = shape[0] * shape[1], np.isfinite(samples)
    totals = np.bincount(bins, weights, size)
    shares = (weights / totals[bins]).astype(samples.dtype)
    matrix = sparse.csr_array((shares, (bins, np.arange(len(bins)))), (size, len(bins)))
    if finite.all():
        means = matrix @ samples
        means[totals == 0] = np.nan
    else:
        means = matrix @ np.where(finite, samples, 0)
        with np.errstate(invalid="ignore"):
            means /= matrix @ finite.astype(samples.dtype)
        if (muted := is_muted(samples)).any():
            # Where the traces are known to be live, one with a mute of NaN keeps the mean NaN.
            blank = matrix @ (~muted if all_live else finite).astype(samples.dtype) == 0
            means[blank & (matrix @ muted.astype(samples.dtype) > 0)] = mute_mark(means.dtype)
    return means, np.packbits(recorded(samples, 1))


def _fold(members: Any, masks: list[NDArray[np.uint8]]) -> list[Integers]:
    shape, bins, _ = members
    live = np.unpackbits(np.bitwise_or.reduce(masks), count=len(bins)).view(bool)
    return [np.bincount(bins[live], minlength=shape[0] * shape[1])]
