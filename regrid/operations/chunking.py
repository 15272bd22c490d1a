"""Chunk sizes that suit the numerics and a task's memory."""

import math
from collections.abc import Sequence

import dask.array as da
import numpy as np
from dask.array.core import normalize_chunks

from regrid.convention.memory import task_budget

Chunks = Sequence[tuple[int, ...]]
#: The samples in a slab, when the input's own chunks do not suggest a number.
SLAB = 128
#: Slabs thinner than this leave the processor's vector lanes idle.
THINNEST = 32


def even_chunks(size: int, most: int, multiple: int = 1) -> tuple[int, ...]:
    """The fewest equal chunks of about ``most`` at most, with a last one not much shorter."""
    count = -(-size // max(most, 1))
    return tuple(normalize_chunks(-(-size // (count * multiple)) * multiple, (size,))[0])


def workable(array: da.Array) -> da.Array:
    """The array in blocks that are neither thin slices nor a large part of a task's budget."""
    chunks = list(array.chunks)
    if max(chunks[-1]) < THINNEST and len(chunks[-1]) > 1:
        chunks[-1] = even_chunks(array.shape[-1], SLAB, THINNEST)
    limit = task_budget() // 8
    return array.rechunk(
        tuple(smaller_chunks(chunks, limit // array.itemsize)), block_size_limit=limit
    )


def smaller_chunks(chunks: Chunks, most: int) -> list[tuple[int, ...]]:
    """Chunks that are halved, on any axis but the last, until a block has at most some elements."""
    chunks = list(chunks)
    while True:
        largest = [max(sizes) for sizes in chunks]
        if np.prod(largest, dtype=float) <= most or max(largest[:-1], default=1) == 1:
            return chunks
        axis = int(np.argmax(largest[:-1]))
        chunks[axis] = normalize_chunks((largest[axis] + 1) // 2, (sum(chunks[axis]),))[0]


def slab_chunks(shape: Sequence[int], given: Sequence[int] = ()) -> list[tuple[int, ...]]:
    """Chunks for the axes after the lateral ones. The last keeps those ``given``, if they suit."""
    if not shape:
        return []
    thickness = max(given, default=0)
    if THINNEST <= thickness <= 2 * SLAB and (thickness < shape[-1] or thickness < 1.5 * SLAB):
        chunks = [normalize_chunks(thickness, shape[-1:])[0]]
    else:
        chunks = [even_chunks(shape[-1], SLAB, THINNEST)]
    for size in reversed(shape[:-1]):
        chunks.insert(0, even_chunks(size, SLAB // math.prod(sizes[0] for sizes in chunks)))
    return chunks
