"""Tap weights for many positions at once, in compiled code."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from regrid.arrays import Array
from regrid.numerics.jit import lean
from regrid.numerics.lanes import aligned_empty, full, lane_count, load, store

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
