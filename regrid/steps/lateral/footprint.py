"""A result's ``trace_mask`` and mutes, from those of the input traces nearest to its own.

They follow from the geometry, so one slice of a lazy result needs no other slab.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import xarray as xr

from regrid.arrays import Array, Integers, Window, shape_of
from regrid.dataset.absent import Mutes
from regrid.dataset.grids import EAGER_BINS
from regrid.numerics.forward.mosaic import Box
from regrid.numerics.forward.placement import Placement
from regrid.tasks.compute import AnyArray, LazyArray, as_lazy, is_lazy
from regrid.tasks.graph import Call, Graph, call
from regrid.tasks.windows import Reader


def nearest_mask(live: AnyArray | None, placement: Placement, result: AnyArray) -> AnyArray:
    """Which traces of a result lie in the bin of a live input trace. ``live`` may be None."""
    if live is None:
        live = np.broadcast_to(True, placement.bounds.shape)
    return _nearest(live, placement, result, False)


def nearest_mutes(mutes: Mutes | None, placement: Placement, result: AnyArray) -> Mutes | None:
    """The mutes of the input traces in whose bins the traces of a result lie."""
    if mutes is None:
        return None
    both = np.stack([mutes.first.data, mutes.last.data], axis=-1)
    ends = _nearest(both, placement, result, np.nan)
    first, last = (xr.Variable(mutes.first.dims, ends[..., end]) for end in (0, 1))
    return Mutes(first, last, mutes.number)


def mutes_at(mutes: Mutes | None, rows: Integers, columns: Integers) -> Mutes | None:
    """The mutes of some traces of a cube, along ``trace``. Those outside it have none."""
    if mutes is None:
        return None
    shape = mutes.first.shape[:2]
    inside = xr.Variable("trace", Box(0, shape[0], 0, shape[1]).holds(rows, columns))
    index = [
        xr.Variable("trace", k.clip(0, n - 1)) for k, n in zip((rows, columns), shape, strict=True)
    ]
    ends = [end[tuple(index)].transpose("trace", ...).where(inside) for end in mutes[:2]]
    return Mutes(ends[0], ends[1], mutes.number)


def merged_mutes(
    parts: Sequence[tuple[xr.Variable, Mutes | None, slice]], number: xr.Variable
) -> Mutes:
    """The mutes of a merge, which is live wherever any survey is.

    Each part is a survey's mask and mutes on the merge's grid, and the samples that it covers.
    """
    none, ends = xr.Variable((), np.float32(np.nan)), []
    for side, (pick, beyond) in enumerate([(np.minimum, np.inf), (np.maximum, -np.inf)]):
        stated = [(none if mutes is None else mutes[side]).where(live) for live, mutes, _ in parts]
        reached = [
            (end + samples.start)
            .fillna((samples.start, samples.stop - 1)[side])
            .where(live, beyond)
            for end, (live, _, samples) in zip(stated, parts, strict=True)
        ]
        any_mute = reduce(np.logical_or, (end.notnull() for end in stated))
        ends.append(reduce(pick, reached).where(any_mute).astype(np.float32))
    return Mutes(ends[0], ends[1], number)


def _nearest(array: AnyArray, placement: Placement, result: AnyArray, fill: float) -> AnyArray:
    """``array[inline, crossline, ...]`` at the nodes nearest to the traces of a result."""
    whole = Box(0, result.shape[0], 0, result.shape[1])
    if not isinstance(result, LazyArray) or (not is_lazy(array) and whole.area <= EAGER_BINS):
        return _look_up(placement, whole, np.asarray(array), placement.bounds, fill)
    chunks = [*result.chunks[:2], *((size,) for size in array.shape[2:])]
    graph = Graph("nearest", array, placement, chunks)
    reader = Reader(graph, array if is_lazy(array) else as_lazy(array).rechunk(1024))

    def block(window: Window) -> Call:
        box = Box.of(*window[:2])
        p, q = placement.outline(box)
        nodes = Box.around(p, q).grown(2).overlap(placement.bounds) if len(p) else Box(0, 0, 0, 0)
        if not nodes.area:
            return call(np.full, shape_of(window), fill, array.dtype)
        values = reader.window((*nodes.slices(), *window[2:]))
        return call(_look_up, placement, box, values, nodes, fill)

    return graph.array(chunks, array.dtype, block)


def _look_up(placement: Placement, box: Box, values: Array, nodes: Box, fill: float) -> Array:
    rows, columns = placement.nearest(box)
    # A border of ``fill`` stands for all that lies outside.
    border = [(1, 1), (1, 1), *[(0, 0)] * (values.ndim - 2)]
    table = np.pad(values, border, constant_values=fill).reshape(-1, *values.shape[2:])
    index, width = rows.clip(nodes.top - 1, nodes.bottom, out=rows), nodes.shape[1] + 2
    index *= width
    index += columns.clip(nodes.left - 1, nodes.right, out=columns)
    index -= (nodes.top - 1) * width + nodes.left - 1
    return table.take(index, axis=0)
