"""Discrete regularization filters from continuous differential operators."""

from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import product

import numpy as np

from regrid.arrays import Floats
from regrid.errors import InputError
from regrid.numerics.kernels.bsplines import bspline

#: The coefficient of each term, keyed by how often it differentiates along each axis.
DifferentialOperator = Mapping[tuple[int, ...], float]


def _derivative_products(degree: int, first: int, second: int) -> Floats:
    """The integral of β^(first)(x) β^(second)(x - j) dx at the lags j = -degree ... degree.

    A B-spline β correlated with itself is the B-spline of degree 2n + 1, so this is a derivative
    of that spline at whole numbers.
    """
    lags = np.arange(-degree, degree + 1)
    return (-1) ** second * bspline(lags, 2 * degree + 1, first + second)


def regularization_filter(
    operator: DifferentialOperator | Sequence[DifferentialOperator], degree: int = 3
) -> Floats:
    """The filter d(j) = ∫ D β(x) D β(x - j) dx of a differential operator D (Fomel's equation 24).

    For a sum f of B-splines β with coefficients c, the integral of (D f)² is c · (d * c). So d is
    an autocorrelation, with lag 0 at its centre, and ``wilson_burg`` finds its factor.

    Parameters
    ----------
    operator
        The constant coefficients of D, keyed by the number of derivatives along each axis, in
        units of samples. The plane-wave destructor d/dy + p d/dx on axes (y, x) is
        ``{(1, 0): 1, (0, 1): p}``. A list of operators gives the sum of their filters, so the
        gradient is ``[{(1, 0): 1}, {(0, 1): 1}]``.
    degree
        Of the B-splines. A spline has no square-integrable derivative beyond its degree. Along an
        axis where an operator asks for one, the lowest degree that has it stands in, which for
        the curvature of linear splines gives the usual (1, -4, 6, -4, 1).
    """
    operators = [operator] if isinstance(operator, Mapping) else list(operator)
    _check(operators, degree)
    filters = [_filter_of(part, degree) for part in operators]
    shape = np.max([part.shape for part in filters], axis=0)
    return np.sum([np.pad(part, (shape - part.shape)[:, None] // 2) for part in filters], axis=0)


def _filter_of(operator: DifferentialOperator, degree: int) -> Floats:
    degrees = np.maximum(np.max(list(operator), axis=0), degree).tolist()
    terms = [
        operator[first]
        * operator[second]
        * reduce(np.multiply.outer, map(_derivative_products, degrees, first, second))
        for first, second in product(operator, repeat=2)
    ]
    return np.sum(terms, axis=0)


def _check(operators: list[DifferentialOperator], degree: int) -> None:
    if not isinstance(degree, int | np.integer) or degree < 0:
        raise InputError(f"The degree is {degree!r}. Give a whole number from 0 up, such as 3.")
    try:
        counts = np.array([key for operator in operators for key in operator])
        values = np.array([value for operator in operators for value in operator.values()], float)
        sound = counts.ndim == 2 and counts.dtype.kind == "i" and counts.min() >= 0
        sound = sound and all(operators) and np.isfinite(values).all()
    except (AttributeError, TypeError, ValueError):
        sound = False
    if not sound:
        raise InputError(
            f"Cannot read the differential operator {operators!r}. Map the number of derivatives "
            "along each axis to a finite coefficient, as in {(2, 0): 1, (0, 2): 1}."
        )
