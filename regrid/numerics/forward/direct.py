"""Direct 2-D evaluation, for short kernels and for positions that no affine map describes.

Each output is a weighted sum along some input rows, and then down those sums. ``transform`` and
``evaluate`` return a mask of the live outputs.
"""

from functools import lru_cache, partial

import numpy as np

from regrid.arrays import Array, DType, Floats, Integers, Mask
from regrid.numerics.forward.cache_tiles import (
    PLAIN,
    CacheTiling,
    Evaluate,
    Gaps,
    Placing,
    Scratch,
    Served,
    Target,
    Tile,
    Writer,
    offsets,
)
from regrid.numerics.forward.mosaic import Box, Mosaic
from regrid.numerics.forward.spans import Spans, process_spans, upright
from regrid.numerics.jit import lean
from regrid.numerics.kernels.bases import Basis
from regrid.numerics.kernels.filters import feedback
from regrid.numerics.lanes import (
    GROUPS,
    aligned_empty,
    full,
    lane_count,
    load,
    load_group,
    prefetch,
    settle,
    store,
    store_part,
    stream,
    where_bits,
    where_finite,
)

#: Kernels of up to this many taps are faster here than in three passes.
SHORT = 6
#: The side of a tile that fits the last-level cache, with room for other cores.
_SIDE = 120
#: Memory gives and takes one long piece of a trace faster than several short ones.
_RUNS = 4


def transform(
    mosaic: Mosaic, matrix: Array, box: Box, basis: Basis, out: Array, writer: Writer = PLAIN
) -> Mask:
    """Write the output nodes of ``box``, which lie at input indices ``matrix @ (i, j, 1)``."""

    def evaluator(spans: Spans) -> Evaluate:
        return partial(_evaluate, basis, *spans.places(out))

    return process_spans(*upright(mosaic, matrix), box, tiling_for(basis), evaluator, out, writer)


def evaluate(
    mosaic: Mosaic, p: Array, q: Array, basis: Basis, out: Array, writer: Writer = PLAIN
) -> Mask:
    """Write the values at input indices ``p[i, j]``, ``q[i, j]`` to ``out[i, j]``."""
    inside, tiling = mosaic.bounds.holds(p, q), tiling_for(basis)
    out[~inside] = np.nan
    if not inside.any():
        return inside
    i, j = np.nonzero(inside)
    rows, columns = (np.floor(axis[inside] + 0.5).astype(np.int64) for axis in (p, q))
    tiles = np.array(list(tiling.split(Box.around(rows, columns))))
    tops, lefts = np.unique(tiles[:, 0]), np.unique(tiles[:, 2])
    owner = np.searchsorted(tops, rows, "right") * (len(lefts) + 1)
    owner += np.searchsorted(lefts, columns, "right")
    order = np.argsort(owner, kind="stable")
    placing = Placing(mosaic, tiling, out, inside, writer.fill, Scratch(out.dtype))

    def process(chosen: Integers) -> None:
        own = i[chosen], j[chosen]
        served = Served(own[0] * inside.shape[1] + own[1], rows[chosen], columns[chosen])
        down, along = (axis[own].astype(float, copy=False) for axis in (p, q))
        work = partial(_evaluate, basis, down, along, offsets(out, *own))
        placing.process(Box.around(served.rows, served.columns), work, lambda: served)

    groups = np.split(order, np.flatnonzero(np.diff(owner[order])) + 1)
    writer.run([partial(process, chosen) for chosen in groups])
    return inside


