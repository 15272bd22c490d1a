"""Mutes carried from traces to the bins nearest to them."""

import numpy as np
from scipy import ndimage

from regrid.arrays import Array, Floats, Integers, Mask
from regrid.numerics.liveness import is_muted, live_traces, mute_mark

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
    return tuple(ndimage.distance_transform_edt(~live, steps, False, True))


def nearest_are_all(flagged: Mask, live: Mask, steps: Floats) -> Mask:
    """For each bin and slice of ``flagged[i, j, time]``, whether its nearest live bins all are."""
    result = np.zeros(flagged.shape, bool)
    nearest = _distance(live, steps) + _TIE * steps.min()
    for t in np.flatnonzero(flagged[live].any(axis=0)):
        result[..., t] = _distance(live & ~flagged[..., t], steps) > nearest
    return result


def muted_bins(
    muted: Mask, positions: Floats, shape: tuple[int, int], steps: Floats, bridged: int
) -> Mask:
    """The mutes [i, j, time] of a grid, from those of live traces [trace, time].

    A bin is muted where every trace in the nearest occupied bin is. A muted strip of up to
    ``bridged`` bins is left out, since numbers on both sides of it can be interpolated.
    """
    bins = tuple(np.clip(np.floor(positions + 0.5), 0, np.array(shape) - 1).astype(np.intp).T)
    occupied, flagged = np.zeros(shape, bool), np.ones((*shape, muted.shape[1]), bool)
    occupied[bins] = True
    traces, times = np.nonzero(~muted)
    flagged[bins[0][traces], bins[1][traces], times] = False
    result = nearest_are_all(flagged, occupied, steps)
    if not bridged:
        return result
    # Repeating the edges keeps a mute that only just reaches into the grid.
    margin = [(bridged, bridged)] * 2 + [(0, 0)]
    opened = ndimage.grey_opening(np.pad(result, margin, "edge"), (bridged + 1, bridged + 1, 1))
    return opened[bridged:-bridged, bridged:-bridged]


def mute_like_nearest(traces: Array, cube: Array, live: Mask, targets: Mask, steps: Floats) -> None:
    """Give the restored ``traces`` at ``targets`` the mutes of a cube's nearest live traces."""
    absent = ~np.isfinite(cube) & live[..., None]
    if not absent.any():
        return
    traces[np.isnan(traces)] = np.nan
    muted, square = is_muted(cube), np.ones(2)
    blank = absent & ~muted
    if blank.any():
        reach = _distance(live, square)[targets] + _PAST_NUMBERS
        for t in np.flatnonzero(blank.any(axis=(0, 1))):
            traces[_distance(live & ~blank[..., t], square)[targets] > reach, t] = np.nan
        ends = np.logical_and.accumulate(absent, axis=2)
        ends |= np.logical_and.accumulate(absent[..., ::-1], axis=2)[..., ::-1]
        traces[nearest_are_all(ends, live, steps)[targets]] = np.nan
    traces[nearest_are_all(muted, live, steps)[targets]] = mute_mark(traces.dtype)


def _distance(live: Mask, steps: Floats) -> Floats:
    if not live.any():
        return np.full(live.shape, np.inf)
    return np.asarray(ndimage.distance_transform_edt(~live, steps))
