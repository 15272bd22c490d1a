"""Inverse interpolation as a Dask graph: a solver for each tile, used by all of its slabs."""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from regrid.arrays import float_dtype
from regrid.dataset.axes import vertical_dim
from regrid.numerics.inverse.fitting import BATCH
from regrid.numerics.inverse.methods import Method, Tension
from regrid.numerics.inverse.outliers import DIGEST
from regrid.numerics.inverse.problem import Smoothing
from regrid.numerics.inverse.trends import fit_plane
from regrid.steps.inverse import spacing, tasks
from regrid.steps.inverse.assembling import as_cube
from regrid.steps.inverse.graphs import Slab, TileGraph
from regrid.steps.inverse.ranges import fitted_mutes
from regrid.steps.inverse.scatter import Scatter
from regrid.steps.inverse.tiling import Cost, Tile, Tiling
from regrid.tasks.chunks import THINNEST

#: The entries of the factor for each bin of a large tile, by degree.
_FACTOR_ENTRIES = {1: 220, 3: 380, 5: 820}
#: The slices that show which traces are dead, before a tile's solver is prepared.
_PROBE = 8
#: A map's trend is fitted to at most this many points.
_TREND_POINTS = 50_000
#: Among pre-stack traces, whose mutes vary with offset, a muted strip of so many bins is fitted.
_BRIDGED = 4


def invert(
    scatter: Scatter,
    method: Method,
    *,
    max_gap: float,
    fringe: float = math.inf,
    robust: bool = False,
) -> xr.Dataset:
    """The cube that a method fits to the traces, live to ``max_gap`` on the ground from them.

    Past their outline, it is live only to ``fringe``.
    """
    smoothing, max_gap, fringe = method.smoothing, max_gap / scatter.unit, fringe / scatter.unit
    usual, heaviest = spacing.weight_densities(scatter)
    reach = spacing.widest_reach(scatter, max_gap)
    rows, columns = spacing.spline_halo(scatter, smoothing, reach, usual) + method.lateral_halo
    volumes = [name for name in scatter.names if not _is_map(scatter, name)]
    dtype = np.result_type(np.float32, *(float_dtype(scatter.data[name].dtype) for name in volumes))
    if not volumes or smoothing.needs_double(heaviest):
        dtype = np.dtype(np.float64)
    length = max((scatter.variable(name).shape[-1] for name in volumes), default=1)
    cost = _cost(method, dtype.itemsize, robust, length)
    tiling = Tiling(scatter.positions, scatter.grid.shape, (int(rows), int(columns)), cost)
    graph = TileGraph(scatter, tiling, "regularize", method, max_gap, fringe, robust)
    trends = {name: _trend(graph, name) for name in scatter.names if _is_map(scatter, name)}
    tiles, solvers = [tile for tile in graph.tiles if len(tile.members)], {}
    known, whole, covered = scatter.all_live and not robust, Slab((), 0, 0, 1), {}
    for tile in tiles:
        region = tasks.Region(
            scatter.positions[tile.members],
            scatter.weights[tile.members],
            tile.origin,
            tile.shape,
            tile.core,
            scatter.metric,
            max_gap,
            fringe,
            reach if len(graph.tiles) > 1 else math.inf,
            _BRIDGED if scatter.lateral == ("trace",) else 0,
        )
        if known:
            covered[tile.index, whole] = graph.add("covered", tile.index, tasks.coverage, region)
        if robust:
            evidence = (_summary(graph, tile, region, smoothing), trends.get(scatter.name))
            task = (tasks.prepare_robustly, region, smoothing, dtype, *evidence)
            solvers[tile] = graph.add("prepare", tile.index, *task)
        else:
            probe = None if known else _probe(graph, tile)
            solvers[tile] = graph.add(
                "prepare", tile.index, tasks.prepare, region, smoothing, dtype, probe
            )
    variables: dict[Hashable, xr.Variable] = {}
    for name in scatter.names:
        own = method if vertical_dim(scatter.data[name]) else Tension(smoothing)
        variables |= _solved(graph, solvers, name, own, trends.get(name))
    mask = graph.variable(covered, 0, None, [whole], bool, fill=False) if known else None
    return as_cube(scatter, variables, fitted_mutes(scatter, max_gap), mask)


