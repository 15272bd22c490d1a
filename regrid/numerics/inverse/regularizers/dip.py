"""The ``dip`` regularizer: smoothness along the reflectors, across time slices.

With C(p) the plane-wave destructor along one lateral axis, it is the sum over both axes of::

    epsilon^2 w [(1 - tension) |C(q) C(p) c|^2 + tension |C(p) c|^2]

For flat events these are the curvature and the gradient of a tension spline. The second dip q lets
two events cross, as a diffraction crosses a reflector. Where it explains the live traces no better
than one dip does, q equals p. The weight w favours the axis along which the events are the more
continuous. A plane wave's spline coefficients are the same plane wave, so the destructors act on
the coefficients c themselves.

The dips and weights come first from the live bins of a tension spline, and are then estimated
again from each improved result.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np

from regrid.arrays import Array
from regrid.numerics.inverse.conjugate_gradients import Equations, Subset
from regrid.numerics.inverse.destruction import (
    REACH,
    Average,
    add_nyquist_roughness,
    add_steered_roughness,
    at_traces,
    destroy,
    improved_slope,
    improved_slopes,
)
from regrid.numerics.inverse.problem import Solution
from regrid.numerics.inverse.regularizers.base import Defaults, SplineMethod
from regrid.numerics.inverse.spline_fit import SplineFit
from regrid.numerics.inverse.volumes import (
    Volume,
    bridged_average,
    empty_volume,
    following,
    local_average,
    midway,
    silence,
)

#: From this tension on, the data are taken to be too noisy to show a second dip.
_ONE_DIP_TENSION = 0.2
#: For each pass: the weight of empty bins in the dips, the Gauss-Newton steps for a single dip and
#: for two, and the tolerance of the solver.
_PASSES = ((1e-3, (3, 2), 5e-3), (0.5, (1, 2), 5e-3), (0.5, (0, 1), 1.5e-3))
#: The windows for dips, and for judging how well they explain the live traces.
_DIP_RADII, _JUDGING_RADII = (4, 4, 5), (8, 8, 8)
#: Two dips take over from one as the ratio of their residuals' energies falls through this range.
_NO_BETTER, _BETTER = 1.05, 0.75
#: Curvature alone would leave a trend along the reflectors free, and the two dips interchangeable.
_LEAST_TENSION = 1e-3
#: The most by which one axis's weight is raised, and the other's lowered.
_MOST_FAVOUR = 5.0
#: The weight of the plain gradient near Nyquist, against the diagonal of the steered terms.
_NYQUIST_SHARE = 0.5


@dataclass(frozen=True)
class Dip(SplineMethod):
    """The regularizer that steers along reflectors.

    With the sample ``interval`` given, it also returns the dips, as time from one line to the next.
    """

    interval: float | None = None
    #: Multiplies the tolerances of the solver, for data whose noise hides its finer changes.
    slack: float = 1.0

    name = "dip"
    defaults: ClassVar[Defaults] = {"regularize": {}, "fill": {"degree": 1}}
    vertical_halo = 32
    # The iteration does not resolve the fainter influence that a wider halo would bring.
    gap_halo = 1.25
    copies = 30

    def with_dips(self, interval: float) -> Self:
        """The regularizer with its dips among the extras."""
        return replace(self, interval=interval)

    @property
    def extras(self) -> tuple[str, ...]:
        """The names of the dips, if they are kept."""
        return () if self.interval is None else ("inline_dip", "crossline_dip")

    def solve(self, fit: SplineFit, samples: Array) -> Solution:
        """The values at the bins, for samples [trace, time]."""
        power = float(self.smoothing.epsilon) ** 2
        tension = max(float(self.smoothing.tension), _LEAST_TENSION)
        shares = [
            (power * tension / step**2, power * (1 - tension) / step**4)
            for step in np.hypot(*fit.layout.metric).tolist()
        ]
        equations = Equations(fit, samples, sum(map(_diagonal, shares)), margin=2 * REACH)
        axes = [_Axis(equations, number, shares[number], tension) for number in (0, 1)]

        def add_roughness(volume: Volume, subset: Subset, result: Volume) -> None:
            for axis in axes:
                axis.add_roughness(volume, subset, result)
            add_nyquist_roughness(volume, (axes[0].links, axes[1].links), subset.traces, result)

        for number, (trust, steps, tolerance) in enumerate(_PASSES, 1):
            _steer(axes, trust, steps, equations.inside)
            # Until the last pass, the spline is good enough among the traces.
            equations.improve(
                add_roughness, self.slack * tolerance, everywhere=number == len(_PASSES)
            )
        dips = {
            name: equations.at_bins(axis.final_dip()) * (self.interval or 0)
            for name, axis in zip(self.extras, axes, strict=False)
        }
        return equations.solution("dip", dips)


def _diagonal(shares: tuple[float, float]) -> float:
    """A typical diagonal entry of the terms along one axis."""
    return 2 * shares[0] + 6 * shares[1]


class _Axis:
    """The terms along one lateral axis, with the ``shares`` of gradient and curvature.

    Attributes
    ----------
    single
        The one dip that best describes the events.
    long
        Whether there are three traces in a row, to measure curvature on.
    links
        The weights of the plain gradient near Nyquist.
    steering
        p, q and w.
    """

    def __init__(
        self, equations: Equations, number: int, shares: tuple[float, float], tension: float
    ) -> None:
        self.number, self._equations = number, equations
        self._shares, self._tension = shares, tension
        self._linked = equations.active & following(equations.active, number)
        self._crossing: tuple[Volume, Volume] | None = None
        self.single = np.zeros_like(equations.estimate)
        self.long = bool((self._linked & following(self._linked, number)).any())
        self.links = (self._linked * _NYQUIST_SHARE * _diagonal(shares)).astype(np.float32)
        self.steering: list[Volume] = []

    def add_roughness(self, volume: Volume, subset: Subset, result: Volume) -> None:
        first, second, weight = self.steering
        add_steered_roughness(
            volume,
            (first, second),
            weight,
            self._shares,
            self._linked & subset.near,
            self.number,
            result,
        )

    def estimate_dips(self, trust: float, steps: tuple[int, int]) -> tuple[Volume, Volume, Volume]:
        """p, q and the roughness that they leave, with the weight ``trust`` for empty bins."""
        estimate, axis = self._equations.estimate, self.number
        pairs = self._confidence(2, trust)
        # Once the gaps have weight of their own, dips need not be carried across them.
        average = partial(bridged_average if trust < 0.1 else local_average, radii=_DIP_RADII)
        crossed = self._tension < _ONE_DIP_TENSION
        for _ in range(steps[0] if crossed else max(steps)):
            self.single = improved_slope(estimate, self.single, pairs, axis, average)
        first, second = self.single, midway(self.single, axis)
        crossing = None
        if crossed:
            pairs *= self._tension / (1 - self._tension)
            crossing = self._improved_crossing(
                (first, second), (pairs, self._confidence(3, trust)), steps[1], average
            )
        del pairs
        live = self._confidence(3, 0.01)
        roughness = self._roughness(first, second, live)
        if crossing:
            gain = self._roughness(*crossing, live)
            share = gain / (roughness + silence(roughness))
            share = np.clip((_NO_BETTER - share) / (_NO_BETTER - _BETTER), 0, 1, out=share)
            roughness += share * (gain - roughness)
            del gain
            first = first + share * (crossing[0] - first)
            second += share * (crossing[1] - second)
        live = local_average(live, _JUDGING_RADII)
        roughness *= _diagonal(self._shares) / (live + silence(live))
        return first, second, roughness

    def final_dip(self) -> Volume:
        """The single dip of the finished estimate, at the traces."""
        self.steering = []
        self.estimate_dips(_PASSES[-1][0], (2, 0))
        return at_traces(self.single, self.number)

    def _improved_crossing(
        self,
        start: tuple[Volume, Volume],
        weights: tuple[Volume, Volume],
        steps: int,
        average: Average,
    ) -> tuple[Volume, Volume]:
        self._crossing = self._crossing or start
        for _ in range(steps):
            self._crossing = improved_slopes(
                self._equations.estimate, self._crossing, weights, self.number, average
            )
        return self._crossing

    def _roughness(self, first: Volume, second: Volume, weight: Volume) -> Volume:
        """The local sum of the weighted, squared curvature along some dips."""
        bend = destroy(destroy(self._equations.estimate, first, self.number), second, self.number)
        bend *= bend
        bend *= weight
        return local_average(bend, _JUDGING_RADII)

    def _confidence(self, traces: int, trust: float) -> Volume:
        """The weight of each run of traces: 1 if all are live, down to ``trust`` in a gap."""
        live, active = self._equations.support, self._equations.active
        for _ in range(traces - 1):
            live = live * following(live, self.number)
            active = active & following(active, self.number)
        inside = self._equations.inside
        clear = inside * np.roll(inside, REACH) * np.roll(inside, -REACH)
        weight = empty_volume(self.single.shape)
        return np.multiply((trust + (1 - trust) * live) * active[..., None], clear, out=weight)


def _steer(axes: list[_Axis], trust: float, steps: tuple[int, int], inside: Volume) -> None:
    """Estimate the dips, and weigh the axes against their roughness, to a product of 1."""
    for axis in axes:
        axis.steering = []
    for axis in axes:
        axis.steering = list(axis.estimate_dips(trust, steps))
    one, two = (axis.steering.pop() for axis in axes)
    level = 100 * silence(one + two)
    favour = np.sqrt(np.sqrt((two + level) / (one + level)))
    most = _MOST_FAVOUR if all(axis.long for axis in axes) else 1
    np.clip(favour, 1 / most, most, out=favour)
    axes[0].steering.append(inside * favour)
    axes[1].steering.append(np.divide(inside, favour, out=favour))
