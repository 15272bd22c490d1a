"""The compiled loops of the three steps in :mod:`passes`, for one tile and one run of lanes."""

from typing import Any, NamedTuple

import numpy as np

from regrid.arrays import Array
from regrid.numerics.forward.cache_tiles import Target
from regrid.numerics.jit import inlined, lean
from regrid.numerics.kernels.prefilters import recurse_row
from regrid.numerics.kernels.weights import BATCH, PITCH, Taps, weigh
from regrid.numerics.lanes import (
    full,
    lane_count,
    load,
    prefetch,
    settle,
    store,
    store_part,
    stream,
)


class Filters(NamedTuple):
    """The tables and prefilters of steps 1, 2 and 3."""

    down: Taps
    down_feedback: Array
    along: Taps
    along_feedback: Array
    last: Taps
    last_feedback: Array


class Lines(NamedTuple):
    """Positions on many lines: ``start[n] + step * j`` for ``low[n] <= j < high[n]``."""

    low: Array
    high: Array
    start: Array
    step: float


class _Walk(NamedTuple):
    """Where the signals of a line's outputs lie, and where those outputs go.

    For output j, sample n is at ``source[base + across * j + stride * n]``, for n below ``size``.
    Its value goes to ``target[at + apart * j]``, of which ``width`` lanes are written.
    """

    base: int
    across: int
    stride: int
    size: int
    at: int
    apart: int
    width: int
    streaming: bool


@lean
def along_rows(
    window: Array,
    window_pitch: int,
    rows: int,
    columns: int,
    dilated: Array,
    crossings: Lines,
    filters: Filters,
    line: Array,
    middle: Array,
    left: int,
    pitch: int,
) -> None:
    """Steps 1 and 2, and the causal half of step 3's prefilter while each row is at hand."""
    lanes = lane_count(window.dtype)
    zero: Any = np.int64(0)  # For a literal, Numba would compile _sample a second time.
    low, high, down = crossings.low, crossings.high, filters.down
    count, depth = len(low), len(filters.last_feedback) - 1
    for row in range(count):
        base, k = row * pitch - left, row % BATCH
        if k == 0:
            size = min(BATCH, count - row)
            for ahead in range(size):
                down.positions[ahead] = dilated[row + ahead]
            weigh(down, size, rows)
        # The recursion must find zeros beyond the ends of a row, where its neighbours are longer.
        for other in (max(row - depth, 0), min(row + depth, count - 1)):
            for j in range(low[other], low[row]):
                store(middle, (base + j) * lanes, full(middle, 0))
            for j in range(high[row], high[other]):
                store(middle, (base + j) * lanes, full(middle, 0))
        if high[row] > low[row]:
            _prefiltered_row(window, window_pitch, columns, down, k, filters.along_feedback, line)
            walk = _Walk(zero, zero, lanes, columns, base * lanes, lanes, lanes, zero != 0)
            _sample(line, walk, crossings, row, filters.along, middle)
            if depth:
                size = high[row] - low[row]
                recurse_row(middle, base + low[row], size, pitch, row, filters.last_feedback)


@lean
def down_columns(
    middle: Array,
    left: int,
    pitch: int,
    crossings: Lines,
    outputs: Lines,
    filters: Filters,
    out: Target,
) -> None:
    """The rest of step 3."""
    lanes, count = lane_count(middle.dtype), len(crossings.low)
    for row in range(count - 1, -1, -1):
        if len(filters.last_feedback) > 1:
            low, size = crossings.low[row], crossings.high[row] - crossings.low[row]
            first = row * pitch - left + low
            recurse_row(middle, first, size, -pitch, count - 1 - row, filters.last_feedback)
    for i in range(len(outputs.low)):
        if outputs.high[i] > outputs.low[i]:
            at = i * out.row_stride + out.start
            walk = _Walk(
                -left * lanes,
                lanes,
                pitch * lanes,
                count,
                at,
                out.column_stride,
                out.width,
                out.streaming,
            )
            _sample(middle, walk, outputs, i, filters.last, out.memory)
    settle()


@inlined
def _prefiltered_row(
    window: Array, pitch: int, columns: int, down: Taps, k: int, feedback: Array, line: Array
) -> None:
    """The row at position k of a weighed batch, as coefficients for step 2.

    The interpolation runs while the causal recursion waits for its previous value. ``feedback`` is
    padded to the five terms of degree 9, and shorter recursions skip the zeros.
    """
    lanes, weights = lane_count(window.dtype), down.weights
    gain, one, two, three, four = feedback[0], feedback[1], feedback[2], feedback[3], feedback[4]
    first, stride, length = down.first[k] * pitch * lanes, pitch * lanes, down.table.shape[1]
    for backward in range(2):
        a = b = c = d = full(line, 0)
        at, step = ((columns - 1) * lanes, -lanes) if backward else (0, lanes)
        for _ in range(columns):
            if backward:
                value = load(line, at) * gain
            else:
                value = weighted_sum(window, first + at, stride, weights, k, length) * gain
            if two != 0:
                if three != 0:
                    value, c, d = c * three + (d * four + value), b, c
                value, b = b * two + value, a
            a = a * one + value
            store(line, at, a)
            at += step


@lean
def _sample(source: Array, walk: _Walk, lines: Lines, line: int, taps: Taps, target: Array) -> None:
    """Write the values at the positions of one line."""
    base, across, stride, size, at, apart, width, streaming = walk
    start, step, high = lines.start[line], lines.step, lines.high[line]
    table, positions, first, _, weights = taps
    length = table.shape[1]
    for begin in range(lines.low[line], high, BATCH):
        count = min(BATCH, high - begin)
        for k in range(count):
            positions[k] = start + step * (begin + k)
        weigh(taps, count, size)
        for k in range(count):
            offset = base + across * (begin + k) + stride * first[np.uint64(k)]
            value = weighted_sum(source, offset, stride, weights, k, length)
            put(target, at + apart * (begin + k), apart, value, width, streaming)


@inlined
def put(target: Array, at: int, apart: int, value: Any, width: int, streaming: bool) -> None:
    """Write one of a row of outputs that lie ``apart`` from one another."""
    if streaming and width >= lane_count(target.dtype):
        stream(target, at, value)
    else:
        prefetch(target, at + 12 * apart)
        store_part(target, at, value, width)


@inlined
def weighted_sum(
    source: Array, offset: int, stride: int, weights: Array, k: int, length: int
) -> Any:
    """The first six taps are written out, since a loop over so few costs more than they do."""
    value = load(source, offset) * weights[np.uint64(k)]
    done = 1
    if length >= 4:
        for tap in range(1, 4):
            value += load(source, offset + tap * stride) * weights[np.uint64(tap * PITCH + k)]
        done = 4
    if length >= 6:
        for tap in range(4, 6):
            value += load(source, offset + tap * stride) * weights[np.uint64(tap * PITCH + k)]
        done = 6
    while done < length:
        value += load(source, offset + done * stride) * weights[np.uint64(done * PITCH + k)]
        done += 1
    return value
