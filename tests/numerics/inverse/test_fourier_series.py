import numpy as np
import pytest

from regrid.numerics.inverse.fourier_series import BAND, Axis, FourierSeries, Points, least_squares
from regrid.numerics.inverse.spectral_fit import spans
from tests.fourier_oracle import PlainSeries, as_complex

AXES = {
    "linear": [Axis(8, 11, 11, 1), Axis(5, 7, 7, 1)],
    "quintic": [Axis(7, 9, 9, 5), Axis(1, 1, 1, 3)],
    "four": [Axis(6, 7, 7, 3), Axis(9, 11, 11, 3), Axis(4, 6, 5, 3), Axis(3, 5, 5, 3)],
}


@pytest.fixture(params=AXES)
def case(request):
    axes, rng = AXES[request.param], np.random.default_rng(0)
    positions = rng.random((300, len(axes))) * [axis.size for axis in axes] - 0.5
    data = rng.standard_normal((300, 2, BAND), np.float32)
    return FourierSeries(axes), Points(axes, positions), PlainSeries(axes, positions), data, rng


def test_the_operator_is_that_of_scipy_and_has_its_adjoint(case):
    series, points, plain, data, rng = case
    spectrum = rng.standard_normal((*series.shape, 2, BAND), np.float32)
    values = series.forward(spectrum, points)
    expected = plain.forward(as_complex(spectrum)[..., 3])
    np.testing.assert_allclose(as_complex(values)[:, 3], expected, atol=1e-5 * abs(expected).max())
    back = series.adjoint(data, points)
    assert np.vdot(values, data) == pytest.approx(np.vdot(spectrum, back), rel=1e-3)


def test_the_iterations_are_those_of_plain_cgls(case):
    series, points, plain, data, rng = case
    weights = rng.random(300, np.float32) * (rng.random(300) > 0.1)
    power = rng.random((*series.shape, BAND), np.float32) / np.float32(np.prod(series.shape))
    damping = np.linspace(0.1, 1, BAND)
    solution, fitted = least_squares(series, points, data, weights, power, damping, 4)
    found = as_complex(series.adjoint(solution, points)) * power
    for f in (0, BAND - 1):
        expected = plain.solve(as_complex(data)[:, f], weights, power[..., f], damping[f], 4)
        np.testing.assert_allclose(found[..., f], expected, atol=2e-3 * abs(expected).max())
        np.testing.assert_allclose(as_complex(fitted)[:, f], plain.forward(expected), atol=5e-3)


@pytest.mark.parametrize("origin", [0, -3, 15, 16, 40])
def test_tapers_add_up_to_one(origin):
    for size in range(1, 90):
        total = np.zeros(size)
        for span, taper in spans(size, 32, 16, origin):
            total[span] += taper
        np.testing.assert_allclose(total, 1)
