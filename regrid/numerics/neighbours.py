"""Holding interpolated values to their neighbours: within their range, or to their majority.

Every function here changes only the finite values of a result, and goes only by finite neighbours.
So a result keeps the dead traces and the mutes that its interpolation gave it.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from regrid.arrays import Array, Floats, Integers, Mask
from regrid.numerics.jit import compiled, inlined

#: A position this close to a sample, in samples, has that sample as its only neighbour.
ON_SAMPLE = 1e-6
#: Added to each vote, so that a tie goes to the class of more samples, and then to the nearest.
TIE_BREAK = 1e-6
#: How many of the nearest scattered traces are neighbours, besides those that enclose a node.
_NEAREST = 8
#: Fewer traces than this in a bin cannot outvote the nearest one.
_QUORUM = 3


class Neighbours(NamedTuple):
    """Output n goes by the traces ``members[starts[n]:starts[n + 1]]``, nearest first."""

    starts: Integers
    members: Integers
    votes: Floats

    @classmethod
    def of(cls, count: int, outputs: Integers, members: Integers, votes: Floats) -> "Neighbours":
        """The neighbours of ``count`` outputs, from pairs of an output and a trace."""
        order = np.argsort(outputs, kind="stable")
        starts = np.searchsorted(outputs[order], np.arange(count + 1))
        return cls(starts, members[order].astype(np.intp), votes[order].astype(float))

    def hold(self, out: Array, traces: Array, classes: bool) -> Mask:
        """Give real ``out[n, sample]`` the majority of its neighbours, or limit it to their range.

        Returns where a finite value has no finite neighbour, and so was left as it is.
        """
        lonely = np.zeros(out.shape, bool)
        traces = np.require(traces, out.dtype, ["C", "W"])
        (_vote if classes else _limit)(out, traces, *self, lonely)
        return lonely


@compiled
def _limit(
    out: Array, traces: Array, starts: Integers, members: Integers, votes: Floats, lonely: Mask
) -> None:
    low, high = np.empty(out.shape[1], out.dtype), np.empty(out.shape[1], out.dtype)
    for n in range(len(out)):
        low[:], high[:] = np.inf, -np.inf
        for member in members[starts[n] : starts[n + 1]]:
            for k in range(len(low)):
                value = traces[member, k]
                finite = abs(value) < np.inf
                low[k] = value if finite & (value < low[k]) else low[k]
                high[k] = value if finite & (value > high[k]) else high[k]
        for k in range(len(low)):
            if np.isfinite(out[n, k]):
                if low[k] <= high[k]:
                    out[n, k] = min(max(out[n, k], low[k]), high[k])
                else:
                    lonely[n, k] = True


@compiled
def _vote(
    out: Array, traces: Array, starts: Integers, members: Integers, votes: Floats, lonely: Mask
) -> None:
    for n in range(len(out)):
        most = starts[n + 1] - starts[n]
        labels, totals = np.empty(most, out.dtype), np.empty(most)
        for k in range(out.shape[1]):
            if not np.isfinite(out[n, k]):
                continue
            count = 0
            for m in range(starts[n], starts[n + 1]):
                count = _counted(labels, totals, count, traces[members[m], k], votes[m])
            if count:
                out[n, k] = _winner(labels, totals, count)
            else:
                lonely[n, k] = True


@inlined
def _counted(labels: Array, totals: Floats, count: int, label: float, vote: float) -> int:
    """Add a vote to a tally of ``count`` classes, and return their new number."""
    if not np.isfinite(label):
        return count
    for k in range(count):
        if labels[k] == label:
            totals[k] += vote
            return count
    labels[count], totals[count] = label, vote
    return count + 1


@inlined
def _winner(labels: Array, totals: Floats, count: int) -> float:
    best = 0
    for k in range(1, count):
        if totals[k] > totals[best] * (1 + 1e-12):
            best = k
    return labels[best]


def real_lanes(samples: Array) -> Array:
    """Contiguous float samples as real ones. Each complex sample becomes two."""
    return samples.view(np.finfo(samples.dtype).dtype)


# Along traces


def hold_along(
    out: Array, traces: Array, positions: Array, widths: Array | float, classes: bool
) -> None:
    """Hold ``out[n, k]``, which lies at ``positions[n or 1, k]`` of the traces, to its neighbours.

    They are the two samples around it, and all that its interval overlaps if it spans ``widths``
    samples and that is more than one. Each votes with its overlap.
    """
    shape = (len(positions), out.shape[1])
    places, spans = (
        np.array(np.broadcast_to(x, shape), float, order="C") for x in (positions, widths)
    )
    source = np.require(traces, out.dtype, ["C", "W"])
    results, samples = (real_lanes(x).reshape(*x.shape, -1) for x in (out, source))
    _hold_along(results, samples, places, spans, classes)


@compiled
def _hold_along(out: Array, traces: Array, places: Floats, spans: Floats, classes: bool) -> None:
    size = traces.shape[1]
    labels, totals = np.empty(size, out.dtype), np.empty(size)
    for n, k, part in np.ndindex(out.shape):
        if not np.isfinite(out[n, k, part]):
            continue
        place, span = places[min(n, len(places) - 1), k], spans[min(n, len(places) - 1), k]
        reach = (span + 1) / 2 if span > 1 else 1.0
        first = max(int(np.ceil(place - reach + ON_SAMPLE)), 0)
        last = min(int(np.floor(place + reach - ON_SAMPLE)), size - 1)
        low, high = np.inf, -np.inf
        nearest = traces[n, min(max(int(place + 0.5), 0), size - 1), part]
        count = _counted(labels, totals, 0, nearest, 0.0)
        for m in range(first, last + 1):
            value = traces[n, m, part]
            if classes:
                vote = min(reach - abs(m - place), 1.0) + TIE_BREAK
                count = _counted(labels, totals, count, value, vote)
            elif np.isfinite(value):
                low, high = min(low, value), max(high, value)
        if classes and count:
            out[n, k, part] = _winner(labels, totals, count)
        elif low <= high:
            out[n, k, part] = min(max(out[n, k, part], low), high)


# Among scattered traces


def hold_scattered(
    out: Array,
    nodes: Integers,
    traces: Array,
    positions: Floats,
    weights: Floats,
    metric: Floats | None,
    classes: bool,
) -> None:
    """Hold ``out[node, sample]`` to traces at some fractional indices [trace, 2] of its grid.

    ``metric`` holds the ground steps along the grid's axes as columns. If it is None, only the
    traces in a node's own bin are its neighbours. A value without any live trace becomes NaN.
    """
    out, traces = real_lanes(out), real_lanes(np.ascontiguousarray(traces, out.dtype))

    def held(values: Array, rows: Integers | slice, samples: Array) -> Mask:
        live = np.flatnonzero(np.isfinite(samples).any(axis=1))
        found = _scattered(nodes[rows], positions[live], weights[live], metric, classes)
        return found._replace(members=live[found.members]).hold(values, samples, classes)

    lonely = held(out, slice(None), traces)
    # Where all of a node's neighbours are muted, it needs others.
    for sample in np.flatnonzero(lonely.any(axis=0)):
        rows = np.flatnonzero(lonely[:, sample])
        values = out[rows, sample, None].copy()
        values[held(values, rows, traces[:, sample, None])] = np.nan
        out[rows, sample] = values[:, 0]


def _scattered(
    nodes: Integers, positions: Floats, weights: Floats, metric: Floats | None, classes: bool
) -> Neighbours:
    """The traces in each node's bin, the nearest ones, and for a range those that enclose it."""
    from scipy.spatial import KDTree

    if not (len(nodes) and len(positions)):
        nobody = np.empty(0, np.intp)
        return Neighbours.of(len(nodes), nobody, nobody, np.empty(0))
    owners, members = _in_bins(nodes, positions)
    if metric is None:
        return Neighbours.of(len(nodes), owners, members, weights[members])
    ranks = np.arange(1, min(_NEAREST, len(positions)) + 1)
    near = KDTree(positions @ metric.T).query(nodes @ metric.T, ranks.tolist())[1]
    if not classes:
        near = np.column_stack([near, _enclosing(nodes, positions, metric)])
    # Each of these outvotes all that are farther, and together they only break a tie in the bin.
    faint = TIE_BREAK * weights.min() * 0.4 ** np.arange(near.shape[1])
    outputs, rank = np.nonzero(near >= 0)
    counted = np.bincount(owners)[owners] >= _QUORUM
    return Neighbours.of(
        len(nodes),
        np.r_[outputs, owners[counted]],
        np.r_[near[outputs, rank], members[counted]],
        np.r_[faint[rank], weights[members[counted]]],
    )


