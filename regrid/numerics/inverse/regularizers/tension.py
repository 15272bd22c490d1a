"""The ``tension`` regularizer: a mix of curvature and gradient, the same in every time slice.

Its equations are solved directly, by the factor that ``spline_fit`` prepares.
"""

from regrid.arrays import Array
from regrid.numerics.inverse.problem import Solution
from regrid.numerics.inverse.regularizers.base import SplineMethod
from regrid.numerics.inverse.spline_fit import SplineFit


class Tension(SplineMethod):
    """The spline in tension of Smith and Wessel (1990)."""

    name = "tension"
    follows_events = False
    solver = "direct"
    least_epsilon = 2e-5

    def solve(self, fit: SplineFit, samples: Array) -> Solution:
        """The spline fit itself."""
        return Solution(fit.solve(samples))
