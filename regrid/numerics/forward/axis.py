"""Forward interpolation along one axis.

Here the lanes of a run are neighbouring traces, so the recursive prefilter is vectorized too.
Signals are mirrored about their end samples. A result is NaN where the nearest sample is not a
number, and more than half a sample outside. That NaN keeps its bits, so mutes carry over.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from regrid.arrays import Array, DType
from regrid.errors import InputError
from regrid.numerics.jit import compiled, inlined
from regrid.numerics.jobs import Runner, bands, in_turn
from regrid.numerics.kernels.bases import Basis
from regrid.numerics.kernels.filters import (
    BATCH,
    PITCH,
    Taps,
    mirrored,
    prefilter_line,
    taps_for,
    weigh,
)
from regrid.numerics.kernels.kernel import DEFAULT_KERNEL, KernelLike, basis_of
from regrid.numerics.lanes import (
    aligned_empty,
    finite_bits,
    full,
    lane_count,
    load,
    store,
    where_finite,
    where_less,
)
from regrid.numerics.liveness import read_only, wholly_dead

#: Gaps of up to this many samples are bridged. In longer ones, each side is extrapolated.
_BRIDGED = 4
#: The samples in a job.
_JOB_SAMPLES = 2**21


class _Coefficients(NamedTuple):
    """Room for a group of traces, with mirrored nodes before and after, and their prefilter.

    ``raw`` keeps the samples of traces that have gaps.
    """

    buffer: Array
    raw: Array
    source: Array
    margin: int
    poles: Array


def interpolate(
    samples: ArrayLike, positions: ArrayLike, kernel: KernelLike = DEFAULT_KERNEL, axis: int = -1
) -> Array:
    """Evaluate regularly sampled data between the samples.

    Parameters
    ----------
    samples
        Real or complex values. NaN samples stay NaN and do not spread.
    positions
        Where to evaluate, in samples from the first. Their shape replaces ``axis`` in the result.
        More than half a sample outside the data, the result is NaN.
    kernel
        A name such as ``bspline3``, or a :class:`Kernel`.
    axis
        The axis of ``samples`` to interpolate along.

    Returns
    -------
    numpy.ndarray
        The values at the positions, as floats or complex numbers.

    Examples
    --------
    >>> import regrid
    >>> regrid.interpolate([0.0, 2.0, 6.0], [0.5, 1.5, 9.0], "linear").round(3).tolist()
    [1.0, 4.0, nan]
    """
    samples, positions = np.asarray(samples), np.asarray(positions, dtype=float)
    if not -samples.ndim <= axis < samples.ndim or samples.shape[axis] == 0:
        raise InputError(
            f"Samples of shape {samples.shape} have nothing along axis {axis}. Check the axis."
        )
    axis %= samples.ndim
    traces = np.moveaxis(samples, axis, -1)
    result = warp(traces.reshape(-1, traces.shape[-1]), positions.reshape(1, -1), kernel)
    result = np.moveaxis(result.reshape(*traces.shape[:-1], positions.size), -1, axis)
    return result.reshape(samples.shape[:axis] + positions.shape + samples.shape[axis + 1 :])


def warp(
    traces: Array, positions: Array, kernel: KernelLike | Basis, run: Runner = in_turn
) -> Array:
    """Resample ``traces[n, m]`` at ``positions[n, k]``, or at ``positions[1, k]`` for them all."""
    basis = kernel if isinstance(kernel, Basis) else basis_of(kernel)
    if traces.dtype.kind not in "biufc":
        raise InputError(f"The samples are of type {traces.dtype}. Give numbers.")
    if len(positions) not in (1, len(traces)):
        raise ValueError(f"{len(positions)} rows of positions for {len(traces)} traces")
    dtype = np.result_type(traces.dtype.newbyteorder("="), np.float32)
    real = np.finfo(dtype).dtype
    parts, size = dtype.itemsize // real.itemsize, traces.shape[1]
    result = np.empty((len(traces), positions.shape[1]), dtype)
    source = read_only(wholly_dead(traces), dtype).view(real).reshape(len(traces), size, parts)
    target = result.view(real).reshape(*result.shape, parts)
    margin = basis.taps // 2 + 1
    nodes, poles = mirrored(np.arange(-margin, size + margin), size), np.array(basis.poles, real)
    shared = _shared_taps(basis, positions[0], size, margin, real) if len(positions) == 1 else None

    def resample(rows: slice) -> None:
        buffer, raw = (aligned_empty(len(nodes) * lane_count(real), real) for _ in range(2))
        work = _Coefficients(buffer, raw, nodes, margin, poles)
        if shared:
            _warp_alike(source[rows], work, *shared, target[rows])
        else:
            places = read_only(positions[rows], np.dtype(float))
            _warp_each(source[rows], work, places, taps_for(basis.table, real), target[rows])

    step = (_JOB_SAMPLES // max(size, positions.shape[1]) // 32 + 1) * 32
    run([partial(resample, rows) for rows in bands(len(traces), step)])
    return result


def _shared_taps(
    basis: Basis, positions: Array, size: int, margin: int, dtype: DType
) -> tuple[Array, Array, Array]:
    """For each position: its first node, its weights, and its nearest sample or else -1."""
    inside = (positions >= -0.5) & (positions <= size - 0.5)
    places = np.where(inside, positions, 0.0)
    first, weights = basis.weights(places)
    weights = np.where(inside[:, None], weights, np.nan).astype(dtype, order="C")
    nearest = np.where(inside, np.minimum(np.floor(places + 0.5), size - 1), -1).astype(int)
    return first + margin, weights, nearest


@compiled
def _warp_alike(
    traces: Array, work: _Coefficients, first: Array, weights: Array, nearest: Array, out: Array
) -> None:
    buffer, parts = work.buffer, traces.shape[2]
    lanes = lane_count(buffer.dtype)
    batch = np.empty(BATCH * lanes, buffer.dtype)
    for start in range(0, len(traces), lanes // parts):
        count = min(lanes // parts, len(traces) - start)
        gaps = _prefiltered(traces, start, count, work)
        for begin in range(0, len(first), BATCH):
            size = min(BATCH, len(first) - begin)
            for k in range(size):
                value, at = full(buffer, 0), first[begin + k] * lanes
                for tap in range(weights.shape[1]):
                    value += load(buffer, at + tap * lanes) * weights[begin + k, tap]
                if gaps and nearest[begin + k] >= 0:
                    own = load(work.raw, nearest[begin + k] * lanes)
                    dead = where_less(own, 0, np.nan, where_less(full(buffer, 0), own, np.nan, own))
                    value = where_finite(own, value, dead)
                store(batch, k * lanes, value)
            for lane in range(count * parts):
                row = out[start + lane // parts, begin:, lane % parts]
                for k in range(size):
                    row[k] = batch[np.uint64(k * lanes + lane)]


@compiled
def _warp_each(traces: Array, work: _Coefficients, places: Array, taps: Taps, out: Array) -> None:
    buffer, size, parts = work.buffer, traces.shape[1], traces.shape[2]
    lanes, nodes = lane_count(buffer.dtype), len(work.source)
    positions, first, weights = taps.positions, taps.first, taps.weights
    length = np.uint64(taps.table.shape[1])
    line, values = np.empty((parts, nodes), buffer.dtype), np.empty(BATCH, buffer.dtype)
    for start in range(0, len(traces), lanes // parts):
        count = min(lanes // parts, len(traces) - start)
        gaps = _prefiltered(traces, start, count, work)
        for trace in range(start, start + count):
            for part in range(parts):
                for node in range(nodes):
                    line[part, node] = buffer[node * lanes + (trace - start) * parts + part]
            for begin in range(0, places.shape[1], BATCH):
                wanted = places[trace, begin : begin + BATCH]
                for k in range(len(wanted)):
                    positions[k] = (wanted[k] if abs(wanted[k]) <= size else 0.0) + work.margin
                weigh(taps, len(wanted), nodes)
                for part in range(parts):
                    values[:] = 0
                    for tap in range(length):
                        for k in range(np.uint64(len(wanted))):
                            weight = weights[tap * np.uint64(PITCH) + k]
                            values[k] += line[part, np.uint64(first[k]) + tap] * weight
                    row = out[trace, begin:, part]
                    for k in range(len(wanted)):
                        inside = -0.5 <= wanted[k] <= size - 0.5
                        row[k] = values[k] if inside else np.nan
                        if inside and gaps:
                            nearest = min(int(wanted[k] + 0.5), size - 1)
                            row[k] = _unless_dead(values[k], traces[trace, nearest, part])


@inlined
def _unless_dead(value: float, nearest: float) -> float:
    if np.isfinite(nearest):
        return value
    return nearest if np.isnan(nearest) else nearest - nearest


@compiled
def _prefiltered(traces: Array, start: int, count: int, work: _Coefficients) -> bool:
    """Put the coefficients of a group of traces in the buffer. True if the traces had gaps."""
    buffer, raw, source, margin, poles = work
    size, parts = traces.shape[1], traces.shape[2]
    lanes = lane_count(buffer.dtype)
    body = buffer[margin * lanes :]
    if count * parts < lanes:
        buffer[:] = 0
    for begin in range(0, size, BATCH):
        for lane in range(count * parts):
            row = traces[start + lane // parts, begin : begin + BATCH, lane % parts]
            for k in range(len(row)):
                body[np.uint64((begin + k) * lanes + lane)] = row[k]
    whole = finite = finite_bits(full(buffer, 0))
    begun = ended = broken = 0
    for k in range(size):
        bits = finite_bits(load(body, k * lanes))
        finite, begun, broken = finite & bits, begun | bits, broken | ended & bits
        ended |= begun & ~bits
    if finite != whole:
        for k in range(size):
            store(raw, k * lanes, load(body, k * lanes))
        for lane in range(lanes):
            if broken >> lane & 1:
                _bridge_gaps(body[lane : size * lanes : lanes])
        for down in range(2 if ended else 1):
            _continue_past_end(
                body, 0 if down else (size - 1) * lanes, lanes if down else -lanes, size
            )
    prefilter_line(buffer, margin, size, poles)
    for k in range(margin):
        for node in (k, margin + size + k):
            store(buffer, node * lanes, load(body, source[node] * lanes))
    return finite != whole


@inlined
def _continue_past_end(buffer: Array, at: int, step: int, size: int) -> None:
    """Fill the gaps that end the traces in one direction as ``_bridge_gaps`` would, all at once."""
    last = held = rise = full(buffer, np.nan)
    share = full(buffer, 0)
    for _ in range(size):
        own = load(buffer, at)
        held, rise = where_finite(own, own, held), where_finite(own, own - last, rise)
        share = where_finite(own, 0, share * 0.5 + 0.5)
        store(buffer, at, held + where_finite(rise, rise, 0) * share)
        last, at = own, at + step


@compiled
def _bridge_gaps(trace: Array) -> None:
    """Replace what is not a number by a smooth continuation of the samples around it."""
    size, stop, previous = len(trace), 0, 0
    while stop < size:
        start = stop
        while stop < size and not np.isfinite(trace[stop]):
            stop += 1
        if stop == start:
            stop += 1
            continue
        left = trace[start - 1] if start > 0 else 0.0
        right = trace[stop] if stop < size else left
        left = left if start > 0 else right
        rise = left - trace[start - 2] if start - previous > 1 else 0.0
        fall = right - trace[stop + 1] if stop + 1 < size and np.isfinite(trace[stop + 1]) else 0.0
        span = stop - start + 1
        for k in range(start, stop):
            before, after = k - start + 1, stop - k
            if start > 0 and stop < size and span <= _BRIDGED + 1:
                # The cubic through two samples on each side.
                slope = (right - left) / span
                bend = (rise - slope) * (after + 1) + (fall + slope) * (before + 1)
                trace[k] = left + slope * before + bend * before * after / ((span + 1) * (span + 2))
            elif stop == size or (start > 0 and before <= after):
                trace[k] = left + rise * (1 - 0.5**before)
            else:
                trace[k] = right + fall * (1 - 0.5**after)
        previous = stop
