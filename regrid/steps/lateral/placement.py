"""Putting one array on a new grid or at scattered points: at once, or by tiles and slabs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from regrid.arrays import Array, DType, Floats, Mask, Window, float_dtype, shape_of
from regrid.numerics.forward import direct
from regrid.numerics.forward.bounded import evaluate_bounded
from regrid.numerics.forward.cache_tiles import Writer
from regrid.numerics.forward.mosaic import Box, Mosaic, Piece
from regrid.numerics.forward.placement import Placement
from regrid.numerics.kernels.bases import Basis
from regrid.numerics.lanes import aligned_empty
from regrid.numerics.liveness import wholly_dead
from regrid.tasks.budget import LARGEST_CHUNK, task_budget
from regrid.tasks.chunks import even_chunks, for_windows, slab_chunks
from regrid.tasks.compute import AnyArray, LazyArray, as_lazy, load, run_here
from regrid.tasks.graph import Call, Graph, call
from regrid.tasks.sources import Source
from regrid.tasks.tiling import tile_side
from regrid.tasks.windows import Reader

#: What the numerics need besides a task's input and output.
_SCRATCH = 16 * 10**6
_SMALLEST_SIDE, _LARGEST_SIDE = 16, 1024
#: A file is read in strips of this many lines, which follow the outline of a rotated tile.
_STRIP = 16
_MASK_CHUNK = 512
#: Points are evaluated in groups that lie within a square of at most this many bins a side.
_POINTS_SIDE = 128

#: Makes the task argument that stands for a tile's mosaic, in a window of the further axes.
MosaicCalls = Callable[[Window], Call]


class Placed(NamedTuple):
    """An array on its new grid, and which of its traces are live. That is None if it is lazy."""

    values: AnyArray
    live: Mask | None


def place(
    array: AnyArray,
    live: AnyArray | None,
    placement: Placement,
    shape: tuple[int, int],
    muted: bool = False,
    ranges: Array | None = None,
) -> Placed:
    """``array[inline, crossline, ...]`` on a grid of some shape. ``live`` is its mask, or None.

    If the array is ``muted``, its marked samples give zeros. An array in memory may have
    ``ranges`` instead of marks, as a ``Mosaic`` has for its mutes.
    """
    dtype, fill = float_dtype(array.dtype), 0.0 if muted else None
    if not isinstance(array, LazyArray):
        out, box = new_block((*shape, *array.shape[2:]), dtype), Box(0, shape[0], 0, shape[1])
        mosaic = whole_mosaic(array, live, dtype, ranges)
        return Placed(
            out, placement.apply(mosaic, box, as_lanes(out, dtype), Writer(fill, run_here))
        )
    slabs = slab_chunks(array.shape[2:], array.chunks[-1])
    reach = Reach(placement, placement.halo, placement.spare_halo)
    side = output_side([reach], math.prod(sizes[0] for sizes in slabs) * dtype.itemsize)
    chunks = [*(even_chunks(size, side) for size in shape), *slabs]
    graph = Graph("regrid", array, live, placement, chunks, muted, task_budget())
    mosaics = MosaicReader(graph, array, live, dtype, slabs, reach, side)

    def block(window: Window) -> Call:
        box = Box.of(*window[:2])
        mosaic, write = (
            mosaics.for_tile(box),
            partial(placement.apply, box=box, writer=Writer(fill)),
        )
        return call(render, write, shape_of(window), dtype, mosaic and mosaic(window[2:]))

    return Placed(graph.array(chunks, dtype, block), None)


def traces_at(
    array: AnyArray,
    live: AnyArray | None,
    p: Floats,
    q: Floats,
    basis: Basis,
    fill: float | None = None,
    bounded: bool = False,
) -> AnyArray:
    """``array[inline, crossline, ...]`` at fractional indices, as ``[point, ...]``.

    ``fill`` is what marked mutes give, if that is not NaN. ``bounded`` values stay within the range
    of their neighbours.
    """
    dtype = float_dtype(array.dtype)
    writer = Writer(fill) if isinstance(array, LazyArray) else Writer(fill, run_here)
    method = evaluate_bounded if bounded and basis.taps > 1 else direct.evaluate
    evaluate = partial(_evaluate, partial(method, basis=basis, writer=writer), dtype)
    if not isinstance(array, LazyArray):
        return evaluate(p, q, array.shape[2:], whole_mosaic(array, live, dtype))
    slabs, halo = slab_chunks(array.shape[2:], array.chunks[-1]), direct.tiling_for(basis).wide
    reach = Reach(Placement.plan(array.shape[:2], np.eye(2, 3), basis, False), halo)
    trace_bytes = math.prod(sizes[0] for sizes in slabs) * dtype.itemsize
    side = min(output_side([reach], trace_bytes), _POINTS_SIDE)
    inside = reach.placement.bounds.holds(p, q)
    tiles = np.where(inside, (p + 0.5) // side * array.shape[1] + (q + 0.5) // side, -1)
    order = np.argsort(tiles, kind="stable")
    chunks = [tuple(np.unique(tiles, return_counts=True)[1].tolist()), *slabs]
    graph = Graph("extract", array, live, p, q, basis, fill, bounded, chunks, task_budget())
    mosaics = MosaicReader(graph, array, live, dtype, slabs, reach, side)

    def block(window: Window) -> Call:
        chosen, slab = order[window[0]], window[1:]
        mosaic = mosaics.around(p[chosen], q[chosen]) if inside[chosen[0]] else None
        return call(evaluate, p[chosen], q[chosen], shape_of(slab), mosaic and mosaic(slab))

    return graph.array(chunks, dtype, block)[np.argsort(order)]


def _evaluate(
    method: Callable[..., Mask],
    dtype: DType,
    p: Floats,
    q: Floats,
    rest: tuple[int, ...],
    mosaic: Mosaic | None,
) -> Array:
    write = partial(method, p=p[None], q=q[None])
    return render(write, (1, len(p), *rest), dtype, mosaic)[0]


def render(
    write: Callable[..., object], shape: Sequence[int], dtype: DType, mosaic: Mosaic | None
) -> Array:
    """The block that ``write(mosaic, out=...)`` fills. Without a mosaic it is dead."""
    out = new_block(shape, dtype)
    if mosaic is None:
        out.fill(np.nan)
    else:
        write(mosaic, out=as_lanes(out, dtype))
    return out


def new_block(shape: Sequence[int], dtype: DType) -> Array:
    """An empty output."""
    return aligned_empty(math.prod(shape), dtype).reshape(shape)


def as_lanes(block: Array, dtype: DType) -> Array:
    """A block as real ``[row, column, sample]`` with contiguous samples; a view if possible."""
    block = np.asarray(block).astype(dtype, copy=False).reshape(*block.shape[:2], -1)
    if not block.flags.aligned or (block.shape[2] > 1 and block.strides[2] != block.itemsize):
        block = np.array(block, order="C")
    return block.view(np.finfo(dtype).dtype)


def whole_mosaic(
    array: Array, live: AnyArray | None, dtype: DType, ranges: Array | None = None
) -> Mosaic:
    """An array in memory, with its mask and the ranges between its mutes if it has them."""
    box, mask = Box(0, array.shape[0], 0, array.shape[1]), None if live is None else load(live)[0]
    mosaic = Mosaic.of(box, as_lanes(wholly_dead(array), dtype), mask)
    return mosaic if ranges is None else mosaic._replace(mutes=Piece(box, ranges))


@dataclass(frozen=True)
class Reach:
    """A placement, and how many input nodes around each output a task must hold.

    The outer ``spare`` of them are needed only where data are dead.
    """

    placement: Placement
    halo: int
    spare: int = 0

    def nodes(self, side: int) -> float:
        """About how many input traces a square tile of outputs needs."""
        steps = np.abs(self.placement.matrix[:, :2]) * (side + 2 * self.placement.output_halo)
        extent = steps.sum(axis=1) + 2 * self.halo
        corners = steps[:, 0].prod() + steps[:, 1].prod()
        return float(min(extent.prod() - corners, self.placement.bounds.area))

    def traces(self, side: int) -> float:
        """Those, the outputs, and the traces of any finer grid between them."""
        margin, refinement = self.placement.output_halo, math.prod(self.placement.refinement)
        return self.nodes(side) + side**2 + (refinement * (side + 2 * margin) ** 2 if margin else 0)


def output_side(reaches: Sequence[Reach], trace_bytes: int) -> int:
    """The side of the largest tile of outputs whose task keeps to the memory budget."""
    scratch = min(_SCRATCH, task_budget() // 2)
    return tile_side(
        lambda side: scratch + trace_bytes * sum(reach.traces(side) for reach in reaches),
        min(_LARGEST_SIDE, math.isqrt(LARGEST_CHUNK // trace_bytes)),
        _SMALLEST_SIDE,
    )


class MosaicReader:
    """Hands each task the part of ``array[inline, crossline, ...]`` that its outputs need.

    ``side`` and ``slabs`` are the sizes of the tasks' outputs.
    """

    def __init__(
        self,
        graph: Graph,
        array: AnyArray,
        live: AnyArray | None,
        dtype: DType,
        slabs: Sequence[tuple[int, ...]],
        reach: Reach,
        side: int,
    ) -> None:
        thickness = slabs[-1][0] if slabs else 1
        array, in_file = for_windows(as_lazy(array), reach.nodes(side), thickness)
        self._samples, self._dtype, self._reach = Reader(graph, array, in_file), dtype, reach
        self._live = None if live is None else Reader(graph, as_lazy(live).rechunk(_MASK_CHUNK))
        self._bounds = reach.placement.bounds
        self._edges = [[0, *accumulate(sizes)] for sizes in array.chunks[:2]]
        self.for_tile = cache(self._for_tile)

    def _for_tile(self, box: Box) -> MosaicCalls | None:
        placement = self._reach.placement
        return self.around(*placement.outline(box.grown(placement.output_halo)))

    def around(self, p: Floats, q: Floats) -> MosaicCalls | None:
        """The nodes round a convex outline of positions; None if it lies outside the array."""
        if not self._boxes(p, q, 1):
            return None
        halo, live = self._reach.halo, None
        boxes, whole = self._boxes(p, q, halo), Box.around(p, q).grown(halo).overlap(self._bounds)
        if self._live is not None:
            live = call(Piece, whole, self._live.window(whole.slices()))
        spare = self._reach.spare if self._samples.direct else 0
        fewer = self._boxes(p, q, halo - spare) if spare else None
        read = partial(_mosaic, self._bounds, boxes, fewer, self._dtype)
        source = self._samples.holding([box.slices() for box in boxes])
        return lambda slab: call(read, live, slab, source(slab))

    def _boxes(self, p: Floats, q: Floats, halo: int) -> list[Box]:
        """Boxes that hold all nodes within a halo of the outline, each within one chunk."""
        if not len(p):
            return []
        whole = Box.around(p, q).grown(halo).overlap(self._bounds)
        rows, columns = self._edges
        if self._samples.direct:
            rows, columns = list(range(whole.top, whole.bottom, _STRIP)), []
        boxes = []
        for top, bottom in _intervals(rows, whole.top, whole.bottom):
            near = (p > top - halo - 2) & (p < bottom + halo + 1)
            if near.any():
                strip = Box.around(p[near], q[near]).grown(halo + 2).overlap(whole)
                across = _intervals(columns, strip.left, strip.right)
                boxes += [Box(top, bottom, left, right) for left, right in across]
        return boxes


def _intervals(edges: Sequence[int], low: int, high: int) -> list[tuple[int, int]]:
    return list(pairwise([low, *(e for e in edges if low < e < high), high])) if low < high else []


def _mosaic(
    bounds: Box,
    boxes: list[Box],
    fewer: list[Box] | None,
    dtype: DType,
    live: Piece | None,
    slab: Window,
    source: Source,
) -> Mosaic:
    """The nodes in some boxes; or in the ``fewer`` that will do if none of those nodes is dead."""

    def pieces(chosen: list[Box]) -> list[Piece]:
        blocks = (wholly_dead(source[*box.slices(), *slab]) for box in chosen)
        return [
            Piece(box, as_lanes(block, dtype)) for box, block in zip(chosen, blocks, strict=True)
        ]

    if fewer and (live is None or all(live.values[box.slices(live.box)].all() for box in fewer)):
        found = pieces(fewer)
        if all(np.isfinite(piece.values).all() for piece in found):
            return Mosaic(bounds, found)
        del found
    return Mosaic(bounds, pieces(boxes), live)
