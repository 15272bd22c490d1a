"""Muted samples predicted from the traces that go live before them.

A mute is nested: the traces can be put in an order such that, in every slice, the live ones come
first. Each trace is then predicted by kriging from its nearest predecessors, whether those are live
or were predicted themselves (Vecchia, 1988). The weights do not depend on the slice, so one set
serves the whole mute. They also make a sparse factor of the inverse covariance of the muted
samples, which preconditions the iteration towards the exact spline.

The covariance is that of the tension spline, without the shortest waves and with a local slope.
That makes up for the traces that a small neighbourhood leaves out.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import scipy
from scipy.special import j0

from regrid.arrays import Array, DType, Floats, Integers, Mask
from regrid.numerics.inverse.problem import Smoothing, TraceLayout
from regrid.numerics.jit import compiled
from regrid.numerics.lanes import (
    aligned_empty,
    full,
    lane_count,
    load,
    load_part,
    store,
    store_part,
)

_NEIGHBOURS = 32
#: The spectrum is cut off at this wavenumber, in radians a bin, by a filter of this order.
_CUTOFF, _CUTOFF_ORDER = 1.2, 7
#: The variance of a local slope without tension, and how fast tension lowers it.
_SLOPE, _FLATTENING = 0.4, 30
#: The noise that kriging allows for, as a share of the spline's, and at least.
_NOISE, _LEAST_NOISE = 0.25, 2e-6
#: The preconditioner forgets this share at each trace, or the deep mute would swamp its edge.
_FORGOTTEN = 0.01
#: The variogram is tabulated against the leading bits of the squared distance, as a float32.
_SHIFT, _FIRST_ENTRY, _ENTRIES = 16, (127 - 10) << 7, 34 << 7
_RUN = lane_count(np.float64)
#: Slices with fewer different sets of live traces are cheaper to factor one by one.
_FEWEST_PATTERNS = 3


def live_counts(finite: Mask, rows: Integers) -> Array:
    """For each slice of ``finite[trace, time]``, how many of some traces are live."""
    return _count_and_last(finite, rows)[0]


def nested_slices(
    finite: Mask, layout: TraceLayout, times: Integers
) -> Iterator[tuple[Integers, Integers]]:
    """Groups of the slices ``times`` of ``finite[trace, time]``, each with an order that nests it.

    A group starts with the slice that has the fewest live traces. A top and a bottom mute share an
    order if they can. Slices that fit no order are left out.
    """
    rows = np.flatnonzero(layout.weights > 0)
    # Traces that go live together are spread evenly, in a way that no tiling or sorting changes.
    shuffle = (layout.positions[rows] + layout.origin) @ [0.7548776662, 0.5698402910] * 1009 % 1
    counts = live_counts(finite, rows)
    fullest, left = counts.argmax(), np.zeros(finite.shape[1], bool)
    left[times] = True
    number = np.arange(len(left))
    for part, enough in ((left, 0.9), (number <= fullest, 0), (number > fullest, 0)):
        wanted = left & part
        if len(np.unique(counts[wanted])) < _FEWEST_PATTERNS:
            continue
        order = rows[np.argsort(shuffle - _live_slices(finite, wanted)[rows])]
        group = np.flatnonzero(wanted & (_count_and_last(finite, order)[1] == counts))
        if len(group) >= enough * wanted.sum() and len(set(counts[group])) >= _FEWEST_PATTERNS:
            left[group] = False
            yield group[np.argsort(counts[group], kind="stable")], order


class Predictor:
    """Kriging weights for the traces in an ``order``, after the first ``known`` ones.

    The methods work on one SIMD run of slices [trace, lane]. ``muted[k]`` is the number
    of lanes in which the k-th trace of the order is muted, and those lanes come first.
    """

    def __init__(
        self, layout: TraceLayout, smoothing: Smoothing, order: Integers, known: int, dtype: DType
    ) -> None:
        ground = layout.positions[order] @ layout.metric.T
        noise = np.maximum(_NOISE * smoothing.epsilon**2 / layout.weights[order], _LEAST_NOISE)
        near = _predecessors(ground, known)
        shares, variances = np.empty(near.shape, dtype), np.empty(len(near), dtype)
        _krige(ground, noise, near, _variogram(float(smoothing.tension)), shares, variances)
        self._known, self._variances = known, variances
        self._terms = (order[known:], order.astype(np.int32)[near], shares)

    def predict(self, samples: Array, muted: Integers) -> None:
        """Put predictions in place of the muted samples."""
        _sweep_down(
            *self._terms, muted[self._known :], np.zeros_like(self._variances), 1.0, samples
        )

    def precondition(self, residuals: Array, muted: Integers) -> Array:
        """Residuals times the covariance of the muted samples, given the live ones."""
        muted, kept = muted[self._known :], 1 - _FORGOTTEN
        totals, result = aligned_empty(2 * residuals.size, residuals.dtype).reshape(
            2, *residuals.shape
        )
        totals[:], result[:] = residuals, 0
        _sweep_up(*self._terms, muted, kept, totals, result)
        _sweep_down(*self._terms, muted, self._variances, kept, result)
        return result


@lru_cache(maxsize=16)
def _variogram(tension: float) -> Floats:
    """The intercept and the slope of each piece of the variogram, against the squared distance."""
    k = np.geomspace(1e-4, 8, 400)
    spectrum = (
        1 / (max(tension, 1e-4) + (1 - tension) * k**2) / (1 + (k / _CUTOFF) ** _CUTOFF_ORDER)
    )
    nodes = np.concatenate([np.arange(0, 12, 1 / 16), np.geomspace(12, 4100, 30)])
    values = (1 - j0(nodes[:, None] * k)) @ spectrum * np.log(k[1] / k[0]) / (2 * np.pi)
    bits = (_FIRST_ENTRY + np.arange(_ENTRIES + 1, dtype=np.int32)) << _SHIFT
    squares = bits.view(np.float32).astype(float)
    spline = scipy.interpolate.CubicSpline(nodes, values, bc_type=((1, 0.0), "natural"))
    curve = spline(np.sqrt(squares)) + _SLOPE / (1 + _FLATTENING * tension) * squares
    slopes = np.diff(curve) / np.diff(squares)
    return np.column_stack([curve[:-1] - slopes * squares[:-1], slopes])


def _predecessors(ground: Floats, known: int) -> Array:
    """For each point after the first ``known``, the nearest earlier ones, or the nearest again."""
    ground = ground - ground.min(axis=0)
    side = max(np.sqrt(4 * np.prod(ground.max(axis=0) + 1) / len(ground)), 0.1)
    cells = (ground / side).astype(np.intp)
    rows, columns = cells.max(axis=0) + 1
    flat = cells @ [columns, 1]
    members = np.argsort(flat, kind="stable").astype(np.int32)
    starts = np.concatenate([[0], np.bincount(flat, minlength=rows * columns).cumsum()])
    points = (ground / side).astype(np.float32)
    near = np.empty((len(ground) - known, _NEIGHBOURS), np.int32)
    _search(points, members, np.ascontiguousarray(points[members].T), starts, columns, near)
    return near


@compiled
def _count_and_last(finite: Mask, order: Integers) -> Array:
    """For each slice, the live traces among some, and how many there are up to the last of them."""
    found = np.zeros((2, finite.shape[1]), np.int32)
    for k in range(len(order)):
        row, place = finite[order[k]].view(np.uint8), np.int32(k + 1)
        for t in range(len(row)):
            found[0, t] += np.int32(row[t])
            found[1, t] = max(found[1, t], np.int32(place * np.int32(row[t])))
    return found


@compiled
def _live_slices(finite: Mask, wanted: Mask) -> Array:
    counts, flags, some = (
        np.empty(len(finite), np.int32),
        finite.view(np.uint8),
        wanted.view(np.uint8),
    )
    for n in range(len(finite)):
        count = np.int32(0)
        for t in range(len(some)):
            count = np.int32(count + (flags[n, t] & some[t]))
        counts[n] = count
    return counts


@compiled
def _search(
    points: Array, members: Array, places: Array, starts: Integers, columns: int, near: Array
) -> None:
    """Scan the unit cells within a radius, which grows or shrinks until it holds enough points."""
    rows, known = (len(starts) - 1) // columns, len(points) - len(near)
    found, squares = np.empty(len(points) + 1, np.int32), np.empty(len(points) + 1, np.float32)
    keys, radii = np.empty(2 * _NEIGHBOURS, np.int32), np.zeros(rows * columns, np.float32)
    radius = np.float32(2)
    for n in range(known, len(points)):
        x, y, wanted = points[n, 0], points[n, 1], min(n, _NEIGHBOURS)
        cell = min(int(x), rows - 1) * columns + min(int(y), columns - 1)
        radius, count = min(radii[cell] or radius, np.float32(1.5) * radius), np.uintp(0)
        grown = False
        while True:
            limit, count = radius * radius, np.uintp(0)
            left, right = max(int(y - radius), 0), min(int(y + radius) + 1, columns)
            for i in range(max(int(x - radius), 0), min(int(x + radius) + 1, rows)):
                first, last = starts[i * columns + left], starts[i * columns + right]
                for k in range(np.uintp(first), np.uintp(last)):
                    square = (places[0, k] - x) ** 2 + (places[1, k] - y) ** 2
                    found[count], squares[count] = members[k], square
                    count += np.uintp((members[k] < n) & (square <= limit))
            if count < wanted:
                radius, grown = radius * np.float32(1.2), True
            elif count > len(keys) and not grown and radius > 0.01:
                radius *= np.float32(0.8)
            else:
                break
        size = np.intp(count)
        for k in range(len(keys), size):
            farthest = 0
            for other in range(len(keys)):
                farthest = other if squares[other] > squares[farthest] else farthest
            if squares[k] < squares[farthest]:
                found[farthest], squares[farthest] = found[k], squares[k]
        size = min(size, np.intp(len(keys)))
        # Counting the smaller keys sorts them without a branch. The low bits break ties.
        for k in range(len(keys)):
            keys[k] = np.float32(squares[k]).view(np.int32) & -64 | k if k < size else 2**31 - 1
        for k in range(size):
            rank = np.int32(0)
            for other in range(2 * _NEIGHBOURS):
                rank = np.int32(rank + np.int32(keys[other] < keys[k]))
            if rank < wanted:
                near[n - known, rank] = found[k]
            if rank == wanted - 1:
                radius = np.float32(1.12 * np.sqrt(squares[k]) + 0.01)
        for k in range(wanted, _NEIGHBOURS):
            near[n - known, k] = near[n - known, 0]
        radii[cell] = radius


@compiled
def _krige(
    ground: Floats, noise: Floats, near: Array, table: Floats, shares: Array, variances: Array
) -> None:
    """Ordinary kriging for a run of points at a time, by a factorization L D L'.

    Differences from the nearest neighbour have a covariance, where the values themselves have only
    a variogram. Row a - 1 of the matrix is neighbour a, and the last row is the point itself.
    """
    size, known = _NEIGHBOURS, len(ground) - len(near)
    x, y, own = np.empty((size + 1, _RUN)), np.empty((size + 1, _RUN)), np.empty((size + 1, _RUN))
    apart, row, inverse = np.empty_like(x), np.empty_like(x), np.empty_like(x)
    matrix, squares = np.empty(size * (size + 1) // 2 * _RUN), np.empty(size * _RUN)
    leading = np.empty(size * _RUN, np.float32)
    bits = leading.view(np.int32)
    for start in range(0, len(near), _RUN):
        for lane in range(_RUN):
            n = min(start + lane, len(near) - 1)
            for a in range(size + 1):
                point = near[n, a] if a < size else known + n
                x[a, lane], y[a, lane], own[a, lane] = (
                    ground[point, 0],
                    ground[point, 1],
                    noise[point],
                )
                if 0 < a < size and point == near[n, 0]:
                    own[a, lane] = 1e12
        for a in range(1, size + 1):
            for b in range(0, a * _RUN, _RUN):
                across, along = load(x, a * _RUN) - load(x, b), load(y, a * _RUN) - load(y, b)
                store(squares, b, across * across + along * along)
            for k in range(a * _RUN):
                leading[k] = squares[k]
            for k in range(a * _RUN):
                bits[k] = min(max((bits[k] >> _SHIFT) - _FIRST_ENTRY, 0), _ENTRIES - 1)
            for k in range(a * _RUN):
                entry = np.uint32(bits[k])
                squares[k] = table[entry, 0] + table[entry, 1] * squares[k]
            store(apart, a * _RUN, load(squares, 0))
            at, base = a * (a - 1) // 2 * _RUN - _RUN, load(squares, 0) + load(own, 0)
            for b in range(_RUN, a * _RUN, _RUN):
                store(matrix, at + b, base + load(apart, b) - load(squares, b))
            # The excess over 1 covers the error of the table.
            store(matrix, at + a * _RUN, base + 1.00001 * load(squares, 0) + load(own, a * _RUN))
        _factor(matrix, row, inverse)
        last, rest = size * (size - 1) // 2 * _RUN, full(matrix, 1.0)
        for a in range(size - 2, -1, -1):
            share = load(matrix, last + a * _RUN)
            for b in range(a + 1, size - 1):
                share -= load(matrix, (b * (b + 1) // 2 + a) * _RUN) * load(row, (b + 1) * _RUN)
            share *= load(inverse, a * _RUN)
            store(row, (a + 1) * _RUN, share)
            rest -= share
        store(row, 0, rest)
        for lane in range(min(_RUN, len(near) - start)):
            for a in range(size):
                shares[start + lane, a] = row[a, lane]
            variances[start + lane] = max(1 / inverse[size - 1, lane], own[size, lane])


@compiled
def _factor(matrix: Floats, row: Floats, inverse: Floats) -> None:
    """Turn a packed lower triangle into L D, and leave the reciprocals of D in ``inverse``."""
    for j in range(_NEIGHBOURS):
        own = j * (j + 1) // 2 * _RUN
        for k in range(0, j * _RUN, _RUN):
            store(row, k, load(inverse, k) * load(matrix, own + k))
        for i in range(j, _NEIGHBOURS, 2):
            one = i * (i + 1) // 2 * _RUN
            two = one + (i + 1) * _RUN if i + 1 < _NEIGHBOURS else one
            first, second = load(matrix, one + j * _RUN), load(matrix, two + j * _RUN)
            for k in range(0, j * _RUN, _RUN):
                first -= load(matrix, one + k) * load(row, k)
                second -= load(matrix, two + k) * load(row, k)
            store(matrix, one + j * _RUN, first)
            store(matrix, two + j * _RUN, second)
        store(inverse, j * _RUN, 1.0 / load(matrix, own + j * _RUN))


@compiled
def _sweep_down(
    rows: Integers, near: Array, shares: Array, muted: Integers, scale: Array, kept: float, x: Array
) -> None:
    """``x = scale x + kept (shares of the predecessors)``, on the muted lanes, first to last."""
    run = x.shape[1]
    for k in range(len(rows)):
        if muted[k]:
            even = odd = full(x, 0)
            for a in range(0, _NEIGHBOURS, 2):
                even = even + shares[k, a] * load(x, near[k, a] * run)
                odd = odd + shares[k, a + 1] * load(x, near[k, a + 1] * run)
            at = rows[k] * run
            store_part(x, at, scale[k] * load(x, at) + kept * (even + odd), muted[k])


@compiled
def _sweep_up(
    rows: Integers,
    near: Array,
    shares: Array,
    muted: Integers,
    kept: float,
    totals: Array,
    x: Array,
) -> None:
    """The adjoint of that sweep, without its scale, from ``totals`` to the muted lanes of x."""
    run = x.shape[1]
    for k in range(len(rows) - 1, -1, -1):
        if muted[k]:
            total = load_part(totals, rows[k] * run, muted[k])
            store(x, rows[k] * run, total)
            total *= kept
            for a in range(_NEIGHBOURS):
                at = near[k, a] * run
                store(totals, at, load(totals, at) + shares[k, a] * total)