def _is_map(scatter: Scatter, name: Hashable) -> bool:
    return scatter.data[name].ndim == len(scatter.lateral)


def _cost(method: Method, size: int, robust: bool, length: int) -> Cost:
    degree = method.smoothing.degree
    factor, stencil = _FACTOR_ENTRIES[degree], 8 * (2 * max(degree, 2) + 1) ** 2
    batch = min(BATCH, length + THINNEST) * size
    search = 8 * factor + stencil if robust else 0
    return Cost(
        bin=max(factor * size + 2 * batch, search),
        trace=100 + 16 * degree + (32 * min(DIGEST, length) if robust else 0),
        bin_sample=(2 + method.copies) * size,
        trace_sample=(2 if method.copies else 1) * size,
        samples=min(length, max(THINNEST, 6 * method.vertical_halo)),
    )


def _trend(graph: TileGraph, name: Hashable) -> TaskRef:
    """The task that fits a plane to a map, which all tiles share."""
    scatter = graph.scatter
    count = len(scatter.rows)
    some = np.random.default_rng(0).choice(count, min(count, _TREND_POINTS), replace=False)
    some.sort()
    everywhere = replace(graph.tiles[0], index=(-1, -1), members=some)
    values = graph.gather(name, everywhere, Slab((), 0, 0, 1)) if count else np.empty(0)
    geometry = (scatter.positions[some], scatter.weights[some])
    return graph.add("trend", (scatter.names.index(name),), fit_plane, *geometry, values)


def _probe(graph: TileGraph, tile: Tile) -> Any:
    name = graph.scatter.name
    slabs, length = graph.slabs(name), graph.length(name)
    start = max(length - _PROBE, 0) // 2
    middle = replace(slabs[len(slabs) // 2], start=start, stop=min(start + _PROBE, length))
    return graph.gather(name, tile, middle)


def _summary(
    graph: TileGraph, tile: Tile, region: tasks.Region, smoothing: Smoothing
) -> TaskRef | None:
    """The last of a chain of tasks that digest the main variable, one slab after another."""
    name, summary, first = graph.scatter.name, None, 0
    for k, slab in enumerate(graph.slabs(name)):
        samples = graph.gather(name, tile, slab)
        summary = graph.add(
            "digest", (*tile.index, k), tasks.summarize, region, smoothing, samples, first, summary
        )
        first += slab.stop - slab.start
    return summary


def _solved(
    graph: TileGraph, solvers: dict[Tile, TaskRef], name: Hashable, method: Method, trend: Any
) -> dict[Hashable, xr.Variable]:
    """One variable on the grid; for the main one, also the method's extras."""
    scatter, halo, results = graph.scatter, method.vertical_halo, {}
    slabs = graph.slabs(name, halo)
    for k, slab in enumerate(slabs):
        start, stop = max(slab.start - halo, 0), min(slab.stop + halo, graph.length(name))
        keep = slice(slab.start - start, slab.stop - start)
        for tile, solver in solvers.items():
            samples = graph.gather(name, tile, replace(slab, start=start, stop=stop))
            index = (*tile.index, scatter.names.index(name), k)
            results[tile.index, slab] = graph.add(
                "solve", index, tasks.solve, solver, method, samples, keep, trend
            )
    dtype = float_dtype(scatter.data[name].dtype)
    outputs = [name, *method.extras] if name == scatter.name else [name]
    return {
        output: graph.variable(results, part, name, slabs, dtype)
        for part, output in enumerate(outputs)
    }
