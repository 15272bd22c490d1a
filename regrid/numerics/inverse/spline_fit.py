"""The least-squares spline through traces: Fomel's equations 19 to 24, for every time slice."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.typing import DTypeLike

from regrid.arrays import Array, Floats, Integers, Mask
from regrid.numerics.inverse.cholesky import GridCholesky
from regrid.numerics.inverse.problem import Smoothing, TraceLayout
from regrid.numerics.inverse.sampling import Sampling
from regrid.numerics.inverse.stencils import roughness_stencil
from regrid.numerics.liveness import is_muted

#: Slices are solved this many at a time.
BATCH = 64
#: Slices that lack the same samples get a factor of their own when they are this many.
_WORTH_A_FACTOR = 8
#: So do those that lack more than this share of them, or for which the iteration is too slow.
_MOST_MISSING, _MOST_ITERATIONS = 0.05, 40


class SplineFit:
    """The best spline for traces at fixed positions: ``(W' w W + epsilon^2 R) c = W' w d``."""

    def __init__(
        self, layout: TraceLayout, smoothing: Smoothing, dtype: DTypeLike = np.float64
    ) -> None:
        self.layout = layout
        self.smoothing = smoothing
        self.dtype = np.dtype(dtype)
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
        weighed = self.layout.weights > 0
        incomplete: list[int] = []
        level = _level(samples, weighed).astype(self.dtype)
        for start in range(0, samples.shape[1], BATCH):
            times = slice(start, start + BATCH)
            if start == 0 or len(level[times]) < BATCH:
                right = self.sampling.blank(len(level[times]), self.dtype)
            self.sampling.spread(samples, self.layout.weights, start, level[times], right)
            # A sample that is not finite spoils its own slice, and no other.
            spoilt = np.flatnonzero(~np.isfinite(right).all(axis=0).all(axis=0))
            values = self.sampling.at_bins(self.factor.solve(right))
            np.add(values[..., : len(level[times])], level[times], out=result[..., times])
            incomplete += (start + spoilt).tolist()
        for times, coefficients in self._refitted(samples, level, incomplete):
            result[..., times] = self.sampling.at_bins(coefficients) + level[times]
        if incomplete:
            held = (np.isfinite(samples) | is_muted(samples)) & weighed[:, None]
            for group in _alike(held, incomplete):
                if not np.array_equal(held[:, group[0]], weighed):
                    near = self.layout.reweighted(self.layout.weights * held[:, group[0]]).covered
                    i, j = np.nonzero(~near & self.layout.covered)
                    result[i[:, None], j[:, None], group] = np.nan
        result[~self.layout.covered] = np.nan
        return result

    def completed(self, samples: Array) -> Array:
        """A copy of the samples, with the fit in place of those that weighed traces lack."""
        samples, weighed = np.array(samples, self.dtype), self.layout.weights > 0
        missing = ~np.isfinite(samples) & weighed[:, None]
        level, result = _level(samples, weighed).astype(self.dtype), samples.copy()
        incomplete = np.flatnonzero(missing.any(axis=0)).tolist()
        for times, coefficients in self._refitted(samples, level, incomplete):
            fitted = self.sampling.forward(coefficients) + level[times]
            result[:, times] = np.where(missing[:, times], fitted, samples[:, times])
        return result

    def _factor(self, weights: Floats) -> GridCholesky:
        return GridCholesky(self.sampling.normal(weights, self.roughness), self.dtype)

    def _refitted(
        self, samples: Array, level: Array, incomplete: list[int]
    ) -> Iterator[tuple[Integers, Array]]:
        """Batches of slices that lack some samples but not all, and their levelled coefficients."""

        def levelled(times: Integers) -> Array:
            return samples[:, times] - level[times]

        if not incomplete:
            return
        weighed = self.layout.weights > 0
        groups = _alike(np.isfinite(samples) & weighed[:, None], incomplete)
        few = [
            t
            for group in groups
            if len(group) < _WORTH_A_FACTOR
            and np.isfinite(samples[weighed, group[0]]).mean() > 1 - _MOST_MISSING
            for t in group
        ]
        solved: set[int] = set()
        for start in range(0, len(few), BATCH // 2):
            times = np.array(few[start : start + BATCH // 2])
            coefficients, converged = self._iterate(levelled(times))
            yield times, coefficients
            solved.update(times[converged])
        for group in groups:
            weights = self.layout.weights * np.isfinite(samples[:, group[0]])
            if weights.any() and not solved.issuperset(group):
                factor = self._factor(weights)
                for start in range(0, len(group), BATCH):
                    times = np.array(group[start : start + BATCH])
                    right = self.sampling.adjoint(levelled(times), weights)
                    yield times, factor.solve(right)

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


def _alike(flags: Mask, times: Iterable[int]) -> list[list[int]]:
    """Some slices of ``flags[trace, time]``, in groups that have the same flags."""
    groups: dict[bytes, list[int]] = defaultdict(list)
    for t in times:
        groups[np.packbits(flags[:, t]).tobytes()].append(t)
    return list(groups.values())


def _level(samples: Array, weighed: Mask) -> Array:
    """A typical value of each slice. Taking it out before the fit lessens the rounding errors."""
    rows = np.flatnonzero(weighed)
    some = samples[rows[:: len(rows) // 32 + 1]]
    finite = np.isfinite(some)
    return np.sum(some, axis=0, dtype=float, where=finite) / np.maximum(finite.sum(axis=0), 1)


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
