"""Several inputs on one output, each weighted by the distance from its own live edge.

Every time slice has its own edges. One distance transform serves a run of slices, with a lane for
each, and is used again while the dead nodes stay the same. Only traces that several inputs reach
are weighed.
"""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from regrid.arrays import Array, DType, Integers, Mask
from regrid.numerics.forward.cache_tiles import Writer, addressed, offsets
from regrid.numerics.forward.mosaic import Box, Mosaic
from regrid.numerics.forward.placement import Placement
from regrid.numerics.jit import lean
from regrid.numerics.jobs import Runner, bands, in_turn
from regrid.numerics.lanes import (
    aligned_empty,
    count_bits,
    equal_bits,
    finite_bits,
    full,
    lane_count,
    load,
    load_part,
    prefetch,
    square_root,
    store,
    store_part,
    where_bits,
    where_finite,
    where_less,
    zero_bits,
)
from regrid.numerics.liveness import MUTED, lanes_outside

#: Shared traces are blended in squares of at least this many outputs a side.
_SIDE = 128
#: The weight on the very edge. It lets an input that is alone there count in full.
_LEAST_WEIGHT = 1e-6


class Layer(NamedTuple):
    """One input to a blend.

    It reaches the outputs in ``footprint``, and the samples ``samples`` of them. ``spacing`` is the
    distance between its nodes in widths of the taper. None gives it priority over later layers.
    If it is ``muted``, its marked samples give zeros where no layer is live.
    """

    placement: Placement
    mosaic: Mosaic
    footprint: Box
    samples: slice
    spacing: tuple[float, float] | None
    muted: bool = False


class _Placed(NamedTuple):
    """A layer on a region of the output, with its mutes marked. ``held`` is for the whole box."""

    layer: Layer
    region: Box
    values: Array
    held: Mask
    totals: Array


def blend(
    layers: Sequence[Layer | None], box: Box, out: Array, run: Runner = in_turn
) -> tuple[Array, Mask]:
    """Write the blend to ``out``.

    Returns each layer's share of each trace, summed over samples, and which traces are live.
    """
    totals = np.zeros((len(layers), *box.shape), np.float32)
    placed: list[_Placed] = []
    for layer, total in zip(layers, totals, strict=True):
        if layer is None:
            continue
        if placed:
            region = layer.footprint.overlap(box)
            length = layer.samples.stop - layer.samples.start
            values = aligned_empty(region.area * length, out.dtype).reshape(*region.shape, length)
        else:
            region, values = box, out[..., layer.samples]
            out[..., : layer.samples.start] = out[..., layer.samples.stop :] = np.nan
        held, writer = np.zeros(box.shape, bool), Writer(MUTED if layer.muted else None, run)
        held[region.slices(box)] = layer.placement.apply(layer.mosaic, region, values, writer)
        placed.append(_Placed(layer, region, values, held, total))
    if not placed:
        out[:] = np.nan
        return totals, np.zeros(box.shape, bool)
    count = np.sum([one.held for one in placed], axis=0, dtype=np.int16)
    shared = np.asarray(count > 1)
    # A wide taper has a wide halo, which larger squares repay.
    side = max(_SIDE, *(2 * taper_halo(one.layer.spacing or (1, 1)) for one in placed))
    squares = [
        Box.of(rows, columns)
        for rows in bands(box.shape[0], side)
        for columns in bands(box.shape[1], side)
    ]
    run([partial(_blend_square, placed, shared, square, box, out) for square in squares])
    return totals, np.asarray(count > 0)


def _blend_square(placed: list[_Placed], shared: Mask, square: Box, box: Box, out: Array) -> None:
    where, memory = square.slices(), addressed(out)[0]

    def chosen(mask: Mask) -> tuple[Integers, Integers]:
        i, j = np.nonzero(mask)
        return i + square.top, j + square.left

    for one in placed:
        i, j = chosen(one.held[where] & ~shared[where])
        counts, (start, stop) = np.empty(len(i), np.float32), _ends(one.layer)
        places = offsets(out, i, j) + start
        _move(*_traces(one, box, i, j), memory, places, stop - start, one is placed[0], counts)
        one.totals[i, j] = counts
    i, j = chosen(shared[where])
    if len(i):
        present = [one for one in placed if one.held[i, j].any()]
        _blend_traces([_Share(one, box, i, j) for one in present], offsets(out, i, j), out)


def _ends(layer: Layer) -> tuple[int, int]:
    return layer.samples.start, layer.samples.stop


def _traces(one: _Placed, box: Box, i: Integers, j: Integers) -> tuple[Array, Integers]:
    """A layer's memory, and the offsets in it of some outputs."""
    top, left = one.region.top - box.top, one.region.left - box.left
    return addressed(one.values)[0], offsets(one.values, i - top, j - left)


