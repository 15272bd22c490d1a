"""Chunk shapes that suit both files and Dask tasks."""

import math

Shape = tuple[int, ...]

#: 128 x 128 x 128 float32 samples.
_USUAL_BYTES = 2**23
#: A reader must check a whole chunk to use any of it, so larger ones make slices slow.
_MOST_BYTES = 2**26
#: Smaller chunks cost more in overhead than in bytes, which matters once there are many.
_FEWEST_BYTES, _MANY = 2**18, 512


def usual_chunks(shape: Shape, itemsize: int) -> Shape:
    """Near-cubic chunks of some megabytes that divide each axis almost evenly."""
    counts = [1] * len(shape)
    chunks = [max(size, 1) for size in shape]
    while math.prod(chunks) * itemsize > _USUAL_BYTES:
        axis = chunks.index(max(chunks))
        counts[axis] += 1
        chunks[axis] = -(-shape[axis] // counts[axis])
    return tuple(chunks)


def joined_chunks(shape: Shape, chunks: Shape, itemsize: int) -> Shape:
    """The same chunks, or whole multiples of them if they are many and tiny."""
    joined = [max(min(chunk, size), 1) for chunk, size in zip(chunks, shape, strict=True)]
    if math.prod(joined) * itemsize >= _FEWEST_BYTES or math.prod(shape) <= _MANY * math.prod(
        joined
    ):
        return tuple(joined)
    while math.prod(joined) * itemsize * 2 <= _USUAL_BYTES:
        short = [axis for axis, size in enumerate(shape) if joined[axis] < size]
        if not short:
            break
        axis = min(reversed(short), key=lambda axis: joined[axis])
        joined[axis] = min(2 * joined[axis], shape[axis])
    return tuple(joined)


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
