"""Scans of arrays for absent samples: dead traces, and runs of zeros at the ends of traces.

While a step works, a muted sample is a NaN with a bit pattern of its own, ``MUTED``. Every loop
skips it like any NaN. A step copies it to the nearest outputs, which are set to zero at the end.
"""

import numpy as np

from regrid.arrays import Array, DType, Integers, Mask
from regrid.numerics.jit import compiled, inlined, lean
from regrid.numerics.lanes import (
    count_bits,
    equal_bits,
    finite_bits,
    full,
    lane_count,
    load_part,
    prefetch,
    store_part,
    where_bits,
    where_less,
    zero_bits,
)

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


def live_range(
    traces: Array, in_batches: bool = False, wanted: Mask | None = None
) -> tuple[Integers, Integers]:
    """The first and last sample of ``traces[..., sample]`` between their top and bottom mutes.

    A mute is a run of absent samples that holds a zero. A trace of nothing but zeros and NaN has
    its first sample after its last. ``in_batches`` says that many more traces will follow. Traces
    that are not ``wanted`` are given their whole length.
    """
    count = traces.shape[-1]
    rows = traces.reshape(-1, count)
    wanted = np.ones(len(rows), bool) if wanted is None else wanted.ravel()
    if rows.dtype in (np.float32, np.float64) and (in_batches or rows.size >= _COMPILED_FROM):
        leading, trailing = lengths = np.zeros((2, len(rows)), np.intp)
        _scan_ends(read_only(rows), read_only(wanted), lengths)
    else:
        leading, trailing = _mute_lengths(rows) * wanted, _mute_lengths(rows[:, ::-1]) * wanted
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


def mark_mutes(traces: Array, first: Array, last: Array, number: Array, live: Array) -> Array:
    """A copy of float ``traces[..., sample]`` with ``MUTED`` in place of their muted zeros.

    Those are the zeros whose ``number[sample]`` lies outside ``first[...]`` to ``last[...]``. They
    become plain NaN where ``first`` is infinite, and so do all samples where ``live`` is False.
    """
    if traces.dtype not in (np.float32, np.float64):
        first, last, live = (guide[..., None] for guide in (first, last, live))
        muted = ((number < first) | (number > last)) & (traces == 0)
        marked = np.where(muted, np.where(np.isinf(first), np.nan, mute_mark(traces.dtype)), traces)
        return np.where(live, marked, np.nan)
    result, count = np.empty(traces.shape, traces.dtype), traces.shape[-1]
    guides = np.empty((3, *traces.shape[:-1]), traces.dtype)
    guides[0], guides[1], guides[2] = first, last, live
    source, numbers = read_only(traces).reshape(-1), number.astype(traces.dtype)
    firsts, lasts, lives = guides.reshape(3, -1)
    _mark(source, firsts, lasts, lives, numbers, count, result.reshape(-1))
    return result


def zero_mutes(samples: Array, in_place: bool = False) -> Array:
    """The samples with zero in place of ``MUTED``. They are copied unless allowed ``in_place``."""
    if samples.dtype not in (np.float32, np.float64):
        return np.where(is_muted(samples), 0, samples)
    result = samples if in_place and samples.flags.carray else np.array(samples, order="C")
    _zero(result.reshape(-1))
    return result


def read_only(array: Array, dtype: DType | None = None) -> Array:
    """One layout for every input, so that one compiled version serves them all."""
    view = np.require(array, dtype, ["C", "A"]).view()
    view.flags.writeable = False
    return view


def wholly_dead(samples: Array) -> Array:
    """Samples in which a dead complex number is NaN in both parts, as these are filtered apart."""
    if samples.dtype.kind != "c" or np.isfinite(samples.sum()):
        return samples
    return np.where(np.isfinite(samples) | is_muted(samples), samples, complex(np.nan, np.nan))


@inlined
def lanes_outside(first: int, stop: int, width: int) -> int:
    """A bit for each of the first ``width`` lanes that is before ``first`` or from ``stop`` on."""
    low = 0 if first <= 0 else -1 if first >= width else (1 << first) - 1
    high = -1 if stop <= 0 else 0 if stop >= width else -1 << stop
    return (low | high) & (1 << width) - 1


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


@lean
def _scan_ends(traces: Array, wanted: Mask, lengths: Integers) -> None:
    """What ``_mute_lengths`` gives at the top and the bottom, from the muted samples alone."""
    (count, size), lanes = traces.shape, lane_count(traces.dtype)
    for trace in range(count):
        if not wanted[trace]:
            continue
        prefetch(traces, (trace + 8) * size)
        prefetch(traces, (trace + 9) * size - lanes)
        for end in range(2):
            length, has_zero = 0, False
            while length < size:
                width = lanes if size - length > lanes else size - length
                run = load_part(
                    traces, trace * size + (size - length - width if end else length), width
                )
                zeros = zero_bits(run) & (1 << width) - 1
                signal, silent = finite_bits(run) & ~zeros & (1 << width) - 1, (1 << width) - 1
                if end:  # Spread the highest bit downwards.
                    for shift in (1, 2, 4, 8, 16):
                        signal |= signal >> shift
                silent &= ~signal if end else ~signal & signal - 1
                length, has_zero = length + count_bits(silent), has_zero or zeros & silent != 0
                if signal:
                    break
            lengths[end, trace] = length if has_zero or length == size else 0


@lean
def _mark(
    source: Array, first: Array, last: Array, live: Array, number: Array, count: int, out: Array
) -> None:
    for trace in range(len(first)):
        mark = full(out, np.nan if abs(first[trace]) == np.inf else MUTED)
        for sample in range(0, count, lane_count(out.dtype)):
            at, size = trace * count + sample, count - sample
            value = load_part(source, at, size) if live[trace] else full(out, np.nan)
            zeros = zero_bits(value)
            if zeros:
                numbers, marked = load_part(number, sample, size), where_bits(zeros, mark, value)
                value = where_less(numbers, first[trace], marked, value)
                value = where_less(full(out, last[trace]), numbers, marked, value)
            store_part(out, at, value, size)


@lean
def _zero(samples: Array) -> None:
    for at in range(0, len(samples), lane_count(samples.dtype)):
        value = load_part(samples, at, len(samples) - at)
        marks = equal_bits(value, MUTED)
        if marks:
            store_part(samples, at, where_bits(~marks, value, 0), len(samples) - at)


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
