"""The settings of ``regularize``, chosen by withholding traces from a sample of the data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from regrid.arrays import Array, Integers
from regrid.dataset.absent import live_traces
from regrid.dataset.axes import vertical_dim
from regrid.numerics.inverse.outliers import wild_traces
from regrid.numerics.inverse.problem import Smoothing, TraceLayout
from regrid.numerics.inverse.threads import serial_blas
from regrid.numerics.inverse.trends import fit_plane
from regrid.numerics.steering.restoring import SCREENING, Estimator
from regrid.numerics.steering.searching import FEWEST_WITHHELD, live_window, scores
from regrid.numerics.steering.validation import Patch, best_estimator, gap_map
from regrid.steps.inverse.scatter import Scatter

#: The side of a patch in bins, for traces and for points, and the samples of a patch's traces.
_SIDE, _MAP_SIDE, _LENGTH = 40, 64, 52
#: So many patches are looked at, and those with the most gaps are used.
_LOOKED_AT, _USED = 9, 2
#: Bins are merged until the usual patch has traces in this share of them.
_LEAST_OCCUPIED = 0.04
#: Where the fold is very high, a patch keeps only so many traces, with their weights raised.
_MOST_TRACES = 20_000


def choose_estimator(
    scatter: Scatter, *, max_gap: float, robust: bool, only_dip: bool
) -> tuple[Estimator, dict[str, Any]]:
    """The estimator that best predicts withheld traces, and a report of the choice."""
    vertical = vertical_dim(scatter.data[scatter.name]) is not None
    estimator = Estimator("dip" if only_dip else "tension", Smoothing())
    report = scores()
    with serial_blas():
        sample = _Sample.of(scatter, _SIDE if vertical else _MAP_SIDE)
        patches, gap_share = sample.patches(max_gap / scatter.unit, robust)
        count = sum(len(patch.truth) for patch in patches)
        steered = ["dip"] if only_dip else ["dip", "planewave"] * (vertical and sample.merged == 1)
        if count >= FEWEST_WITHHELD and (
            verdict := best_estimator(patches, gap_share, steered, forced=only_dip)
        ):
            estimator = replace(
                verdict.estimator, smoothing=sample.scaled(verdict.estimator.smoothing)
            )
            report = scores(verdict.snr, count, patches[0].residuals[verdict.estimator])
            if verdict.snr_in_gaps is not None:
                report["withheld_snr_in_gaps"] = round(verdict.snr_in_gaps, 2)
    return estimator, estimator.described() | report


@dataclass(frozen=True, eq=False)
class _Sample:
    """Traces on bins that are ``merged`` times as wide as the grid's, cut into patches.

    ``places`` number the patch of each trace, on a lattice of ``counts`` patches of one ``shape``.
    """

    scatter: Scatter
    merged: int
    shape: Integers
    counts: Integers
    places: Integers
    weight: float

    @classmethod
    def of(cls, scatter: Scatter, side: int) -> "_Sample":
        """Sparse data get wide bins, so that a small patch still holds many traces."""
        scatter, merged = scatter.subset(scatter.inside()), 1
        weight = float(np.median(scatter.weights)) if len(scatter.rows) else 1.0
        while True:
            size = -(-np.array(scatter.grid.shape) // merged)
            longest = side**2 // min(side, size.min())
            counts = np.maximum(np.rint(size / longest), 1).astype(np.intp)
            shape = -(-size // counts)
            places = ((scatter.positions + 0.5) // (merged * shape)).astype(np.intp) @ [
                counts[1],
                1,
            ]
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
        variable = self.scatter.variable(self.scatter.name)
        count = variable.shape[-1] if vertical_dim(variable) else 1
        start = round(max(count - _LENGTH, 0) * (number + 1) / (_USED + 1))
        samples = live_window(
            lambda times: self.scatter.read(index, times).real, start, min(_LENGTH, count), count
        )
        if count > 1:
            return samples
        plane = fit_plane(layout.positions, layout.weights, samples)
        return samples - plane.at(*layout.positions.T)[:, None]
