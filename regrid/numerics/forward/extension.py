"""Continuing live data into dead nodes, so that a filter meets no step and does not ring.

The live area grows one node at a time, in each lane by itself. A node between two live ones takes
the cubic through them and their neighbours. Any other continues its neighbours' value and part of
their slope. The rule is linear and local, so the result does not depend on how data are tiled.
"""

from typing import NamedTuple

import numpy as np

from regrid.arrays import Array
from regrid.numerics.jit import compiled, inlined
from regrid.numerics.lanes import Run, finite_bits, full, lane_count, load, store, where_finite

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


class Nodes(NamedTuple):
    """A run of lanes at each node of a tile, at ``(row * pitch + column) * stride`` in a buffer."""

    buffer: Array
    stride: int
    rows: int
    columns: int
    pitch: int


@compiled
def extend(nodes: Nodes, bits: Array, layers: int, rule: Extension) -> None:
    """Fill ``layers`` of nodes around the live ones, and set what is left to zero.

    ``bits`` marks each node's finite lanes. Each further layer keeps less of the slope, so that
    noise cannot grow.
    """
    buffer, stride, rows, columns, pitch = nodes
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
                    other = _neighbour(row, column, side, 1, nodes)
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
            store(values, k * lanes, _estimate(nodes, row, column, keep, rule))
        for k in range(size):
            run = load(values, k * lanes)
            store(buffer, front[k] * stride, run)
            known[front[k]] = finite_bits(run)
        count = 0
        for k in range(size):
            row, column = divmod(front[k], pitch)
            for side in range(rule.first_side, rule.last_side + 1):
                other = _neighbour(row, column, side, 1, nodes)
                if other >= 0 and queued[other] != layer and known[front[k]] & ~known[other]:
                    queued[other] = layer
                    following[count] = other
                    count += 1
        front, following, size = following, front, count
    for row in range(rows):
        for node in range(row * pitch, row * pitch + columns):
            if known[node] != whole:
                run = load(buffer, node * stride)
                store(buffer, node * stride, where_finite(run, run, 0))


@inlined
def _neighbour(row: int, column: int, side: int, distance: int, nodes: Nodes) -> int:
    """The node on one side of another; -1 outside the tile."""
    step = distance if side % 2 else -distance
    if side < 2:
        row += step
    else:
        column += step
    inside = 0 <= row < nodes.rows and 0 <= column < nodes.columns
    return row * nodes.pitch + column if inside else -1


@inlined
def _run_at(nodes: Nodes, node: int) -> Run:
    return full(nodes.buffer, np.nan) if node < 0 else load(nodes.buffer, node * nodes.stride)


@inlined
def _estimate(nodes: Nodes, row: int, column: int, keep: float, rule: Extension) -> Run:
    total, weight = full(nodes.buffer, 0), full(nodes.buffer, 0)
    for side in range(rule.first_side, rule.last_side, 2):
        one = _run_at(nodes, _neighbour(row, column, side, 1, nodes))
        two = _run_at(nodes, _neighbour(row, column, side + 1, 1, nodes))
        rise = one - _run_at(nodes, _neighbour(row, column, side, 2, nodes))
        fall = two - _run_at(nodes, _neighbour(row, column, side + 1, 2, nodes))
        both, bend = one + two, rise + fall
        bridge = (both * 0.5 + where_finite(bend, bend, 0) * (1 / 6)) * _BRIDGE_WEIGHT
        slope = where_finite(rise, rise, where_finite(fall, fall, 0))
        single = where_finite(one, one, two) + slope * keep
        total += where_finite(both, bridge, where_finite(single, single, 0))
        weight += where_finite(both, _BRIDGE_WEIGHT, where_finite(single, 1, 0))
    own = _run_at(nodes, row * nodes.pitch + column)
    return where_finite(own, own, total / weight)
