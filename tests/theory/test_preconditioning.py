import numpy as np
import pytest

from regrid import InputError, RegridWarning
from regrid.theory import (
    HelixFilter,
    conjugate_gradients,
    inverse_interpolate,
    regularization_filter,
    wilson_burg,
)

DIFFERENCE = HelixFilter([0, 1], [1, -1])


def chirp(x):
    u = ((x - 40) / 20) ** 2
    return 0.5 * np.cos(8 * u) * np.exp(-u)


def chirp_misfit(points, nodes, degree):
    """The median over several draws of the paper's misfit, after its 30 iterations."""
    factor = wilson_burg(regularization_filter([{(2,): 0.99**0.5}, {(1,): 0.01**0.5}], degree))
    misfits = []
    for seed in range(5):
        x = np.random.default_rng(seed).uniform(0, 80, points)
        epsilon = 0.2 / factor.coefficients[0]
        found = inverse_interpolate(
            chirp(x),
            x * (nodes - 1) / 80,
            nodes,
            factor,
            degree=degree,
            epsilon=epsilon,
            iterations=30,
            tolerance=0,
        )
        misfits.append(np.linalg.norm((found - chirp(np.linspace(0, 80, nodes)))[8:-8]))
    return np.median(misfits)


def test_overdetermined_cubic_splines_are_far_more_accurate():
    assert chirp_misfit(500, 50, 1) == pytest.approx(0.083, rel=0.25)
    assert chirp_misfit(500, 50, 3) == pytest.approx(0.0076, rel=0.25)


def test_underdetermined_both_degrees_reach_the_same_estimate():
    linear = chirp_misfit(50, 500, 1)
    assert linear < 1.3
    assert chirp_misfit(50, 500, 3) == pytest.approx(linear, rel=0.03)


def test_conjugate_gradients_solve_the_regularized_problem():
    random = np.random.default_rng(0)
    matrix, data, models = random.normal(size=(12, 20)), random.normal(size=12), []
    integrate = DIFFERENCE.operator((20,), inverse=True)
    found = conjugate_gradients(
        matrix, data, integrate, epsilon=0.7, tolerance=1e-12, callback=models.append
    )
    stacked = np.vstack([matrix, 0.7 * (np.eye(20) - np.eye(20, k=-1))])
    np.testing.assert_allclose(found, np.linalg.lstsq(stacked, np.r_[data, np.zeros(20)])[0])
    np.testing.assert_array_equal(models[-1], found)
    with pytest.warns(RegridWarning, match="did not reach"):
        conjugate_gradients(matrix, data, integrate, epsilon=0.7, iterations=2)
    assert not conjugate_gradients(matrix, 0 * data, integrate, epsilon=0.7).any()


def test_the_users_own_operator_carries_a_wave_across_a_gap():
    def wave(y, x):
        return np.cos(0.6 * (x - 0.5 * y))

    y, x = np.random.default_rng(1).uniform(0, (29, 35), (1500, 2)).T
    y, x = (axis[np.abs(y - 15) > 5] for axis in (y, x))
    errors = []
    for operator in ({(1, 0): 1, (0, 1): 0.5}, [{(1, 0): 1}, {(0, 1): 1}]):
        factor = wilson_burg(regularization_filter(operator))
        found = inverse_interpolate(wave(y, x), np.c_[y, x], (30, 36), factor, tolerance=1e-4)
        errors.append(np.abs(found - wave(*np.indices((30, 36))))[10:20, 6:-6].max())
    assert errors[0] < 0.03 < 0.5 < errors[1]


@pytest.mark.parametrize(
    ("positions", "values", "message"),
    [
        ([1, 10], [0, 0], "within the grid"),
        ([1, np.nan], [0, 0], "within the grid"),
        ([[1, 2]], [0], "same axes"),
        ([1, 2], [0, np.nan], "finite values"),
        ([1, 2], [0], "finite values"),
    ],
)
def test_unusable_points_are_refused(positions, values, message):
    with pytest.raises(InputError, match=message):
        inverse_interpolate(values, positions, 10, DIFFERENCE)
