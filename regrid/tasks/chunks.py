"""Chunk sizes that suit the numerics, a task's memory, and files."""

import math
from collections.abc import Sequence

import dask.array as da
import numpy as np
from dask.array.core import normalize_chunks

from regrid.arrays import Chunks
from regrid.tasks.budget import LARGEST_CHUNK, task_budget
from regrid.tasks.compute import AnyArray
from regrid.tasks.scratch import rechunked
from regrid.tasks.sources import source_key

#: The samples in a slab, when the input's own chunks do not suggest a number.
SLAB = 128
#: Slabs thinner than this leave the processor's vector lanes idle.
THINNEST = 32
#: Files of more than this many task budgets are read window by window.
_LARGE_FILE = 2


def even_chunks(size: int, most: int, multiple: int = 1) -> tuple[int, ...]:
    """The fewest equal chunks of about ``most`` at most, with a last one not much shorter."""
    count = -(-size // max(most, 1))
    return regular_chunks(size, -(-size // (count * multiple)) * multiple)


def regular_chunks(size: int, length: int) -> tuple[int, ...]:
    """Chunks of one length, and what is left."""
    return tuple(normalize_chunks(length, (size,))[0])


def block_bytes() -> int:
    """The most bytes that a block and its result may take together."""
    return min(task_budget() // 2, LARGEST_CHUNK)


def trace_chunks(chunks: Chunks, trace_bytes: int) -> list[tuple[int, ...]]:
    """The chunks of the axes before the samples, split until a block of traces fits a task."""
    return _halved([*chunks, (1,)], block_bytes() // trace_bytes)[:-1]


def workable(array: AnyArray) -> AnyArray:
    """The array in blocks that are neither thin slices nor a large part of a task's budget."""
    if not isinstance(array, da.Array):
        return array
    chunks = list(array.chunks)
    if max(chunks[-1]) < THINNEST and len(chunks[-1]) > 1:
        chunks[-1] = even_chunks(array.shape[-1], SLAB, THINNEST)
    limit = task_budget() // 8
    return rechunked(array, _halved(chunks, limit // array.itemsize), limit)


def for_windows(array: da.Array, traces: float, thickness: int) -> tuple[da.Array, bool]:
    """An array [i, j, ...] made ready for windows of so many traces by so many samples.

    Also says whether each task should read its window from the file. A shared chunk waits in memory
    for its neighbours, and the waiting chunks span the survey, which is too much for a large file.
    """
    most = _LARGE_FILE * task_budget()
    if array.nbytes > most and source_key(array):
        return array, True
    if array.ndim == 2:
        return array, False
    held = min(traces, array.shape[0] * array.shape[1]) * math.prod(array.chunksize[2:])
    if held * array.itemsize > most:
        array = rechunked(array, (*array.chunks[:2], *(1,) * (array.ndim - 3), thickness))
    return da.asarray(workable(array)), False


def _halved(chunks: Chunks, most: int) -> list[tuple[int, ...]]:
    """Chunks that are halved, on any axis but the last, until a block has at most some elements."""
    chunks = list(chunks)
    while True:
        largest = [max(sizes) for sizes in chunks]
        if np.prod(largest, dtype=float) <= most or max(largest[:-1], default=1) == 1:
            return chunks
        axis = int(np.argmax(largest[:-1]))
        chunks[axis] = regular_chunks(sum(chunks[axis]), (largest[axis] + 1) // 2)


def slab_chunks(shape: Sequence[int], given: Sequence[int] = ()) -> list[tuple[int, ...]]:
    """Chunks for the axes after the lateral ones. The last keeps those ``given``, if they suit."""
    if not shape:
        return []
    thickness = max(given, default=0)
    if THINNEST <= thickness <= 2 * SLAB and (thickness < shape[-1] or thickness < 1.5 * SLAB):
        chunks = [regular_chunks(shape[-1], thickness)]
    else:
        chunks = [even_chunks(shape[-1], SLAB, THINNEST)]
    for size in reversed(shape[:-1]):
        chunks.insert(0, even_chunks(size, SLAB // math.prod(sizes[0] for sizes in chunks)))
    return chunks


# Chunks in files

Shape = tuple[int, ...]

#: 128 x 128 x 128 float32 samples.
_USUAL_BYTES = 2**23
#: A reader must check a whole chunk to use any of it, so larger ones make slices slow.
_MOST_BYTES = 2**26
#: Smaller chunks cost more in overhead than in bytes, which matters once there are many.
_FEWEST_BYTES, _MANY = 2**18, 512


def usual_chunks(shape: Shape, itemsize: int, most: int = _USUAL_BYTES) -> Shape:
    """Near-cubic chunks of ``most`` bytes at most, which divide each axis almost evenly."""
    counts = [1] * len(shape)
    chunks = [max(size, 1) for size in shape]
    while math.prod(chunks) * itemsize > most:
        axis = chunks.index(max(chunks))
        counts[axis] += 1
        chunks[axis] = -(-shape[axis] // counts[axis])
    return tuple(chunks)


def grown_chunks(shape: Shape, chunks: Shape, itemsize: int, most: int) -> Shape:
    """Whole multiples of the chunks, of ``most`` bytes at most, cut to the array."""
    grown = [max(min(chunk, size), 1) for chunk, size in zip(chunks, shape, strict=True)]
    while math.prod(grown) * itemsize * 2 <= most:
        short = [axis for axis, size in enumerate(shape) if grown[axis] < size]
        if not short:
            break
        axis = min(reversed(short), key=lambda axis: grown[axis])
        grown[axis] = min(2 * grown[axis], shape[axis])
    return tuple(grown)


def joined_chunks(shape: Shape, chunks: Shape, itemsize: int) -> Shape:
    """The same chunks, or whole multiples of them if they are many and tiny."""
    size = math.prod(grown_chunks(shape, chunks, itemsize, 0))
    tiny = size * itemsize < _FEWEST_BYTES and math.prod(shape) > _MANY * size
    return grown_chunks(shape, chunks, itemsize, _USUAL_BYTES if tiny else 0)


def sensible_chunks(shape: Shape, chunks: Shape, itemsize: int) -> Shape:
    """The same chunks, joined if they are tiny and split if they are huge."""
    sensible = list(joined_chunks(shape, chunks, itemsize))
    if math.prod(sensible) * itemsize > _MOST_BYTES:
        while math.prod(sensible) * itemsize > 2 * _USUAL_BYTES:
            axis = sensible.index(max(sensible))
            size = sensible[axis]
            # A divisor keeps each piece inside one of the given chunks.
            parts = next((parts for parts in (2, 3, 5, 7) if size % parts == 0), 2)
            sensible[axis] = -(-size // parts)
    return tuple(sensible)
