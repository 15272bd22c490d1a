"""The least-squares spline through traces: Fomel's equations 19 to 24, for every time slice."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.typing import DTypeLike

from regrid.arrays import Array, DType, Floats, Integers, Mask
from regrid.numerics import lanes
from regrid.numerics.inverse.cholesky import GridCholesky
from regrid.numerics.inverse.mutes import uncovered
from regrid.numerics.inverse.nested_mutes import Predictor, live_counts, nested_slices
from regrid.numerics.inverse.problem import Smoothing, TraceLayout
from regrid.numerics.inverse.sampling import Sampling
from regrid.numerics.inverse.stencils import roughness_stencil
from regrid.numerics.jit import compiled
from regrid.numerics.liveness import is_muted

#: Slices are solved this many at a time.
BATCH = 64
#: Slices that lack the same samples get a factor of their own when they are this many.
_WORTH_A_FACTOR = 8
#: So do those that lack more than this share of them, or for which the iteration is too slow.
_MOST_MISSING, _MOST_ITERATIONS = 0.05, 40
#: Under a nested mute, the iteration ends with a step that gains less than this share of the
#: objective. The error that is left is then small beside that of the exact spline.
#: One slice must gain more to keep its whole run going.
_WORTH_A_STEP, _WORTH_A_STEP_ALONE = 0.1, 1.0
#: The error of a fitted sample, in units of the last place.
_ROUNDING = 16


class SplineFit:
    """The best spline for traces at fixed positions: ``(W' w W + epsilon^2 R) c = W' w d``."""

    def __init__(
        self, layout: TraceLayout, smoothing: Smoothing, dtype: DTypeLike = np.float64
    ) -> None:
        self.layout = layout
        self.smoothing = smoothing
        self.dtype: DType = np.dtype(dtype)
        self.sampling = Sampling(layout.positions, layout.shape, smoothing.degree)
        self.factor = self._factor(layout.weights)

    @property
    def roughness(self) -> Floats:
        """The stencil of epsilon^2 R, built anew."""
        return roughness_stencil(self.smoothing, self.layout.domain, self.layout.metric)

    @property
    def nbytes(self) -> int:
        """About the memory that the fit holds."""
        return self.factor.nbytes + 2 * self.sampling.basis.nbytes + self.layout.distance.nbytes

    def coefficients(self, samples: Array) -> Array:
        """The coefficients [i, j, time] for samples [trace, time] that are finite where weighed."""
        return self.factor.solve(self.sampling.adjoint(samples, self.layout.weights))

    def solve(self, samples: Array) -> Array:
        """The values [i, j, time] at the bins, for samples [trace, time].

        Each slice is fitted to its finite samples, and is NaN farther than ``max_gap`` from them.
        The fit runs on under ``MUTED`` samples, and it is for the caller to mute it there.
        """
        samples = np.ascontiguousarray(samples, self.dtype)
        result = np.empty((*self.layout.shape, samples.shape[1]), self.dtype)
        level, probe = _level(samples, self.layout.weights > 0)
        incomplete, right = ~probe, np.empty((0, 0, 0))
        for start in range(0, samples.shape[1], BATCH):
            times = slice(start, start + BATCH)
            if incomplete[times].all():
                continue
            if right.shape[2] != BATCH or len(level[times]) < BATCH:
                right = self.sampling.blank(len(level[times]), self.dtype)
            self.sampling.spread(samples, self.layout.weights, start, level[times], right)
            # A sample that is not finite spoils its own slice, and no other.
            sound = np.asarray(np.isfinite(right).all(axis=0).all(axis=0))
            incomplete[times] = ~sound[: len(level[times])]
            values = self.sampling.at_bins(self.factor.solve(right))
            np.add(values[..., : len(level[times])], level[times], out=result[..., times])
        if incomplete.any():
            finite = np.isfinite(samples)
            for batch, coefficients in self._refitted(samples, finite, level, incomplete):
                _put(self.sampling.at_bins(coefficients), level[batch], batch, result)
            self.blank(result, samples, finite)
        result[~self.layout.covered] = np.nan
        return result

    def blank(self, values: Array, samples: Array, finite: Mask) -> None:
        """Put NaN in values [i, j, time] that are too far from their slice's ``finite`` samples."""
        weighed = (self.layout.weights > 0)[:, None]
        held = finite | is_muted(samples) | ~weighed
        dead = ~(finite & weighed).any(axis=0)
        np.copyto(values, np.nan, where=dead if held.all() else dead | uncovered(self.layout, held))

    def completed(self, samples: Array) -> Array:
        """A copy of the samples, with the fit in place of those that weighed traces lack."""
        samples, weighed = np.ascontiguousarray(samples, self.dtype), self.layout.weights > 0
        finite, level = np.isfinite(samples), _level(samples, weighed)[0]
        missing, fitted = ~finite & weighed[:, None], samples.copy()
        incomplete = np.asarray(missing.any(axis=0))
        for times, coefficients in self._refitted(samples, finite, level, incomplete):
            _put(self.sampling.forward(coefficients)[None], level[times], times, fitted[None])
        return np.where(missing, fitted, samples)

    def _factor(self, weights: Floats) -> GridCholesky:
        return GridCholesky(self.sampling.normal(weights, self.roughness), self.dtype)

    def _refitted(
        self, samples: Array, finite: Mask, level: Array, incomplete: Mask
    ) -> Iterator[tuple[Integers, Array]]:
        """Batches of slices that lack some samples but not all, and their levelled coefficients."""
        counts = live_counts(finite, np.flatnonzero(self.layout.weights > 0))
        left, run = incomplete & (counts > 0), lanes.lane_count(self.dtype)
        for group, order in nested_slices(finite, self.layout, np.flatnonzero(left)):
            predictor = Predictor(self.layout, self.smoothing, order, counts[group[0]], self.dtype)
            for times in np.split(group, range(run, len(group), run)):
                batch = lanes.aligned_empty(len(samples) * run, self.dtype).reshape(-1, run)
                _take(samples, level[times], times, batch)
                muted = np.searchsorted(counts[times], np.arange(len(order)), "right")
                coefficients, converged = self._under_mute(batch, predictor, order, muted)
                yield times, coefficients
                left[times[converged[: len(times)]]] = False
        yield from self._one_by_one(samples, finite, level, np.flatnonzero(left))

    def _under_mute(
        self, samples: Array, predictor: Predictor, order: Integers, muted: Integers
    ) -> tuple[Array, Mask]:
        """The coefficients for a run of slices under a nested mute, and which have converged.

        Muted samples have no influence when they equal the fit there, which is when they minimize
        the objective. Conjugate gradients take them towards that from their predictions.
        """
        predictor.predict(samples, muted)
        by_trace = np.zeros(len(samples), np.intp)
        by_trace[order] = muted
        coefficients, weights = self.coefficients(samples), self.layout.weights
        downhill = self.sampling.forward(coefficients)
        objective = _misfit(samples, weights, by_trace, downhill)
        direction, size = None, np.zeros_like(objective)
        going = np.ones(len(objective), bool)
        for _ in range(_MOST_ITERATIONS):
            steepest, before = predictor.precondition(downhill, muted), size
            size = _dot(downhill, steepest)
            if direction is not None:
                steepest += _ratio(size, before, going).astype(self.dtype) * direction
            direction = steepest
            change = self.coefficients(direction)
            image = self.sampling.forward(change)
            # Deep in a mute, long waves cost less than the rounding error, unless they are damped.
            image *= 1 - _ROUNDING * np.finfo(self.dtype).eps
            step = _ratio(size, _misfit(direction, weights, by_trace, image), going)
            change *= step.astype(self.dtype)
            coefficients += change
            objective -= step * size
            going &= step * size > _WORTH_A_STEP * np.abs(objective)
            if (step * size).sum() <= _WORTH_A_STEP * np.abs(objective).sum():
                going &= step * size > _WORTH_A_STEP_ALONE * np.abs(objective)
            if not going.any():
                break
            downhill += step.astype(self.dtype) * image
        return coefficients, ~going

    def _one_by_one(
        self, samples: Array, finite: Mask, level: Array, incomplete: Integers
    ) -> Iterator[tuple[Integers, Array]]:
        """The same as ``_refitted``, for slices that lack samples in any pattern."""

        def levelled(times: Integers) -> Array:
            return samples[:, times] - level[times]

        weighed = self.layout.weights > 0
        groups = _alike(finite, weighed, incomplete)
        few = [
            t
            for group in groups
            if len(group) < _WORTH_A_FACTOR and finite[weighed, group[0]].mean() > 1 - _MOST_MISSING
            for t in group
        ]
        solved: set[int] = set()
        for start in range(0, len(few), BATCH // 2):
            times = np.array(few[start : start + BATCH // 2])
            coefficients, converged = self._iterate(levelled(times))
            yield times, coefficients
            solved.update(times[converged])
        for group in groups:
            if not solved.issuperset(group):
                weights = self.layout.weights * finite[:, group[0]]
                factor = self._factor(weights)
                for start in range(0, len(group), BATCH):
                    times = np.array(group[start : start + BATCH])
                    yield times, factor.solve(self.sampling.adjoint(levelled(times), weights))

    def _iterate(self, samples: Array) -> tuple[Array, Mask]:
        """Coefficients for slices that lack a few samples, from the factor for all of them.

        A missing sample has no influence when it equals the fit there. With H the map from
        samples to fitted samples, the missing ones u thus obey ``(I - H) u = H d``.
        """
        missing = ~np.isfinite(samples) & (self.layout.weights > 0)[:, None]
        rows = np.flatnonzero(missing.any(axis=1))
        part = Sampling(self.layout.positions[rows], self.layout.shape, self.smoothing.degree)
        scale = (np.sqrt(self.layout.weights[rows, None]) * missing[rows]).astype(self.dtype)

        def response(values: Array) -> Array:
            return self.factor.solve(part.adjoint(scale * values))

        coefficients = self.coefficients(np.where(missing, 0, samples))
        values, converged = solve_slices(
            lambda values: values - scale * part.forward(response(values)),
            scale * part.forward(coefficients),
            1e-6 if self.dtype == np.float32 else 1e-12,
            _MOST_ITERATIONS,
        )
        return coefficients + response(values), converged


def _alike(flags: Mask, rows: Mask, times: Iterable[int]) -> list[list[int]]:
    """Some slices of ``flags[trace, time]``, in groups that have the same flags in some rows."""
    groups: dict[bytes, list[int]] = defaultdict(list)
    for t in times:
        groups[np.packbits(flags[:, t] & rows).tobytes()].append(t)
    return list(groups.values())


def _level(samples: Array, weighed: Mask) -> tuple[Array, Mask]:
    """A typical value of each slice, and whether the few samples that it comes from are finite.

    Taking it out before the fit lessens the rounding errors.
    """
    rows = np.flatnonzero(weighed)
    some = samples[rows[:: len(rows) // 32 + 1]]
    finite = np.isfinite(some)
    level = np.sum(some, axis=0, dtype=float, where=finite) / np.maximum(finite.sum(axis=0), 1)
    return level.astype(samples.dtype), np.asarray(finite.all(axis=0))


@compiled
def _take(samples: Array, levels: Array, times: Integers, batch: Array) -> None:
    """Copy some slices less their levels, with zeros in the other lanes and for absent samples."""
    for n in range(len(samples)):
        lanes.prefetch(samples, (n + 8) * samples.shape[1] + times[0])
        lanes.prefetch(samples, (n + 8) * samples.shape[1] + times[-1])
        lanes.store(batch, n * batch.shape[1], lanes.full(batch, 0))
        for k in range(len(times)):
            value = samples[n, np.uintp(times[k])] - levels[k]
            batch[n, k] = value if abs(value) < np.inf else 0


@compiled
def _put(batch: Array, levels: Array, times: Integers, result: Array) -> None:
    """Copy the first lanes of a batch [i, j, lane] to some slices, with their levels."""
    for i in range(result.shape[0]):
        for j in range(result.shape[1]):
            for k in range(len(times)):
                result[i, j, np.uintp(times[k])] = batch[i, j, k] + levels[k]


@compiled
def _misfit(data: Array, weights: Floats, muted: Integers, fit: Array) -> Floats:
    """Turn a fit into ``w (fit - data)`` on each trace's muted lanes, and zero on the others.

    Returns the objective of each lane, which is the sum of ``w data (data - fit)``.
    """
    run = data.shape[1]
    objective = np.zeros(run)
    for n in range(len(data)):
        weight = fit.dtype.type(weights[n])
        for k in range(run):
            misfit = weight * (fit[n, k] - data[n, k])
            objective[k] -= misfit * data[n, k]
            fit[n, k] = misfit if k < muted[n] else 0
    return objective


def solve_slices(
    apply: Callable[[Array], Array], right: Array, tolerance: float, limit: int
) -> tuple[Array, Mask]:
    """Conjugate gradients on ``apply(x) = right`` for each slice, and which slices converged.

    A slice has converged when its residual is ``tolerance`` times its right-hand side.
    """
    solution, residual, direction = np.zeros_like(right), right.copy(), right.copy()
    size = _dot(residual, residual)
    goal = tolerance**2 * size
    for _ in range(limit):
        going = size > goal
        if not going.any():
            break
        image = apply(direction)
        step = _ratio(size, _dot(direction, image), going).astype(right.dtype)
        solution += step * direction
        residual -= step * image
        size, before = _dot(residual, residual), size
        direction *= _ratio(size, before, going).astype(right.dtype)
        direction += residual
    return solution, size <= goal


def _dot(one: Array, two: Array) -> Floats:
    count = one.shape[-1]
    return np.einsum("nt,nt->t", one.reshape(-1, count), two.reshape(-1, count), dtype=float)


def _ratio(top: Array, bottom: Array, where: Mask) -> Array:
    return np.divide(top, bottom, out=np.zeros_like(top), where=where & (bottom > 0))
