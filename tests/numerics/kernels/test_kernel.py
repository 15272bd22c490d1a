import numpy as np
import pytest
from scipy.interpolate import BarycentricInterpolator
from scipy.sparse.linalg import lsqr

from regrid import InputError, Kernel, interpolate
from regrid.numerics.kernels.bases import basis_named

NAMES = [
    *("nearest", "linear", "keys", "mu3", "omoms3", "lagrange4", "lagrange7", "lagrange40"),
    *("sinc8", "sinc9", "muir8", "muir13", "smooth12", "smooth13", "smooth96"),
    *(f"bspline{degree}" for degree in range(10)),
]


def chirp(x):
    u = ((x - 40) / 20) ** 2
    return 0.5 * np.cos(8 * u) * np.exp(-u)


@pytest.mark.parametrize(
    ("name", "error"),
    [
        ("nearest", 0.118),
        ("linear", 0.0369),
        ("keys", 0.0141),
        ("bspline3", 0.00478),
        ("mu3", 0.00286),
        ("bspline5", 0.00128),
        ("bspline7", 0.00048),
    ],
)
def test_the_errors_on_fomels_chirp(name, error):
    found = interpolate(chirp(np.linspace(0, 80, 50)), np.linspace(0, 49, 500), name)
    assert np.abs(found - chirp(np.linspace(0, 80, 500)))[31:469].max() == pytest.approx(
        error, 0.01
    )


def test_sinc8_is_the_kaiser_sinc_with_normalized_weights():
    samples, positions = chirp(np.linspace(0, 80, 50)), np.linspace(0, 49, 500)[31:469]
    x = positions[:, None] - np.arange(50)
    taper = np.i0(4 * np.sqrt(np.maximum(1 - (x / 4) ** 2, 0))) / np.i0(4)
    weights = np.sinc(x) * taper * (np.abs(x) < 4)
    assert np.abs(weights @ samples - chirp(positions * 80 / 49)).max() == pytest.approx(
        0.00196, 0.01
    )
    expected = weights @ samples / weights.sum(axis=1)
    np.testing.assert_allclose(interpolate(samples, positions, "sinc8"), expected, atol=1e-9)


@pytest.mark.parametrize("taps", [3, 4, 9, 30])
def test_lagrange_is_the_polynomial_through_the_nearest_samples(taps):
    samples = np.random.default_rng(0).normal(size=60)
    nearest = np.sort(np.argsort(np.abs(np.arange(60) - 29.7))[:taps])
    expected = BarycentricInterpolator(nearest, samples[nearest])(29.7)
    assert interpolate(samples, 29.7, f"lagrange{taps}") == pytest.approx(expected, abs=1e-9)


def test_the_poles():
    np.testing.assert_allclose(basis_named("bspline5").poles, [-0.4305753, -0.0430963], atol=1e-7)
    np.testing.assert_allclose(basis_named("mu3").poles, [-1 / 3])
    np.testing.assert_allclose(basis_named("omoms3").poles, [(np.sqrt(105) - 13) / 8])


@pytest.mark.parametrize("name", NAMES)
def test_samples_come_back_and_a_constant_stays(name):
    samples = np.random.default_rng(1).normal(size=23)
    np.testing.assert_allclose(interpolate(samples, np.arange(23), name), samples, atol=1e-10)
    np.testing.assert_allclose(interpolate(np.full(9, 7.0), np.linspace(-0.5, 8.5, 77), name), 7)


@pytest.mark.parametrize("name", NAMES)
def test_the_operator_has_the_right_values_and_adjoint(name):
    random = np.random.default_rng(2)
    positions, samples, data = random.uniform(-0.5, 18.5, 50), *random.normal(size=(2, 50))
    operator, samples = Kernel(name).operator(positions, 19), samples[:19]
    np.testing.assert_allclose(
        operator @ samples, interpolate(samples, positions, name), atol=1e-10
    )
    assert (operator @ samples) @ data == pytest.approx(samples @ (operator.H @ data))


def test_scipy_inverts_an_operator():
    random = np.random.default_rng(3)
    samples, operator = (
        random.normal(size=20),
        Kernel("bspline5").operator(random.uniform(0, 19, 200), 20),
    )
    np.testing.assert_allclose(
        lsqr(operator, operator @ samples, atol=1e-12, btol=1e-12)[0], samples
    )


@pytest.mark.parametrize("name", ["linear", "bspline3", "sinc8", "smooth24"])
def test_the_response_and_the_interpolant_are_what_interpolation_does(name):
    kernel, n = Kernel(name), np.arange(200)
    amplitude, delay = kernel.response(0.7, shift=0.25)
    found = interpolate(np.cos(0.7 * np.pi * n), n - 0.25, kernel)
    expected = amplitude * np.cos(0.7 * np.pi * (n - delay))
    np.testing.assert_allclose(found[60:140], expected[60:140], atol=1e-9)
    x = np.linspace(-9, 9, 50)
    np.testing.assert_allclose(kernel(x), interpolate(1.0 * (n == 100), x + 100, kernel), atol=1e-9)


@pytest.mark.parametrize("taps", [12, 13, 24, 49, 96])
@pytest.mark.parametrize(
    ("cutoff", "transition"), [(None, None), (None, 0.6), (0.5, None), (0.4, 0.6)]
)
def test_smooth_operators_overshoot_little_and_cut_where_asked(taps, cutoff, transition):
    kernel = Kernel(f"smooth{taps}", cutoff, transition)
    for shift in (0, 0.25, 0.5, 0.9):
        assert kernel.response(np.linspace(0, 1, 500), shift).amplitude.max() <= 1.012
        if cutoff:
            assert kernel.response(cutoff, shift).amplitude == pytest.approx(0.5, abs=0.006)
    if cutoff and transition:
        ends = kernel.response([cutoff - transition / 2, cutoff + transition / 2]).amplitude
        np.testing.assert_allclose(ends, [0.995, 0.005], atol=0.008)


def test_the_pure_smooth_interpolator_tapers_the_imaginary_part_only():
    f = np.linspace(0, 1, 400)
    found, ideal = basis_named("smooth96").spectrum(f, 0.25), np.exp(0.25j * np.pi * f)
    np.testing.assert_allclose(found.real, ideal.real, atol=0.01)
    np.testing.assert_allclose(found.imag[f < 0.96], ideal.imag[f < 0.96], atol=0.01)
    assert found.imag[-1] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        ("bsplin5", "Did you mean 'bspline5'"),
        ("bspline10", "bspline0 to bspline9"),
        ("smooth8", "smooth12 to smooth96"),
        ({"name": "keys", "cutoff": 0.5}, "no cutoff"),
        ({"name": "smooth12", "transition": 0.1}, "more taps"),
        ({"name": "smooth12", "cutoff": 0.1}, "more taps"),
        ({"name": "smooth12", "cutof": 0.5}, "Did you mean 'cutoff'"),
        (3, "Give a name"),
    ],
)
def test_bad_kernels(kernel, message):
    with pytest.raises(InputError, match=message):
        interpolate([1, 2], [0.5], kernel)
