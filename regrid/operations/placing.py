"""Putting one array on a new lateral grid, at once or as a graph over tiles and slabs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from dask.base import tokenize
from dask.task_spec import Task

from regrid.arrays import Array, Slices
from regrid.convention.datasets import float_dtype, is_lazy
from regrid.convention.memory import LARGEST_CHUNK, task_budget
from regrid.numerics.lateral.mosaic import Box, Mosaic
from regrid.numerics.lateral.mutes import carry_mutes
from regrid.numerics.lateral.placement import Placement
from regrid.operations.chunking import even_chunks, slab_chunks
from regrid.operations.mosaics import (
    LazyInput,
    MosaicTasks,
    as_lanes,
    new_block,
    render,
    whole_mosaic,
)
from regrid.operations.windows import shape_of, tiled_array

#: What the numerics need besides a task's input and output.
_SCRATCH = 16 * 10**6
_SMALLEST_SIDE, _LARGEST_SIDE = 16, 1024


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

    def tile_tasks(self, lazy: LazyInput) -> Callable[[Box], MosaicTasks | None]:
        """For each tile of outputs, the maker of its input tasks, or None if it needs none."""

        @cache
        def tasks(box: Box) -> MosaicTasks | None:
            outline = self.placement.outline(box.grown(self.placement.output_halo))
            return lazy.tasks(*outline, self.halo, self.halo - self.spare)

        return tasks


def tile_side(reaches: Sequence[Reach], trace_bytes: int) -> int:
    """The side of the largest tile of outputs whose task keeps to the memory budget."""
    budget = task_budget()
    budget = max(budget - _SCRATCH, budget // 2)
    side = min(_LARGEST_SIDE, math.isqrt(LARGEST_CHUNK // trace_bytes))
    while side > _SMALLEST_SIDE:
        traces = 0.0
        for reach in reaches:
            margin, refinement = reach.placement.output_halo, math.prod(reach.placement.refinement)
            finer = refinement * (side + 2 * margin) ** 2 if margin else 0
            traces += reach.nodes(side) + finer + side**2
        if traces * trace_bytes <= budget:
            break
        side = side * 15 // 16
    return max(side, _SMALLEST_SIDE)


class Placed(NamedTuple):
    """An array on its new grid, and which of its traces are live. That is None if it is lazy."""

    values: Any
    live: Array | None


def place(
    array: Any, live: Any, placement: Placement, shape: tuple[int, int], muted: bool = False
) -> Placed:
    """``array[inline, crossline, ...]`` on a grid of some shape. ``live`` is its mask, or None.

    If the array is ``muted``, its marked samples give zeros.
    """
    dtype = float_dtype(array.dtype)
    if not is_lazy(array):
        out, box = new_block((*shape, *array.shape[2:]), dtype), Box(0, shape[0], 0, shape[1])
        mosaic = whole_mosaic(array, live, dtype)
        return Placed(out, _write(placement, box, muted, mosaic, as_lanes(out, dtype)))
    slabs = slab_chunks(array.shape[2:], array.chunks[-1])
    reach = Reach(placement, placement.halo, placement.halo // 2)
    side = tile_side([reach], math.prod(sizes[0] for sizes in slabs) * dtype.itemsize)
    lazy = LazyInput.of(array, live, dtype, slabs[-1][0] if slabs else 1, reach.nodes(side))
    tasks_of = reach.tile_tasks(lazy)

    def make_task(key: Any, window: Slices) -> Task:
        box = Box.of(*window[:2])
        tasks, write = tasks_of(box), partial(_write, placement, box, muted)
        return Task(key, render, write, shape_of(window), dtype, tasks and tasks(window[2:]))

    chunks = [*(even_chunks(size, side) for size in shape), *slabs]
    name = f"regrid-{tokenize(lazy.token, placement, chunks, muted)}"
    return Placed(tiled_array(name, chunks, dtype, make_task, lazy.arrays), None)


def _write(placement: Placement, box: Box, muted: bool, mosaic: Mosaic, out: Array) -> Array:
    live = placement.apply(mosaic, box, out)
    return live | carry_mutes(mosaic, *placement.nearest(box), out, 0.0) if muted else live
