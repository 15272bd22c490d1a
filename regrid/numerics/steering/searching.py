"""Settings chosen by how well they predict withheld traces."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np

from regrid.arrays import Array, Floats, Mask
from regrid.numerics.inverse.mutes import recorded
from regrid.numerics.inverse.problem import Smoothing
from regrid.numerics.liveness import mute_mark
from regrid.numerics.steering.restoring import Blend, Block, Estimator

EPSILONS = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
TENSIONS = (0.001, 0.01, 0.1, 0.4, 0.9)
_STRETCHES = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
#: Pairs of epsilon and tension for ``dip`` on a cube, from clean data to noisy.
_DIP_SETTINGS = ((0.05, 0.01), (0.15, 0.05), (0.2, 0.2), (0.5, 0.5), (1.0, 0.8))
#: A step in the settings, or one more estimator in a blend, must gain this many dB.
_WORTH_A_STEP, _WORTH_BLENDING = 0.03, 0.05
#: Fewer withheld traces than this say too little.
FEWEST_WITHHELD = 8
#: A window that meets a mute is compared with so many others, and keeps at least so many samples.
_WINDOWS, _SHORTEST = 5, 32


def live_window(read: Callable[[slice], Array], start: int, length: int, count: int) -> Array:
    """Traces [..., time] from a window at ``start``, or from one that keeps clearer of mutes."""

    def is_whole(samples: Array) -> bool:
        live = recorded(samples, samples.ndim - 1)
        return bool(live.any() and np.isfinite(samples[live]).all())

    best = read(slice(start, start + length))
    others = np.unique(np.linspace(0, count - length, _WINDOWS).round().astype(int)).tolist()
    for other in sorted(set(others) - {start}, key=lambda other: abs(other - start)):
        if is_whole(best):
            return best
        samples = read(slice(other, other + length))
        best = max(best, samples, key=lambda window: np.isfinite(window).sum())
    return best if is_whole(best) else _fullest_part(best)


def _fullest_part(samples: Array) -> Array:
    """The slices with the most numbers. If few traces are cut short there, those are blanked."""
    finite = np.isfinite(samples).reshape(-1, samples.shape[-1])
    numbers, length = finite.sum(axis=0), min(_SHORTEST, samples.shape[-1])
    start = int(np.convolve(numbers, np.ones(length), "valid").argmax())
    stop, least = start + length, numbers[start : start + length].min()
    while start > 0 and numbers[start - 1] >= least > 0:
        start -= 1
    while stop < len(numbers) and numbers[stop] >= least > 0:
        stop += 1
    part, finite = samples[..., start:stop].copy(), finite[:, start:stop]
    partial = finite.any(axis=1) & ~finite.all(axis=1)
    if 4 * partial.sum() < finite.all(axis=1).sum():
        part[partial.reshape(part.shape[:-1])] = mute_mark(part.dtype)
    return part


def climb(
    score: Callable[..., float], ladders: Sequence[Sequence[Any]], start: Sequence[Any]
) -> tuple[Any, ...]:
    """One value from each ladder, moved a rung at a time for as long as the score in dB rises."""
    score, best = cache(score), tuple(start)
    while True:
        before = best
        for number, ladder in enumerate(ladders):
            for step in (1, -1):
                while 0 <= (rung := ladder.index(best[number]) + step) < len(ladder):
                    other = (*best[:number], ladder[rung], *best[number + 1 :])
                    if not score(*other) > score(*best) + _WORTH_A_STEP:
                        break
                    best = other
        if best == before:
            return best


def decibels(signal: float, error: float) -> float:
    """The ratio of two energies, which stops at the 140 dB of float32."""
    return 10 * math.log10(signal / max(error, 1e-14 * signal))


def scores(
    snr: float | None = None, traces: int = 0, residuals: Sequence[float] = ()
) -> dict[str, Any]:
    """What a report says of a search: the SNR on withheld traces, and how the solver converged."""
    curve = {"residuals": [float(f"{value:.2g}") for value in residuals]} if residuals else {}
    return {"withheld_snr": snr and round(snr, 2), "withheld_traces": traces, **curve}


@dataclass(frozen=True, eq=False)
class Trial:
    """A block, which of its wanted traces were ``withheld``, and the ``truth`` of those."""

    block: Block
    withheld: Mask
    truth: Array


def best_blend(trials: Sequence[Trial], vertical: bool) -> tuple[Blend, float] | None:
    """The blend that best restores the withheld traces, and its SNR on them in dB.

    Only splines are tried unless the last axis is ``vertical``. None if the traces are constant.
    """
    truth = np.concatenate([trial.truth.ravel() for trial in trials]).astype(float)
    known = np.isfinite(truth)
    if not known.any() or not (signal := float(known.sum() * truth[known].var())):
        return None

    @cache
    def errors(estimator: Estimator) -> Floats:
        found = [trial.block.estimated(estimator)[trial.withheld].ravel() for trial in trials]
        return np.nan_to_num((np.concatenate(found) - truth)[known])

    def snr(estimator: Estimator) -> float:
        return decibels(signal, float(errors(estimator) @ errors(estimator)))

    def spline(tension: float, epsilon: float, stretch: float) -> Estimator:
        return Estimator("tension", Smoothing(3, epsilon, tension), stretch)

    ladders = (TENSIONS, EPSILONS[1:], _STRETCHES)
    best = spline(*climb(lambda *settings: snr(spline(*settings)), ladders, (0.1, 0.1, 1.0)))
    candidates = [best]
    if vertical:
        candidates.append(Estimator("kriging", best.smoothing, best.stretch))
        dips = [Estimator("dip", Smoothing(1, *settings)) for settings in _DIP_SETTINGS]
        # Low tension allows a second dip, so the two ends of the ladder are separate hills.
        candidates += climb(snr, [dips], [max(dips[0], dips[3], key=snr)])
    blend, error = _mixture(candidates, np.array([errors(one) for one in candidates]))
    return blend, decibels(signal, error)


def _mixture(candidates: list[Estimator], errors: Floats) -> tuple[Blend, float]:
    """The positive weights of least error, and that error. Each member has to earn its place."""
    products = errors @ errors.T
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
    return min(
        options, key=lambda option: option[1] * 10 ** (_WORTH_BLENDING * len(option[0]) / 10)
    )
