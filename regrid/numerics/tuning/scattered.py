"""The regularizer and settings of ``regularize``, chosen on patches of irregular traces."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy

from regrid.arrays import Array, Floats, Integers, Mask
from regrid.numerics.inverse.outliers import SCREENING, wild_traces
from regrid.numerics.inverse.problem import Smoothing, Solution, TraceLayout
from regrid.numerics.inverse.regularizers.base import Regularizer
from regrid.numerics.inverse.regularizers.dip import Dip
from regrid.numerics.inverse.regularizers.fourier import USUAL, Fourier
from regrid.numerics.inverse.regularizers.planewave import PlaneWave
from regrid.numerics.inverse.regularizers.tension import Tension
from regrid.numerics.inverse.sampling import Sampling
from regrid.numerics.inverse.threads import serial_blas
from regrid.numerics.inverse.trends import fit_plane
from regrid.numerics.liveness import live_traces
from regrid.numerics.tuning.search import (
    EPSILONS,
    FEWEST_WITHHELD,
    TENSIONS,
    UNTESTED,
    CrossValidation,
    climb,
    live_window,
    withhold,
)

#: This share of the traces is withheld one by one, by the quarter of a bin that they lie in.
_SINGLES, _QUARTERS = 0.12, 4
#: A steered regularizer costs many times more than a spline, so it must gain this many dB.
_WORTH_STEERING = 1.5
#: Degree 5 is tried where a cubic with at most this epsilon predicts traces to this many dB.
_CLEAN_EPSILON, _CLEAN = 0.03, 40.0
#: ``fourier`` is tried where the squared error in gaps is this many times that among the traces.
_WORSE_IN_GAPS = 10
#: Slices that correlate less than this with their neighbours hold no events to follow.
_RELATED = 0.2
#: Gaps count this many times their share of the area, since they are what a user looks at.
_GAP_EMPHASIS = 3
#: The side of a patch in bins, for traces and for points, and the samples of a patch's traces.
_SIDE, _MAP_SIDE, _LENGTH = 40, 64, 52
#: So many patches are looked at, and those with the most gaps are used.
_LOOKED_AT, _USED = 9, 2
#: Bins are merged until the usual patch has traces in this share of them.
_LEAST_OCCUPIED = 0.04
#: Where the fold is very high, a patch keeps only so many traces, with their weights raised.
_MOST_TRACES = 20_000


@dataclass(frozen=True, eq=False)
class ScatteredTraces:
    """Weighted traces at fractional indices [trace, 2] inside a grid.

    ``read(index, times)`` gives some of them as [trace, time]. Points have no ``samples``.
    """

    positions: Floats
    weights: Floats
    shape: tuple[int, int]
    metric: Floats
    samples: int
    read: Callable[[Integers, slice], Array]


def choose_regularizer(
    traces: ScatteredTraces, *, max_gap: float, robust: bool, only_dip: bool
) -> tuple[Regularizer, dict[str, Any]]:
    """The regularizer that best predicts withheld traces, and a report. Lengths are in bins."""
    with serial_blas():
        sample = _Sample.of(traces, _SIDE if traces.samples else _MAP_SIDE)
        patches, gap_share = sample.patches(max_gap, robust)
        test = CrossValidation(patches)
        if not test.variance:
            return Dip() if only_dip else Tension(), UNTESTED
        judge = _Judge(test, patches, gap_share)
        best = judge.climbed(Tension(), [EPSILONS[1:], TENSIONS[1:]])
        best = judge.sharpened(best)
        related = np.mean([patch.correlation() for patch in patches]) > _RELATED
        if only_dip or (traces.samples and sample.merged == 1 and related):
            best = judge.steered(best, only_dip)
            if not only_dip and traces.samples >= _LENGTH:
                best = judge.better(best, Fourier(USUAL))
    return replace(best, smoothing=sample.scaled(best.smoothing)), judge.report(best)


def gap_map(layout: TraceLayout) -> tuple[Mask, Mask]:
    """The bins that traces surround at their usual spacing, and the bins in the gaps between."""
    near = layout.distance <= 1
    bins = np.unique(np.rint(layout.positions[layout.weights > 0]), axis=0)
    spacing = math.sqrt(layout.covered.sum() / max(len(bins), 1))
    near |= layout.distance <= 0.8 * spacing
    cores = layout.covered & ~near
    rims = scipy.ndimage.binary_dilation(cores) & (layout.distance > 0.5 * spacing) & layout.covered
    return near & ~rims, cores | rims


class Patch:
    """Traces [trace, time] on a small grid, of which some are withheld.

    Some go one by one, which tests the fit among the traces. Others go in copies of the real gaps.
    """

    def __init__(self, layout: TraceLayout, samples: Array, seed: int) -> None:
        shape, positions = np.array(layout.shape), layout.positions
        bins = tuple(layout.bins.T)
        occupied, gaps = gap_map(layout)
        copies = withhold(occupied, gaps, seed) if gaps.any() else gaps
        quarters = np.clip((positions + 0.5) * _QUARTERS, 0, shape * _QUARTERS - 1).astype(np.intp)
        drawn = np.random.default_rng(seed).random(shape * _QUARTERS) < _SINGLES
        rim = np.minimum(shape // 4, 2) - 0.5
        usable = (layout.weights > 0) & ((positions >= rim) & (positions <= shape - 1 - rim)).all(1)
        beside = scipy.ndimage.binary_dilation(copies | gaps)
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

    def predicted(self, regularizer: Regularizer) -> Solution:
        """The withheld traces, as the others give them."""
        degree = max(regularizer.smoothing.degree, 3)
        samples = self._samples.astype(float) if degree == 5 else self._samples
        solution = regularizer.solve(regularizer.prepare(self._layout, samples.dtype), samples)
        values, dead = solution.values, np.isnan(solution.values)
        if dead.any() and not dead.all():
            values = values[
                tuple(scipy.ndimage.distance_transform_edt(dead, (1, 1, 100), False, True))
            ]
        # Odd reflection continues a slope, where the prefilter's own mirror would put a kink.
        margin = 6
        values = np.pad(values, [(margin, margin)] * 2 + [(0, 0)], "reflect", reflect_type="odd")
        for axis in (0, 1):
            values = scipy.ndimage.spline_filter1d(values, degree, axis, values.dtype)
        sampling = Sampling(self._positions, self._layout.shape, degree)
        inner = slice(margin - sampling.pad, sampling.pad - margin)
        return replace(solution, values=sampling.forward(values[inner, inner]))

    def correlation(self) -> float:
        """The correlation between neighbouring samples of the withheld traces."""
        traces = np.where(np.isfinite(self.truth), self.truth, 0).astype(float)
        return float(np.sum(traces[:, 1:] * traces[:, :-1]) / (np.sum(traces**2) or 1))


class _Judge:
    """Scores regularizers among the traces and in the gaps, which take ``gap_share`` of the area.

    The two errors are averaged in dB, so that a small gain in the gaps cannot buy a great loss
    among the traces.
    """

    def __init__(self, test: CrossValidation, patches: Sequence[Patch], gap_share: float) -> None:
        self._test, self._gap_share = test, gap_share
        weights = test.per_sample([patch.weights for patch in patches])
        self._in_gaps = test.per_sample([patch.in_gaps for patch in patches]) > 0
        groups = [weights * group for group in (~self._in_gaps, self._in_gaps) if group.any()]
        self._groups = np.array([group / group.sum() for group in groups])

    def score(self, regularizer: Regularizer) -> float:
        levels = [self._test.decibels(error) for error in self._mean_squares(regularizer)]
        return self._mixed(levels, min(_GAP_EMPHASIS * self._gap_share, 0.5))

    def climbed(self, start: Regularizer, ladders: Sequence[Sequence[float]]) -> Regularizer:
        """A regularizer with the best epsilon and tension from two ladders."""

        def tuned(epsilon: float, tension: float) -> Regularizer:
            return replace(start, smoothing=Smoothing(3, epsilon, tension))

        first = start.smoothing.epsilon, start.smoothing.tension
        return tuned(*climb(lambda *settings: self.score(tuned(*settings)), ladders, first))

    def sharpened(self, cubic: Regularizer) -> Regularizer:
        """A spline of degree 5 with less smoothing, if the data are clean enough to gain by it."""
        epsilon, tension = cubic.smoothing.epsilon, cubic.smoothing.tension
        if epsilon > _CLEAN_EPSILON or self._in_gaps.all() or self._typical(cubic) < _CLEAN:
            return cubic

        def merit(regularizer: Regularizer) -> float:
            harmless = self.score(regularizer) > self.score(cubic) - _WORTH_STEERING
            return self._typical(regularizer) if harmless else -math.inf

        quintics = [Tension(Smoothing(5, rung, tension)) for rung in EPSILONS if rung <= epsilon]
        (best,) = climb(merit, [quintics], quintics[-1:])
        return best if merit(best) > self._typical(cubic) + _WORTH_STEERING else cubic

    def _typical(self, regularizer: Regularizer) -> float:
        """The SNR by the median error among the traces. A few isolated ones rule the mean."""
        errors = self._test.errors(regularizer)[~self._in_gaps]
        return self._test.decibels(float(np.median(errors**2)))

    def steered(self, spline: Regularizer, only_dip: bool) -> Regularizer:
        """The best steered regularizer, or the spline if steering gains too little."""
        # Steering takes over the work of tension, which is then left only the noise to hold down.
        epsilon = max(spline.smoothing.epsilon, 0.03)
        start = Smoothing(3, epsilon, 0.01 if epsilon < 0.3 else 0.4)
        rivals: list[Regularizer] = [Dip(start)] if only_dip else [Dip(start), PlaneWave(start)]
        rival = max(rivals, key=self.score)
        if only_dip or self.score(rival) > self.score(spline):
            rival = self.climbed(rival, [EPSILONS[2:], (0.01, 0.4)])
        wins = self.score(rival) > self.score(spline) + _WORTH_STEERING
        return rival if only_dip or wins else spline

    def better(self, leader: Regularizer, costlier: Regularizer) -> Regularizer:
        """The leader, unless a regularizer that takes longer gains enough by its gaps."""
        errors = self._mean_squares(leader)
        if errors[-1] < _WORSE_IN_GAPS * errors[0]:
            return leader
        return costlier if self.score(costlier) > self.score(leader) + _WORTH_STEERING else leader

    def report(self, chosen: Regularizer) -> dict[str, Any]:
        test, errors = self._test, self._mean_squares(chosen)
        report = test.report(test.decibels(self._mixed(errors, self._gap_share)), [chosen])
        if self._in_gaps.any():
            report["withheld_snr_in_gaps"] = round(test.decibels(errors[-1]), 2)
        return report

    def _mean_squares(self, regularizer: Regularizer) -> list[float]:
        return list(self._groups @ self._test.errors(regularizer) ** 2)

    @staticmethod
    def _mixed(values: Sequence[float], gap_share: float) -> float:
        return float((1 - gap_share) * values[0] + gap_share * values[-1])


@dataclass(frozen=True, eq=False)
class _Sample:
    """Traces on bins that are ``merged`` times as wide as the grid's, cut into patches.

    ``places`` number the patch of each trace, on a lattice of ``counts`` patches of one ``shape``.
    """

    scatter: ScatteredTraces
    merged: int
    shape: Integers
    counts: Integers
    places: Integers
    weight: float

    @classmethod
    def of(cls, scatter: ScatteredTraces, side: int) -> "_Sample":
        """Sparse data get wide bins, so that a small patch still holds many traces."""
        merged = 1
        weight = float(np.median(scatter.weights)) if len(scatter.weights) else 1.0
        while True:
            size = -(-np.array(scatter.shape) // merged)
            longest = side**2 // min(side, size.min())
            counts = np.maximum(np.rint(size / longest), 1).astype(np.intp)
            shape = -(-size // counts)
            cells = ((scatter.positions + 0.5) // (merged * shape)).astype(np.intp)
            places = cells @ [counts[1], 1]
            traces = np.bincount(places)[places]
            if (
                size.max() <= side
                or not len(places)
                or np.median(traces) >= _LEAST_OCCUPIED * shape.prod()
            ):
                return cls(scatter, merged, shape, counts, places, weight)
            merged *= 2

    def scaled(self, smoothing: Smoothing) -> Smoothing:
        """The settings that do on the grid what some settings do on the patches."""
        power = smoothing.epsilon**2 * self.weight
        gradient = power * smoothing.tension
        total = gradient + (power - gradient) * self.merged**2
        return Smoothing(
            smoothing.degree, float(f"{total**0.5:.3g}"), float(f"{gradient / total:.3g}")
        )

    def patches(self, max_gap: float, robust: bool) -> tuple[list[Patch], float]:
        """Well-filled patches with traces withheld, and the share of the area that gaps take."""
        traces = np.bincount(self.places)
        if not len(traces):
            return [], 0.0
        full = np.flatnonzero(traces >= np.median(traces[self.places]) / 2)
        spread = np.unique(full[np.linspace(0, len(full) - 1, _LOOKED_AT).round().astype(int)])
        members = [self._members(place) for place in spread]
        layouts = [self._layout(index, max_gap) for index in members]
        shares = np.array(
            [gap_map(one)[1].sum() / max(int(one.covered.sum()), 1) for one in layouts]
        )
        order, patches = np.argsort(-shares, kind="stable"), []
        for number in range(_USED):
            chosen = order[number % len(order)]
            samples = self._samples(members[chosen], layouts[chosen], number)
            layout = layouts[chosen]
            layout = layout.reweighted(layout.weights * live_traces(samples, 1))
            if robust:
                layout = layout.reweighted(
                    layout.weights * ~wild_traces(layout, SCREENING, samples)[0]
                )
            if np.count_nonzero(layout.weights) > FEWEST_WITHHELD:
                patches.append(Patch(layout, samples, seed=number))
        return patches, float(shares.mean())

    def _members(self, place: int) -> Integers:
        """The traces of a patch, in an order that does not depend on the file's."""
        index = np.flatnonzero(self.places == place)
        index = index[np.lexsort(self.scatter.positions[index].T)]
        return index[:: -(-len(index) // _MOST_TRACES)]

    def _layout(self, index: Integers, max_gap: float) -> TraceLayout:
        place = self.places[index[0]]
        corner = np.array(divmod(place, self.counts[1])) * self.shape
        positions = (self.scatter.positions[index] + 0.5) / self.merged - 0.5 - corner
        # The patch ends where its traces do, so that the area outside the survey is no gap.
        positions -= np.floor(positions.min(axis=0) + 0.5)
        rows, columns = np.floor(positions.max(axis=0) + 1.5).astype(int).tolist()
        thinning = np.count_nonzero(self.places == place) / len(index)
        weights = self.scatter.weights[index] * thinning / self.weight
        return TraceLayout(
            positions, weights, (rows, columns), self.scatter.metric, max_gap / self.merged
        )

    def _samples(self, index: Integers, layout: TraceLayout, number: int) -> Array:
        """A time window of some traces; or the values of points, less their regional trend."""
        count = max(self.scatter.samples, 1)
        start = round(max(count - _LENGTH, 0) * (number + 1) / (_USED + 1))
        samples = live_window(partial(self.scatter.read, index), start, min(_LENGTH, count), count)
        if count > 1:
            return samples
        plane = fit_plane(layout.positions, layout.weights, samples)
        return samples - plane.at(*layout.positions.T)[:, None]
