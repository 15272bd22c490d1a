"""Conjugate gradients on a volume of spline coefficients, for ``planewave`` and ``dip``.

Traces among dense data converge first, so the later iterations work on a subset: the gaps.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy

from regrid.arrays import Array, Floats, Mask
from regrid.errors import RunError
from regrid.numerics.inverse.problem import Solution
from regrid.numerics.inverse.sampling import Sampling
from regrid.numerics.inverse.spline_fit import SplineFit
from regrid.numerics.inverse.volumes import RUN, Traces, Volume, as_volume, empty_volume
from regrid.numerics.jit import compiled
from regrid.numerics.lanes import full, load, store


class Subset(NamedTuple):
    """The traces being solved for, as a map and as flat numbers, and a map of those near them."""

    solved: Mask
    traces: Traces
    near: Mask

    @classmethod
    def on(cls, solved: Mask) -> "Subset":
        """No term of a regularizer lies more than two bins from the traces that it involves."""
        return cls(solved, np.flatnonzero(solved), scipy.ndimage.maximum_filter(solved, 5))


#: ``operator(volume, subset, result)`` adds to the result, at least on the subset's traces.
Operator = Callable[[Volume, Subset, Volume], None]

#: Convergence is judged by the change over this many iterations.
_STRETCH = 10
#: A trace has settled when its squared change is below the tolerated mean times this.
_SETTLED = 1.0
#: Each solve is tied to its starting point by this share of the regularizer's diagonal, at the
#: samples and in the padding. That stills the few combinations that nothing else constrains.
_DAMPING, _PADDING_DAMPING = 1e-4, 1e-2
#: Tolerances are meant for gaps whose middle lies up to this many bins from a trace.
_SHALLOW = 6.0
#: Bins farther than the first of these from a trace are empty. Those farther than the second never
#: count as settled, since they can change slowly.
_EMPTY, _GAP_DEPTH = 0.95, 1.5
MOST_ITERATIONS = 3000


class Equations:
    """``(W' w W + S + R) c = W' w d`` on the coefficients of a block, for any regularizer R.

    The samples are centred and scaled, so that float32 is enough whatever their level and unit.

    Parameters
    ----------
    fit
        The spline fit that gives the positions, the weights and the first estimate.
    samples
        [trace, time]. Those that are not finite have no weight.
    margin
        The samples of padding before each trace. No data constrain the padding.
    roughness
        A typical diagonal entry of R.
    isotropic
        The share of the fit's own regularizer that makes up S.

    Attributes
    ----------
    estimate
        The present coefficients.
    active
        The coefficients [i, j] that are solved for.
    support
        From 0 in empty bins to 1 where traces determine the coefficient. It has one sample
        unless the traces have holes.
    inside
        1 at the times of the samples, and 0 in the padding.
    """

    def __init__(
        self,
        fit: SplineFit,
        samples: Array,
        roughness: float,
        *,
        margin: int = 0,
        isotropic: float = 0.0,
    ) -> None:
        self._fit, self._times = fit, slice(margin, margin + samples.shape[1])
        layout, sampling = fit.layout, fit.sampling
        weighed = (layout.weights > 0)[:, None]
        known = np.isfinite(samples) & weighed
        values = np.where(known, samples, 0)
        self._level = float(values.sum(dtype=float) / max(known.sum(), 1))
        np.subtract(values, self._level, out=values, where=known)
        self._scale = float(np.abs(values).max(initial=0)) or 1.0
        values /= self._scale
        right = sampling.adjoint(values.astype(fit.dtype, copy=False), layout.weights)
        self._right = as_volume(right, margin)
        self.inside = as_volume(np.ones(samples.shape[1]), margin)
        stencil = sampling.normal(layout.weights)
        diagonal = _centre(stencil) * self.inside
        self.active = np.pad(layout.domain, sampling.pad)
        self._bins = np.pad(layout.covered, sampling.pad)
        self._gaps = np.pad(layout.domain & (layout.distance > _GAP_DEPTH), sampling.pad)
        # The deeper a gap, the more of its error remains for the same change.
        depth = layout.distance[layout.covered & layout.domain].max(initial=_SHALLOW)
        self._caution = max(_SHALLOW / depth, 0.25) ** 1.5
        if sampling.pad > 1:
            self.active = scipy.ndimage.binary_dilation(
                self.active, np.ones((3, 3)), sampling.pad - 1
            )
        self.active |= _centre(stencil)[..., 0] > 0
        empty = np.pad(layout.domain & (layout.distance > _EMPTY), sampling.pad)
        self._round_gaps = self.active & scipy.ndimage.binary_dilation(empty, iterations=2)
        if isotropic:
            stencil += isotropic * fit.roughness
        self._stencil = stencil.astype(np.float32)

        holed = np.flatnonzero((weighed & ~known).any(axis=1))
        self._holes = None
        self._dead = ~layout.covered[..., None]
        if len(holed):
            part = Sampling(layout.positions[holed], layout.shape, sampling.degree)
            lost = as_volume(~known[holed] * layout.weights[holed, None], margin)
            self._holes = part, lost
            squares = part.matrix().power(2).T @ lost
            diagonal = np.maximum(diagonal - squares.reshape(self._right.shape), 0)
            blanks = np.zeros((*layout.shape, samples.shape[1]), np.float32)
            fit.blank(blanks, samples, known)
            self._dead = self._dead | np.isnan(blanks)
            # Starting from zeros in a mute would dim the samples next to it.
            whole = np.nan_to_num(fit.completed(np.where(known, values, np.nan)))
            right = sampling.adjoint(whole, layout.weights)
        self._inverse = (self.active[..., None] / (diagonal + roughness)).astype(np.float32)
        self._damping = roughness * np.where(self.inside, _DAMPING, _PADDING_DAMPING).astype(
            np.float32
        )
        count = sampling.adjoint((known if len(holed) else weighed).astype(np.float32))
        support = np.minimum(2 * count, 1) ** 2
        self.support = as_volume(support, margin) if len(holed) else support
        self._sizes: list[float] = []
        self._converged = True
        self.estimate = as_volume(fit.factor.solve(right), margin, extend=True)

    def precondition(self, residual: Volume, subset: Subset, result: Volume) -> None:
        """Divide by the diagonal, which evens out the gaps and the crowded bins."""
        product(self._inverse, residual, subset.traces, result)

    def improve(self, add_roughness: Operator, tolerance: float, everywhere: bool = True) -> None:
        """Run conjugate gradients from the estimate, ``everywhere`` or just round the empty bins.

        They have converged when a stretch of iterations changes it by less than ``tolerance`` of
        its size. The residual would not do: it is small in a gap long before the error is. Among
        the traces the estimate settles early, and the iterations then go on in the gaps alone.
        """
        estimate, subset = self.estimate, Subset.on(self.active if everywhere else self._round_gaps)
        residual, image = empty_volume(estimate.shape), as_volume(estimate)
        self._multiply(estimate, add_roughness, subset, image)
        np.subtract(self._right, image, out=residual)
        residual += self._damping * estimate
        if not self._sizes:
            whole = Subset.on(self.active)
            self.precondition(self._right, whole, image)
            self._sizes.append(dot(self._right, image, whole.traces))
        goal = (self._caution * tolerance) ** 2 * _energies(estimate[..., self._times])[self._bins]
        steps, self._converged = self._steps(add_roughness, subset, residual, image), True
        for _ in range(0, MOST_ITERATIONS, _STRETCH):
            change = estimate[..., self._times].copy()
            self._sizes += islice(steps, _STRETCH)
            change -= estimate[..., self._times]
            changes = _energies(change)
            if changes[self._bins].sum() <= goal.sum():
                return
            unsettled = self._gaps | (changes > _SETTLED * goal.mean())
            unsettled = subset.solved & scipy.ndimage.binary_dilation(unsettled, iterations=2)
            if unsettled.sum() < 0.75 * len(subset.traces):
                subset = Subset.on(unsettled)
                steps = self._steps(add_roughness, subset, residual, image)
        self._converged = False

    def _steps(
        self, add_roughness: Operator, subset: Subset, residual: Volume, image: Volume
    ) -> Iterator[float]:
        """Iterate on some traces, giving the squared size of the residual after each step."""
        direction, traces = empty_volume(residual.shape), subset.traces
        residual[~subset.solved] = 0
        self.precondition(residual, subset, direction)
        direction[~subset.solved] = 0
        size = dot(residual, direction, traces)
        while True:
            self._multiply(direction, add_roughness, subset, image)
            curvature = dot(direction, image, traces)
            if not np.isfinite(size + curvature):
                raise RunError(
                    "The steered solver overflowed. Give an epsilon and weights nearer to 1."
                )
            if min(size, curvature) <= 0:
                return
            advance(size / curvature, direction, image, traces, self.estimate, residual)
            self.precondition(residual, subset, image)
            size, before = dot(residual, image, traces), size
            turn(size / before, image, traces, direction)
            yield size

    def solution(self, name: str, extras: dict[str, Array]) -> Solution:
        """The estimate at the bins, in the samples' own unit, and NaN far from the samples."""
        values = self._fit.sampling.at_bins(self.estimate)[..., self._times].astype(self._fit.dtype)
        values *= self._scale
        values += self._level
        caveat = (
            f"The {name} solver did not converge in {MOST_ITERATIONS} iterations, so the widest "
            "gaps are less accurate than they could be. Raise tension or epsilon, or lower max_gap."
        )
        residuals = [(size / self._sizes[0]) ** 0.5 for size in self._sizes[1:]]
        caveats = [] if self._converged else [caveat]
        return Solution(self._blanked(values), extras, caveats, residuals)

    def at_bins(self, field: Volume) -> Array:
        """The part of a field on the coefficients that lies on the live bins."""
        pad = self._fit.sampling.pad
        return self._blanked(field[pad:-pad, pad:-pad, self._times].astype(self._fit.dtype))

    def _blanked(self, values: Array) -> Array:
        np.copyto(values, np.nan, where=self._dead)
        return values

    def _multiply(
        self, volume: Volume, add_roughness: Operator, subset: Subset, result: Volume
    ) -> None:
        apply_stencil(self._stencil, volume, self.inside, self._damping, subset.traces, result)
        if self._holes is not None:
            part, lost = self._holes
            result -= part.adjoint(lost * part.forward(volume))
        add_roughness(volume, subset, result)


def _energies(traces: Volume) -> Floats:
    return np.einsum("ijt,ijt->ij", traces, traces).astype(float)


def _centre(stencil: Array) -> Volume:
    radius = stencil.shape[2] // 2
    return stencil[:, :, radius, radius, None].astype(np.float32)


@compiled
def apply_stencil(
    stencil: Volume, source: Volume, inside: Volume, damping: Volume, traces: Traces, result: Volume
) -> None:
    """``result = inside * (stencil applied to source) + damping * source``."""
    _, columns, width, _ = stencil.shape
    length, radius = source.shape[2], width // 2
    entries, starts = np.zeros(width**2 + 1, np.float32), np.zeros(width**2 + 1, np.intp)
    for trace in traces:
        i, j, count = trace // columns, trace % columns, 0
        for a in range(width):
            for b in range(width):
                if stencil[i, j, a, b] != 0:
                    entries[count] = stencil[i, j, a, b]
                    starts[count] = (trace + (a - radius) * columns + b - radius) * length
                    count += 1
        entries[count] = 0
        for t in range(0, length, RUN):
            # Two sums, so that neither waits for the other.
            even, odd = full(source, 0), full(source, 0)
            for k in range(0, count, 2):
                even += entries[k] * load(source, starts[k] + t)
                odd += entries[k + 1] * load(source, starts[k + 1] + t)
            at = trace * length + t
            store(result, at, (even + odd) * load(inside, t) + load(damping, t) * load(source, at))


@compiled
def product(one: Volume, two: Volume, traces: Traces, result: Volume) -> None:
    """``result = one * two``."""
    length = one.shape[2]
    for trace in traces:
        for t in range(trace * length, (trace + 1) * length, RUN):
            store(result, t, load(one, t) * load(two, t))


@compiled
def dot(one: Volume, two: Volume, traces: Traces) -> float:
    """The inner product, added up across traces in double precision."""
    total, length, sums = 0.0, one.shape[2], np.empty(RUN, np.float32)
    for trace in traces:
        run = full(one, 0)
        for t in range(trace * length, (trace + 1) * length, RUN):
            run += load(one, t) * load(two, t)
        store(sums, 0, run)
        for k in range(RUN):
            total += sums[k]
    return total


@compiled
def advance(
    step: float,
    direction: Volume,
    image: Volume,
    traces: Traces,
    estimate: Volume,
    residual: Volume,
) -> None:
    """Move the estimate along a direction, and the residual along its image."""
    length = estimate.shape[2]
    for trace in traces:
        for t in range(trace * length, (trace + 1) * length, RUN):
            store(estimate, t, load(estimate, t) + step * load(direction, t))
            store(residual, t, load(residual, t) - step * load(image, t))


@compiled
def turn(memory: float, steepest: Volume, traces: Traces, direction: Volume) -> None:
    """``direction = steepest + memory * direction``."""
    length = direction.shape[2]
    for trace in traces:
        for t in range(trace * length, (trace + 1) * length, RUN):
            store(direction, t, load(steepest, t) + memory * load(direction, t))
