"""Volumes, on which the iterative solvers work, and local averages over them.

A volume is a C-ordered float32 array [i, j, time] whose traces are padded to a whole number of
SIMD runs.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from regrid.arrays import Array
from regrid.numerics.jit import compiled
from regrid.numerics.lanes import aligned_empty, lane_count, load, prefetch, store

Volume: TypeAlias = NDArray[np.float32]
#: Some traces of a volume, as numbers along its two lateral axes, flattened.
Traces: TypeAlias = NDArray[np.intp]
Radii: TypeAlias = tuple[int, int, int]

#: The samples in one SIMD run.
RUN = lane_count(np.float32)
#: A bridged average also draws this much on a far wider average, which carries it across gaps.
_WIDE_SHARE = 0.01
_WIDE_RADII, _WIDE_STEP = (4, 4, 2), 3
#: Where the denominator is this far below its mean there is nothing to measure, and a ratio is 0.
_SILENCE = 1e-8


def empty_volume(shape: tuple[int, ...]) -> Volume:
    """A volume that starts on a cache line."""
    return aligned_empty(int(np.prod(shape)), np.float32).reshape(shape)


def _padded_length(samples: int, margin: int = 0) -> int:
    """The length of a volume's traces that hold these samples, and a margin at each end."""
    return -(-(samples + 2 * margin) // RUN) * RUN


def as_volume(array: Array, margin: int = 0, *, extend: bool = False) -> Volume:
    """A padded copy whose samples start at ``margin``. The padding is zero, or the end samples."""
    count = array.shape[-1]
    volume = empty_volume((*array.shape[:-1], _padded_length(count, margin)))
    volume[..., margin : margin + count] = array
    volume[..., :margin] = array[..., :1] if extend else 0
    volume[..., margin + count :] = array[..., -1:] if extend else 0
    return volume


def following(array: Array, axis: int) -> Array:
    """The array one place further along an axis, and zero after its end."""
    result = np.zeros_like(array)
    np.moveaxis(result, axis, 0)[:-1] = np.moveaxis(array, axis, 0)[1:]
    return result


def midway(array: Array, axis: int, *, back: bool = False) -> Array:
    """The array half a place further along an axis, or half a place back. Its end is repeated."""
    result = array.copy()
    source, target = np.moveaxis(array, axis, 0), np.moveaxis(result, axis, 0)
    middle = target[1:] if back else target[:-1]
    np.add(source[:-1], source[1:], out=middle)
    middle *= 0.5
    return result


def local_average(volume: Volume, radii: Radii, step: int = 1) -> Volume:
    """Triangle smoothing, in place, along all axes, of every ``step``-th place. Outside is zero."""
    for axis, radius in enumerate(radii):
        taps = ((radius - np.abs(np.arange(1 - radius, radius))) / radius**2).astype(np.float32)
        if axis < 2:
            line = empty_volume((volume.shape[axis] + 2 * radius * step, volume.shape[2]))
            line[:] = 0
            _smooth_across(volume, taps, axis, step, line)
        else:
            _smooth_down(volume, taps, step)
    return volume


def bridged_average(volume: Volume, radii: Radii) -> Volume:
    """A local average, in place, with a faint, wide skirt for where nothing near has weight."""
    local_average(volume, radii)
    wide = np.multiply(volume, _WIDE_SHARE, out=empty_volume(volume.shape))
    volume += local_average(wide, _WIDE_RADII, _WIDE_STEP)
    return volume


def silence(energy: Volume) -> float:
    """A level that is safe to add to an energy before dividing by it."""
    return _SILENCE * float(energy.mean()) + 1e-30


@compiled
def _smooth_across(volume: Volume, taps: Volume, axis: int, step: int, line: Volume) -> None:
    """Smooth each line from a copy of it, which stays in the cache."""
    rows, columns, length = volume.shape
    lines, places = (rows, columns) if axis else (columns, rows)
    stride, across = (length, columns * length) if axis else (columns * length, length)
    reach, hop = len(taps) // 2, step * length
    for first in range(0, lines * across, across):
        for place in range(places):
            start, middle = first + place * stride, reach * hop + place * length
            for t in range(0, length, RUN):
                prefetch(volume, start + 4 * stride + t)
                store(line, middle + t, load(volume, start + t))
        for place in range(places):
            start, middle = first + place * stride, reach * hop + place * length
            for t in range(0, length, RUN):
                total = taps[reach] * load(line, middle + t)
                for k in range(1, reach + 1):
                    pair = load(line, middle + t - k * hop) + load(line, middle + t + k * hop)
                    total += taps[reach + k] * pair
                store(volume, start + t, total)


@compiled
def _smooth_down(volume: Volume, taps: Volume, step: int) -> None:
    length, reach = volume.shape[2], len(taps) // 2
    trace = np.zeros(length + 2 * reach * step, np.float32)
    for start in range(0, volume.size, length):
        for t in range(0, length, RUN):
            store(trace, reach * step + t, load(volume, start + t))
        for t in range(0, length, RUN):
            middle = reach * step + t
            total = taps[reach] * load(trace, middle)
            for k in range(1, reach + 1):
                pair = load(trace, middle - k * step) + load(trace, middle + k * step)
                total += taps[reach + k] * pair
            store(volume, start + t, total)
