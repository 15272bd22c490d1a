"""The matrix of the regularizer, derived from continuous differential operators.

A symmetric operator on a grid of spline coefficients is stored as a stencil for each of them:
``stencil[i, j, r + a, r + b]`` couples coefficient (i, j) with (i + a, j + b), for a and b from
-r to r. Entries that reach outside the grid are zero.

Fomel's equation 24 ("Inverse B-spline interpolation", SEP-105) integrates the product of two
differentiated B-splines over the whole plane, which gives a filter. Integrated over one cell
between four bins, it gives an element matrix. The sum of the elements of a finite domain is his
filter with natural boundary conditions, so nothing pulls the edges to zero.
"""

from collections.abc import Mapping, Sequence
from functools import cache, reduce
from itertools import product

import numpy as np
from numpy.polynomial import polynomial
from scipy.linalg import hilbert

from regrid.arrays import Floats, Mask
from regrid.errors import InputError
from regrid.numerics.inverse.problem import Smoothing
from regrid.numerics.jit import compiled
from regrid.numerics.kernels.bsplines import bspline, bspline_pieces

#: The coefficient of each term, keyed by how often it differentiates along each axis.
DifferentialOperator = Mapping[tuple[int, ...], float]
#: Curvature alone leaves a tilt free, where the traces near a bin all lie on one line.
_LEAST_TENSION = 1e-8


def stencil_radius(degree: int) -> int:
    """How far a stencil reaches. Degree 1 needs a second neighbour to measure curvature."""
    return max(degree, 2)


def zero_stencil(shape: tuple[int, int], degree: int) -> Floats:
    """The zero operator on coefficients of this shape."""
    width = 2 * stencil_radius(degree) + 1
    return np.zeros((*shape, width, width))


@compiled
def add_element(stencil: Floats, element: Floats, weights: Floats) -> None:
    """Add a weighted copy of an element matrix for each cell.

    Cell (p, q) couples the (r + 1) x (r + 1) coefficients that start at (p, q).
    """
    radius = stencil.shape[2] // 2
    side = radius + 1
    for p in range(weights.shape[0]):
        for q in range(weights.shape[1]):
            weight = weights[p, q]
            if weight == 0:
                continue
            for a in range(side):
                for b in range(side):
                    for c in range(side):
                        for d in range(side):
                            entry = weight * element[a * side + b, c * side + d]
                            stencil[p + a, q + b, radius + c - a, radius + d - b] += entry


def operator_element(degree: int, operator: DifferentialOperator) -> Floats:
    """The integral over a cell of (D b_k)(D b_l), for its B-splines k and l.

    Degree 1 has no square-integrable second derivative, so its cell is the square of one bin, where
    second differences stand in.
    """
    element = sum(
        one * two * _cell_products(degree, (a, c), (b, d))
        for (a, b), one in operator.items()
        for (c, d), two in operator.items()
    )
    return (element + np.transpose(element)) / 2


def tension_element(degree: int, tension: float, metric: Floats) -> Floats:
    """The element of (1 - t)(fxx^2 + 2 fxy^2 + fyy^2) + t (fx^2 + fy^2), with x and y on the map.

    Away from the edges, the first term integrates to the same as the squared Laplacian.
    """
    x, y = np.linalg.inv(metric).T

    def first(u: Floats) -> Floats:
        return operator_element(degree, {(1, 0): u[0], (0, 1): u[1]})

    def second(u: Floats, v: Floats) -> Floats:
        mixed = u[0] * v[1] + u[1] * v[0]
        return operator_element(degree, {(2, 0): u[0] * v[0], (1, 1): mixed, (0, 2): u[1] * v[1]})

    gradient = first(x) + first(y)
    if degree == 1:
        # This makes the filter (5/2, -4/3, 1/12), which is accurate to the fourth power.
        gradient += (x[0] ** 2 + y[0] ** 2) / 12 * operator_element(1, {(2, 0): 1})
        gradient += (x[1] ** 2 + y[1] ** 2) / 12 * operator_element(1, {(0, 2): 1})
    curvature = second(x, x) + 2 * second(x, y) + second(y, y)
    return (1 - tension) * curvature + max(tension, _LEAST_TENSION) * gradient


def _domain_cells(domain: Mask, degree: int) -> Floats:
    """One for each cell that touches a bin of the domain, and zero for the others."""
    if degree == 1:
        return domain.astype(float)
    padded = np.pad(domain, 1)
    return (padded[:-1, :-1] | padded[:-1, 1:] | padded[1:, :-1] | padded[1:, 1:]).astype(float)


def roughness_stencil(smoothing: Smoothing, domain: Mask, metric: Floats) -> Floats:
    """The matrix of ``epsilon^2 integral |D f|^2`` over a domain."""
    degree = smoothing.degree
    cells = _domain_cells(domain, degree)
    radius = stencil_radius(degree)
    stencil = zero_stencil((cells.shape[0] + radius, cells.shape[1] + radius), degree)
    element = tension_element(degree, smoothing.tension, metric)
    add_element(stencil, smoothing.epsilon**2 * element, cells)
    return stencil


@cache
def _cell_products(degree: int, down: tuple[int, int], along: tuple[int, int]) -> Floats:
    return np.kron(_products(degree, *down), _products(degree, *along)).astype(float)


def _products(degree: int, one: int, two: int) -> Floats:
    """In one dimension, the integrals over a cell of two derivatives of its B-splines."""
    if degree > 1:
        left, right = (polynomial.polyder(bspline_pieces(degree), n) for n in (one, two))
        return left.T @ hilbert(degree + 1)[: len(left), : len(right)] @ right
    # The two halves of the bin, as polynomials [power, spline] in the distance from its centre.
    total = np.zeros((3, 3))
    for sign, slope in ((-1, [-1, 1, 0]), (1, [0, -1, 1])):
        forms = np.array([[[0, 1, 0], slope], [slope, [0, 0, 0]], [[1, -2, 1], [0, 0, 0]]])
        moments = np.array([[1 / 2, sign / 8], [sign / 8, 1 / 24]])
        total += forms[one].T @ moments @ forms[two]
    return total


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

    Returns
    -------
    numpy.ndarray
        The filter, with an axis for each of the operator's and an odd length along each.

    Examples
    --------
    >>> import regrid.theory
    >>> regrid.theory.regularization_filter({(1,): 1}, degree=1).tolist()
    [-1.0, 2.0, -1.0]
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
