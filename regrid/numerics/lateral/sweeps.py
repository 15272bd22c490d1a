"""The compiled loops of the three steps in :mod:`passes`, for one tile and one run of lanes."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from regrid.numerics.compiling import compiled, inlined
from regrid.numerics.lanes import LANE_BYTES, full, load, prefetch, store, store_part
from regrid.numerics.lateral.tiles import Target
from regrid.numerics.recursion import prefilter_line, recurse_row
from regrid.numerics.weighting import BATCH, PITCH, Taps, weigh

Array = NDArray[Any]


class Filters(NamedTuple):
    """The tables and prefilters of steps 1, 2 and 3, and whether step 1 is taken."""

    down: Taps
    down_feedback: Array
    along: Taps
    along_poles: Array
    last: Taps
    last_feedback: Array
    dilating: bool


class Lines(NamedTuple):
    """Positions on many lines: ``start[n] + step * j`` for ``low[n] <= j < high[n]``."""

    low: Array
    high: Array
    start: Array
    step: float


@compiled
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
    lanes = LANE_BYTES // window.itemsize
    low, high, start, step = crossings
    count, depth = len(low), len(filters.last_feedback) - 1
    for row in range(count):
        base = row * pitch - left
        for other in (max(row - depth, 0), min(row + depth, count - 1)):
            for j in range(low[other], low[row]):
                store(middle, (base + j) * lanes, full(middle, 0))
            for j in range(high[row], high[other]):
                store(middle, (base + j) * lanes, full(middle, 0))
        if high[row] == low[row]:
            continue
        if filters.dilating:
            source, first = line, 0
            reading = (0, lanes, window_pitch * lanes, rows)
            _sample(
                window, reading, dilated[row], 0.0, 0, columns, filters.down, line, 0, lanes, lanes
            )
        else:
            source, first = window, int(dilated[row]) * window_pitch
        prefilter_line(source, first, columns, filters.along_poles, 8)
        reading, at = (first * lanes, 0, lanes, columns), base * lanes
        _sample(
            source,
            reading,
            start[row],
            step,
            low[row],
            high[row],
            filters.along,
            middle,
            at,
            lanes,
            lanes,
        )
        if depth:
            size = high[row] - low[row]
            recurse_row(middle, base + low[row], size, pitch, row, filters.last_feedback)


@compiled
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
    lanes, count = LANE_BYTES // middle.itemsize, len(crossings.low)
    for row in range(count - 1, -1, -1):
        if len(filters.last_feedback) > 1:
            low, size = crossings.low[row], crossings.high[row] - crossings.low[row]
            first = row * pitch - left + low
            recurse_row(middle, first, size, -pitch, count - 1 - row, filters.last_feedback)
    reading = (-left * lanes, lanes, pitch * lanes, count)
    low, high, start, step = outputs
    for i in range(len(low)):
        if high[i] > low[i]:
            at = i * out.row_stride + out.start
            _sample(
                middle,
                reading,
                start[i],
                step,
                low[i],
                high[i],
                filters.last,
                out.memory,
                at,
                out.column_stride,
                out.width,
            )


@compiled
def _sample(
    source: Array,
    reading: tuple[int, int, int, int],
    start: float,
    step: float,
    low: int,
    high: int,
    taps: Taps,
    target: Array,
    at: int,
    apart: int,
    width: int,
) -> None:
    """Write the value at ``start + step * j`` to ``target[at + apart * j]``, for a range of j.

    ``reading`` is (base, across, stride, size): sample n of the signal for j lies at
    ``source[base + across * j + stride * n]``, and the signal has ``size`` samples.
    """
    base, across, stride, size = reading
    length = taps.table.shape[1]
    for begin in range(low, high, BATCH):
        count = min(BATCH, high - begin)
        for k in range(count):
            taps.positions[k] = start + step * (begin + k)
        weigh(taps, count, size)
        job = (base + across * begin, across, stride, count, at + apart * begin, apart, width)
        # With a constant number of taps, the compiler unrolls the sum.
        if length == 4:
            _weighted_sums(source, taps.first, taps.weights, target, job, 4)
        elif length == 6:
            _weighted_sums(source, taps.first, taps.weights, target, job, 6)
        else:
            _weighted_sums(source, taps.first, taps.weights, target, job, length)


@inlined
def _weighted_sums(
    source: Array, first: Array, weights: Array, target: Array, job: tuple[int, ...], length: int
) -> None:
    base, across, stride, count, at, apart, width = job
    for k in range(count):
        prefetch(target, at + apart * (k + 12))
        offset = base + across * k + stride * first[np.uint64(k)]
        value = load(source, offset) * weights[np.uint64(k)]
        for tap in range(1, length):
            value += load(source, offset + tap * stride) * weights[np.uint64(tap * PITCH + k)]
        store_part(target, at + apart * k, value, width)
