"""Any affine change of grid by 1-D passes, as in the PRAKLA-SEISMOS brochure.

Output node (i, j) lies at the input indices (p, q) = matrix @ (i, j, 1). The input's axes are
swapped if need be, so that an output column crosses input rows at 45 degrees or more. Then:

1. Dilation: interpolate down the input columns, to rows that are ``oversampling`` times closer.
2. Interpolate along each of those rows, to where the output columns cross it.
3. Interpolate down each output column, to its nodes.

The shear of step 2 raises the wavenumbers that step 3 meets. Step 1 makes room for them, and is
left out where the kernel does not need it.
"""

from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from regrid.arrays import Array, Floats
from regrid.numerics.forward.cache_tiles import (
    PLAIN,
    CacheTiling,
    Evaluate,
    Gaps,
    Scratch,
    Target,
    Tile,
    Writer,
)
from regrid.numerics.forward.mosaic import Box, Mosaic
from regrid.numerics.forward.spans import Spans, process_spans, upright
from regrid.numerics.jit import inlined, lean
from regrid.numerics.kernels.bases import Basis, basis_named
from regrid.numerics.kernels.filters import (
    BATCH,
    PITCH,
    Taps,
    feedback,
    padded_feedback,
    prefilter_columns,
    recurse_row,
    taps_for,
    weigh,
)
from regrid.numerics.lanes import (
    Run,
    full,
    lane_count,
    load,
    load_part,
    prefetch,
    settle,
    store,
    store_part,
    stream,
    where_bits,
)

#: The side of a tile whose two buffers fit the last-level cache, with room for other cores.
_SIDE = 106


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


_Layout = tuple[Array, Lines, Lines, int, int]


def dilates(matrix: Array, basis: Basis) -> bool:
    """Whether step 1 is needed."""
    return _dilation(matrix, basis)[0] > 1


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
    writer: Writer = PLAIN,
) -> Array:
    """Write the output nodes of ``box`` to ``out``, with a basis for its columns and its rows.

    Returns which of them are live.
    """
    mosaic, matrix = upright(mosaic, matrix)
    oversampling, last = _dilation(matrix, down)
    # Rows are tied to the output, so that a sliced or reversed input gives the same result.
    anchor = matrix[0, 2] if oversampling > 1 else 0.0
    first = down if oversampling > 1 else basis_named("nearest")
    scratch, halo = Scratch(out.dtype), halo_of(matrix, down, along)
    recursions = feedback(first.poles), padded_feedback(along.poles), feedback(last.poles)

    def evaluator(spans: Spans) -> Evaluate:
        one, two, three = (
            (taps_for(basis.table, out.dtype), recursion.astype(out.dtype))
            for basis, recursion in zip((first, along, last), recursions, strict=True)
        )
        filters = Filters(*one, *two, *three)
        layout = cache(partial(_layout, spans, anchor, oversampling, last.reach))
        traces = cache(lambda: spans.places(out)[2])
        return partial(_evaluate, layout, traces, filters, scratch)

    # Dead nodes in the halo are filled from live ones up to twice as far away.
    tiling = CacheTiling(_SIDE, halo, runs=1, wide=2 * halo, layers=2 * halo, skips_dead=False)
    return process_spans(mosaic, matrix, box, tiling, evaluator, out, writer)


def _dilation(matrix: Array, basis: Basis) -> tuple[float, Basis]:
    """The oversampling of step 1, and the basis of step 3."""
    small, large = sorted(np.abs(matrix[:, 0]))
    return least_dilation(basis, round(small / large, 6))


def _layout(spans: Spans, anchor: float, oversampling: float, reach: int, tile: Box) -> _Layout:
    """Where each pass samples, for the outputs in the spans; and the columns that these cover."""
    ((pi, pj, p0), (qi, qj, q0)), low, high, core = spans
    left, right = int(low[high > low].min()), int(high[high > low].max())
    first = np.floor((core.top - 0.5 - anchor) * oversampling) - reach + 1
    last = np.ceil((core.bottom - 0.5 - anchor) * oversampling) + reach - 1
    rows = anchor + np.arange(first, last + 1) / oversampling
    shear = qi / pi
    start, step = q0 + shear * (rows - p0), qj - shear * pj
    margin = abs(shear) * reach / oversampling + 0.01
    edges = np.array([[core.left - 0.5 - margin], [core.right - 0.5 + margin]])
    begin, end = np.ceil(np.sort((edges - start) / step, axis=0)).clip(left, right).astype(np.int64)
    crossings = Lines(begin, end, start - tile.left, step)
    columns = (pi * np.arange(len(low)) + p0 - anchor) * oversampling - first
    outputs = Lines(low, high, columns, pj * oversampling)
    return rows - tile.top, crossings, outputs, left, right - left | 1


