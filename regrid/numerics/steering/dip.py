"""The ``dip`` regularizer: smoothness along the reflectors, across time slices.

With C(p) the plane-wave destructor along one lateral axis, it is the sum over both axes of::

    epsilon^2 w [(1 - tension) |C(q) C(p) c|^2 + tension |C(p) c|^2]

For flat events these are the curvature and the gradient of a tension spline. The second dip q lets
two events cross, as a diffraction crosses a reflector; elsewhere it equals p. The weight w favours
the axis along which the events are the more continuous. A plane wave's spline coefficients are the
same plane wave, so the destructors act on the coefficients c themselves.

The dips and weights come first from the live bins of a tension spline, and are then estimated
again from each improved result.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from regrid.numerics.inverse.fitting import Solution, SplineFit
from regrid.numerics.inverse.problem import Smoothing
from regrid.numerics.steering import iteration
from regrid.numerics.steering.destruction import (
    REACH,
    add_nyquist_roughness,
    add_steered_roughness,
    destroy,
)
from regrid.numerics.steering.iteration import Equations
from regrid.numerics.steering.slopes import at_traces, improved_slope, improved_slopes
from regrid.numerics.steering.volumes import (
    Volume,
    following,
    local_ratio,
    midway,
    silence,
)

#: From this tension on, the data are taken to be too noisy to show a second dip.
ONE_DIP_TENSION = 0.2
#: For each pass, the weight of empty bins in the dips, and the tolerance of the solver.
_PASSES = ((1e-3, 1e-2), (0.5, 1e-2), (0.5, 1e-3))
_DIP_RADII, _CONTINUITY_RADII = (4, 4, 5), (6, 6, 7)
_FIRST_STEPS, _STEPS = 3, 2
#: Curvature alone would leave a trend along the reflectors free, and the two dips interchangeable.
_LEAST_TENSION = 1e-3
#: The most by which one axis's weight is raised, and the other's lowered.
_MOST_FAVOUR = 5.0
#: The weight of the plain gradient near Nyquist, against the diagonal of the steered terms.
_NYQUIST_SHARE = 0.5


@dataclass(frozen=True)
class Dip:
    """The method that steers along reflectors.

    With the sample ``interval`` given, it also returns the dips, as time from one line to the next.
    """

    smoothing: Smoothing = field(default_factory=Smoothing)
    interval: float | None = None
    vertical_halo: int = 32
    lateral_halo: int = 12
    copies: int = 28

    @property
    def extras(self) -> tuple[str, ...]:
        """The names of the dips, if they are kept."""
        return () if self.interval is None else ("inline_dip", "crossline_dip")

    def solve(self, fit: SplineFit, samples: NDArray[Any]) -> Solution:
        """The values at the bins, for samples [trace, time]."""
        power, tension = (
            float(self.smoothing.epsilon) ** 2,
            max(float(self.smoothing.tension), _LEAST_TENSION),
        )
        shares = [
            (power * tension / step**2, power * (1 - tension) / step**4)
            for step in np.hypot(*fit.layout.metric).tolist()
        ]
        equations = Equations(fit, samples, sum(map(_diagonal, shares)), margin=2 * REACH)
        axes = [_Axis(equations, axis, shares[axis], tension) for axis in (0, 1)]
        links = axes[0].links, axes[1].links

        def add_roughness(volume: Volume, result: Volume) -> None:
            for axis in axes:
                axis.add_roughness(volume, result)
            add_nyquist_roughness(volume, links, result)

        for number, (trust, tolerance) in enumerate(_PASSES):
            for axis in axes:
                axis.estimate_dips(trust, first=number == 0)
            _favour_continuity(axes, equations.inside)
            converged = equations.improve(add_roughness, tolerance)
        dips = {
            name: equations.at_bins(at_traces(axis.dips[0], axis.number)) * (self.interval or 0)
            for name, axis in zip(self.extras, axes, strict=False)
        }
        caveat = iteration.NOT_CONVERGED.format("dip", iteration.MOST_ITERATIONS)
        return Solution(equations.values(), dips, [] if converged else [caveat])


def _diagonal(shares: tuple[float, float]) -> float:
    """A typical diagonal entry of the terms along one axis."""
    return 2 * shares[0] + 6 * shares[1]


class _Axis:
    """The terms along one lateral axis, with the ``shares`` of gradient and curvature."""

    def __init__(
        self, equations: Equations, number: int, shares: tuple[float, float], tension: float
    ) -> None:
        self.number, self._equations, self._shares, self._tension = (
            number,
            equations,
            shares,
            tension,
        )
        self._linked = equations.active & following(equations.active, number)
        #: Whether there are three traces in a row, to measure curvature on.
        self.long = bool((self._linked & following(self._linked, number)).any())
        self.links = (self._linked * _NYQUIST_SHARE * _diagonal(shares)).astype(np.float32)
        flat = np.zeros_like(equations.estimate)
        self.dips, self.weight = (flat, flat), flat

    def add_roughness(self, volume: Volume, result: Volume) -> None:
        add_steered_roughness(
            volume, self.dips, self.weight, self._shares, self._linked, self.number, result
        )

    def estimate_dips(self, trust: float, first: bool) -> None:
        """Improve the dips from the present estimate, whose empty bins have the weight ``trust``."""
        estimate, axis = self._equations.estimate, self.number
        pairs = self._confidence(2, trust)
        crossing = self._tension < ONE_DIP_TENSION
        if first or not crossing:
            dip = self.dips[0]
            for _ in range(_FIRST_STEPS if first else _STEPS):
                dip = improved_slope(estimate, dip, pairs, axis, _DIP_RADII)
            self.dips = dip, midway(dip, axis)
        if crossing:
            pairs *= self._tension / (1 - self._tension)
            weights = pairs, self._confidence(3, trust)
            for _ in range(_STEPS):
                self.dips = improved_slopes(estimate, self.dips, weights, axis, _DIP_RADII)

    def roughness(self) -> Volume:
        """The local mean of the squared curvature along the dips, over the live bins."""
        residual = destroy(self._equations.estimate, self.dips[0], self.number)
        residual = destroy(residual, self.dips[1], self.number)
        weight = self._confidence(3, 0.01)
        residual *= residual * weight
        return _diagonal(self._shares) * local_ratio(residual, weight, _CONTINUITY_RADII)

    def _confidence(self, traces: int, trust: float) -> Volume:
        """The weight of each run of traces: 1 if all are live, down to ``trust`` in a gap."""
        live, active = self._equations.support, self._equations.active
        for _ in range(traces - 1):
            live = live * following(live, self.number)
            active = active & following(active, self.number)
        inside = self._equations.inside
        clear = inside * np.roll(inside, REACH) * np.roll(inside, -REACH)
        live *= 1 - trust
        live += trust
        live *= clear
        live[~active] = 0
        return live


def _favour_continuity(axes: list[_Axis], inside: Volume) -> None:
    """Weigh each axis by the inverse of its roughness, keeping the product of the weights at 1."""
    favour = np.ones_like(axes[0].weight)
    if all(axis.long for axis in axes):
        one, two = (axis.roughness() for axis in axes)
        level = 100 * silence(one + two)
        favour = np.sqrt(np.sqrt((two + level) / (one + level)))
        np.clip(favour, 1 / _MOST_FAVOUR, _MOST_FAVOUR, out=favour)
    axes[0].weight, axes[1].weight = inside * favour, inside / favour
