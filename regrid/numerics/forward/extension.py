"""Continuing live data into dead nodes and past the input's edges, so that filters do not ring.

The live area grows one layer of nodes at a time, in each lane by itself. A node between two live
ones takes the cubic through them and their neighbours. Any other continues its neighbours' value
and part of their slope. The rule is linear and local, so the result does not depend on the tiling.
"""

from functools import lru_cache

import numpy as np

from regrid.arrays import Array, Floats
from regrid.numerics.jit import inlined, lean
from regrid.numerics.lanes import (
    GROUPS,
    Run,
    aligned_empty,
    count_bits,
    lane_count,
    load,
    load_group,
    prefetch,
    store,
    where_finite,
)

#: An axis with live nodes on both sides outweighs one that can only extrapolate by this much.
_BRIDGE_WEIGHT = 16
#: The share of the slope that each layer keeps. All of it would suit smooth data, and none of it
#: noise. Later layers keep none.
_SLOPES = (0.7, 0.7 * 2 / 3, 0.7 / 3)


# Past the edges


def pad(nodes: Array, rows: slice, columns: slice) -> None:
    """Fill all of ``nodes[row, column, sample]`` around a rectangle that holds values."""
    with np.errstate(invalid="ignore", over="ignore"):
        for lines, edge in _outwards(nodes[:, columns], rows):
            _pad_side(lines, edge)
        for lines, edge in _outwards(nodes[rows].swapaxes(0, 1), columns):
            _pad_side(lines, edge)
        for lines, edge in _outwards(nodes, rows):
            for corner, side in _outwards(lines.swapaxes(0, 1), columns):
                given = corner[side][:, edge]
                outside = corner[side[1] + 1 :, edge[1] + 1 :]
                weights = _corner_weights(*outside.shape[:2]).astype(nodes.dtype)
                outside[:] = given[1, 1] + np.einsum("ijab,abs->ijs", weights, given - given[1, 1])


def _outwards(nodes: Array, held: slice) -> list[tuple[Array, list[int]]]:
    """For each end to be filled: a view that runs towards it, and its last two full lines."""
    ends = (nodes[held.start :], nodes[: held.stop][::-1])
    last = held.stop - held.start - 1
    return [(lines, [max(last - 1, 0), last]) for lines in ends if len(lines) > last + 1]


def _pad_side(lines: Array, edge: list[int]) -> None:
    step, first = lines[edge[1]] - lines[edge[0]], edge[1] + 1
    for line, share in zip(range(first, len(lines)), _SLOPES, strict=False):
        step *= share
        np.add(lines[line - 1], step, out=lines[line])
    lines[line + 1 :] = lines[line].copy()


@lru_cache(maxsize=64)
def _corner_weights(rows: int, columns: int) -> Floats:
    """The nodes beyond a corner, as weights of the two by two nodes within it."""
    weights = np.zeros((rows + 2, columns + 2, 2, 2))
    weights[:2, :2] = np.eye(4).reshape(2, 2, 2, 2)
    _pad_side(weights[:, :2], [0, 1])
    _pad_side(weights[:2].swapaxes(0, 1), [0, 1])
    for layer in range(2, rows + columns + 1):
        i = np.arange(max(layer - columns, 1), min(layer - 1, rows) + 1) + 1
        j, share = layer + 2 - i, _SLOPES[layer - 1] if layer <= len(_SLOPES) else 0
        near, far = weights[i - 1, j] + weights[i, j - 1], weights[i - 2, j] + weights[i, j - 2]
        weights[i, j] = (near + share * (near - far)) / 2
    return weights[2:, 2:]


# Into dead nodes


