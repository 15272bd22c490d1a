"""The high-cut that thins a grid by a whole factor along one axis.

The filter gives real weight to dead nodes, so these take the value of the nearest live node on
their line, and no slope. An output is dead where the node at its centre is.
"""

from functools import partial

import numpy as np

from regrid.arrays import Array
from regrid.numerics.forward.cache_tiles import Writer, addressed
from regrid.numerics.jit import lean
from regrid.numerics.jobs import bands
from regrid.numerics.kernels.antialias import high_cut
from regrid.numerics.lanes import (
    aligned_empty,
    equal_bits,
    finite_bits,
    full,
    lane_count,
    load,
    load_part,
    prefetch,
    store,
    store_part,
    where_bits,
    where_finite,
    where_less,
)
from regrid.numerics.liveness import MUTED

#: The runs of a trace that are filtered together.
RUNS = 4
#: The lines in a job.
_BAND = 32


def decimate(fine: Array, margin: int, factor: int, out: Array, writer: Writer) -> None:
    """Write ``out[i, j]``, which is centred on ``fine[i, margin + factor * j]``.

    ``out`` may be the first columns of ``fine``. They hold at most ``RUNS`` runs of samples.
    """
    first, weights = high_cut(factor).weights(0.0)
    lanes, fill = lane_count(out.dtype), np.nan if writer.fill is None else writer.fill
    filtering = margin, factor, int(first), weights.astype(out.dtype), fill

    def thin(rows: slice) -> None:
        source, target = fine[rows], out[rows]
        # An odd number of nodes keeps the runs out of one another's cache sets.
        size = (source.shape[1] | 1) * lanes
        lines, spare = aligned_empty(RUNS * size, out.dtype), aligned_empty(2 * size, out.dtype)
        live, muted = np.empty((2, RUNS, source.shape[1]), np.int64)
        shape = len(source), source.shape[1], source.shape[2], target.shape[1]
        arguments = *addressed(source), *addressed(target), *shape, *filtering
        _thin(*arguments, lines, spare, live, muted)

    writer.run([partial(thin, rows) for rows in bands(len(out), _BAND)])


@lean
def _thin(
    source: Array,
    source_rows: int,
    source_columns: int,
    target: Array,
    target_rows: int,
    target_columns: int,
    rows: int,
    columns: int,
    width: int,
    count: int,
    margin: int,
    factor: int,
    first: int,
    weights: Array,
    fill: float,
    lines: Array,
    spare: Array,
    live: Array,
    muted: Array,
) -> None:
    lanes, size = lane_count(lines.dtype), len(lines) // RUNS
    runs, whole = -(-width // lanes), (1 << lanes) - 1
    for row in range(rows):
        for column in range(columns):
            for run in range(runs):
                at = row * source_rows + column * source_columns + run * lanes
                prefetch(source, at + 8 * source_columns)
                value = load_part(source, at, width - run * lanes)
                store(lines, run * size + column * lanes, value)
                bits = live[run, column] = finite_bits(value)
                muted[run, column] = 0 if bits == whole else equal_bits(value, MUTED)
        for run in range(runs):
            _fill_line(lines, run * size, live[run], spare)
            for j in range(count):
                centre, to = margin + factor * j, row * target_rows + j * target_columns
                prefetch(target, to + run * lanes + 8 * target_columns)
                even = odd = full(lines, 0)
                at, bits = run * size + (centre + first) * lanes, live[run, centre]
                for tap in range(0, len(weights) if bits else 0, 2):
                    even += load(lines, at + tap * lanes) * weights[np.uint64(tap)]
                    odd += load(lines, at + (tap + 1) * lanes) * weights[np.uint64(tap + 1)]
                value = even + odd
                if bits != whole:
                    dead = where_bits(muted[run, centre], full(lines, fill), np.nan)
                    value = where_bits(bits, value, dead)
                store_part(target, to + run * lanes, value, width - run * lanes)


@lean
def _fill_line(line: Array, start: int, live: Array, spare: Array) -> None:
    """Give dead samples the nearest live value. One midway between two gets their cubic."""
    lanes, size, stop = lane_count(line.dtype), len(live), 0
    nothing, whole = full(line, np.nan), (1 << lanes) - 1
    while stop < size:
        begin = stop
        held = load(line, start + (begin - 1) * lanes) if begin else nothing
        distance = full(line, 0 if begin else np.inf)
        while stop < size and live[stop] != whole:
            own = load(line, start + stop * lanes)
            held, distance = where_finite(own, own, held), where_finite(own, 0, distance + 1)
            store(spare, 2 * stop * lanes, held)
            store(spare, (2 * stop + 1) * lanes, distance)
            stop += 1
        held = load(line, start + stop * lanes) if stop < size else nothing
        distance = full(line, 0 if stop < size else np.inf)
        for node in range(stop - 1, begin - 1, -1):
            at = start + node * lanes
            own = load(line, at)
            held, distance = where_finite(own, own, held), where_finite(own, 0, distance + 1)
            before, far = load(spare, 2 * node * lanes), load(spare, (2 * node + 1) * lanes)
            midway = (before + held) * 0.5
            if 1 < node < size - 2:
                single = live[node - 2] & live[node - 1] & live[node + 1] & live[node + 2]
                if single:
                    outer = load(line, at - 2 * lanes) + load(line, at + 2 * lanes)
                    midway = where_bits(single, midway + (before + held - outer) * (1 / 6), midway)
            value = where_less(far, distance, before, where_less(distance, far, held, midway))
            store(line, at, where_finite(own, own, value))
        stop += 1
