"""Centred B-splines: their polynomial pieces, their values and their prefilter's poles."""

import math
from fractions import Fraction
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from regrid.arrays import Floats


@cache
def bspline_pieces(degree: int) -> Floats:
    """The weights of a B-spline's ``degree + 1`` taps as polynomials, indexed [power, tap].

    At position x the first tap is sample ``floor(s)``, with s = x - (degree - 1) / 2, and the
    variable of the polynomials is ``s - floor(s)``. They are Fomel's equation 3.44, expanded in
    exact arithmetic.
    """
    table = [
        [
            Fraction(math.comb(degree, power), math.factorial(degree))
            * sum(
                (-1) ** k * math.comb(degree + 1, k) * (degree - tap - k) ** (degree - power)
                for k in range(degree - tap + 1)
            )
            for tap in range(degree + 1)
        ]
        for power in range(degree + 1)
    ]
    pieces = np.array(table, dtype=float)
    pieces.flags.writeable = False
    return pieces


def bspline(x: ArrayLike, degree: int, derivative: int = 0) -> Floats:
    """The centred B-spline of a degree, or one of its derivatives, at x.

    Parameters
    ----------
    x
        Distances from the centre, in samples.
    degree
        0 is a box, 1 a triangle and 3 the cubic spline.
    derivative
        The order of the derivative.

    Returns
    -------
    numpy.ndarray
        The values, in the shape of ``x``.

    Examples
    --------
    >>> from regrid.theory import bspline
    >>> (6 * bspline([-1, 0, 1], 3)).round(3).tolist()
    [1.0, 4.0, 1.0]
    """
    shifted = np.asarray(x, dtype=float) + (degree + 1) / 2
    piece = np.floor(shifted)
    inside = (piece >= 0) & (piece <= degree)
    table = np.polynomial.polynomial.polyder(bspline_pieces(degree), derivative)
    tap = degree - np.where(inside, piece, 0).astype(int)
    value = np.polynomial.polynomial.polyval(shifted - piece, table[:, tap], tensor=False)
    return np.where(inside, value, 0.0)


def prefilter_poles(samples: ArrayLike) -> Floats:
    """The poles, largest first, of the filter that undoes a basis's symmetric integer samples."""
    taps = np.trim_zeros(np.round(np.asarray(samples, dtype=float), 14))
    roots = np.roots(taps).real
    return np.sort(roots[np.abs(roots) < 1])
