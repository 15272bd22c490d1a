"""Regularizers on spline coefficients, derived from continuous differential operators.

Fomel's equation 24 ("Inverse B-spline interpolation", SEP-105) integrates the product of two
differentiated B-splines over the whole plane. Here it is integrated over one cell between four
bins, which gives an element matrix. The sum over all cells is his filter. The sum over the cells
of a finite domain also has the natural boundary conditions, so nothing pulls the edges to zero.
"""

import numpy as np
from numpy.polynomial import polynomial
from scipy.linalg import hilbert

from regrid.arrays import Floats, Mask
from regrid.numerics.inverse.autocorrelations import DifferentialOperator
from regrid.numerics.inverse.problem import Smoothing
from regrid.numerics.inverse.stencils import add_element, stencil_radius, zero_stencil
from regrid.numerics.kernels.bsplines import bspline_pieces

#: Curvature alone leaves a tilt free, where the traces near a bin all lie on one line.
_LEAST_TENSION = 1e-8


def operator_element(degree: int, operator: DifferentialOperator) -> Floats:
    """The integral over a cell of (D b_k)(D b_l), for its B-splines k and l.

    Degree 1 has no square-integrable second derivative, so its cell is the square of one bin, where
    second differences stand in.
    """
    element = sum(
        one * two * np.kron(_products(degree, a, c), _products(degree, b, d))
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
