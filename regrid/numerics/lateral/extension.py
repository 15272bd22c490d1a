"""Continuing live data into dead nodes, so that a filter meets no step and does not ring.

The live area grows one node at a time, in each lane by itself. A node between two live ones takes
the cubic through them and their neighbours. Any other continues its neighbours' value and part of
their slope. The rule is linear and local, so the result does not depend on how data are tiled.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from regrid.numerics.compiling import compiled, inlined
from regrid.numerics.lanes import finite_bits, full, lane_count, load, store, where_finite

Array = NDArray[Any]

#: An axis with live nodes on both sides outweighs one that can only extrapolate by this much.
_BRIDGE_WEIGHT = 16


class Extension(NamedTuple):
    """The share of the slope that the first layer keeps, and the sides that a node draws on.

    Sides 0 to 3 are above, below, left and right.
    """

    slope: float
    first_side: int = 0
    last_side: int = 3


#: For interpolation. All of the slope would suit smooth data, and none of it noise.
SMOOTHLY = Extension(0.7)
#: For a high-cut down the columns, and along the rows. It gives the extension real weight, so
#: slopes are not continued.
LEVEL = Extension(0.0, 0, 1), Extension(0.0, 2, 3)


@compiled
def extend(
    buffer: Array, bits: Array, rows: int, columns: int, pitch: int, layers: int, rule: Extension
) -> None:
    """Fill ``layers`` of nodes around the live ones, and set what is left to zero.

    ``bits`` marks each node's finite lanes. Each further layer keeps less of the slope, so that
    noise cannot grow.
    """
    lanes = lane_count(buffer.dtype)
    whole = (1 << lanes) - 1
    known, queued = bits.copy(), np.zeros(len(bits), np.int32)
    front, following = np.empty(len(bits), np.int64), np.empty(len(bits), np.int64)
    size = 0
    for row in range(rows):
        for column in range(columns):
            node = row * pitch + column
            if known[node] != whole:
                for side in range(rule.first_side, rule.last_side + 1):
                    other = _neighbour(row, column, side, 1, rows, columns, pitch)
                    if other >= 0 and known[other] & ~known[node]:
                        front[size] = node
                        size += 1
                        break
    values = np.empty(size * lanes, buffer.dtype)
    for layer in range(1, layers + 1):
        if len(values) < size * lanes:
            values = np.empty(2 * size * lanes, buffer.dtype)
        keep = buffer.dtype.type(rule.slope * max(1 - (layer - 1) / 3, 0.0))
        for k in range(size):
            row, column = divmod(front[k], pitch)
            store(
                values, k * lanes, _estimate(buffer, row, column, rows, columns, pitch, keep, rule)
            )
        for k in range(size):
            run = load(values, k * lanes)
            store(buffer, front[k] * lanes, run)
            known[front[k]] = finite_bits(run)
        count = 0
        for k in range(size):
            row, column = divmod(front[k], pitch)
            for side in range(rule.first_side, rule.last_side + 1):
                other = _neighbour(row, column, side, 1, rows, columns, pitch)
                if other >= 0 and queued[other] != layer and known[front[k]] & ~known[other]:
                    queued[other] = layer
                    following[count] = other
                    count += 1
        front, following, size = following, front, count
    for row in range(rows):
        for node in range(row * pitch, row * pitch + columns):
            if known[node] != whole:
                run = load(buffer, node * lanes)
                store(buffer, node * lanes, where_finite(run, run, 0))


@inlined
def _neighbour(
    row: int, column: int, side: int, distance: int, rows: int, columns: int, pitch: int
) -> int:
    """The node on one side of another; -1 outside the tile."""
    step = distance if side % 2 else -distance
    if side < 2:
        row += step
    else:
        column += step
    return row * pitch + column if 0 <= row < rows and 0 <= column < columns else -1


@inlined
def _run_at(buffer: Array, node: int) -> Any:
    if node < 0:
        return full(buffer, np.nan)
    return load(buffer, node * lane_count(buffer.dtype))


@inlined
def _estimate(
    buffer: Array,
    row: int,
    column: int,
    rows: int,
    columns: int,
    pitch: int,
    keep: float,
    rule: Extension,
) -> Any:
    total, weight = full(buffer, 0), full(buffer, 0)
    for side in range(rule.first_side, rule.last_side, 2):
        one = _run_at(buffer, _neighbour(row, column, side, 1, rows, columns, pitch))
        two = _run_at(buffer, _neighbour(row, column, side + 1, 1, rows, columns, pitch))
        rise = one - _run_at(buffer, _neighbour(row, column, side, 2, rows, columns, pitch))
        fall = two - _run_at(buffer, _neighbour(row, column, side + 1, 2, rows, columns, pitch))
        both, bend = one + two, rise + fall
        bridge = (both * 0.5 + where_finite(bend, bend, 0) * (1 / 6)) * _BRIDGE_WEIGHT
        slope = where_finite(rise, rise, where_finite(fall, fall, 0))
        single = where_finite(one, one, two) + slope * keep
        total += where_finite(both, bridge, where_finite(single, single, 0))
        weight += where_finite(both, _BRIDGE_WEIGHT, where_finite(single, 1, 0))
    own = _run_at(buffer, row * pitch + column)
    return where_finite(own, own, total / weight)
