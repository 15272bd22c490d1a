"""Dead traces of a block of a cube, restored by a weighted blend of estimators."""

from dataclasses import asdict, dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from scipy import ndimage

from regrid.arrays import Array, Floats, Mask
from regrid.errors import InputError
from regrid.numerics.inverse.fitting import SplineFit
from regrid.numerics.inverse.methods import Method, Tension
from regrid.numerics.inverse.outliers import wild_traces
from regrid.numerics.inverse.problem import Smoothing, TraceLayout
from regrid.numerics.steering import kriging
from regrid.numerics.steering.dip import Dip
from regrid.numerics.steering.planewave import PlaneWave

#: The fit against which traces are judged to be wild.
SCREENING = Smoothing(3, 0.1, 0.1)
#: At a weight of one in a bin, rounding swamps the regularizer below these epsilons: that of the
#: direct solver, and that of the steered ones. Above the last, it swamps the traces.
_LEAST_EPSILON, _LEAST_STEERED, _MOST_EPSILON = 2e-5, 1e-2, 1e4


@dataclass(frozen=True)
class Estimator:
    """A regularizer and its settings. For ``kriging`` they make the first estimate.

    ``stretch`` multiplies the distance between inlines, relative to that between crosslines, for
    geology that is longer one way than the other.
    """

    regularizer: str
    smoothing: Smoothing
    stretch: float = 1.0

    @property
    def method(self) -> Method:
        """The inverse interpolation that it runs."""
        methods: dict[str, Any] = {"dip": Dip, "planewave": PlaneWave}
        return methods.get(self.regularizer, Tension)(self.smoothing)

    @property
    def vertical_halo(self) -> int:
        """The samples that it needs on each side of a slab."""
        return 2 * kriging.HOP if self.regularizer == "kriging" else self.method.vertical_halo

    @property
    def copies(self) -> int:
        """Its scratch space, in arrays of the size of the block."""
        return 3 + (kriging.COPIES if self.regularizer == "kriging" else self.method.copies)

    def solvable(self, weight: float = 1.0) -> "Estimator":
        """The estimator with an epsilon that its solver resolves, at some weight in a bin.

        As epsilon falls, the fit tends to the smoothest one through the traces, so one that is too
        small is raised. One that is too large is refused.
        """
        epsilon, scale = self.smoothing.epsilon, weight**0.5
        if epsilon > _MOST_EPSILON * scale:
            raise InputError(
                f"epsilon is {epsilon:g}, which leaves the traces no say in the result. Give at "
                f"most {_MOST_EPSILON * scale:.3g}; about {scale:.2g} suits noisy data."
            )
        direct = isinstance(self.method, Tension)
        least = float(f"{(_LEAST_EPSILON if direct else _LEAST_STEERED) * scale:.1g}")
        return replace(self, smoothing=replace(self.smoothing, epsilon=max(epsilon, least)))

    def described(self) -> dict[str, Any]:
        """The settings, as a report gives them."""
        stretch = {} if self.stretch == 1 else {"stretch": self.stretch}
        return {"regularizer": self.regularizer, **asdict(self.smoothing), **stretch}


#: Estimators, and weights that add up to one.
Blend: TypeAlias = tuple[tuple[Estimator, float], ...]


class Block:
    """A cube [i, j, time] with the traces to go by, and those to restore.

    Attributes
    ----------
    caveats
        What the user should know of the estimates made so far.
    residuals
        How each estimator's solver converged. There are none for a direct solver.
    """

    def __init__(self, cube: Array, live: Mask, wanted: Mask, metric: Floats) -> None:
        self._cube, self._live, self._wanted, self._metric = cube, live, wanted, metric
        self._samples = cube[live]
        # The regularizer acts only inside the survey, and only on parts that have live traces.
        parts, _ = ndimage.label(live | wanted)
        self._domain = np.isin(parts, np.unique(parts[live]))
        self._splines: dict[Estimator, Array] = {}
        self.caveats: list[str] = []
        self.residuals: dict[Estimator, list[float]] = {}

    def blended(self, blend: Blend) -> Array:
        """The wanted traces [trace, time], which run on into the mutes of the live ones."""
        return np.sum([weight * self.estimated(estimator) for estimator, weight in blend], axis=0)

    def estimated(self, estimator: Estimator) -> Array:
        """The wanted traces [trace, time] by one estimator."""
        if estimator.regularizer == "kriging":
            return self._kriged(replace(estimator, regularizer="tension"))
        if isinstance(estimator.method, Tension):
            return self._spline(estimator)[self._wanted]
        return self._solved(estimator)[self._wanted]

    def _kriged(self, start: Estimator) -> Array:
        spline = self._spline(start)
        cube = np.where(self._live[..., None] & np.isfinite(self._cube), self._cube, spline)
        # Kriging draws towards zero, where a velocity or an impedance should keep its level.
        unknown = np.isnan(cube)
        cube[unknown] = 0
        level = float(cube.sum(dtype=float) / max(cube.size - unknown.sum(), 1))
        np.subtract(cube, level, out=cube, where=~unknown)
        traces = kriging.krige(cube, self._live, self._wanted)[self._wanted].astype(cube.dtype)
        return np.where(unknown[self._wanted], np.nan, traces + level)

    def _spline(self, estimator: Estimator) -> Array:
        """The last spline is kept, since kriging starts from it."""
        if estimator not in self._splines:
            self._splines = {estimator: self._solved(estimator)}
        return self._splines[estimator]

    def _solved(self, estimator: Estimator) -> Array:
        metric = self._metric * np.sqrt([estimator.stretch, 1 / estimator.stretch])
        layout = _layout(self._live, self._domain, metric)
        smoothing = estimator.smoothing
        double = smoothing.needs_double() or smoothing.tension < 1e-3 or self._cube.shape[2] == 1
        dtype = np.dtype(float) if double else self._cube.dtype
        fit = SplineFit(layout, smoothing, dtype)
        solution = estimator.method.solve(fit, self._samples.astype(dtype, copy=False))
        self.caveats += solution.caveats
        self.residuals[estimator] = getattr(solution, "residuals", [])
        return solution.values.astype(self._cube.dtype, copy=False)


def trusted(cube: Array, live: Mask, metric: Floats) -> tuple[Mask, bool]:
    """The live traces of a cube that are not wild, and whether that choice has settled."""
    layout = TraceLayout(
        np.argwhere(live).astype(float), np.ones(live.sum()), live.shape, metric, max_gap=1
    )
    wild, settled = wild_traces(layout, SCREENING, cube[live])
    tame = live.copy()
    tame[live] = ~wild
    return tame, settled


def _layout(live: Mask, domain: Mask, metric: Floats) -> TraceLayout:
    layout = TraceLayout(np.argwhere(live).astype(float), np.ones(live.sum()), live.shape, metric)
    layout.domain = layout.covered = domain
    return layout