class _Share:
    """A layer's part in some shared traces. ``rows`` are those that it holds."""

    def __init__(self, one: _Placed, box: Box, i: Integers, j: Integers) -> None:
        self.layer, self.totals, self.rows = one.layer, one.totals, np.flatnonzero(one.held[i, j])
        self.outputs = i, j = i[self.rows], j[self.rows]
        self.traces = _traces(one, box, i, j)
        size, dtype = len(i) * lane_count(one.values.dtype), one.values.dtype
        self.taper, self.weights = aligned_empty(size, dtype), aligned_empty(size, dtype)
        self.sums = aligned_empty(size, dtype)
        self.taper[:], self.sums[:], self._live = 1, 0, np.empty(0)
        if self.layer.spacing is not None:
            p, q = self.layer.placement.positions(i + box.top, j + box.left)
            window = Box.around(p, q).grown(taper_halo(self.layer.spacing))
            self._window = window.overlap(self.layer.mosaic.bounds.grown(1))
            self._places = p - self._window.top, q - self._window.left

    def update_taper(self, start: int, width: int) -> None:
        """Find the weights that rise from the live edges of a run of slices."""
        if self.layer.spacing is None:
            return
        live = _live_bits(self.layer.mosaic, self._window, start, width, self.taper.dtype)
        if not np.array_equal(live, self._live):
            self._live, lanes = live, lane_count(self.taper.dtype)
            down, along = self.layer.spacing
            # The edge lies half a bin short of the first dead node.
            edge = min(down, along) / 2
            most = 1 + edge + float(np.hypot(down, along))
            reach = min(int(most / along), live.shape[1])
            nodes = live.size + live.shape[1] + 2 * reach
            distances = aligned_empty(nodes * lanes, self.taper.dtype)
            _distances(live, down, along, most, reach, distances)
            _taper(distances, len(live), live.shape[1], *self._places, edge, self.taper)


def _blend_traces(shares: list[_Share], traces: Integers, out: Array) -> None:
    lanes = lane_count(out.dtype)
    values, running = (aligned_empty(len(traces) * lanes, out.dtype) for _ in range(2))
    cuts = sorted({end for share in shares for end in _ends(share.layer)})
    for low, high in pairwise(cuts):
        present = [one for one in shares if one.layer.samples.start <= low < one.layer.samples.stop]
        for start in range(low, high, lanes):
            width = min(lanes, high - start)
            values[:], running[:] = np.nan, 0
            for one in present:
                own, first = start - one.layer.samples.start, one.layer.spacing is None
                one.update_taper(own, width)
                weights = one.taper, one.weights, running
                _mix(*one.traces, own, width, one.rows, first, *weights, values)
            for one in present:
                _add_shares(one.weights, one.rows, running, one.sums)
            _put(values, addressed(out)[0], traces, start, width)
    for one in shares:
        one.totals[one.outputs] = np.einsum("ij->i", one.sums.reshape(-1, lanes))


def taper_halo(spacing: tuple[float, float]) -> int:
    """How many input nodes around an output decide its weight."""
    return int(1 / min(spacing)) + 4


def _live_bits(mosaic: Mosaic, window: Box, start: int, width: int, dtype: DType) -> Array:
    """For each node of a window, a bit for each live sample of a run. Spare lanes are live."""
    whole, live = (1 << lane_count(dtype)) - 1, np.zeros(window.shape, np.int64)
    live[mosaic.bounds.overlap(window).slices(window)] = whole
    for piece in mosaic.pieces:
        if (part := piece.box.overlap(window)).area:
            bits = np.empty(part.shape, np.int64)
            source = addressed(piece.values[part.slices(piece.box)], False)
            _scan(*source, start, width, mosaic.ranges(part), bits)
            live[part.slices(window)] = bits
    return live


@lean
def _scan(
    source: Array,
    row_stride: int,
    column_stride: int,
    start: int,
    width: int,
    ranges: Array,
    bits: Array,
) -> None:
    for row in range(bits.shape[0]):
        for column in range(bits.shape[1]):
            at = start + row * row_stride + column * column_stride
            prefetch(source, at + 12 * column_stride)
            value = load_part(source, at, width)
            live = finite_bits(value)
            if len(ranges):
                first, stop = ranges[row, column, 0], ranges[row, column, 1]
                muted = lanes_outside(first - start, stop - start, width) & zero_bits(value)
                live = live & ~muted if first >= 0 else 0
            bits[row, column] = live


