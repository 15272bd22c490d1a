"""Any affine change of grid by 1-D passes, as in the PRAKLA-SEISMOS brochure.

Output node (i, j) lies at the input indices (p, q) = matrix @ (i, j, 1). The input's axes are
swapped if need be, so that an output column crosses input rows at 45 degrees or more. Then:

1. Dilation: interpolate down the input columns, to rows that are ``oversampling`` times closer.
2. Interpolate along each of those rows, to where the output columns cross it.
3. Interpolate down each output column, to its nodes.

The shear of step 2 raises the wavenumbers that step 3 meets. Step 1 makes room for them, and is
left out where the kernel does not need it.
"""

from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from regrid.numerics.bases import Basis
from regrid.numerics.compiling import compiled, inlined
from regrid.numerics.lanes import LANE_BYTES, full, load, prefetch, store, store_part
from regrid.numerics.lateral.dilation import least_dilation
from regrid.numerics.lateral.extension import SMOOTHLY, Extension
from regrid.numerics.lateral.tiles import Box, Mosaic, Scratch, Target, Window, process_tile, split
from regrid.numerics.recursion import feedback, prefilter_columns, prefilter_line, recurse_row
from regrid.numerics.weighting import BATCH, PITCH, Taps, taps_for, weigh

Array = NDArray[Any]

#: An output on the border of two input bins counts as moved by this step of the output grid.
#: So the choice between them does not depend on how the input is stored.
TIE_BREAK = np.array([1e-6, 0.618e-6, 0.0])


class _Filters(NamedTuple):
    down: Taps
    down_feedback: Array
    along: Taps
    along_poles: Array
    last: Taps
    last_feedback: Array
    dilating: bool


class _Lines(NamedTuple):
    """Positions on many lines: ``start[n] + step * j`` for ``low[n] <= j < high[n]``."""

    low: Array
    high: Array
    start: Array
    step: float


def halo_of(matrix: Array, down: Basis, along: Basis) -> int:
    """How many input nodes around an output matter to it."""
    oversampling, last = _dilation(matrix, down)
    reach = max(down.reach, along.reach)
    if matrix[:, 0].all() and not len(down.poles):
        reach += int(np.ceil(last.reach / oversampling))
    return reach + 1


def transform(
    mosaic: Mosaic,
    matrix: Array,
    box: Box,
    down: Basis,
    along: Basis,
    out: Array,
    rule: Extension = SMOOTHLY,
) -> None:
    """Write the output nodes of ``box`` to ``out``, with a basis for its columns and its rows."""
    if abs(matrix[1, 0]) > abs(matrix[0, 0]) * (1 + 1e-6):
        mosaic, matrix = mosaic.transposed(), matrix[::-1]
    oversampling, last = _dilation(matrix, down)
    # Rows are tied to the output, so that a sliced or reversed input gives the same result.
    anchor = matrix[0, 2] if oversampling > 1 else 0.0
    filters = _Filters(
        taps_for(down.table, out.dtype),
        feedback(down.poles).astype(out.dtype),
        taps_for(along.table, out.dtype),
        along.poles.astype(out.dtype),
        taps_for(last.table, out.dtype),
        feedback(last.poles).astype(out.dtype),
        oversampling > 1,
    )
    local = np.column_stack([matrix[:, :2], matrix @ (box.top, box.left, 1)])
    rounding = local + np.outer(matrix @ TIE_BREAK + 0.5, (0, 0, 1))
    low, high = _spans(rounding, mosaic.bounds, box.shape)
    for row, (begin, end) in enumerate(zip(low.tolist(), high.tolist(), strict=True)):
        out[row, :begin] = out[row, end:] = np.nan
    halo, scratch = halo_of(matrix, down, along), Scratch(out.dtype)
    needed = _nearest_box(rounding, low, high)
    for tile in split(needed.overlap(mosaic.bounds), halo):
        low, high = _spans(rounding, tile, box.shape)
        core = _nearest_box(rounding, low, high).overlap(tile)
        if core.area:
            layout = cache(
                partial(_layout, local, anchor, oversampling, last.reach, low, high, core)
            )
            evaluate = partial(_evaluate, layout, filters, scratch)
            served = partial(_served, rounding, low, high, core)
            process_tile(mosaic, core, halo, rule, evaluate, served, out, scratch)


