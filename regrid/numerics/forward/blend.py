"""Several inputs on one output, each weighted by the distance from its own live edge.

Every time slice has its own edges. Slices with the same dead nodes, which is usually all of them,
share their weights.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from regrid.arrays import Array, Mask
from regrid.numerics.forward.cache_tiles import addressed
from regrid.numerics.forward.mosaic import Box, Mosaic, carry_mutes
from regrid.numerics.forward.placement import Placement
from regrid.numerics.jit import compiled
from regrid.numerics.lanes import aligned_empty, finite_bits, lane_count, load_part, store_part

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
    """A layer on a region of the output. ``live`` is None if that changes from slice to slice."""

    number: int
    layer: Layer
    region: Box
    values: Array
    live: Mask | None

    def live_at(self, sample: int) -> Mask:
        if self.live is not None:
            return self.live
        return np.isfinite(self.values[..., sample - self.layer.samples.start])


def blend(layers: Sequence[Layer | None], box: Box, out: Array) -> Array:
    """Write the blend to ``out``. Return each layer's share of each trace, summed over samples."""
    totals = np.zeros((len(layers), *box.shape), np.float32)
    cuts = np.zeros(out.shape[2] + 1, bool)
    cuts[[0, -1]] = True
    placed: list[_Placed] = []
    for number, layer in enumerate(layers):
        if layer is None:
            continue
        if placed:
            region = layer.footprint.overlap(box)
            length = layer.samples.stop - layer.samples.start
            values = aligned_empty(region.area * length, out.dtype).reshape(*region.shape, length)
        else:
            region, values = box, out[..., layer.samples]
            out[..., : layer.samples.start] = out[..., layer.samples.stop :] = np.nan
        live = layer.placement.apply(layer.mosaic, region, values)
        changes = np.zeros(values.shape[2], bool)
        for piece in layer.mosaic.pieces:
            shape = *piece.box.shape, piece.values.shape[2]
            _mark_changes(*addressed(piece.values, False), *shape, changes)
        placed.append(_Placed(number, layer, region, values, None if changes.any() else live))
        cuts[layer.samples] |= changes
        cuts[[layer.samples.start, layer.samples.stop]] = True
    if not placed:
        out[:] = np.nan
    for start, stop in pairwise(np.flatnonzero(cuts).tolist()):
        present = [
            one for one in placed if one.layer.samples.start <= start < one.layer.samples.stop
        ]
        weights = np.zeros((len(present), *box.shape), np.float32)
        for weight, one in zip(weights, present, strict=True):
            weight[one.region.slices(box)] = one.live_at(start)
        shared = weights.sum(axis=0) > 1
        running = np.zeros(box.shape, np.float32)
        for weight, (number, layer, region, values, _) in zip(weights, present, strict=True):
            i, j = np.nonzero(shared & (weight > 0))
            first = start - layer.samples.start
            if layer.spacing is None:
                weight[i, j] = running[i, j] == 0
            elif len(i):
                weight[i, j] = _taper(layer, layer.spacing, first, i + box.top, j + box.left)
            running += weight
            if number != placed[0].number:
                where = region.slices(box)
                fraction = weight[where] / np.maximum(running[where], _LEAST_WEIGHT / 2)
                source, target = values[..., first:], out[where][..., start:]
                _mix(*addressed(source), *addressed(target), fraction, stop - start)
        scale = (stop - start) / np.maximum(running, _LEAST_WEIGHT / 2)
        for weight, (number, *_) in zip(weights, present, strict=True):
            totals[number] += weight * scale
    for _, layer, region, *_ in placed:
        if layer.muted:
            target = out[region.slices(box)][..., layer.samples]
            carry_mutes(layer.mosaic, *layer.placement.nearest(region), target, 0.0)
    return totals


def _taper(layer: Layer, spacing: tuple[float, float], sample: int, i: Array, j: Array) -> Array:
    """A weight that rises smoothly from the live edge of one slice, at some outputs."""
    from scipy.ndimage import distance_transform_edt, map_coordinates

    bounds, pieces, stated = layer.mosaic
    p, q = layer.placement.positions(i, j)
    window = Box.around(p, q).grown(taper_halo(spacing)).overlap(bounds.grown(1))
    live = np.zeros(window.shape, bool)
    live[bounds.overlap(window).slices(window)] = True
    for piece in pieces:
        part = piece.box.overlap(window)
        live[part.slices(window)] = np.isfinite(piece.values[part.slices(piece.box)][..., sample])
    if stated is not None:
        part = stated.box.overlap(window)
        live[part.slices(window)] &= stated.values[part.slices(stated.box)]
    if live.all():
        return np.ones(len(p))
    distance = distance_transform_edt(live, spacing)
    # The edge lies half a bin short of the first dead node.
    inside = map_coordinates(distance, [p - window.top, q - window.left], order=1, mode="nearest")
    rise = np.clip(inside - min(spacing) / 2, 0, 1)
    return np.maximum(rise * rise * (3 - 2 * rise), _LEAST_WEIGHT)


def taper_halo(spacing: tuple[float, float]) -> int:
    """How many input nodes around an output decide its weight."""
    return int(1 / min(spacing)) + 4


@compiled
def _mix(
    source: Array,
    source_rows: int,
    source_columns: int,
    target: Array,
    target_rows: int,
    target_columns: int,
    fraction: Array,
    length: int,
) -> None:
    """Move each target trace by a fraction of the way to its source trace."""
    lanes = lane_count(target.dtype)
    for i in range(fraction.shape[0]):
        for j in range(fraction.shape[1]):
            if fraction[i, j] == 0:
                continue
            here, there = i * source_rows + j * source_columns, i * target_rows + j * target_columns
            for k in range(0, length, lanes):
                value = load_part(source, here + k, length - k)
                if fraction[i, j] < 1:
                    old = load_part(target, there + k, length - k)
                    value = old + (value - old) * fraction[i, j]
                store_part(target, there + k, value, length - k)


@compiled
def _mark_changes(
    source: Array,
    row_stride: int,
    column_stride: int,
    rows: int,
    columns: int,
    length: int,
    cuts: Array,
) -> None:
    """Set ``cuts`` at each sample where some trace turns from live to dead, or back."""
    lanes = lane_count(source.dtype)
    changes = np.zeros(length // lanes + 1, np.int64)
    for row in range(rows):
        for column in range(columns):
            at = row * row_stride + column * column_stride
            previous = finite_bits(load_part(source, at, 1)) & 1
            for run in range(-(-length // lanes)):
                bits = finite_bits(load_part(source, at + run * lanes, length - run * lanes))
                changes[run] |= bits ^ (bits << 1 | previous)
                previous = bits >> (lanes - 1)
    for sample in range(length):
        if changes[sample // lanes] >> sample % lanes & 1:
            cuts[sample] = True