@lean
def _distances(live: Array, down: float, along: float, most: float, reach: int, out: Array) -> None:
    """The distance of each node from a dead one in its lane, up to ``most``.

    It is found down the columns and then along each row, up to ``reach`` columns away. For that,
    ``out`` ends with a spare row that is so much longer at both ends.
    """
    lanes, (rows, columns) = lane_count(out.dtype), live.shape
    below, far, whole = columns * lanes, full(out, most), (1 << lanes) - 1
    for row in range(rows):
        for column in range(columns):
            at = row * below + column * lanes
            above = load(out, at - below) + down if row else far
            store(out, at, where_bits(live[row, column], where_less(above, far, above, far), 0))
    for at in range((rows - 1) * below - lanes, -1, -lanes):
        own, under = load(out, at), load(out, at + below) + down
        store(out, at, where_less(under, own, under, own))
    line = rows * below + reach * lanes
    for step in range(reach):
        store(out, line - (step + 1) * lanes, far * far)
        store(out, line + below + step * lanes, far * far)
    for row in range(rows):
        for column in range(columns):
            own = load(out, row * below + column * lanes)
            store(out, line + column * lanes, own * own)
        low = high = -1  # The nearest columns on either side with a dead node in reach.
        for column in range(columns):
            if high < column:
                low, high = high, column
                while (
                    high < columns
                    and equal_bits(load(out, row * below + high * lanes), most) == whole
                ):
                    high += 1
            at, gap = line + column * lanes, high - column if high < columns else reach + 1
            gap = column - low if low >= 0 and column - low < gap else gap
            least = load(out, at)
            for step in range(gap if gap else 1, reach + 1 if live[row, column] else 0):
                one, two = load(out, at - step * lanes), load(out, at + step * lanes)
                square = where_less(one, two, one, two) + (step * along) * (step * along)
                least = where_less(square, least, square, least)
            store(out, row * below + column * lanes, square_root(least))


@lean
def _taper(
    distances: Array, rows: int, columns: int, p: Array, q: Array, edge: float, out: Array
) -> None:
    """Weights that rise smoothly with the distance, which is interpolated at some positions."""
    lanes = lane_count(out.dtype)
    for k in range(len(p)):
        row, column = min(int(p[k]), rows - 2), min(int(q[k]), columns - 2)
        at, below = (row * columns + column) * lanes, columns * lanes
        upper, lower = load(distances, at), load(distances, at + below)
        upper += (load(distances, at + lanes) - upper) * (q[k] - column)
        lower += (load(distances, at + below + lanes) - lower) * (q[k] - column)
        rise = upper + (lower - upper) * (p[k] - row) - edge
        rise = where_less(rise, 0, 0, where_less(rise, 1, rise, 1))
        weight = rise * rise * (3 - 2 * rise)
        store(out, k * lanes, where_less(weight, _LEAST_WEIGHT, _LEAST_WEIGHT, weight))


@lean
def _mix(
    source: Array,
    traces: Integers,
    start: int,
    width: int,
    rows: Integers,
    by_priority: bool,
    taper: Array,
    weights: Array,
    running: Array,
    values: Array,
) -> None:
    """Add a layer's run to the weighted means ``values``, whose weights so far are ``running``."""
    lanes = lane_count(values.dtype)
    for k in range(len(rows)):
        prefetch(source, traces[min(k + 12, len(rows) - 1)] + start)
        value, at = load_part(source, traces[k] + start, width), rows[k] * lanes
        old, before, live = load(values, at), load(running, at), finite_bits(value)
        weight = where_bits(live & (1 << width) - 1, load(taper, k * lanes), 0)
        if by_priority:
            weight = where_less(before, _LEAST_WEIGHT / 2, weight, 0)
        store(weights, k * lanes, weight)
        store(running, at, before + weight)
        mean = where_finite(old, old + (value - old) * (weight / (before + weight)), value)
        if live != (1 << lanes) - 1:
            marks = equal_bits(value, MUTED) & ~finite_bits(old)
            mean = where_bits(live | marks, mean, old)
        store(values, at, mean)


@lean
def _add_shares(weights: Array, rows: Integers, running: Array, sums: Array) -> None:
    lanes = lane_count(sums.dtype)
    for k in range(len(rows)):
        share = load(weights, k * lanes) / load(running, rows[k] * lanes)
        store(sums, k * lanes, load(sums, k * lanes) + where_finite(share, share, 0))


@lean
def _put(values: Array, target: Array, traces: Integers, start: int, width: int) -> None:
    """Write a run of each trace, with zeros for its marks."""
    for k in range(len(traces)):
        value = load(values, k * lane_count(values.dtype))
        prefetch(target, traces[min(k + 12, len(traces) - 1)] + start)
        store_part(
            target, traces[k] + start, where_bits(~equal_bits(value, MUTED), value, 0), width
        )


@lean
def _move(
    source: Array,
    traces: Integers,
    target: Array,
    places: Integers,
    length: int,
    in_place: bool,
    counts: Array,
) -> None:
    """Copy traces, with zeros for their marks, and count their live samples."""
    lanes = lane_count(target.dtype)
    for k in range(len(traces)):
        count, ahead = length, min(k + 4, len(traces) - 1)
        for lane in range(0, length, lanes):
            prefetch(source, traces[ahead] + lane)
            value = load_part(source, traces[k] + lane, length - lane)
            dead = lanes - count_bits(finite_bits(value))
            if dead:
                value, count = where_bits(~equal_bits(value, MUTED), value, 0), count - dead
            if dead or not in_place:
                prefetch(target, places[ahead] + lane)
                store_part(target, places[k] + lane, value, length - lane)
        counts[k] = count
