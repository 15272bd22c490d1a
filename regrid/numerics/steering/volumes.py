"""Volumes, and local averages over them."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from regrid.numerics.compiling import compiled
from regrid.numerics.lanes import aligned_empty, full, lane_count, load, store

Volume: TypeAlias = NDArray[np.float32]
Radii: TypeAlias = tuple[int, int, int]

#: The samples in one SIMD run.
RUN = lane_count(np.float32)
#: A ratio also draws this much on a far wider average, which carries it across gaps.
_WIDE_SHARE = 0.01
_WIDE_RADII, _WIDE_STEP = (4, 4, 2), 3
#: Where the denominator is this far below its mean there is nothing to measure, and a ratio is 0.
_SILENCE = 1e-8


def empty_volume(shape: tuple[int, ...]) -> Volume:
    """A volume that starts on a cache line."""
    return aligned_empty(int(np.prod(shape)), np.float32).reshape(shape)


def padded_length(samples: int, margin: int = 0) -> int:
    """The length of a volume's traces that hold these samples, and a margin at each end."""
    return -(-(samples + 2 * margin) // RUN) * RUN


def as_volume(array: NDArray[Any], margin: int = 0, *, extend: bool = False) -> Volume:
    """A padded copy whose samples start at ``margin``. The padding is zero, or the end samples."""
    count = array.shape[-1]
    volume = empty_volume((*array.shape[:-1], padded_length(count, margin)))
    volume[..., margin : margin + count] = array
    volume[..., :margin] = array[..., :1] if extend else 0
    volume[..., margin + count :] = array[..., -1:] if extend else 0
    return volume


def following(array: NDArray[Any], axis: int) -> NDArray[Any]:
    """The array one place further along an axis, and zero after its end."""
    result = np.zeros_like(array)
    np.moveaxis(result, axis, 0)[:-1] = np.moveaxis(array, axis, 0)[1:]
    return result


def midway(array: NDArray[Any], axis: int, *, back: bool = False) -> NDArray[Any]:
    """The array half a place further along an axis, or half a place back. Its end is repeated."""
    result = array.copy()
    source, target = np.moveaxis(array, axis, 0), np.moveaxis(result, axis, 0)
    middle = target[1:] if back else target[:-1]
    np.add(source[:-1], source[1:], out=middle)
    middle *= 0.5
    return result


def local_average(volume: Volume, radii: Radii, step: int = 1) -> Volume:
    """Triangle smoothing along all three axes, of every ``step``-th place, with zeros outside."""
    buffers = empty_volume(volume.shape), empty_volume(volume.shape)
    for axis, radius in enumerate(radii):
        taps = (radius - np.abs(np.arange(1 - radius, radius))) / radius**2
        result = buffers[axis % 2]
        if axis < 2:
            _smooth_across(volume, taps.astype(np.float32), axis, step, result)
        else:
            _smooth_down(volume, taps.astype(np.float32), step, result)
        volume = result
    return volume


def bridged_average(volume: Volume, radii: Radii) -> Volume:
    """A local average with a faint, wide skirt, which decides where nothing near has weight."""
    near = local_average(volume, radii)
    wide = local_average(near, _WIDE_RADII, _WIDE_STEP)
    wide *= _WIDE_SHARE
    near += wide
    return near


def silence(energy: Volume) -> float:
    """A level that is safe to add to an energy before dividing by it."""
    return _SILENCE * float(energy.mean()) + 1e-30


def local_ratio(top: Volume, bottom: Volume, radii: Radii) -> Volume:
    """The ratio of two bridged averages: a weighted least-squares estimate in a moving window."""
    top, bottom = bridged_average(top, radii), bridged_average(bottom, radii)
    bottom += silence(bottom)
    top /= bottom
    return top


@compiled
def _smooth_across(source: Volume, taps: Volume, axis: int, step: int, result: Volume) -> None:
    rows, columns, length = source.shape
    reach = len(taps) // 2
    stride = step * (length if axis else columns * length)
    for i in range(rows):
        for j in range(columns):
            place, size = (j, columns) if axis else (i, rows)
            low, high = -min(reach, place // step), min(reach, (size - 1 - place) // step)
            start = (i * columns + j) * length
            for t in range(start, start + length, RUN):
                total = full(source, 0)
                for k in range(low, high + 1):
                    total += taps[reach + k] * load(source, t + k * stride)
                store(result, t, total)


@compiled
def _smooth_down(source: Volume, taps: Volume, step: int, result: Volume) -> None:
    length, reach = source.shape[2], len(taps) // 2 * step
    trace = np.zeros(length + 2 * reach, np.float32)
    for start in range(0, source.size, length):
        for t in range(0, length, RUN):
            store(trace, reach + t, load(source, start + t))
        for t in range(0, length, RUN):
            total = full(source, 0)
            for k in range(len(taps)):
                total += taps[k] * load(trace, t + k * step)
            store(result, start + t, total)