def _dilation(matrix: Array, basis: Basis) -> tuple[float, Basis]:
    """The oversampling of step 1, and the basis of step 3."""
    small, large = sorted(np.abs(matrix[:, 0]))
    return least_dilation(basis, round(small / large, 6))


def _spans(rounding: Array, tile: Box, shape: tuple[int, int]) -> tuple[Array, Array]:
    """For each output row, the range of columns whose nearest input node is in a tile."""
    low, high = np.zeros(shape[0]), np.full(shape[0], float(shape[1]))
    for (per_row, per_column, offset), ends in zip(rounding, (tile[:2], tile[2:]), strict=True):
        start = per_row * np.arange(shape[0]) + offset
        if per_column == 0:
            high[(start < ends[0]) | (start >= ends[1])] = 0
        else:
            one, two = (np.ceil((end - start) / per_column) for end in ends)
            low, high = (
                np.maximum(low, np.minimum(one, two)),
                np.minimum(high, np.maximum(one, two)),
            )
    low = np.minimum(low, shape[1])
    return low.astype(np.int64), np.maximum(low, high).astype(np.int64)


def _nearest_box(rounding: Array, low: Array, high: Array) -> Box:
    rows = np.flatnonzero(high > low)
    if not len(rows):
        return Box(0, 0, 0, 0)
    ends = [np.r_[rows, rows], np.r_[low[rows], high[rows] - 1], np.ones(2 * len(rows))]
    return Box.around(*(rounding @ ends - 0.5))


def _served(rounding: Array, low: Array, high: Array, core: Box) -> tuple[Array, ...]:
    counts = high - low
    i = np.repeat(np.arange(len(low)), counts)
    j = np.arange(len(i)) + np.repeat(low - (np.cumsum(counts) - counts), counts)
    p, q = (np.floor(a * i + b * j + c).astype(np.int64) for a, b, c in rounding)
    return p.clip(core.top, core.bottom - 1), q.clip(core.left, core.right - 1), i, j


def _layout(
    matrix: Array,
    anchor: float,
    oversampling: float,
    reach: int,
    low: Array,
    high: Array,
    core: Box,
    window: Box,
) -> tuple[Array, _Lines, _Lines, int, int]:
    """Where each pass samples, for the outputs in the spans; and the columns that these cover."""
    (pi, pj, p0), (qi, qj, q0) = matrix
    left, right = int(low[high > low].min()), int(high[high > low].max())
    first = np.floor((core.top - 0.5 - anchor) * oversampling) - reach + 1
    last = np.ceil((core.bottom - 0.5 - anchor) * oversampling) + reach - 1
    rows = anchor + np.arange(first, last + 1) / oversampling
    shear = qi / pi
    start, step = q0 + shear * (rows - p0), qj - shear * pj
    margin = abs(shear) * reach / oversampling + 0.01
    edges = np.array([[core.left - 0.5 - margin], [core.right - 0.5 + margin]])
    begin, end = np.ceil(np.sort((edges - start) / step, axis=0)).clip(left, right).astype(np.int64)
    crossings = _Lines(begin, end, start - window.left, step)
    columns = (pi * np.arange(len(low)) + p0 - anchor) * oversampling - first
    outputs = _Lines(low, high, columns, pj * oversampling)
    return rows - window.top, crossings, outputs, left, right - left | 1


def _evaluate(
    layout: Any, filters: _Filters, scratch: Scratch, window: Window, out: Target
) -> None:
    dilated, crossings, outputs, left, pitch = layout(window.box)
    rows, columns = window.box.shape
    middle = scratch.nodes("middle", len(crossings.start) * pitch)
    if filters.dilating:
        prefilter_columns(window.buffer, window.pitch, rows, columns, filters.down_feedback)
    source = window.buffer, window.pitch, rows, columns
    line = scratch.nodes("line", columns)
    _along_rows(*source, dilated, crossings, filters, line, middle, left, pitch)
    _down_columns(middle, left, pitch, crossings, outputs, filters, out)


@compiled
def _along_rows(
    window: Array,
    window_pitch: int,
    rows: int,
    columns: int,
    dilated: Array,
    crossings: _Lines,
    filters: _Filters,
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
def _down_columns(
    middle: Array,
    left: int,
    pitch: int,
    crossings: _Lines,
    outputs: _Lines,
    filters: _Filters,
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
