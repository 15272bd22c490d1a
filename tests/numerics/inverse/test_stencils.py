import numpy as np
import pytest

from regrid.numerics.inverse.problem import Smoothing
from regrid.numerics.inverse.stencils import (
    add_element,
    operator_element,
    regularization_filter,
    roughness_stencil,
    tension_element,
)
from tests.scatters import stencil_matrix


def autocorrelation(element):
    """The filter that an element adds up to, far from any edge."""
    side = round(len(element) ** 0.5)
    stencil = np.zeros((2 * side - 1,) * 4)
    add_element(stencil, element, np.ones((side, side)))
    return stencil[side - 1, side - 1]


@pytest.mark.parametrize(
    ("degree", "curvature", "gradient"),
    [
        (1, [6, -4, 1], [5 / 2, -4 / 3, 1 / 12]),
        (3, [8 / 3, -3 / 2, 0, 1 / 6], [2 / 3, -1 / 8, -1 / 5, -1 / 120]),
    ],
)
def test_tension_filter_is_the_published_one_along_each_axis(degree, curvature, gradient):
    stencil = autocorrelation(tension_element(degree, 0.3, np.eye(2)))
    expected = 0.7 * np.array(curvature) + 0.3 * np.array(gradient)
    for axis in (0, 1):
        np.testing.assert_allclose(stencil.sum(axis)[-len(expected) :], expected, atol=1e-12)


@pytest.mark.parametrize("degree", [3, 5])
@pytest.mark.parametrize("operator", [{(1, 0): 1, (0, 1): 0.7}, {(2, 0): 1, (0, 2): 1}])
def test_elements_add_up_to_equation_24(degree, operator):
    found = autocorrelation(operator_element(degree, operator))
    np.testing.assert_allclose(found, regularization_filter(operator, degree), atol=1e-12)


@pytest.mark.parametrize("degree", [1, 3, 5])
def test_roughness_is_measured_on_the_ground(degree):
    metric = np.array([[1.2, 0.3], [-0.7, 0.66]])
    metric /= np.sqrt(np.linalg.det(metric))
    domain = np.ones((7, 9), bool)
    area = 7 * 9 if degree == 1 else 8 * 10

    def energy(tension, surface):
        stencil = roughness_stencil(Smoothing(degree, 2.0, tension), domain, metric)
        values = surface(*metric @ np.argwhere(np.ones(stencil.shape[:2])).T)
        return values @ stencil_matrix(stencil) @ values / (4 * area)

    assert energy(1, lambda x, y: 3 * x - 4 * y + 7) == pytest.approx(25)
    assert energy(0, lambda x, y: 3 * x - 4 * y + 7) == pytest.approx(0, abs=1e-6)
    assert energy(0, lambda x, y: x * x + 3 * x * y) == pytest.approx(4 + 2 * 9, rel=1e-4)
