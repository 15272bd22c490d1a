"""What defines an inverse interpolation: where the traces lie, and how smooth the result is."""

import math
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
import scipy
from numpy.typing import DTypeLike

from regrid.arrays import Array, DType, Floats, Integers, Mask
from regrid.errors import ArgumentError

#: The regularizer acts at least this far from the traces, however few bins are kept.
LEAST_REACH = 10.0
#: Single precision serves up to this ratio of the weight in a bin to epsilon squared.
_STIFFEST = 3e4
#: Below this tension, single precision cannot hold a spline across a wide gap.
_SLACK = 1e-3


@dataclass(frozen=True)
class Smoothing:
    """The terms of ``sum w |f(x) - d|^2 + epsilon^2 integral |D f|^2``.

    f is a sum of B-splines of a degree, and |D f|^2 is (1 - tension) times its squared curvature
    plus tension times its squared gradient.
    """

    degree: int = 3
    epsilon: float = 0.03
    tension: float = 0.01

    def __post_init__(self) -> None:
        if self.degree not in (1, 3, 5):
            raise ArgumentError(
                f"The spline's degree is {self.degree!r}. Give 1, 3 or 5.", "degree"
            )
        object.__setattr__(self, "degree", int(self.degree))
        if not (isinstance(self.epsilon, Real) and 0 < self.epsilon < math.inf):
            raise ArgumentError(
                f"epsilon is {self.epsilon!r}, and must be a positive number. "
                "Give about 0.03 for clean data, and up to 1 for noisy data.",
                "epsilon",
            )
        if not (isinstance(self.tension, Real) and 0 <= self.tension <= 1):
            raise ArgumentError(
                f"tension is {self.tension!r}. Give a number from 0 (least curvature) to 1 "
                "(least gradient).",
                "tension",
            )

    def precision(self, dtype: DTypeLike, heaviest: float = 1.0, reach: float = math.inf) -> DType:
        """The type to solve in: that of the samples, or double where rounding would show.

        ``heaviest`` is the most weight in a bin, and ``reach`` the most bins to a trace.
        """
        # The gradient holds the shortest waves back far less than the curvature does.
        stiffness = self.epsilon**2 * (1 - 0.98 * self.tension)
        slack = self.tension < _SLACK and reach > LEAST_REACH
        double = self.degree == 5 or heaviest > _STIFFEST * stiffness or slack
        return np.dtype(float if double else dtype)


@dataclass(frozen=True)
class Solution:
    """Values [i, j, time] at the bins, with any ``extras`` of their shape.

    ``caveats`` are warnings for the user. ``residuals`` are relative, one for each iteration.
    """

    values: Array
    extras: dict[str, Array] = field(default_factory=dict)
    caveats: list[str] = field(default_factory=list)
    residuals: list[float] = field(default_factory=list)


class TraceLayout:
    """Weighted traces on a rectangle of bins.

    Parameters
    ----------
    positions
        Fractional array indices [trace, 2], at most half a bin outside the rectangle.
    weights
        One for each trace. A trace of weight zero is ignored, whatever its samples.
    shape
        The numbers of bins.
    metric
        Its columns are the ground steps to the next bin along each axis, in units of the side of
        a square as large as a bin.
    max_gap
        In the same unit, the farthest that a live bin may lie from a trace.
    origin
        Where the rectangle's first bin lies on the whole grid.
    fringe
        The farthest that a live bin may lie from a trace at the survey's outline, or at the rim
        of a gap too wide to fill. There the spline is extrapolated, and soon overshoots.

    Attributes
    ----------
    distance
        From each bin to the nearest trace. It is infinite outside the domain, and where a trace
        lies closer than both 1 and ``max_gap`` it is only known to be that small.
    covered
        The bins within ``max_gap`` of a trace, less those beyond the fringe.
    domain
        The bins over which the regularizer is integrated. Leaving out those far from every trace
        saves their cost, and keeps each trace's influence local, as tiles need.
    """

    def __init__(
        self,
        positions: Floats | Integers,
        weights: Floats,
        shape: tuple[int, int],
        metric: Floats | None = None,
        max_gap: float = math.inf,
        origin: tuple[int, int] = (0, 0),
        fringe: float = math.inf,
    ) -> None:
        self.positions = np.ascontiguousarray(positions, dtype=float)
        self.weights = np.ascontiguousarray(weights, dtype=float)
        self.shape = shape
        self.metric = np.eye(2) if metric is None else metric
        self.max_gap = max_gap
        self.origin = origin
        self.fringe = fringe
        self.distance = self._distance()
        self.domain: Mask = np.isfinite(self.distance)
        self.covered: Mask = self._covered()

    @property
    def bins(self) -> Integers:
        """The bin [trace, 2] nearest to each trace."""
        return np.clip(np.rint(self.positions), 0, np.array(self.shape) - 1).astype(np.intp)

    def reweighted(self, weights: Floats) -> "TraceLayout":
        """The same traces with other weights."""
        geometry = (self.shape, self.metric, self.max_gap, self.origin, self.fringe)
        return TraceLayout(self.positions, weights, *geometry)

    def _covered(self) -> Mask:
        near = self.domain & (self.distance <= self.max_gap + 1e-6)
        if self.fringe >= self.max_gap or near.all():
            return near
        depth = scipy.ndimage.distance_transform_edt(near, np.hypot(*self.metric))
        return near & ((depth > self.max_gap) | (self.distance <= self.fringe))

    def _distance(self) -> Floats:
        live = self.positions[self.weights > 0]
        distance = np.full(self.shape, np.inf)
        bins = self.bins[self.weights > 0]
        distance[bins[:, 0], bins[:, 1]] = np.hypot(*(self.metric @ (live - bins).T))
        unsettled = distance > min(self.max_gap, 1.0)
        if len(live) and unsettled.any():
            from scipy.spatial import KDTree

            tree = KDTree(live @ self.metric.T, balanced_tree=False, compact_nodes=False)
            reach = max(self.max_gap, LEAST_REACH) + 1e-3
            centres = np.argwhere(unsettled) @ self.metric.T
            found, _ = tree.query(centres, distance_upper_bound=reach)
            distance[unsettled] = np.minimum(distance[unsettled], found)
        return distance
