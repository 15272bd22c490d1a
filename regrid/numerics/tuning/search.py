"""Settings chosen by how well they predict withheld traces: what all such searches share.

That is which samples to try them on, which traces to withhold, the errors, and the search itself.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, Protocol

import numpy as np
import scipy

from regrid.arrays import Array, Floats, Mask
from regrid.numerics.inverse.mutes import recorded
from regrid.numerics.inverse.problem import Solution
from regrid.numerics.inverse.regularizers.base import Regularizer
from regrid.numerics.liveness import mute_mark

EPSILONS = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
TENSIONS = (0.001, 0.01, 0.1, 0.4, 0.9)
#: A step in the settings must gain this many dB.
_WORTH_A_STEP = 0.03
#: Fewer withheld traces than this say too little.
FEWEST_WITHHELD = 8
#: The report where there was nothing to judge by.
UNTESTED: dict[str, Any] = {"withheld_snr": None, "withheld_traces": 0}
#: A window that meets a mute is compared with so many others, and keeps at least so many samples.
_WINDOWS, _SHORTEST = 5, 32
#: The shares of the live traces that should be withheld, at least and at most.
_FEWEST, _MOST = 0.12, 0.4
_SHIFTS = 12
#: Distances of more than this many bins are all alike.
_FARTHEST = 24


class Trial(Protocol):
    """A small part of the data, of which some traces are withheld."""

    @property
    def truth(self) -> Array:
        """The withheld traces [trace, time]."""

    def predicted(self, regularizer: Regularizer) -> Solution:
        """The same traces, as a regularizer gives them from the others."""


class CrossValidation:
    """The errors of regularizers on the withheld traces of some trials. Each is run once.

    Attributes
    ----------
    traces
        How many are withheld.
    variance
        That of their samples. It is zero if they are too few to judge by.
    """

    def __init__(self, trials: Sequence[Trial]) -> None:
        self._trials = trials
        self._known = [np.isfinite(trial.truth) for trial in trials]
        self._truth = self._samples([trial.truth for trial in trials])
        self._errors: dict[Regularizer, Floats] = {}
        self._residuals: dict[Regularizer, list[float]] = {}
        self.traces = sum(len(trial.truth) for trial in trials)
        enough = self.traces >= FEWEST_WITHHELD and len(self._truth)
        self.variance = float(self._truth.var()) if enough else 0.0

    def errors(self, regularizer: Regularizer) -> Floats:
        """The error at each withheld sample that is not absent."""
        if regularizer not in self._errors:
            solutions = [trial.predicted(regularizer) for trial in self._trials]
            found = self._samples([solution.values for solution in solutions])
            self._errors[regularizer] = np.nan_to_num(found - self._truth)
            self._residuals[regularizer] = solutions[0].residuals
        return self._errors[regularizer]

    def per_sample(self, values: Sequence[Array]) -> Floats:
        """For each trial a number for each withheld trace, repeated to match the errors."""
        return self._samples([value[:, None] for value in values])

    def decibels(self, mean_square: float) -> float:
        """The SNR for a mean squared error. It stops at the 140 dB of float32."""
        return 10 * math.log10(self.variance / max(mean_square, 1e-14 * self.variance))

    def report(self, snr: float, chosen: Sequence[Regularizer]) -> dict[str, Any]:
        """What a report says of a choice: its SNR, and how the slowest solver converged."""
        residuals = max((self._residuals[regularizer] for regularizer in chosen), key=len)
        curve = {"residuals": [float(f"{value:.2g}") for value in residuals]} if residuals else {}
        return {"withheld_snr": round(snr, 2), "withheld_traces": self.traces, **curve}

    def _samples(self, arrays: Sequence[Array]) -> Floats:
        pairs = zip(arrays, self._known, strict=True)
        parts = (np.broadcast_to(array, known.shape)[known] for array, known in pairs)
        return np.concatenate([np.empty(0), *parts])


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


def withhold(live: Mask, gaps: Mask, seed: int) -> Mask:
    """Live bins to withhold: shifted copies of the gaps, whole or thinned.

    Of many such patterns it takes the one whose bins lie most like those of the real gaps: as far
    from the remaining traces, along each axis and in all. With no gaps, it takes single bins.
    """
    random = np.random.default_rng(seed)
    scattered = live & (random.random(live.shape) < _FEWEST)
    if not gaps.any():
        return _bracketed(scattered, live)
    wanted = _isolation(live, gaps)

    def mismatch(pattern: Mask) -> float:
        share = pattern.sum() / live.sum()
        if not 0 < share < 0.6:
            return np.inf
        scarcity = max(np.log(_FEWEST / share), 0) + max(np.log(share / _MOST), 0)
        return float(np.abs(_isolation(live & ~pattern, pattern) - wanted).sum() + 0.2 * scarcity)

    patterns = [_bracketed(p & live, live) for p in (scattered, *_patterns(gaps, random))]
    return min(patterns, key=mismatch)


def _patterns(gaps: Mask, random: np.random.Generator) -> Iterator[Mask]:
    rows, columns = gaps.shape
    copies = np.zeros_like(gaps)
    for count in range(_SHIFTS):
        shifted = np.roll(gaps, random.integers(0, gaps.shape), (0, 1))
        # Copies that touched each other or a real gap would make gaps wider than the real ones.
        parts, _ = scipy.ndimage.label(shifted)
        touching = np.unique(parts[scipy.ndimage.binary_dilation(gaps | copies, iterations=2)])
        copies = copies | (shifted & ~np.isin(parts, touching))
        yield copies
        yield shifted
        yield shifted & ~scipy.ndimage.binary_dilation(gaps, iterations=3)
        thinning = ((rows, columns), (rows, 1), (1, columns))[count % 3]
        yield shifted & (random.random(thinning) < 0.3)


def _bracketed(pattern: Mask, live: Mask) -> Mask:
    """The bins of a pattern that keep live traces on both sides, along either axis."""
    kept = live & ~pattern
    between = np.zeros_like(pattern)
    for axis in (0, 1):
        count = np.cumsum(kept, axis)
        between |= (count > 0) & (count < count.max(axis, keepdims=True))
    return pattern & between


def _isolation(live: Mask, dead: Mask) -> Floats:
    """The mean log distance from dead bins to live ones: along each axis, and twice in all."""
    distances: list[Floats] = [
        scipy.ndimage.distance_transform_edt(~live, sampling)
        for sampling in ((1, _FARTHEST), (_FARTHEST, 1), (1, 1))
    ]
    return np.array([np.log(np.minimum(d[dead], _FARTHEST)).mean() for d in distances]) * [1, 1, 2]
