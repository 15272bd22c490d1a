"""One window of the five-dimensional fit: two midpoint axes, two offset axes, and time."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy
from scipy import sparse

from regrid.arrays import Array, Floats, Integers, Mask, float_dtype
from regrid.numerics.inverse.fourier_series import BAND, Axis
from regrid.numerics.inverse.problem import TraceLayout
from regrid.numerics.inverse.regularizers.fourier import FEWEST_TRACES, bin_centres, midpoint_axis
from regrid.numerics.inverse.spectral_fit import Schedule, SpectralFit, draws_at
from regrid.numerics.inverse.threads import serial_blas
from regrid.numerics.liveness import is_muted

#: The spline in offset has a knot about every so many bins, and this many intervals in all.
_KNOTS, _FEWEST_INTERVALS, _MOST_INTERVALS = 11, 2, 12
#: The period of the series over the width of a window, and over the range of offsets.
_PADDING, _OFFSET_PADDING = 1.12, 1.5
_SCHEDULE = Schedule(((6, 0.5, 0.5), (8, 0.5, 0.3), (8, 0.5, 0.3)), 30)
#: A sample is absent if most of this many nearest traces lack it.
_VOTERS = 3
#: The bins over which the first guess of an absent sample is averaged.
_GUESS_WIDTH = 3
#: The seconds that a core takes to multiply and add one band, with memory's delays.
_SECONDS = 2.5e-9


class OffsetRange(NamedTuple):
    """The box that holds all offset vectors, and the intervals of the spline along its sides."""

    low: Floats
    step: Floats
    intervals: Integers

    @classmethod
    def of(cls, vectors: Floats) -> "OffsetRange":
        """The range of some vectors [vector, 2], in bins."""
        low, extent = vectors.min(axis=0), np.maximum(np.ptp(vectors, axis=0), 1)
        intervals = np.ceil(extent / _KNOTS).clip(_FEWEST_INTERVALS, _MOST_INTERVALS)
        return cls(low, extent / intervals, intervals.astype(np.intp))

    def axes(self, shape: tuple[int, ...], degree: int) -> list[Axis]:
        """The four axes of a window of bins."""
        midpoints = [midpoint_axis(size, degree, _PADDING) for size in shape]
        sizes = self.intervals.tolist()
        return midpoints + [
            Axis(n - 1, math.ceil(_OFFSET_PADDING * n), (n + 1) // 2 * 2 + 1, 3) for n in sizes
        ]

    def positions(self, vectors: Floats) -> Floats:
        """Where vectors lie along the offset axes."""
        return np.asarray((vectors - self.low) / self.step - 1)


class Coverage(NamedTuple):
    """For each bin and wanted vector: the distance to a trace, whether it is live, and the traces
    whose mutes it takes. ``used`` are the live traces.
    """

    distance: Floats
    live: Mask
    voters: Integers
    used: Mask


class Patch(NamedTuple):
    """Values [i, j, vector, time], and the samples that are absent and those that are muted."""

    values: Array
    absent: Mask
    muted: Mask


@dataclass(frozen=True, eq=False)
class PrestackWindow:
    """The traces in a window of bins, and the offset vectors that are wanted there.

    Lengths are in bins, and vectors lie along the grid's axes. ``gaps`` are the farthest that a
    live result lies from a trace: in midpoint, in midpoint past the outline, and in all four axes.
    """

    positions: Floats
    vectors: Floats
    weights: Floats
    origin: tuple[int, int]
    shape: tuple[int, int]
    metric: Floats
    offsets: OffsetRange
    wanted: Floats
    gaps: tuple[float, float, float]
    reciprocal: bool
    degree: int
    least_damping: float

    def subset(self, chosen: Mask) -> "PrestackWindow":
        """The window with only some of its traces."""
        parts = {name: getattr(self, name)[chosen] for name in ("positions", "vectors", "weights")}
        return replace(self, **parts)

    def coverage(self, *recorded: Mask) -> Coverage:
        """What the traces reach that hold a sample in any time window; with none given, all."""
        from scipy.spatial import KDTree

        used = np.any(recorded, axis=0) if recorded else np.ones(len(self.weights), bool)
        shape = (*self.shape, len(self.wanted))
        if used.sum() < FEWEST_TRACES:
            voters = np.zeros((*shape, _VOTERS), np.intp)
            return Coverage(np.full(shape, np.inf), np.zeros(shape, bool), voters, used & False)
        rows, places = self._places(used)
        traces, targets = (
            np.column_stack([p[:, :2] @ self.metric.T, p[:, 2:] / 2, np.hypot(*p[:, 2:].T)])
            for p in (places, self._targets())
        )
        distance = KDTree(traces[:, :4]).query(targets[:, :4])[0].reshape(shape)
        # A mute follows the length of the offset above all, which is the fifth column.
        voters = rows[KDTree(traces).query(targets, _VOTERS)[1]].reshape(*shape, _VOTERS)
        lateral, fringe, farthest = self.gaps
        geometry = (self.shape, self.metric, lateral, self.origin, fringe)
        covered = TraceLayout(self.positions, self.weights * used, *geometry).covered
        return Coverage(distance, covered[..., None] & (distance <= farthest), voters, used)

    def patch(self, coverage: Coverage, samples: Array, taper: Array) -> Patch | None:
        """The fit to one time window of samples [trace, time], times the square of its taper."""
        if not coverage.live.any():
            return None
        samples = samples.astype(float_dtype(samples.dtype), copy=False)
        values = self.predicted(coverage.used, samples, taper, self._targets())
        absent, muted = (
            2 * flags[coverage.voters].sum(axis=-2, dtype=np.int8) > _VOTERS
            for flags in (~np.isfinite(samples), is_muted(samples))
        )
        return Patch(values.reshape(absent.shape), absent, muted)

    def predicted(self, used: Mask, samples: Array, taper: Array, targets: Floats) -> Array:
        """The same fit, to some of the traces, at any midpoints and vectors [target, 4]."""
        known = np.isfinite(samples) & used[:, None]
        if not known.any():
            return np.zeros((len(targets), samples.shape[1]), samples.dtype)
        rows, places = self._places(np.asarray(known.any(axis=1)))
        places, targets = (
            np.column_stack([p[:, :2], self.offsets.positions(p[:, 2:])]) for p in (places, targets)
        )
        guess = samples if known[rows].all() else self._guessed(samples, known)
        axes, draws = (
            self.offsets.axes(self.shape, self.degree),
            draws_at(places[:, :2] + self.origin),
        )
        schedule = _SCHEDULE._replace(least_damping=self.least_damping)
        with serial_blas():
            fit = SpectralFit(axes, places, self.weights[rows], draws, targets, schedule)
            return fit.window(guess[rows], known[rows], taper).values

    def _places(self, used: Mask) -> tuple[Integers, Floats]:
        """The traces and their places [trace, 4]. With reciprocity each comes twice."""
        rows, signs = np.flatnonzero(used), (1, -1)[: 1 + self.reciprocal]
        places = [np.hstack([self.positions[rows], sign * self.vectors[rows]]) for sign in signs]
        return np.tile(rows, len(signs)), np.vstack(places)

    def _targets(self) -> Floats:
        bins = bin_centres(self.shape)
        return np.hstack([bins.repeat(len(self.wanted), 0), np.tile(self.wanted, (len(bins), 1))])

    def _guessed(self, samples: Array, known: Mask) -> Array:
        """The samples, with the local stack in place of those that are absent."""
        bins = np.ravel_multi_index(np.rint(self.positions).astype(int).T, self.shape, "clip")
        size, count = math.prod(self.shape), len(bins)
        sums = sparse.csr_array(
            (np.ones(count, np.float32), (bins, np.arange(count))), (size, count)
        )
        total, fold = (
            (sums @ part).reshape(*self.shape, -1) for part in (np.where(known, samples, 0), known)
        )
        wide_total, wide_fold = (
            scipy.ndimage.uniform_filter(part, _GUESS_WIDTH, axes=(0, 1)) for part in (total, fold)
        )
        stack = np.where(fold > 0, total, wide_total) / np.where(
            fold > 0, fold, wide_fold.clip(0.1)
        )
        return np.where(known, samples, stack.reshape(size, -1)[bins])


def window_bytes(axes: list[Axis], traces: float, targets: float) -> float:
    """The memory that one window's task takes."""
    modes, nodes = math.prod(a.modes for a in axes), math.prod(a.nodes for a in axes)
    return 8 * BAND * (5 * modes + 2 * nodes) + 3500 * traces + 2500 * targets


def window_seconds(axes: list[Axis], traces: float) -> float:
    """About the time that one core takes for one window, if one band holds the signal."""
    products = traces * math.prod(axis.degree + 1 for axis in axes)
    for k, axis in enumerate(axes):
        lines = math.prod(a.nodes for a in axes[:k]) * math.prod(a.modes for a in axes[k + 1 :])
        products += lines * axis.nodes * axis.modes / 2
    return (
        _SECONDS * 2 * products * (sum(one[0] + 2 for one in _SCHEDULE.passes) + _SCHEDULE.last + 8)
    )
