"""The blend of regularizers that ``fill`` uses, chosen on a bounded sample of the cube."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations, product
from typing import Any

import numpy as np
import scipy

from regrid.arrays import Array, Floats, Mask, Window
from regrid.numerics.inverse.aliases import Thinning, thinning_of
from regrid.numerics.inverse.holes import Holes
from regrid.numerics.inverse.mutes import recorded
from regrid.numerics.inverse.problem import Smoothing, Solution
from regrid.numerics.inverse.regularizers.base import Regularizer
from regrid.numerics.inverse.regularizers.dip import Dip
from regrid.numerics.inverse.regularizers.fourier import USUAL, Fourier
from regrid.numerics.inverse.regularizers.kriging import Kriging
from regrid.numerics.inverse.regularizers.tension import Tension
from regrid.numerics.inverse.restoration import Blend, Block, trusted
from regrid.numerics.inverse.threads import serial_blas
from regrid.numerics.liveness import live_traces
from regrid.numerics.tuning.search import (
    EPSILONS,
    TENSIONS,
    UNTESTED,
    CrossValidation,
    climb,
    live_window,
    withhold,
)
from regrid.numerics.tuning.thinning import lowered

#: The sample is this share of the cube, within these numbers of samples.
_SHARE, _FEWEST_SAMPLES, _MOST_SAMPLES = 1 / 40, 120_000, 480_000
_TRIALS = 3
#: The lengths of a trial in a small and in a large sample. With its padding, each fills SIMD runs.
_SHORT, _LONG = 52, 84
_SMALLEST_SIDE, _USUAL_SIDE, _LARGEST_SIDE = 32, 56, 96
#: Gaps are looked for in up to 3 x 3 regions of this side, on a few slices.
_REGION, _REGION_IN_MEMORY, _PROBE = 128, 512, 8
_STRETCHES = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
#: Pairs of epsilon and tension for ``dip`` on a cube, from clean data to noisy.
_DIP_SETTINGS = ((0.05, 0.01), (0.15, 0.05), (0.2, 0.2), (0.5, 0.5), (1.0, 0.8))
#: Data may show two dips if kriging restores them to the second of these SNRs, or to the first
#: and by the third better than a spline does.
_NOISY, _CLEAN, _COHERENT = 6.0, 15.0, 2.5
#: The search for the settings of ``dip`` goes on past one that wins by this many dB.
_CLEAR = 0.2
#: Below this SNR, the tolerance of ``dip`` grows with the error, up to so many times.
_STRICT, _MOST_SLACK = 30.0, 8.0
#: The cheapest blend is taken that comes within this many dB of the best.
_NEGLIGIBLE = 0.07
#: ``fourier`` is costly. Unless lines are thinned, it must add this many dB to a blend.
_WORTH_FOURIER = 1.0
#: On thinned lines it is used alone if it leads the others by this many dB.
_CLEAR_LEAD = 2.0
#: It is first tried on so many samples.
_GLANCE = 32
#: A trial on thinned lines has at most so many of them each way, and so many samples.
_THINNED_SIDE, _THINNED_LENGTH = 32, 64
#: Noise ends the gain from denser lines. So the next step in density is taken to gain this share
#: of the last one, and at most this many dB.
_NEXT_STEP, _MOST_COST = 2 / 3, 6.0


@dataclass(frozen=True, eq=False)
class GappedCube:
    """An array [inline, crossline, ..., time] with dead traces.

    ``read(patch, times)`` gives real floats [i, j, time] of one panel, with NaN in dead traces.
    It is slow if ``lazy``.
    """

    shape: tuple[int, ...]
    read: Callable[[Window, slice], Array]
    lazy: bool
    holes: Holes
    metric: Floats


@dataclass(frozen=True, eq=False)
class _Trial:
    """A block, which of its wanted traces were ``withheld``, and the ``truth`` of those.

    One on ``thinned`` lines may have a ``coarser`` one, whose lines are thinned once more.
    """

    block: Block
    withheld: Mask
    truth: Array
    thinned: bool = False
    coarser: "_Trial | None" = None
    found: dict[Regularizer, Solution] = field(default_factory=dict)

    def predicted(self, regularizer: Regularizer) -> Solution:
        if regularizer not in self.found:
            scaled = regularizer
            if self.thinned and isinstance(regularizer, Fourier):  # Its bins are larger.
                scaled = replace(regularizer, hop=regularizer.hop // 2)
            solution = self.block.restored(scaled)
            self.found[regularizer] = replace(solution, values=solution.values[self.withheld])
        return self.found[regularizer]


def choose_blend(cube: GappedCube, vertical: bool, robust: bool) -> tuple[Blend, dict[str, Any]]:
    """The blend that best restores withheld traces, and a report. It is empty if they are too few.

    Only splines are tried unless the last axis is ``vertical``.
    """
    with serial_blas():
        trials = _fairest_trials(cube, robust)
        test = CrossValidation(trials)
        if not test.variance:
            return (), UNTESTED
        candidates = [spline := _best_spline(test)]
        if vertical:
            candidates.append(Kriging(spline.smoothing, spline.stretch))
            # Dip costs the most, so it has to prove itself on one trial before it gets the others.
            screen = CrossValidation([trials[len(trials) // 2]])
            candidates += _useful_dip(screen if screen.variance else test, *candidates)
        if vertical:
            blend, error = _mixture_with_fourier(test, candidates, trials[0])
        else:
            blend, error = _mixture(test, candidates)
        snr = test.decibels(error) + _cost_of_thinning(trials, candidates[-1])
    return blend, test.report(snr, [member for member, _ in blend])


def _fairest_trials(cube: GappedCube, robust: bool) -> list[_Trial]:
    """Trials on thinned lines where the cube has them, unless noise limits the fill.

    Thinned trials make noise look more coherent than it is. Plain ones are blind to aliases, so
    they serve only if they find noise too.
    """
    trials = _trials(cube, robust, cube.shape[-1] >= _THINNED_LENGTH)
    if trials and trials[0].thinned and _is_noisy(trials):
        plain = _trials(cube, robust, False)
        return plain if _is_noisy(plain) else trials
    return trials


def _mixture_with_fourier(
    test: CrossValidation, candidates: list[Regularizer], first: _Trial
) -> tuple[Blend, float]:
    """The mixture of the candidates, which ``fourier`` joins where it is worth its cost."""
    fourier = Fourier(USUAL)
    if first.thinned:
        # Such trials understate the differences between methods, and crowd the events in time,
        # which hurts ``fourier`` most. If it leads clearly even so, it needs no other.
        lead = _snr(test, fourier) - max(_snr(test, one) for one in candidates)
        rivals = [] if lead > _CLEAR_LEAD else candidates
        return _mixture(test, [*rivals, fourier], _NEGLIGIBLE / 3)
    blend, error = _mixture(test, candidates)
    if _is_promising(fourier, first, test, blend):
        wider, less = _mixture(test, [*candidates, fourier])
        if test.decibels(less) > test.decibels(error) + _WORTH_FOURIER:
            return wider, less
    return blend, error


def _cost_of_thinning(trials: list[_Trial], regularizer: Regularizer) -> float:
    """The dB by which thinned trials understate the SNR, judged by thinning them once more.

    Their traces lie farther apart than the cube's, and geology changes on the way.
    """
    pairs = [(trial, trial.coarser) for trial in trials if trial.coarser]
    if not pairs:
        return 0.0
    fine, coarse = (CrossValidation(level) for level in zip(*pairs, strict=True))
    if not (fine.variance and coarse.variance):
        return 0.0
    step = _snr(fine, regularizer) - _snr(coarse, regularizer)
    return float(np.clip(_NEXT_STEP * step, 0, _MOST_COST))


def _snr(test: CrossValidation, regularizer: Regularizer) -> float:
    return test.decibels(float(np.mean(test.errors(regularizer) ** 2)))


def _is_noisy(trials: list[_Trial]) -> bool:
    """Whether no quick method predicts the withheld traces well, or much better than a spline."""
    test = CrossValidation(trials)
    if not test.variance:
        return False
    spline = _best_spline(test)
    steered = Dip(Smoothing(1, *_DIP_SETTINGS[3]), slack=_MOST_SLACK)
    others = (_snr(test, one) for one in (Kriging(spline.smoothing, spline.stretch), steered))
    return _snr(test, spline) < _NOISY and all(snr < _snr(test, spline) + 1 for snr in others)


def _is_promising(costly: Regularizer, first: _Trial, test: CrossValidation, blend: Blend) -> bool:
    """Whether a regularizer beats the blend at the start of a trial."""
    if first.truth.shape[1] < _GLANCE:
        return False
    known = np.isfinite(first.truth)
    errors = np.zeros(known.shape)
    errors[known] = np.sum([w * test.errors(one) for one, w in blend], axis=0)[: known.sum()]
    found = first.block.shortened(_GLANCE).restored(costly).values[first.withheld]
    # The ends of so short a window are no fair test.
    inner = slice(_GLANCE // 4, 3 * _GLANCE // 4)
    own = np.where(known[:, inner], found[:, inner] - first.truth[:, inner], 0)
    return bool(np.nansum(own**2) < np.sum(errors[:, inner] ** 2))


def _best_spline(test: CrossValidation) -> Regularizer:
    def spline(tension: float, epsilon: float, stretch: float) -> Regularizer:
        return Tension(Smoothing(3, epsilon, tension), stretch)

    ladders = (TENSIONS, EPSILONS[1:], _STRETCHES)
    return spline(*climb(lambda *rungs: _snr(test, spline(*rungs)), ladders, (0.1, 0.1, 1.0)))


def _useful_dip(
    test: CrossValidation, spline: Regularizer, kriging: Regularizer
) -> list[Regularizer]:
    """``dip`` with its best settings, unless it adds nothing to a blend of the other two."""
    snr = partial(_snr, test)
    slack = round(float(np.clip(10 ** ((_STRICT - snr(kriging)) / 20), 1, _MOST_SLACK)), 1)
    # The settings for clean data converge slowly in gaps, and keep the full tolerance.
    dips = [
        Dip(Smoothing(1, *settings), slack=slack if number >= 2 else 1.0)
        for number, settings in enumerate(_DIP_SETTINGS)
    ]
    best = max(dips[3], dips[2], key=snr)
    # Low tension allows a second dip, so that end of the ladder is a hill of its own.
    predictable = snr(kriging) > np.clip(snr(spline) + _COHERENT, _NOISY, _CLEAN)
    if predictable or snr(best) > snr(dips[3]) + _CLEAR:
        best = max(best, dips[0], key=snr)
        if best is dips[2] or snr(best) < snr(dips[2]) + 1:
            best = max(best, dips[1], key=snr)
    elif snr(best) > snr(dips[2]) + _CLEAR:
        best = max(best, dips[4], key=snr)
    errors = [_mixture(test, [spline, kriging, *more], 0)[1] for more in ([], [best])]
    return [best] if test.decibels(errors[1]) > test.decibels(errors[0]) + _NEGLIGIBLE / 2 else []


def _mixture(
    test: CrossValidation, candidates: list[Regularizer], slack: float = _NEGLIGIBLE
) -> tuple[Blend, float]:
    """The cheapest blend within ``slack`` dB of the best, and its mean squared error."""
    errors = np.array([test.errors(one) for one in candidates])
    products = errors @ errors.T / errors.shape[1]
    products += (1e-9 * products.diagonal().min() + 1e-300) * np.eye(len(products))
    options = []
    for count in range(1, len(candidates) + 1):
        for members in combinations(range(len(candidates)), count):
            part = products[np.ix_(members, members)]
            weights = np.linalg.solve(part / part.max(), np.ones(count))
            weights = np.round(weights / weights.sum(), 2)
            weights[0] = round(1 - weights[1:].sum(), 2)
            if (weights > 0).all():
                blend = tuple(zip([candidates[k] for k in members], weights.tolist(), strict=True))
                options.append((blend, float(weights @ part @ weights)))
    allowed = min(error for _, error in options) * 10 ** (slack / 10)
    # Time goes roughly with scratch space. Of equally cheap blends, the simpler is more robust.
    return min(
        (option for option in options if option[1] <= allowed),
        key=lambda option: (sum(member.copies for member, _ in option[0]), len(option[0])),
    )


def _trials(data: GappedCube, robust: bool, thinned: bool) -> list[_Trial]:
    trials = []
    samples = np.clip(_SHARE * math.prod(data.shape), _FEWEST_SAMPLES, _MOST_SAMPLES) / _TRIALS
    length = min(_LONG if samples > 2 * _FEWEST_SAMPLES / _TRIALS else _SHORT, data.shape[-1])
    patches = _patches(data, samples / length)
    for number in range(_TRIALS if patches else 0):
        start = round((data.shape[-1] - length) * (number + 0.5) / _TRIALS)
        cube, live = _read(data, patches[number % len(patches)], start, length)
        thinning = thinning_of(live) if thinned else None
        if thinning and (trial := _thinned_trial(data, patches, number, thinning, robust)):
            trials.append(trial)
            continue
        gaps = data.holes.restorable(live)
        live &= live_traces(cube)
        inside = live | gaps
        if robust:
            live, _ = trusted(cube, live, data.metric)
        withheld = withhold(live, gaps, seed=number)
        if withheld.any():
            kept = live & ~withheld
            block = Block(cube, kept, inside & ~kept, data.metric)
            trials.append(_Trial(block, withheld[inside & ~kept], cube[withheld]))
    return trials


def _thinned_trial(
    data: GappedCube, patches: list[Window], number: int, seen: Thinning, robust: bool
) -> _Trial | None:
    """A trial on the live lines round a patch, which are thinned again, at lower frequencies."""
    patch, factor = [], max(seen.periods)
    for span, period, size in zip(
        patches[number % len(patches)], seen.periods, data.shape, strict=False
    ):
        side = min(_THINNED_SIDE * period, size)
        start = min(max((span.start + span.stop - side) // 2, 0), size - side)
        patch.append(slice(start, start + side))
    length = min(factor * _THINNED_LENGTH, data.shape[-1])
    start = round((data.shape[-1] - length) * number / (_TRIALS - 1))
    cube, live = _read(data, tuple(patch), start, length)
    if (thinning := thinning_of(live)) is None:
        return None
    cube = lowered(cube[thinning.lines], factor)
    if robust and (live := live_traces(cube)).any():
        cube[~trusted(cube, live, data.metric)[0]] = np.nan
    trial = _thinned_again(cube, thinning.periods, data.metric)
    sparse = lowered(cube[:: thinning.periods[0], :: thinning.periods[1]], factor)
    return trial and replace(trial, coarser=_thinned_again(sparse, thinning.periods, data.metric))


def _thinned_again(cube: Array, periods: tuple[int, int], metric: Floats) -> _Trial | None:
    live = live_traces(cube)
    kept = np.zeros_like(live)
    kept[:: periods[0], :: periods[1]] = True
    # Lines past the last one that is kept would have to be extrapolated.
    wanted = ~kept
    last = np.argwhere(kept)[-1] + 1
    wanted[last[0] :] = wanted[:, last[1] :] = False
    kept, wanted = kept & live, wanted & live
    if not (kept.any() and wanted.any()):
        return None
    # The trial's ends cut events off, where the cube's traces go on.
    truth, ends = cube[wanted], cube.shape[2] // 16
    truth[:, :ends] = truth[:, cube.shape[2] - ends :] = np.nan
    return _Trial(Block(cube, kept, ~kept, metric), wanted[~kept], truth, thinned=True)


def _read(data: GappedCube, patch: Window, start: int, length: int) -> tuple[Array, Mask]:
    """A part of the cube, clear of mutes if it can be, and its live traces."""
    count = data.shape[-1]
    cube = live_window(partial(data.read, patch), start, min(length, count), count)
    return cube, recorded(cube)


def _patches(data: GappedCube, area: float) -> list[Window]:
    """Places that have both gaps and plenty of live traces, the best first, and apart."""
    ranked, any_gaps = [], False
    side = _REGION if data.lazy else _REGION_IN_MEMORY
    middle = max(data.shape[-1] - _PROBE, 0) // 2
    regions = (_spans(size, side, min(-(-size // side), 3)) for size in data.shape[:2])
    for rows, columns in product(*regions):
        probe, live = _read(data, (rows, columns), middle, _PROBE)
        gaps, numbers = data.holes.restorable(live), live_traces(probe)
        any_gaps |= bool(gaps.any())
        shapes = zip(live.shape, _patch_shape(live, gaps, area), strict=True)
        for i, j in product(
            *(_spans(size, part, -(-3 * size // part) - 2) for size, part in shapes)
        ):
            merit = numbers[i, j].mean() * (0.01 + min(gaps[i, j].mean(), 0.15))
            ranked.append((merit, (_shifted(i, rows.start), _shifted(j, columns.start))))
    seen_whole = len(data.shape) == 3 and max(data.shape[:2]) <= 3 * side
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
    depth = np.quantile(scipy.ndimage.distance_transform_edt(~live)[gaps], 0.9) if gaps.any() else 1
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