def _evaluate(
    layout: Callable[[Box], _Layout],
    traces: Callable[[], Array],
    filters: Filters,
    scratch: Scratch,
    tile: Tile,
    gaps: Gaps,
    out: Target,
) -> None:
    if tile.runs:
        dilated, crossings, outputs, left, pitch = layout(tile.box)
        rows, columns = tile.box.shape
        middle = scratch.nodes("middle", len(crossings.start) * pitch)
        line = scratch.nodes("line", columns)
        source = tile.buffer, tile.pitch, rows, columns
        prefilter_columns(*source, filters.down_feedback)
        along_rows(*source, dilated, crossings, filters, line, middle, left, pitch)
        down_columns(middle, left, pitch, crossings, outputs, filters, out)
    if len(gaps.nodes):
        _blank(*gaps, traces(), out.memory, out.start, out.width)


@lean
def _blank(
    nodes: Array,
    live: Array,
    muted: Array,
    fill: float,
    traces: Array,
    out: Array,
    start: int,
    width: int,
) -> None:
    """Overwrite the samples of one run whose nearest input sample is not live."""
    for k in range(len(nodes)):
        bits, at = live[nodes[k], 0], traces[k] + start
        if bits != (1 << lane_count(out.dtype)) - 1:
            dead = where_bits(muted[nodes[k], 0], full(out, fill), np.nan)
            store_part(out, at, where_bits(bits, load_part(out, at, width), dead), width)


#: The passes may err this much more than direct 2-D evaluation does.
_ALLOWANCE = 1.22
_FACTORS = 1 + np.arange(25) / 16


@lru_cache(maxsize=256)
def least_dilation(basis: Basis, shear: float) -> tuple[float, Basis]:
    """The least oversampling that is about as accurate as direct evaluation, and the last basis.

    The errors of the passes are taken to add, each at its worst shift, for plane waves of any
    direction at 0.5, 0.7 and 0.9 of Nyquist. Oversampling cannot cure ripple in a kernel's pass
    band, so for such kernels the last pass uses a spline, which has none.
    """
    if shear == 0:
        return 1.0, basis
    if not basis.interpolates:  # A high-cut must act once along each of the input's axes.
        return 2.0, basis_named("bspline7")
    angles, radii = np.linspace(0, np.pi / 2, 46), np.array([[0.5], [0.7], [0.9]])
    down, along = radii * np.cos(angles), radii * np.sin(angles)
    error = _error_of(basis)
    allowed = _ALLOWANCE * (error(down) + error(along)).max(axis=1)
    for last in (basis, basis_named("bspline7"), basis_named("bspline9")):
        last_error = _error_of(last)
        for factor in _FACTORS if last is basis else _FACTORS[1:]:
            total = error(down) * (factor > 1) + error(along)
            total += last_error((down + shear * along) / factor)
            if (total.max(axis=1) <= allowed).all():
                return float(factor), last
    return float(factor), last


def _error_of(basis: Basis) -> Callable[[Floats], Array]:
    """The worst error at any shift, up to a wavenumber given as a fraction of Nyquist."""
    wavenumbers, shifts = np.linspace(0, 1.3, 131), np.linspace(0, 1, 9)[:, None]
    ideal = np.exp(1j * np.pi * wavenumbers * shifts)
    worst = np.maximum.accumulate(np.abs(basis.spectrum(wavenumbers, shifts) - ideal).max(axis=0))
    return lambda at: np.interp(at, wavenumbers, worst)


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
    tile: Array,
    tile_pitch: int,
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
    lanes = lane_count(tile.dtype)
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
            _prefiltered_row(tile, tile_pitch, columns, down, k, filters.along_feedback, line)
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
    tile: Array, pitch: int, columns: int, down: Taps, k: int, feedback: Array, line: Array
) -> None:
    """The row at position k of a weighed batch, as coefficients for step 2.

    The interpolation runs while the causal recursion waits for its previous value. ``feedback`` is
    padded to the five terms of degree 9, and shorter recursions skip the zeros.
    """
    lanes, weights = lane_count(tile.dtype), down.weights
    gain, one, two, three, four = feedback[0], feedback[1], feedback[2], feedback[3], feedback[4]
    first, stride, length = down.first[k] * pitch * lanes, pitch * lanes, down.table.shape[1]
    for backward in range(2):
        a = b = c = d = full(line, 0)
        at, step = ((columns - 1) * lanes, -lanes) if backward else (0, lanes)
        for _ in range(columns):
            if backward:
                value = load(line, at) * gain
            else:
                value = weighted_sum(tile, first + at, stride, weights, k, length) * gain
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
def put(target: Array, at: int, apart: int, value: Run, width: int, streaming: bool) -> None:
    """Write one of a row of outputs that lie ``apart`` from one another."""
    if streaming and width >= lane_count(target.dtype):
        stream(target, at, value)
    else:
        prefetch(target, at + 12 * apart)
        store_part(target, at, value, width)


@inlined
def weighted_sum(
    source: Array, offset: int, stride: int, weights: Array, k: int, length: int
) -> Run:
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
