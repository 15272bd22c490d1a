"""The ``laplacian`` regularizer. It is the smoothest, and swings most in gaps."""

from regrid.numerics.inverse.regularizers.tension import Tension


class Laplacian(Tension):
    """The spline with a tension of 0."""

    name = "laplacian"
    fixed_tension = 0.0
