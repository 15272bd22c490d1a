"""The ``gradient`` regularizer. It never overshoots much, but leaves a peak at each trace."""

from regrid.numerics.inverse.regularizers.tension import Tension


class Gradient(Tension):
    """The spline with a tension of 1."""

    name = "gradient"
    fixed_tension = 1.0
