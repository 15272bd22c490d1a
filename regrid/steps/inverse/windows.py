"""Dask tasks that each need a window of an array: a tile with its halo."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, cast

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from dask.utils import cached_cumsum
from numpy.typing import DTypeLike

from regrid.arrays import Array, Chunks, Window

#: For each block that a window touches: its index, the part of it, and where that part goes.
Cuts = list[tuple[tuple[int, ...], tuple[Any, ...], tuple[Any, ...]]]


def cuts_of(chunks: Chunks, window: Sequence[slice]) -> Cuts:
    """How a window is put together from the blocks of an array."""
    axes = []
    for sizes, wanted in zip(chunks, window, strict=True):
        edges = cached_cumsum(sizes, initial_zero=True)
        start, stop, _ = wanted.indices(edges[-1])
        parts = []
        for block in range(bisect_right(edges, start) - 1, bisect_left(edges, stop)):
            low, high = max(edges[block], start), min(edges[block + 1], stop)
            own = slice(low - edges[block], high - edges[block])
            parts.append((block, own, slice(low - start, high - start)))
        axes.append(parts)
    return [
        (tuple(p[0] for p in parts), tuple(p[1] for p in parts), tuple(p[2] for p in parts))
        for parts in product(*axes)
    ]


def assemble(cuts: Cuts, *blocks: Array) -> Array:
    """A window from its blocks. It is a view where there is only one."""
    if len(blocks) == 1:
        return blocks[0][(..., *cuts[0][1])]
    outer = blocks[0].shape[: blocks[0].ndim - len(cuts[0][1])]
    window = np.empty((*outer, *(place.stop for place in cuts[-1][2])), blocks[0].dtype)
    for (_, part, place), block in zip(cuts, blocks, strict=True):
        window[(..., *place)] = block[(..., *part)]
    return window


def window_task(array: da.Array, window: Sequence[slice]) -> Task:
    """A task, to be nested in another, that gives a window of an array."""
    cuts = cuts_of(array.chunks, window)
    return Task(None, assemble, cuts, *(TaskRef((array.name, *index)) for index, _, _ in cuts))


def tiled_array(
    name: str,
    chunks: Chunks,
    dtype: DTypeLike,
    make_task: Callable[[tuple[Any, ...], Window], Task],
    inputs: Sequence[da.Array],
) -> da.Array:
    """An array each of whose blocks is ``make_task(key, window)``, which draws on ``inputs``."""
    edges = [cached_cumsum(sizes, initial_zero=True) for sizes in chunks]
    layer: dict[Any, Task] = {}
    for index in product(*(range(len(sizes)) for sizes in chunks)):
        window = tuple(slice(ends[n], ends[n + 1]) for ends, n in zip(edges, index, strict=True))
        layer[(name, *index)] = make_task((name, *index), window)
    graph = HighLevelGraph.from_collections(name, layer, cast(Any, inputs))
    return da.Array(graph, name, tuple(chunks), meta=np.empty((0,) * len(chunks), dtype))
