"""The bounded sample of a cube on which ``fill`` tries its estimators."""

import math
from itertools import product
from typing import Any

import numpy as np
from scipy import ndimage

from regrid.arrays import Array, Mask, Window, float_dtype
from regrid.dataset.absent import live_traces
from regrid.numerics.inverse.mutes import recorded
from regrid.numerics.inverse.threads import serial_blas
from regrid.numerics.steering.restoring import Blend, Block, trusted
from regrid.numerics.steering.searching import (
    FEWEST_WITHHELD,
    Trial,
    best_blend,
    live_window,
    scores,
)
from regrid.numerics.steering.withholding import withhold
from regrid.steps.inverse.restoration import Restoration
from regrid.tasks.compute import is_lazy, load

#: The sample is this share of the cube, within these numbers of samples.
_SHARE, _FEWEST_SAMPLES, _MOST_SAMPLES = 1 / 40, 120_000, 480_000
_TRIALS = 3
#: The lengths of a trial in a small and in a large sample. With its padding, each fills SIMD runs.
_SHORT, _LONG = 52, 84
_SMALLEST_SIDE, _USUAL_SIDE, _LARGEST_SIDE = 32, 56, 96
#: Gaps are looked for in up to 3 x 3 regions of this side, on a few slices.
_REGION, _REGION_IN_MEMORY, _PROBE = 128, 512, 8


def choose_blend(restoration: Restoration, vertical: bool) -> tuple[Blend | None, dict[str, Any]]:
    """The blend that does best on withheld traces, if there are enough, and how well it does."""
    with serial_blas():
        trials = _trials(restoration)
        count = sum(len(trial.truth) for trial in trials)
        found = best_blend(trials, vertical) if count >= FEWEST_WITHHELD else None
    if found is None:
        return None, scores()
    blend, snr = found
    curves = [trials[0].block.residuals.get(estimator, []) for estimator, _ in blend]
    return blend, scores(snr, count, max(curves, key=len))


def _trials(restoration: Restoration) -> list[Trial]:
    array, trials = restoration.array, []
    samples = np.clip(_SHARE * array.size, _FEWEST_SAMPLES, _MOST_SAMPLES) / _TRIALS
    length = min(_LONG if samples > 2 * _FEWEST_SAMPLES / _TRIALS else _SHORT, array.shape[-1])
    patches = _patches(restoration, samples / length)
    for number in range(_TRIALS if patches else 0):
        start = round((array.shape[-1] - length) * (number + 0.5) / _TRIALS)
        cube, live = _read(restoration, patches[number % len(patches)], start, length)
        gaps = restoration.holes.restorable(live)
        live &= live_traces(cube)
        inside = live | gaps
        if restoration.robust:
            live, _ = trusted(cube, live, restoration.metric)
        withheld = withhold(live, gaps, seed=number)
        if withheld.any():
            kept = live & ~withheld
            block = Block(cube, kept, inside & ~kept, restoration.metric)
            trials.append(Trial(block, withheld[inside & ~kept], cube[withheld]))
    return trials


def _read(restoration: Restoration, patch: Window, start: int, length: int) -> tuple[Array, Mask]:
    """A part of the middle panel, clear of mutes if it can be, and its live traces."""
    array, mask = restoration.array, restoration.mask
    panel = [size // 2 for size in array.shape[2:-1]]
    stated = True if mask is None else load(mask[patch])[0][..., None]

    def read(times: slice) -> Array:
        cube = load(array[(*patch, *panel, times)])[0].real
        return np.where(stated, cube.astype(float_dtype(cube.dtype)), np.nan)

    cube = live_window(read, start, min(length, array.shape[-1]), array.shape[-1])
    return cube, recorded(cube)


def _patches(restoration: Restoration, area: float) -> list[Window]:
    """Places that have both gaps and plenty of live traces, the best first, and apart."""
    array, ranked, any_gaps = restoration.array, [], False
    side = _REGION if is_lazy(array) else _REGION_IN_MEMORY
    middle = max(array.shape[-1] - _PROBE, 0) // 2
    regions = (_spans(size, side, min(-(-size // side), 3)) for size in array.shape[:2])
    for rows, columns in product(*regions):
        probe, live = _read(restoration, (rows, columns), middle, _PROBE)
        gaps, numbers = restoration.holes.restorable(live), live_traces(probe)
        any_gaps |= bool(gaps.any())
        shapes = zip(live.shape, _patch_shape(live, gaps, area), strict=True)
        for i, j in product(
            *(_spans(size, part, -(-3 * size // part) - 2) for size, part in shapes)
        ):
            merit = numbers[i, j].mean() * (0.01 + min(gaps[i, j].mean(), 0.15))
            ranked.append((merit, (_shifted(i, rows.start), _shifted(j, columns.start))))
    seen_whole = array.ndim == 3 and max(array.shape[:2]) <= 3 * side
    if seen_whole and not any_gaps:
        return []
    ranked.sort(key=lambda option: -option[0])
    chosen: list[Window] = []
    for merit, patch in ranked:
        if merit > ranked[0][0] / 2 and all(_apart(patch, other) for other in chosen):
            chosen.append(patch)
        if len(chosen) == _TRIALS:
            break
    return chosen


def _shifted(span: slice, start: int) -> slice:
    return slice(start + span.start, start + span.stop)


def _apart(one: Window, two: Window) -> bool:
    """Whether two patches share at most half of their bins."""
    return any(
        2 * abs(a.start - b.start) >= a.stop - a.start for a, b in zip(one, two, strict=True)
    )


def _patch_shape(live: Mask, gaps: Mask, area: float) -> list[int]:
    """About some area, but with room for a gap and its copy, and longer on a narrow survey."""
    depth = np.quantile(ndimage.distance_transform_edt(~live)[gaps], 0.9) if gaps.any() else 1
    side = np.clip(
        max(min(math.sqrt(area), _USUAL_SIDE), 12 * depth), _SMALLEST_SIDE, _LARGEST_SIDE
    )
    longer = side**2 / min(side, *live.shape)
    return [min(round(longer), size) for size in live.shape]


def _spans(size: int, length: int, count: int) -> list[slice]:
    """Evenly spread ranges of one length along an axis."""
    length = min(length, size)
    starts = np.unique(np.linspace(0, size - length, max(count, 1)).round().astype(int)).tolist()
    return [slice(start, start + length) for start in starts]