def tiling_for(basis: Basis) -> CacheTiling:
    """The tiles for a basis.

    Dead samples are filled as far as a live output's taps reach, which is most at the corners. The
    prefilter starts afresh beyond those, so it needs little more halo than in live data.
    """
    halo, layers = basis.reach + 1, 2 * ((basis.taps + 1) // 2)
    wide = min(halo + layers - 2, 2 * halo) if len(basis.poles) else 2 * halo
    # With the halo of a longer kernel, several runs would not fit the cache.
    runs = _RUNS if basis.taps <= SHORT else 1
    return CacheTiling(_SIDE, halo, runs, wide, layers, skips_dead=True)


def _evaluate(
    basis: Basis, p: Floats, q: Floats, traces: Integers, tile: Tile, gaps: Gaps, out: Target
) -> None:
    """Write the values at input indices (p, q) to the traces at some offsets in the output."""
    box, core, pitch, runs, buffer, unfilled = tile
    table, recursion = _tables(basis, buffer.dtype)
    if runs and len(basis.poles):
        reached = core.grown((basis.taps + 1) // 2).slices(box)
        inner = reached[0].start, reached[1].start, reached[1].stop
        sweeps = _sweeps(*box.shape, pitch, runs, len(basis.poles), *inner)
        _recurse(buffer, sweeps, recursion, unfilled)
    # The length of a tuple is part of its type, so the compiler writes out the common sums.
    unrolled = (0,) * (basis.taps if basis.taps in (4, 6) else 0)
    weights = aligned_empty(2 * table.shape[1], buffer.dtype)
    place = *box, pitch * runs, runs
    _write(
        buffer,
        *place,
        p,
        q,
        table,
        basis.taps,
        unrolled,
        weights,
        traces,
        *gaps,
        out.memory,
        *out[3:],
    )


@lru_cache(maxsize=64)
def _tables(basis: Basis, dtype: DType) -> tuple[Array, Array]:
    """The basis's table, padded to whole groups of lanes, and its prefilter's recursion."""
    table = np.pad(basis.table, ((0, 0), (0, -basis.taps % (lane_count(dtype) // GROUPS))))
    return np.array(table, dtype, order="C"), feedback(basis.poles).astype(dtype)


@lru_cache(maxsize=64)
def _sweeps(
    rows: int, columns: int, pitch: int, runs: int, depth: int, top: int, left: int, right: int
) -> Integers:
    """The prefilter of a tile as rows of (first run, number of runs, lag in runs).

    Each row is filtered both ways and then down the columns, while it is in the cache. The way up
    ends at the row ``top``. Only columns from ``left`` to ``right`` are needed. The first ``depth``
    nodes of a recursion stay as they are, which is its steady state.
    """
    below, along, across = pitch * runs, (columns - depth) * runs, (right - left) * runs
    starts = below * np.arange(rows)[:, None, None] * np.array([1, 0, 0])
    row = [(depth * runs, along, runs), (along - 1, along, -runs), (left * runs, across, below)]
    down = starts + np.array(row)
    down[:depth, 2, 1] = 0
    up = starts[top : rows - depth][::-1, 0] + np.array([right * runs - 1, across, -below])
    return np.concatenate([down.reshape(-1, 3), up])


@lean
def _recurse(buffer: Array, sweeps: Integers, taps: Array, gaps: bool) -> None:
    """Run the recursion :func:`feedback`. With ``gaps`` it starts afresh after each dead sample."""
    lanes, depth = lane_count(buffer.dtype), len(taps) - 1
    gain, one, two = taps[0], taps[1], taps[2 if depth > 1 else 1]
    for sweep in range(len(sweeps)):
        at, back = sweeps[sweep, 0] * lanes, sweeps[sweep, 2] * lanes
        step = lanes if back > 0 else -lanes
        for _ in range(sweeps[sweep, 1]):
            sample = load(buffer, at)
            state = sample * gain
            if depth > 1:
                lag = 3
                while lag <= depth:
                    state += load(buffer, at - lag * back) * taps[lag]
                    lag += 1
                state += load(buffer, at - 2 * back) * two
            state += load(buffer, at - back) * one
            store(buffer, at, where_finite(state, state, sample) if gaps else state)
            at += step


@lean
def _write(
    buffer: Array,
    top: int,
    bottom: int,
    left: int,
    right: int,
    pitch: int,
    runs: int,
    p: Floats,
    q: Floats,
    table: Array,
    taps: int,
    unrolled: tuple[int, ...],
    weights: Array,
    traces: Integers,
    nodes: Integers,
    live: Array,
    muted: Array,
    fill: float,
    out: Array,
    start: int,
    width: int,
    streaming: bool,
) -> None:
    """The arguments are those of :func:`_evaluate`, spelt out since tuples compile slowly."""
    lanes, length = lane_count(buffer.dtype), len(unrolled) if len(unrolled) else taps
    degree, padded, whole = table.shape[0] - 1, table.shape[1], (1 << lanes) - 1
    below, beside = pitch * lanes, runs * lanes
    # The next row of outputs reaches one row further into the tile.
    ahead = (length if p[len(p) - 1] > p[0] else -1) * below + length // 2 * beside
    for k in range(len(p)):
        first = np.int64(0)
        for axis in range(2):
            shifted = (q[k] - left if axis else p[k] - top) + (1 - length / 2)
            node, last = np.int64(shifted), (right - left if axis else bottom - top) - length
            first += (node if node < last else last) * (beside if axis else below)
            for tap in range(0, padded, lanes // GROUPS):
                weight, power = load_group(table, degree * padded + tap), degree
                while power:
                    power -= 1
                    weight = weight * (shifted - node) + load_group(table, power * padded + tap)
                store(weights, axis * padded + tap, weight)
        lane = 0
        while lane < width:
            bits, value = whole, full(buffer, 0)
            if len(nodes):
                bits = live[np.uint64(nodes[k]), np.uint64(lane // lanes)]
            if bits and runs:
                prefetch(buffer, first + lane + ahead)
                for row in range(length):
                    offset = first + lane + row * below
                    line = load(buffer, offset) * weights[np.uint64(padded)]
                    for tap in range(1, length):
                        line += (
                            load(buffer, offset + tap * beside) * weights[np.uint64(padded + tap)]
                        )
                    value += line * weights[np.uint64(row)]
            if bits != whole:
                marks = muted[np.uint64(nodes[k]), np.uint64(lane // lanes)]
                value = where_bits(bits, value, where_bits(marks, full(buffer, fill), np.nan))
            if streaming and width - lane >= lanes:
                stream(out, traces[k] + start + lane, value)
            else:
                prefetch(out, traces[k + 12 if k + 12 < len(p) else k] + start + lane)
                store_part(out, traces[k] + start + lane, value, width - lane)
            lane += lanes
    settle()
