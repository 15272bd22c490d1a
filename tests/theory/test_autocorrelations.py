import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.signal import convolve2d

from regrid import InputError
from regrid.theory import regularization_filter


def both_sides(half):
    return np.r_[half[:0:-1], half]


def test_cubic_curvature_and_gradient_have_the_published_values():
    curvature, gradient = (regularization_filter({(n,): 1}, 3) for n in (2, 1))
    np.testing.assert_allclose(curvature, both_sides([8 / 3, -3 / 2, 0, 1 / 6]), atol=1e-14)
    np.testing.assert_allclose(gradient, both_sides([2 / 3, -1 / 8, -1 / 5, -1 / 120]))


def test_linear_splines_borrow_the_second_difference():
    tension = regularization_filter([{(2,): 1}, {(1,): 0.5}], 1)
    np.testing.assert_allclose(tension, [1, -4.25, 6.5, -4.25, 1])


@pytest.mark.parametrize("degree", [2, 3, 4, 5, 7])
def test_the_filter_gives_the_integral_of_any_operator_squared(degree):
    random = np.random.default_rng(degree)
    operator = {key: random.normal() for key in [(0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (1, 2)]}
    coefficients = random.normal(size=(3, 4))

    points, weights = np.polynomial.legendre.leggauss(degree + 1)
    x = (np.arange(degree + 4)[:, None] + (points + 1) / 2).ravel()
    weights = np.tile(weights / 2, degree + 4)
    spline = BSpline.basis_element(np.arange(degree + 2), extrapolate=False)

    def basis(size, derivative):
        return np.nan_to_num(spline(x[:, None] - np.arange(size), derivative))

    applied = sum(c * basis(3, a) @ coefficients @ basis(4, b).T for (a, b), c in operator.items())

    filtered = convolve2d(coefficients, regularization_filter(operator, degree), "same")
    assert np.sum(coefficients * filtered) == pytest.approx(weights @ applied**2 @ weights)


@pytest.mark.parametrize("degree", [0, 1])
def test_a_borrowed_derivative_keeps_the_spectrum_positive(degree):
    found = regularization_filter({(0,): 1, (2,): 1}, degree)
    assert (np.cos(np.linspace(0, np.pi, 99)[:, None] * np.arange(-2, 3)) @ found).min() > 0


@pytest.mark.parametrize(
    "operator", [{}, [], {(1,): 1, (1, 0): 1}, {(-1,): 1}, {(0.5,): 1}, {1: 1}, {(1,): np.nan}, "d"]
)
def test_unreadable_operators_are_refused(operator):
    with pytest.raises(InputError, match="differential operator"):
        regularization_filter(operator)
