"""The compiled parts of every kernel: its recursive prefilter, and its tap weights.

A prefilter turns samples into the coefficients of a spline. Each pole z stands for a causal and an
anticausal first-order recursion, together (1 - z)^2 / ((1 - z Z)(1 - z / Z)). Buffers hold one run
of lanes for each node. Tap weights are computed for a batch of positions at a time.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from regrid.arrays import Array
from regrid.numerics.jit import inlined, lean
from regrid.numerics.lanes import aligned_empty, full, lane_count, load, store

_NEGLIGIBLE = 1e-17


def mirrored(index: Array, size: int) -> Array:
    """Indices folded into range by mirroring about the first and the last sample."""
    period = max(2 * size - 2, 1)
    index = index % period
    return np.minimum(index, period - index)


@lean
def prefilter_line(buffer: Array, start: int, count: int, poles: Array) -> None:
    """Prefilter ``count`` consecutive nodes from node ``start``, in place, with mirrored ends.

    The causal recursion starts from a sum over the mirrored signal, until its terms vanish.
    """
    if count < 2:
        return
    lanes = lane_count(buffer.dtype)
    first, last, period = start * lanes, (start + count - 1) * lanes, 2 * count - 2
    for pole in poles:
        gain = -((1.0 - pole) ** 2) / pole
        state, power = load(buffer, first), pole
        for term in range(1, min(period, int(np.log(_NEGLIGIBLE) / np.log(abs(pole))) + 1)):
            state += load(buffer, first + min(term, period - term) * lanes) * power
            power *= pole
        state = state * (gain / (1.0 - power))
        store(buffer, first, state)
        for at in range(first + lanes, last + lanes, lanes):
            state = state * pole + load(buffer, at) * gain
            store(buffer, at, state)
        state = (state + load(buffer, last - lanes) * pole) * (pole / (pole * pole - 1.0))
        store(buffer, last, state)
        for at in range(last - lanes, first - lanes, -lanes):
            state = state * pole + load(buffer, at) * -pole
            store(buffer, at, state)


def feedback(poles: Array) -> Array:
    """One direction of all the poles as one recursion: y[n] = f[0] x[n] + sum f[k] y[n - k]."""
    return np.r_[np.prod(1 - poles), -np.atleast_1d(np.poly(poles))[1:]]


def padded_feedback(poles: Array) -> Array:
    """The same with zeros added, up to the five terms of degree 9."""
    return np.pad(feedback(poles), (0, 4 - len(poles)))


@inlined
def recurse_row(buffer: Array, start: int, count: int, back: int, depth: int, taps: Array) -> None:
    """One step of the recursion :func:`feedback` across rows, for ``count`` nodes of a row.

    Earlier rows lie ``back`` nodes apart, and ``depth`` of them exist. Working by rows keeps memory
    access in order. The recursion starts from zero, so the first rows of a tile are halo.
    """
    lanes = lane_count(buffer.dtype)
    depth = min(depth, len(taps) - 1)
    first, step = (start * lanes, lanes) if back > 0 else ((start + count - 1) * lanes, -lanes)
    gain, one, two = taps[0], taps[min(depth, 1)], taps[min(depth, 2)]
    for node in range(count):
        at = first + node * step
        state = load(buffer, at) * gain
        # The nearest value comes last, as it may still be on its way.
        for lag in range(3, depth + 1):
            state += load(buffer, at - lag * back * lanes) * taps[lag]
        if depth > 1:
            state += load(buffer, at - 2 * back * lanes) * two
        if depth > 0:
            state += load(buffer, at - back * lanes) * one
        store(buffer, at, state)


@lean
def prefilter_columns(buffer: Array, pitch: int, rows: int, columns: int, taps: Array) -> None:
    """Prefilter down the columns of a tile whose rows are ``pitch`` nodes apart."""
    if len(taps) < 2:
        return
    for row in range(rows):
        recurse_row(buffer, row * pitch, columns, pitch, row, taps)
    for row in range(rows - 1, -1, -1):
        recurse_row(buffer, row * pitch, columns, -pitch, rows - 1 - row, taps)


#: Positions are weighed in batches of this many, whose weights stay in the first-level cache.
BATCH = 256
#: The distance between the weights of successive taps. It avoids a power of two.
PITCH = BATCH + 32


class Taps(NamedTuple):
    """A basis's table, and room for one batch: ``weights[tap * PITCH + k]`` is for position k."""

    table: Array
    positions: Array
    first: Array
    fraction: Array
    weights: Array


def taps_for(table: Array, dtype: DTypeLike) -> Taps:
    """Room to weigh positions with a table, in the precision of the data."""
    return Taps(
        np.array(table, dtype, order="C"),
        np.zeros(BATCH),
        np.zeros(BATCH, np.int64),
        np.zeros(BATCH, dtype),
        aligned_empty(table.shape[1] * PITCH, dtype),
    )


@lean
def weigh(taps: Taps, count: int, size: int) -> None:
    """Fill in ``first`` and ``weights`` for ``count`` positions on an axis of ``size`` nodes.

    Taps that would fall off the axis are moved onto it, so no position can read out of bounds.
    """
    table, positions, first, fraction, weights = taps
    degree, length = table.shape[0] - 1, table.shape[1]
    for k in range(count):
        shifted = positions[k] + (1 - length / 2)
        whole = np.floor(shifted)
        fraction[k] = shifted - whole
        first[k] = max(min(np.int64(whole), size - length), 0)
    for tap in range(length):
        for k in range(0, count, lane_count(weights.dtype)):
            variable, value = load(fraction, k), full(weights, table[degree, tap])
            for power in range(degree - 1, -1, -1):
                value = value * variable + table[power, tap]
            store(weights, tap * PITCH + k, value)
