"""Mutes carried from traces to the bins nearest to them.

The slices are worked on together: a flag for each sample of a trace is packed into 64-bit words.
"""

import math

import numpy as np
import scipy
from numpy.typing import NDArray

from regrid.arrays import Array, Floats, Integers, Mask
from regrid.numerics.inverse.problem import TraceLayout
from regrid.numerics.jit import compiled
from regrid.numerics.liveness import is_muted, live_traces, mute_mark

#: Flags [..., time], packed as [..., word].
Bits = NDArray[np.uint64]

#: A restored sample may lie this many bins farther from a number than from a live trace.
_PAST_NUMBERS = 2.0
_TIE = 1e-6


def recorded(samples: Array, lateral: int = 2) -> Mask:
    """The live traces among marked samples, with those that lie wholly inside their mute."""
    live = np.array(live_traces(samples, lateral))
    if samples.dtype.kind in "fc" and not live.all():
        rest = is_muted(samples[~live])
        live[~live] = rest.any(axis=tuple(range(1, rest.ndim)))
    return live


def nearest_live(live: Mask, steps: Floats) -> tuple[Integers, ...]:
    """For each bin of a map, the index of the nearest live one."""
    return tuple(scipy.ndimage.distance_transform_edt(~live, steps, False, True))


def uncovered(layout: TraceLayout, held: Mask) -> Mask:
    """The bins [i, j, time] that a layout would not cover with only the traces [trace, time]."""
    rows = np.flatnonzero(layout.weights > 0)
    cells = layout.bins[rows] @ [layout.shape[1], 1]
    rows = rows[np.argsort(cells, kind="stable")]
    bits, positions = _packed(held)[rows], layout.positions[rows]
    starts = np.cumsum([0, *np.bincount(cells, minlength=math.prod(layout.shape))])
    merged = _in_bins(bits, layout.bins[rows], layout.shape)

    def within(radius: float) -> Bits:
        result = np.broadcast_to(np.bitwise_or.reduce(bits), merged.shape).copy()
        if radius < np.abs(layout.metric).sum() * max(layout.shape):
            lags = _lags(layout, radius)
            _near_traces(positions, bits, starts, merged, layout.metric, radius, lags, result)
        return result

    covered = within(layout.max_gap + _TIE)
    if layout.fringe < layout.max_gap:
        inner, outer = np.zeros(layout.shape), np.where(layout.covered, layout.max_gap, -1.0)
        rim = _near_bins(~covered, np.hypot(*layout.metric), inner, outer)
        covered &= ~rim | within(layout.fringe)
    return _unpacked(~covered, held.shape[1])


def muted_bins(
    muted: Mask, positions: Floats, shape: tuple[int, int], steps: Floats, bridged: int
) -> Mask:
    """The mutes [i, j, time] of a grid, from those of live traces [trace, time].

    A bin is muted where every trace in the nearest occupied bin is. A muted strip of up to
    ``bridged`` bins is left out, since numbers on both sides of it can be interpolated.
    """
    bins = np.clip(np.floor(positions + 0.5), 0, np.array(shape) - 1).astype(np.intp)
    occupied = np.zeros(shape, bool)
    occupied[tuple(bins.T)] = True
    nearest = scipy.ndimage.distance_transform_edt(~occupied, steps)
    bits = ~_near_bins(_in_bins(~_packed(muted), bins, shape), steps, nearest, nearest)
    # This is a morphological opening. Repeating the edges keeps a mute that barely enters the grid.
    bits = np.pad(bits, [(bridged, bridged)] * 2 + [(0, 0)], "edge")
    for combine in (np.bitwise_and, np.bitwise_or):
        for _ in range(bridged):
            bits = combine(bits[:-1], bits[1:])
            bits = combine(bits[:, :-1], bits[:, 1:])
    return _unpacked(bits, muted.shape[1])


def mute_like_nearest(traces: Array, cube: Array, live: Mask, targets: Mask, steps: Floats) -> None:
    """Give the restored ``traces`` at ``targets`` the mutes of a cube's nearest live traces."""
    absent = ~np.isfinite(cube) & live[..., None]
    if not absent.any():
        return

    def all_near(flags: Mask, steps: Floats, beyond: float = 0.0) -> Mask:
        """Where the nearest live traces are all flagged, and those up to some way beyond them."""
        nearest = scipy.ndimage.distance_transform_edt(~live, steps)
        others = ~_packed(flags) * live[..., None]
        bits = _near_bins(others, steps, nearest, np.where(targets, nearest + beyond, -1.0))
        return _unpacked(~bits[targets], flags.shape[2])

    traces[np.isnan(traces)] = np.nan
    muted = is_muted(cube)
    blank = absent & ~muted
    if blank.any():
        ends = np.logical_and.accumulate(absent, axis=2)
        ends |= np.logical_and.accumulate(absent[..., ::-1], axis=2)[..., ::-1]
        traces[all_near(blank, np.ones(2), _PAST_NUMBERS) | all_near(ends, steps)] = np.nan
    traces[all_near(muted, steps)] = mute_mark(traces.dtype)


