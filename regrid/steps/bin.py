"""Normalized binning: the mean of the traces in each bin."""

from collections import defaultdict
from collections.abc import Hashable
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from regrid.arrays import Array, Floats, Integers, float_dtype
from regrid.dataset.axes import LATERAL
from regrid.dataset.grid_requests import GridLike
from regrid.numerics.inverse.mutes import recorded
from regrid.numerics.liveness import is_muted, mute_mark
from regrid.steps.inverse.cubes import (
    ScatterGraph,
    as_cube,
    by_offset,
    grid_each,
    reported,
    stacked_mutes,
)
from regrid.steps.inverse.offset_vectors import VectorsLike, offset_vectors_of
from regrid.steps.inverse.scatter import Scatter, WeightsLike, scatter_of
from regrid.steps.quantities.bounds import held_to_traces
from regrid.tasks.compute import as_lazy
from regrid.tasks.graph import Ref
from regrid.tasks.tiling import Cost, Tile, Tiling


def bin(
    data: xr.Dataset,
    grid: GridLike,
    *,
    weights: WeightsLike | None = None,
    offsets: float | list[float] | None = None,
    offset_vectors: VectorsLike | None = None,
    reciprocal: bool = False,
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
    offset_vectors
        Vectors from source to receiver, as a list of (east, north) in map units. The result gains
        an ``offset_vector`` dimension, with ``offset`` and ``azimuth``. Each takes the traces of a
        tile round it, of a size for a fold of one. ``{"spacing": (400, 400)}`` gives all tiles of
        that size that hold traces, or with ``"vectors"`` those listed.
    reciprocal
        Let each trace also stand for the opposite offset vector. Not for converted waves.

    Returns
    -------
    xarray.Dataset
        A cube, or a map for points, with ``fold``. ``attrs["bin"]`` counts the traces used.

    Examples
    --------
    >>> import regrid
    >>> traces = regrid.synthetic.marine(time=[0, 4])
    >>> cube = traces.seismic.bin(regrid.synthetic.GRID)
    >>> int(cube.fold.sum()) == cube.attrs["bin"]["traces"]
    True
    """
    scatter = scatter_of(data, grid, weights)
    scatter.require_near(0.0)
    vectors = offset_vectors_of(data, scatter, offset_vectors, reciprocal)
    labels, parts = by_offset(data, scatter, offsets, vectors)
    cube = grid_each(parts, labels, bin_means)
    inside = sum(int(part.inside().sum()) for part in parts)
    report: dict[str, object] = {
        "traces": inside,
        "traces_left_out": max(len(scatter.rows) - inside, 0),
    }
    report |= vectors.described() if vectors else {}
    return reported(cube, data, weights, "bin", report)


class _Members(NamedTuple):
    """The number of bins in a tile, and the bin and the weight of each of its traces."""

    size: int
    bins: NDArray[np.int32]
    weights: Floats


def bin_means(scatter: Scatter) -> xr.Dataset:
    """The mean of some traces in each bin, with their fold."""
    size = max(float_dtype(scatter.data[name].dtype).itemsize for name in scatter.names)
    cost = Cost(bin=16, trace=48, bin_sample=2 * size + 1, trace_sample=3 * size + 1)
    graph = ScatterGraph(
        scatter, Tiling(scatter.grid.shape, (0, 0), cost, scatter.positions), "bin"
    )
    members = {tile: graph.hold(_members(scatter, tile)) for tile in graph.tiles}
    variables: dict[Hashable, xr.Variable] = {}
    results: dict[Hashable, dict[Tile, list[Ref]]] = defaultdict(dict)
    for name in scatter.names:
        slabs, all_live = graph.slabs(name), scatter.all_live and name == scatter.name
        for tile, held in members.items():
            traces = graph.traces(name, tile.members)
            results[name][tile] = [
                graph.add("mean", _mean, held, traces(slab), all_live) for slab in slabs
            ]
        dtype = float_dtype(scatter.data[name].dtype)
        variables[name] = graph.variable(results[name], dtype, name, slabs)
    if scatter.all_live:
        counts = np.zeros(scatter.grid.shape, np.int32)
        np.add.at(counts, tuple(scatter.subset(scatter.inside()).bins.T), 1)
        fold = xr.Variable(LATERAL, as_lazy(counts).rechunk(tuple(graph.tiling.chunks)))
        mask = xr.Variable(LATERAL, counts > 0)
    else:
        folds = {}
        for tile, means in results[scatter.name].items():
            # Taken out by a task of its own, the mask does not keep each slab in memory.
            masks = (graph.add("live", itemgetter(1), mean) for mean in means)
            folds[tile] = [graph.add("fold", _fold, members[tile], *masks)]
        fold, mask = graph.variable(folds, np.int32, fill=0), None
    variables = held_to_traces(scatter, variables)
    return as_cube(scatter, variables | {"fold": fold}, stacked_mutes(scatter), mask)


def _members(scatter: Scatter, tile: Tile) -> _Members:
    inside = scatter.subset(tile.members)
    bins = (inside.bins - tile.origin) @ [tile.shape[1], 1]
    return _Members(tile.shape[0] * tile.shape[1], bins.astype(np.int32), inside.weights)


def _mean(members: _Members, samples: Array, all_live: bool) -> tuple[Array, NDArray[np.uint8]]:
    """The weighted means [bin, time], and a bit for each trace that is live."""
    size, bins, weights = members
    samples = np.ascontiguousarray(samples, float_dtype(samples.dtype))
    finite = np.isfinite(samples)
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


def _fold(members: _Members, *masks: NDArray[np.uint8]) -> list[Integers]:
    size, bins, _ = members
    live = np.unpackbits(np.bitwise_or.reduce(masks), count=len(bins)).view(bool)
    return [np.bincount(bins[live], minlength=size)]