def _in_bins(nodes: Integers, positions: Floats) -> tuple[Integers, Integers]:
    """Pairs of a node and a trace in its bin, from the most central trace outwards."""
    low, bins = nodes.min(axis=0), np.floor(positions + 0.5).astype(np.intp)
    numbers = np.full(np.ptp(nodes, axis=0) + 1, -1)
    numbers[tuple((nodes - low).T)] = np.arange(len(nodes))
    members = np.flatnonzero(((bins >= low) & (bins - low < numbers.shape)).all(axis=1))
    members = members[np.argsort(np.hypot(*(positions - bins)[members].T), kind="stable")]
    owners = numbers[tuple((bins[members] - low).T)]
    return owners[owners >= 0], members[owners >= 0]


def _enclosing(nodes: Integers, positions: Floats, metric: Floats) -> Integers:
    """The nearest trace in each quadrant around each node, or -1 where there is none."""
    found, (down, along) = [], np.hypot(*metric)
    for signs in product((1, -1), repeat=2):
        turned = nodes * signs
        low = turned.min(axis=0)
        nearest = np.full(np.ptp(turned, axis=0) + 1, -1, np.intp)
        _sweep(positions * signs - low, down, along, nearest)
        found.append(nearest[tuple((turned - low).T)])
    return np.column_stack(found)


@compiled
def _sweep(positions: Floats, down: float, along: float, nearest: Integers) -> None:
    """Find for each node a near trace whose indices are both at least its own."""
    rows, columns = nearest.shape
    for trace in range(len(positions)):
        p, q = positions[trace, 0], positions[trace, 1]
        if p >= 0 and q >= 0:
            i, j = min(int(p), rows - 1), min(int(q), columns - 1)
            _offer(positions, down, along, nearest, i, j, trace)
    for i in range(rows - 1, -1, -1):
        for j in range(columns - 1, -1, -1):
            _offer(positions, down, along, nearest, i, j, nearest[min(i + 1, rows - 1), j])
            _offer(positions, down, along, nearest, i, j, nearest[i, min(j + 1, columns - 1)])


@inlined
def _offer(
    positions: Floats, down: float, along: float, nearest: Integers, i: int, j: int, trace: int
) -> None:
    """Let a trace replace that of node (i, j), if it is nearer."""
    if trace < 0:
        return
    held = nearest[i, j] if nearest[i, j] >= 0 else trace
    new = (down * (positions[trace, 0] - i)) ** 2 + (along * (positions[trace, 1] - j)) ** 2
    old = (down * (positions[held, 0] - i)) ** 2 + (along * (positions[held, 1] - j)) ** 2
    nearest[i, j] = trace if new < old else held