def _lags(layout: TraceLayout, radius: float) -> Integers:
    """The steps to the bins that a circle touches, nearest first, and whether it holds each."""
    corner = np.hypot(*layout.metric @ [[1, 1], [1, -1]]).max() / 2 + _TIE
    lines = (radius + corner) * np.hypot(*np.linalg.inv(layout.metric).T)
    reach = np.minimum(lines, layout.shape).astype(np.intp)
    lags = np.argwhere(np.ones(2 * reach + 1)) - reach
    distances = np.hypot(*layout.metric @ lags.T)
    order = np.argsort(distances)[: np.count_nonzero(distances <= radius + corner)]
    return np.column_stack([lags, distances + corner <= radius])[order]


def _packed(flags: Mask) -> Bits:
    packed = np.packbits(flags, axis=-1)
    words = np.zeros((*flags.shape[:-1], -(-packed.shape[-1] // 8)), np.uint64)
    words.view(np.uint8)[..., : packed.shape[-1]] = packed
    return words


def _unpacked(bits: Bits, count: int) -> Mask:
    return np.unpackbits(np.ascontiguousarray(bits).view(np.uint8), -1, count).view(bool)


def _in_bins(bits: Bits, bins: Integers, shape: tuple[int, int]) -> Bits:
    """The flags that any trace in each bin has."""
    merged = np.zeros((*shape, bits.shape[1]), np.uint64)
    _merge(bits, bins, merged)
    return merged


@compiled
def _merge(bits: Bits, bins: Integers, merged: Bits) -> None:
    for n in range(len(bits)):
        for word in range(bits.shape[1]):
            merged[bins[n, 0], bins[n, 1], word] |= bits[n, word]


@compiled
def _near_bins(bits: Bits, steps: Floats, inner: Floats, outer: Floats) -> Bits:
    """For each bin, the flags of any bin that lies from ``inner`` to ``outer`` away."""
    rows, columns, words = bits.shape
    result, tie = np.zeros_like(bits), _TIE * steps.min()
    for i in range(rows):
        for j in range(columns):
            least, most = max(inner[i, j] - tie, 0.0), outer[i, j] + tie
            reach = int(min(most / steps[0], rows)) if most > 0 else -1
            for p in range(max(i - reach, 0), min(i + reach + 1, rows)):
                used = ((p - i) * steps[0]) ** 2
                first = math.ceil(math.sqrt(max(least**2 - used, 0.0)) / steps[1])
                last = int(min(math.sqrt(max(most**2 - used, 0.0)) / steps[1], columns))
                for low, high in ((j - last, j - max(first, 1)), (j + first, j + last)):
                    for word in range(np.uintp(words)):
                        flags = result[i, j, word]
                        for q in range(max(low, 0), min(high + 1, columns)):
                            flags |= bits[p, np.uintp(q), word]
                        result[i, j, word] = flags
    return result


@compiled
def _near_traces(
    positions: Floats,
    bits: Bits,
    starts: Integers,
    merged: Bits,
    metric: Floats,
    radius: float,
    lags: Integers,
    result: Bits,
) -> None:
    """Keep only those flags of each bin that a trace within a radius has.

    The traces are sorted by bin, and ``merged`` has the flags of all in each bin.
    """
    rows, columns, words = merged.shape
    (a, b), (c, d) = (metric[0, 0], metric[0, 1]), (metric[1, 0], metric[1, 1])
    for i in range(rows):
        for j in range(columns):
            for word in range(words):
                lacking = result[i, j, word]
                for k in range(len(lags)):
                    p, q = lags[k, 0], lags[k, 1]
                    if not lacking:
                        break
                    if not (0 <= i + p < rows and 0 <= j + q < columns):
                        continue
                    if lags[k, 2]:
                        lacking &= ~merged[i + p, j + q, word]
                    elif lacking & merged[i + p, j + q, word]:
                        cell = (i + p) * columns + j + q
                        for n in range(starts[cell], starts[cell + 1]):
                            u, v = positions[n, 0] - i, positions[n, 1] - j
                            if (a * u + b * v) ** 2 + (c * u + d * v) ** 2 <= radius**2:
                                lacking &= ~bits[n, word]
                result[i, j, word] &= ~lacking