def extend(buffer: Array, pitch: int, stride: int, live: Array, layers: int, clear: bool) -> bool:
    """Fill some layers of samples around the live ones. ``clear`` sets the rest to zero.

    Node (row, column) has ``stride`` samples from ``buffer[(row * pitch + column) * stride]``, and
    the 64-bit words ``live[row, column]`` have a bit for each. The buffer ends with a spare node.
    Returns whether any dead samples are left.
    """
    rows, columns, words = live.shape
    known, grown = np.zeros((2, rows + 2, columns + 2, words), np.int64)
    known[1:-1, 1:-1] = live
    buffer[-stride:] = np.nan
    group = lane_count(buffer.dtype) // GROUPS
    # New values are held back until no node of their layer can read them: for three rows.
    waiting = 1 << (3 * columns * stride // group).bit_length()
    room = np.empty(columns * words + 1, np.int64), np.empty(waiting, np.int64)
    values = aligned_empty(waiting * group, buffer.dtype)
    whole = -1 if stride % 64 == 0 else np.array([-1] * (words - 1) + [(1 << stride % 64) - 1])
    for share in (_SLOPES + (0.0,) * layers)[:layers]:
        bits = known.reshape(-1), grown.reshape(-1), rows, columns, words
        if not _grow(buffer, pitch, stride, *bits, share, *room, values):
            break
        known, grown = grown, known
        if (known[1, 1:-1] == whole).all() and (known[1:-1, 1:-1] == whole).all():
            return False
    if clear:
        _clear(buffer, pitch, stride, known)
    return not clear


@lean
def _grow(
    buffer: Array,
    pitch: int,
    stride: int,
    known: Array,
    grown: Array,
    rows: int,
    columns: int,
    words: int,
    share: float,
    front: Array,
    places: Array,
    values: Array,
) -> int:
    """Fill one layer, and count the groups of lanes in it. Under a mute a node needs just one."""
    group, ring = lane_count(buffer.dtype) // GROUPS, len(places) - 1
    below, nothing, done = pitch * stride, len(buffer) - stride, 0
    beside, line = np.uint64(words), np.uint64((columns + 2) * words)
    for row in range(rows):
        start, size, new = np.uint64(row + 1) * line + beside, 0, 0
        for step in range(columns * words):
            k = start + np.uint64(step)
            near = known[k - line] | known[k + line] | known[k - beside] | known[k + beside]
            grown[k] = known[k] | near
            new |= near & ~known[k]
        for word in range(words if new else 0):
            k = start + np.uint64(word)
            for column in range(columns):
                front[np.uint64(size)] = column << 8 | word
                size += grown[k] != known[k]
                k += beside
        for entry in range(size):
            column, word = front[entry] >> 8, front[entry] & 255
            k = start + np.uint64(column * words + word)
            wanted = grown[k] & ~known[k]
            while wanted:
                lane = count_bits(~wanted & wanted - 1) & -group
                wanted &= ~((1 << group) - 1 << lane)
                at = row * below + column * stride + 64 * word + lane
                prefetch(buffer, at + (3 if share else 2) * below)
                down, weight = _along(buffer, at, below, row, rows, nothing, share)
                across, more = _along(buffer, at, stride, column, columns, nothing, share)
                value, slot = load_group(buffer, at), np.uint64(done & ring)
                value = where_finite(value, value, (down + across) / (weight + more))
                if done > ring:
                    store(buffer, places[slot], load_group(values, (done & ring) * group))
                places[slot] = at
                store(values, (done & ring) * group, value)
                done += 1
    for entry in range(done if done <= ring else ring + 1):
        store(buffer, places[entry], load_group(values, entry * group))
    return done


@inlined
def _along(
    buffer: Array, at: int, step: int, index: int, size: int, nothing: int, share: float
) -> tuple[Run, Run]:
    """The weighted estimate of a group from its neighbours along one axis, and its weight."""
    one = load_group(buffer, at - step if index > 0 else nothing)
    two = load_group(buffer, at + step if index < size - 1 else nothing)
    both, single = one + two, where_finite(one, one, two)
    bridge = both * (_BRIDGE_WEIGHT / 2)
    if share:
        rise = one - load_group(buffer, at - 2 * step if index > 1 else nothing)
        fall = two - load_group(buffer, at + 2 * step if index < size - 2 else nothing)
        bridge += where_finite(rise + fall, rise + fall, 0) * (_BRIDGE_WEIGHT / 6)
        single += where_finite(rise, rise, where_finite(fall, fall, 0)) * share
    total = where_finite(both, bridge, where_finite(single, single, 0))
    return total, where_finite(both, _BRIDGE_WEIGHT, where_finite(single, 1, 0))


@lean
def _clear(buffer: Array, pitch: int, stride: int, known: Array) -> None:
    for row in range(known.shape[0] - 2):
        for column in range(known.shape[1] - 2):
            lanes, at = lane_count(buffer.dtype), (row * pitch + column) * stride
            for lane in range(0, stride, lanes):
                if ~known[row + 1, column + 1, lane >> 6] >> (lane & 63) & (1 << lanes) - 1:
                    run = load(buffer, at + lane)
                    store(buffer, at + lane, where_finite(run, run, 0))
