"""Scans of arrays for absent samples: dead traces, and runs of zeros at the ends of traces.

While a step works, a muted sample is a NaN with a bit pattern of its own, ``MUTED``. Every loop
skips it like any NaN. A step copies it to the nearest outputs, which are set to zero at the end.
"""

import numpy as np

from regrid.arrays import Array, DType, Integers, Mask
from regrid.numerics.jit import compiled
from regrid.numerics.lanes import prefetch

#: Conversion between 32 and 64 bits keeps this pattern, and arithmetic on numbers never makes it.
MUTED = float(np.uint32(0x7FE00000).view(np.float32))
#: From this many samples on, the compiled scan saves more time than it takes to load.
_COMPILED_FROM = 2**20


def live_traces(block: Array, lateral: int = 2) -> Mask:
    """True where any sample is finite. The first ``lateral`` axes index the traces."""
    traces = block.reshape(*block.shape[:lateral], -1)
    if traces.dtype != np.float32 or traces.size < _COMPILED_FROM or not traces.flags.carray:
        return np.asarray(np.isfinite(traces).any(axis=-1))
    return _any_finite(traces.reshape(-1, traces.shape[-1])).reshape(traces.shape[:-1])


def live_range(traces: Array) -> tuple[Integers, Integers]:
    """The first and last sample of ``traces[..., sample]`` between their top and bottom mutes.

    A mute is a run of absent samples that holds a zero. A trace of nothing but zeros and NaN has
    its first sample after its last.
    """
    count = traces.shape[-1]
    rows = traces.reshape(-1, count)
    leading, trailing = _mute_lengths(rows), _mute_lengths(rows[:, ::-1])
    return leading.reshape(traces.shape[:-1]), (count - 1 - trailing).reshape(traces.shape[:-1])


def is_muted(samples: Array) -> Mask:
    """Where float samples hold the ``MUTED`` mark."""
    real = np.asarray(samples.real)
    words = f"u{real.itemsize}"
    return np.asarray(real.view(words) == mute_mark(real.dtype).view(words))


def mute_mark(dtype: DType) -> Array:
    """``MUTED`` in a type. A complex number has it in both parts."""
    parts = np.full(2 if dtype.kind == "c" else 1, MUTED, np.finfo(dtype).dtype)
    return parts.view(dtype).reshape(())


def zero_mutes(samples: Array) -> Array:
    """A copy of the samples with zero in place of ``MUTED``."""
    return np.where(is_muted(samples), 0, samples)


def wholly_dead(samples: Array) -> Array:
    """Samples in which a dead complex number is NaN in both parts, as these are filtered apart."""
    if samples.dtype.kind != "c" or np.isfinite(samples.sum()):
        return samples
    return np.where(np.isfinite(samples) | is_muted(samples), samples, complex(np.nan, np.nan))


def _mute_lengths(rows: Array) -> Integers:
    lengths = np.zeros(len(rows), np.intp)
    suspects = np.flatnonzero((rows[:, 0] == 0) | ~np.isfinite(rows[:, 0]))
    samples = rows[suspects]
    zero = samples == 0
    signal = np.isfinite(samples) & ~zero
    start = signal.argmax(axis=1)
    has_zero = zero.any(axis=1) & (zero.argmax(axis=1) < start)
    lengths[suspects] = np.where(signal.any(axis=1), start * has_zero, rows.shape[1])
    return lengths


@compiled
def _any_finite(traces: Array) -> Array:
    count, length = traces.shape
    live = np.ones(count, np.bool_)
    for trace in range(count):
        prefetch(traces, (trace + 16) * length)
        if not np.isfinite(traces[trace, 0]):
            finite = np.int32(0)
            for sample in range(length):
                finite += np.int32(abs(traces[trace, np.uint64(sample)]) < np.inf)
            live[trace] = finite > 0
    return live
