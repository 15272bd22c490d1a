"""Handing the numerics the part of a survey that some outputs need, from NumPy or from Dask."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import Task, TaskRef
from dask.utils import cached_cumsum

from regrid.arrays import Array, Slices
from regrid.convention.datasets import load_geometry
from regrid.convention.memory import task_budget
from regrid.convention.sources import Source, source_key
from regrid.numerics.lanes import aligned_empty
from regrid.numerics.lateral.mosaic import Box, Mosaic, Piece
from regrid.numerics.liveness import wholly_dead
from regrid.operations.chunking import workable
from regrid.operations.windows import Cuts, assemble, cuts_of, window_task

#: A file is read in strips of this many lines, which follow the outline of a rotated tile.
_STRIP = 16
#: Files of more than this many task budgets are read window by window.
_LARGE_FILE = 2


def new_block(shape: Sequence[int], dtype: np.dtype[Any]) -> Array:
    """An empty output."""
    return aligned_empty(math.prod(shape), dtype).reshape(shape)


def as_lanes(block: Array, dtype: np.dtype[Any]) -> Array:
    """A block as real ``[row, column, sample]`` with contiguous samples; a view if possible."""
    block = np.asarray(block).astype(dtype, copy=False).reshape(*block.shape[:2], -1)
    if not block.flags.aligned or (block.shape[2] > 1 and block.strides[2] != block.itemsize):
        block = np.array(block, order="C")
    return block.view(np.finfo(dtype).dtype)


def render(
    write: Callable[..., Any], shape: Sequence[int], dtype: np.dtype[Any], mosaic: Mosaic | None
) -> Array:
    """The block that ``write(mosaic, out=...)`` fills. Without a mosaic it is dead."""
    out = new_block(shape, dtype)
    if mosaic is None:
        out.fill(np.nan)
    else:
        write(mosaic, out=as_lanes(out, dtype))
    return out


def whole_mosaic(array: Array, live: Any, dtype: np.dtype[Any]) -> Mosaic:
    """An array in memory, with its mask if it has one."""
    box = Box(0, array.shape[0], 0, array.shape[1])
    return Mosaic.of(
        box, as_lanes(wholly_dead(array), dtype), None if live is None else load_geometry(live)[0]
    )


@dataclass
class LazyInput:
    """A lazy ``array[inline, crossline, ...]`` and its mask, as tasks get their mosaics from it.

    Tasks normally share the array's blocks, so each is read once. But a block then waits in memory
    for its neighbours, and the waiting blocks span the survey. So from a large file, every task
    reads its own window.
    """

    array: da.Array
    live: da.Array | None
    dtype: np.dtype[Any]
    source: str | None

    @classmethod
    def of(
        cls, array: Any, live: Any, dtype: np.dtype[Any], thickness: int, nodes: float
    ) -> "LazyInput":
        """Prepare for windows of about ``nodes`` traces, and slabs of some thickness."""
        array, budget = da.asarray(array), task_budget()
        source = source_key(array) if array.nbytes > _LARGE_FILE * budget else None
        if source is None:
            held = min(nodes, array.shape[0] * array.shape[1]) * math.prod(array.chunksize[2:])
            if array.ndim > 2 and held * array.itemsize > _LARGE_FILE * budget:
                inner = dict.fromkeys(range(2, array.ndim - 1), 1)
                array = array.rechunk({**inner, array.ndim - 1: thickness})
            array = workable(array) if array.ndim > 2 else array
        return cls(array, None if live is None else da.asarray(live).rechunk(512), dtype, source)

    @property
    def arrays(self) -> list[da.Array]:
        """What the tasks depend on."""
        return [self.array] if self.live is None else [self.array, self.live]

    @cached_property
    def token(self) -> str:
        return tokenize([array.name for array in self.arrays], self.source, str(self.dtype))

    @cached_property
    def bounds(self) -> Box:
        return Box(0, self.array.shape[0], 0, self.array.shape[1])

    def tasks(self, p: Array, q: Array, halo: int, least: int) -> "MosaicTasks | None":
        """The maker of tasks that give the nodes around a convex outline; None if it is outside.

        ``halo`` is what dead data need, and ``least`` what is enough without any.
        """
        if not self._boxes(p, q, 1):
            return None
        boxes = self._boxes(p, q, halo)
        whole = Box.around(p, q).grown(halo).overlap(self.bounds)
        live = None
        if self.live is not None:
            live = Task(None, Piece, whole, window_task(self.live, whole.slices()))
        if self.source:
            plan = _Plan(self.bounds, boxes, self.dtype, first_try=self._boxes(p, q, least))
        else:
            cuts = [cuts_of(self.array.chunks[:2], box.slices())[0] for box in boxes]
            plan = _Plan(self.bounds, boxes, self.dtype, cuts=cuts)
        return MosaicTasks(self, plan, live)

    def _boxes(self, p: Array, q: Array, halo: int) -> list[Box]:
        """Boxes that hold all nodes within a halo of a convex outline, each in one block."""
        if not len(p):
            return []
        whole = Box.around(p, q).grown(halo).overlap(self.bounds)
        rows, columns = (cached_cumsum(sizes, initial_zero=True) for sizes in self.array.chunks[:2])
        if self.source:
            rows, columns = range(whole.top, whole.bottom + _STRIP, _STRIP), (0, columns[-1])
        boxes = []
        for top, bottom in _intervals(rows, whole.top, whole.bottom):
            near = (p > top - halo - 2) & (p < bottom + halo + 1)
            if near.any():
                strip = Box.around(p[near], q[near]).grown(halo + 2).overlap(whole)
                across = _intervals(columns, strip.left, strip.right)
                boxes += [Box(top, bottom, left, right) for left, right in across]
        return boxes


@dataclass(frozen=True)
class _Plan:
    bounds: Box
    boxes: list[Box]
    dtype: np.dtype[Any]
    cuts: Cuts = field(default_factory=list)
    first_try: list[Box] = field(default_factory=list)


@dataclass(frozen=True)
class MosaicTasks:
    """Call this with a window of the axes after the lateral ones to get a nested task."""

    input: LazyInput
    plan: _Plan
    live: Task | None

    def __call__(self, slab: Sequence[slice]) -> Task:
        array, source = self.input.array, self.input.source
        if source:
            return Task(None, _read, self.plan, self.live, tuple(slab), TaskRef(source))
        cuts = cuts_of(array.chunks[2:], slab)
        keys = [(array.name, *outer[0], *inner[0]) for outer in self.plan.cuts for inner in cuts]
        return Task(None, _from_blocks, self.plan, self.live, cuts, *map(TaskRef, keys))


def _intervals(edges: Sequence[int], low: int, high: int) -> list[tuple[int, int]]:
    ends = [low, *(edge for edge in edges if low < edge < high), high]
    return [(ends[n], ends[n + 1]) for n in range(len(ends) - 1) if low < high]


def _read(plan: _Plan, live: Piece | None, slab: Slices, source: Source) -> Mosaic:
    """The nodes from a file, without the outer halo if none of the others is dead."""
    if live is None or all(live.values[box.slices(live.box)].all() for box in plan.first_try):
        blocks = [source[*box.slices(), *slab] for box in plan.first_try]
        if all(np.isfinite(block).all() for block in blocks):
            return _mosaic(plan, plan.first_try, blocks, None)
        del blocks
    return _mosaic(plan, plan.boxes, (source[*box.slices(), *slab] for box in plan.boxes), live)


def _from_blocks(plan: _Plan, live: Piece | None, cuts: Cuts, *blocks: Array) -> Mosaic:
    columns = (
        [block[part] for block in blocks[number * len(cuts) : (number + 1) * len(cuts)]]
        for number, (_, part, _) in enumerate(plan.cuts)
    )
    return _mosaic(plan, plan.boxes, (assemble(cuts, *column) for column in columns), live)


def _mosaic(plan: _Plan, boxes: list[Box], blocks: Iterable[Array], live: Piece | None) -> Mosaic:
    values = (as_lanes(wholly_dead(block), plan.dtype) for block in blocks)
    return Mosaic(plan.bounds, list(map(Piece, boxes, values)), live)
