"""Cross-validation of regularizers on patches of irregular traces."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import ndimage

from regrid.arrays import Array, Floats, Mask
from regrid.numerics.inverse.fitting import SplineFit
from regrid.numerics.inverse.problem import Smoothing, TraceLayout
from regrid.numerics.inverse.sampling import Sampling
from regrid.numerics.steering.restoring import Estimator
from regrid.numerics.steering.searching import EPSILONS, TENSIONS, climb, decibels
from regrid.numerics.steering.withholding import withhold

#: This share of the traces is withheld one by one, by the quarter of a bin that they lie in.
_SINGLES, _QUARTERS = 0.12, 4
#: A steered regularizer costs many times more than a spline, so it must gain this many dB.
_WORTH_STEERING = 1.5
#: Slices that correlate less than this with their neighbours hold no events to follow.
_RELATED = 0.2
#: Gaps count this many times their share of the area, since they are what a user looks at.
_GAP_EMPHASIS = 3


def gap_map(layout: TraceLayout) -> tuple[Mask, Mask]:
    """The bins that traces surround at their usual spacing, and the bins in the gaps between."""
    near = layout.distance <= 1
    bins = np.unique(np.rint(layout.positions[layout.weights > 0]), axis=0)
    spacing = math.sqrt(layout.covered.sum() / max(len(bins), 1))
    near |= layout.distance <= 0.8 * spacing
    cores = layout.covered & ~near
    rims = ndimage.binary_dilation(cores) & (layout.distance > 0.5 * spacing) & layout.covered
    return near & ~rims, cores | rims


class Patch:
    """Traces [trace, time] on a small grid, of which some are withheld.

    Some go one by one, which tests the fit among the traces. Others go in copies of the real gaps.
    """

    def __init__(self, layout: TraceLayout, samples: Array, seed: int) -> None:
        shape, positions = np.array(layout.shape), layout.positions
        bins = tuple(np.clip(np.rint(positions), 0, shape - 1).astype(np.intp).T)
        occupied, gaps = gap_map(layout)
        copies = withhold(occupied, gaps, seed) if gaps.any() else gaps
        quarters = np.clip((positions + 0.5) * _QUARTERS, 0, shape * _QUARTERS - 1).astype(np.intp)
        drawn = np.random.default_rng(seed).random(shape * _QUARTERS) < _SINGLES
        rim = np.minimum(shape // 4, 2) - 0.5
        usable = (layout.weights > 0) & ((positions >= rim) & (positions <= shape - 1 - rim)).all(1)
        beside = ndimage.binary_dilation(copies | gaps)
        beside &= beside.mean() < 0.5
        self.in_gaps = usable & copies[bins]
        singles = usable & drawn[tuple(quarters.T)] & ~beside[bins]
        withheld = self.in_gaps | singles
        self._layout = layout.reweighted(layout.weights * ~withheld)
        # Outside the coverage the regularizer still acts, and the withheld traces need its values.
        self._layout.covered = self._layout.domain
        self._samples, self._positions = samples, positions[withheld]
        self.in_gaps, self.truth = self.in_gaps[withheld], samples[withheld]
        self.weights = layout.weights[withheld]
        #: How each estimator's solver converged.
        self.residuals: dict[Estimator, list[float]] = {}

    def predicted(self, estimator: Estimator) -> Array:
        """The withheld traces, as the others give them."""
        fit = SplineFit(self._layout, estimator.smoothing, self._samples.dtype)
        solution = estimator.method.solve(fit, self._samples)
        values, self.residuals[estimator] = solution.values, getattr(solution, "residuals", [])
        dead = np.isnan(values)
        if dead.any() and not dead.all():
            values = values[tuple(ndimage.distance_transform_edt(dead, (1, 1, 100), False, True))]
        # Odd reflection continues a slope, where the prefilter's own mirror would put a kink.
        margin = 6
        values = np.pad(values, [(margin, margin)] * 2 + [(0, 0)], "reflect", reflect_type="odd")
        for axis in (0, 1):
            values = ndimage.spline_filter1d(values, 3, axis, values.dtype)
        sampling = Sampling(self._positions, self._layout.shape, 3)
        inner = slice(margin - sampling.pad, sampling.pad - margin)
        return sampling.forward(values[inner, inner])

    def correlation(self) -> float:
        """The correlation between neighbouring samples of the withheld traces."""
        traces = np.where(np.isfinite(self.truth), self.truth, 0).astype(float)
        return float(np.sum(traces[:, 1:] * traces[:, :-1]) / (np.sum(traces**2) or 1))


@dataclass(frozen=True)
class Verdict:
    """An estimator, and its SNR in dB over the whole area, and in the gaps if there are any."""

    estimator: Estimator
    snr: float
    snr_in_gaps: float | None


def best_estimator(
    patches: Sequence[Patch], gap_share: float, steered: Sequence[str], forced: bool = False
) -> Verdict | None:
    """The settings that best predict the withheld traces, or None if those are constant.

    ``gap_share`` is the part of the survey that gaps take. The ``steered`` regularizers are tried
    beside tension, or if ``forced`` in its place. Errors are compared in dB, so that a small gain
    in the gaps cannot buy a great loss among the traces.
    """
    truth = np.concatenate([patch.truth for patch in patches]).astype(float)
    in_gaps = np.concatenate([patch.in_gaps for patch in patches])
    weights = np.concatenate([patch.weights for patch in patches])
    known = np.isfinite(truth)
    if not known.any() or not (signal := float(truth[known].var())):
        return None
    groups = [group for group in (~in_gaps, in_gaps) if known[group].any()]

    @cache
    def errors(estimator: Estimator) -> Floats:
        misfit = np.concatenate([patch.predicted(estimator) for patch in patches]) - truth
        squares = np.nansum(misfit**2, axis=1) * weights
        return np.array([squares[g].sum() / (weights[g] @ known[g].sum(axis=1)) for g in groups])

    def shares(gaps: float) -> list[float]:
        return [1 - gaps, gaps] if len(groups) == 2 else [1.0]

    def score(estimator: Estimator) -> float:
        levels = [decibels(signal, error) for error in errors(estimator)]
        return float(np.dot(levels, shares(min(_GAP_EMPHASIS * gap_share, 0.5))))

    def climbed(name: str, ladders: list[Any], start: tuple[float, float]) -> Estimator:
        def estimator(epsilon: float, tension: float) -> Estimator:
            return Estimator(name, Smoothing(3, epsilon, tension))

        return estimator(*climb(lambda *settings: score(estimator(*settings)), ladders, start))

    best = climbed("tension", [EPSILONS[1:], TENSIONS[1:]], (0.03, 0.01))
    related = np.mean([patch.correlation() for patch in patches]) > _RELATED
    if forced or (steered and related):
        # Steering takes over the work of tension, which is then left only the noise to hold down.
        epsilon = max(best.smoothing.epsilon, 0.03)
        start = epsilon, 0.01 if epsilon < 0.3 else 0.4
        rival = max((Estimator(name, Smoothing(3, *start)) for name in steered), key=score)
        if forced or score(rival) > score(best):
            rival = climbed(rival.regularizer, [EPSILONS[2:], (0.01, 0.4)], start)
        if forced or score(rival) > score(best) + _WORTH_STEERING:
            best = rival
    overall = decibels(signal, float(errors(best) @ shares(gap_share)))
    return Verdict(best, overall, decibels(signal, errors(best)[-1]) if in_gaps.any() else None)
