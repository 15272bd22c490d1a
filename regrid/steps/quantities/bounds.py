"""Keeping classes and properties to the values of their neighbours, in each family of steps."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial

import numpy as np
import scipy
import xarray as xr

from regrid.arrays import Array, Floats, Integers, Mask, Window, float_dtype, shape_of
from regrid.dataset.quantities import Quantity, quantity_of
from regrid.numerics.forward.axis import warp
from regrid.numerics.forward.bounded import BoundedPlacement
from regrid.numerics.forward.placement import Placement
from regrid.numerics.jobs import Runner, in_turn
from regrid.numerics.kernels.antialias import is_coarser
from regrid.numerics.kernels.bases import Basis
from regrid.numerics.kernels.kernel import KernelLike, basis_of
from regrid.numerics.liveness import live_traces
from regrid.numerics.neighbours import hold_along, hold_scattered
from regrid.steps.inverse.cubes import ScatterGraph
from regrid.steps.inverse.scatter import Scatter, widest_reach
from regrid.tasks.compute import AnyArray
from regrid.tasks.tiling import Cost, Tile, Tiling, map_tiles
from regrid.tasks.windows import Reader

#: The bytes that it takes to find the neighbours of one bin.
_SEARCH_BYTES = 800
#: Only live traces within this many bins of a dead one can be its neighbours.
_RIM = 3


def warp_as(
    quantity: Quantity,
    traces: Array,
    positions: Array,
    kernel: KernelLike | Basis,
    widths: Array | float = 1.0,
    run: Runner = in_turn,
) -> Array:
    """``warp`` for any quantity. Each output stands for ``widths`` samples of the input."""
    basis = kernel if isinstance(kernel, Basis) else basis_of(kernel)
    if quantity == "amplitude" or basis.taps == 1:
        return warp(traces, positions, basis, run)
    result = warp(traces, positions, "nearest" if quantity == "class" else basis, run)
    if quantity != "class" or is_coarser(float(np.fmax.reduce(widths, axis=None))):
        hold_along(result, traces, positions, widths, quantity == "class")
    return result


def stretch_as(positions: Array, kernel: KernelLike, quantity: Quantity, traces: Array) -> Array:
    """``warp_as`` for a step without a high-cut. Classes take the majority where it compresses."""
    widths = widths_of(positions) if quantity == "class" else 1.0
    return warp_as(quantity, traces, positions, kernel, widths)


def widths_of(positions: Array) -> Array:
    """The input samples that each output spans: the lesser step to the positions beside it."""
    steps = np.pad(np.abs(np.diff(positions)), ((0, 0), (1, 1)), constant_values=np.nan)
    return np.asarray(np.fmin(steps[:, 1:], steps[:, :-1]))


def placement_for(variable: xr.Variable, placement: Placement) -> Placement:
    """The placement that suits a variable's quantity."""
    quantity = quantity_of(variable)
    if quantity == "amplitude":
        return placement
    return BoundedPlacement.of(placement, quantity == "class")


def held_to_traces(
    scatter: Scatter, variables: Mapping[Hashable, xr.Variable], max_gap: float | None = None
) -> dict[Hashable, xr.Variable]:
    """Gridded variables, with classes and properties held to the traces around each bin.

    Bins lie up to ``max_gap`` from a trace, in the scatter's unit. If that is None, each bin goes
    only by its own traces.
    """
    names = [name for name in scatter.names if quantity_of(scatter.data[name]) != "amplitude"]
    held = dict(variables)
    if not names:
        return held
    metric, halo = None, np.zeros(2, int)
    if max_gap is not None:
        metric, reach = scatter.metric, 2 * widest_reach(scatter, max_gap)
        halo = np.ceil(reach * np.hypot(*np.linalg.inv(metric).T)).astype(int) + 1
    size = max(held[name].dtype.itemsize for name in names)
    cost = Cost(_SEARCH_BYTES, 3 * size + 1, trace=100, trace_sample=2 * size + 1)
    tiling = Tiling(scatter.grid.shape, (int(halo[0]), int(halo[1])), cost, scatter.positions)
    for name in names:
        gridded, classes = held[name], quantity_of(scatter.data[name]) == "class"
        graph = ScatterGraph(scatter, tiling, "bounds", gridded.data.name, classes)
        reader, slabs, results = Reader(graph, gridded.data), graph.slabs(name), {}
        for tile in graph.tiles:
            inside, block = scatter.subset(tile.members), _block_of(tile)
            places = graph.hold((inside.positions - tile.corner, inside.weights, metric))
            traces = graph.traces(name, tile.members)
            results[tile] = [
                graph.add("hold", _held, reader.window(block + slab), traces(slab), places, classes)
                for slab in slabs
            ]
        held[name] = graph.variable(results, gridded.dtype, name, slabs)
    return held


def _block_of(tile: Tile) -> Window:
    """The bins of the output that a tile makes."""
    sizes = zip(tile.corner, shape_of(tile.core), strict=True)
    return tuple(slice(start, start + size) for start, size in sizes)


def _held(
    block: Array, traces: Array, places: tuple[Floats, Floats, Floats | None], classes: bool
) -> list[Array]:
    values = block.reshape(*block.shape[:2], -1)
    return [_held_at(values, live_traces(values), traces, *places, classes)]


def held_to_live(
    variable: xr.Variable,
    filled: AnyArray,
    live: AnyArray,
    metric: Floats,
    reach: Sequence[int],
) -> AnyArray:
    """A variable's filled array [inline, crossline, ..., sample], held to its ``live`` traces.

    Restored traces lie up to ``reach`` lines from a live one.
    """
    quantity = quantity_of(variable)
    if quantity == "amplitude":
        return filled
    halo = (2 * reach[0] + 1, 2 * reach[1] + 1, 0)
    cost = Cost(_SEARCH_BYTES, 4 * float_dtype(filled.dtype).itemsize)
    function = partial(_held_in_holes, metric.tolist(), quantity == "class")
    return map_tiles(function, [filled, live], halo, cost, label="bounds")


def _held_in_holes(
    metric: list[list[float]], classes: bool, window: Array, live: Mask, core: Window
) -> Array:
    values, live = window.reshape(*window.shape[:2], -1), live.reshape(live.shape[:2])
    block, corner = values[core[:2]], [part.start for part in core[:2]]
    restored = ~live[core[:2]] & live_traces(block)
    rim = live & scipy.ndimage.maximum_filter(~live, 2 * _RIM + 1)
    positions = (np.argwhere(rim) - corner).astype(float)
    places = positions, np.ones(len(positions)), np.array(metric)
    return _held_at(block, restored, values[rim], *places, classes).reshape(shape_of(core))


def _held_at(
    block: Array,
    chosen: Mask,
    traces: Array,
    positions: Floats,
    weights: Floats,
    metric: Floats | None,
    classes: bool,
) -> Array:
    """A copy of a block [i, j, sample], with the chosen bins held to some scattered traces."""
    nodes: Integers = np.argwhere(chosen)
    block, values = block.copy(), block[chosen]
    hold_scattered(values, nodes, traces, positions, weights, metric, classes)
    block[chosen] = values
    return block
