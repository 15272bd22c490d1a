import numpy as np
import pytest
from scipy.signal import convolve2d, lfilter

from regrid import InputError, RegridWarning, RunError
from regrid.theory import HelixFilter, regularization_filter, wilson_burg

LAGS = [(0, 0), (0, 1), (1, -2), (1, 0), (2, 1)]
SHAPE = (6, 7)


def random_filter(varying):
    random = np.random.default_rng(3)
    coefficients = random.uniform(-0.3, 0.3, (*SHAPE, 5) if varying else 5)
    coefficients[..., 0] += 1.5
    return HelixFilter(LAGS, coefficients)


@pytest.mark.parametrize("varying", [False, True])
def test_convolution_division_and_their_adjoints_match_the_matrix(varying):
    helix = random_filter(varying)
    rows = np.broadcast_to(helix.coefficients, (*SHAPE, 5)).reshape(42, 5)
    matrix = sum(rows[:, [k]] * np.eye(42, k=-(7 * i + j)) for k, (i, j) in enumerate(LAGS))
    for inverse, expected in ((False, matrix), (True, np.linalg.inv(matrix))):
        operator = helix.operator(SHAPE, inverse=inverse)
        np.testing.assert_allclose(operator @ np.eye(42), expected, atol=1e-12)
        np.testing.assert_allclose(operator.H @ np.eye(42), expected.T, atol=1e-12)


def test_away_from_the_sides_it_is_plain_convolution_and_the_input_is_kept():
    helix, samples = random_filter(False), np.random.default_rng(0).normal(size=(9, 12))
    box = np.zeros((3, 4))
    box[tuple((helix.lags + np.array([0, 2])).T)] = helix.coefficients
    before = samples.copy()
    np.testing.assert_allclose(helix.convolve(samples)[2:, 1:-2], convolve2d(samples, box, "valid"))
    np.testing.assert_array_equal(samples, before)


def test_division_is_recursive_filtering():
    samples = np.random.default_rng(0).normal(size=50)
    found = HelixFilter([0, 1, 3], [2, -1, 0.5]).divide(samples)
    np.testing.assert_allclose(found, lfilter([1], [2, -1, 0, 0.5], samples))


def test_faults_are_named():
    with pytest.raises(InputError, match="not causal"):
        HelixFilter([(0, 0), (0, -1)], [1, 1])
    with pytest.raises(InputError, match="one finite coefficient"):
        HelixFilter([0, 1], [1, 1, 1])
    with pytest.raises(InputError, match="does not suit"):
        random_filter(False).convolve(np.ones((5, 2)))
    with pytest.raises(InputError, match="does not suit"):
        random_filter(True).convolve(np.ones((7, 6)))
    with pytest.raises(InputError, match="finite samples"):
        random_filter(False).divide(np.full(SHAPE, np.nan))
    with pytest.raises(RunError, match="minimum phase"):
        HelixFilter([0, 1], [1, -3]).divide(np.ones(2000))


def test_wilson_burg_finds_the_published_factor():
    factor = wilson_burg([24, 242, 867, 1334, 867, 242, 24], iterations=10)
    np.testing.assert_allclose(factor.coefficients, [24, 26, 9, 1])


@pytest.mark.parametrize("seed", range(5))
def test_wilson_burg_reflects_every_root_to_minimum_phase(seed):
    random = np.random.default_rng(seed)
    roots = random.uniform(-0.9, 0.9, 5)
    wavelet = np.poly(np.where(random.random(5) < 0.5, roots, 1 / roots))
    found = wilson_burg(np.correlate(wavelet, wavelet, "full")).coefficients
    np.testing.assert_allclose(found / found[0], np.poly(roots), atol=1e-7)
    assert found @ found == pytest.approx(wavelet @ wavelet)


@pytest.mark.parametrize(
    "operator",
    [{(1, 0): 1, (0, 1): -0.6}, {(2, 0): 1, (0, 2): 1}, [{(1, 0, 0): 1}, {(0, 1, 1): 1}]],
)
def test_a_factor_in_several_dimensions_has_the_autocorrelation_and_a_stable_inverse(operator):
    flat = isinstance(operator, dict)
    given = regularization_filter(operator, 3 if flat else 1)
    factor = wilson_burg(given) if flat else wilson_burg(given, margin=5, damping=0.01)
    expected = np.pad(given, 16)
    spike = np.pad(np.ones((1,) * given.ndim), len(expected) // 2)
    found = factor.convolve(factor.convolve(spike), adjoint=True)
    np.testing.assert_allclose(found, expected, atol=(2e-3 if flat else 2e-2) * given.max())
    response = np.abs(factor.divide(spike))
    assert response[-1].max() < 0.5 * response.max()


def test_wilson_burg_refuses_what_is_no_autocorrelation_and_says_when_it_misses():
    with pytest.raises(InputError, match="both sides"):
        wilson_burg([1334, 867, 242, 24])
    with pytest.raises(InputError, match="never negative"):
        wilson_burg([1, 1, 1])
    with pytest.warns(RegridWarning, match="misses"):
        wilson_burg([-1, 2, -1], iterations=2)


@pytest.mark.parametrize(("slope", "spike"), [(0.7, 19), (-1, 79), (0.1, 29)])
def test_cubic_plane_waves_keep_their_slope_and_disperse_less_than_linear_ones(slope, spike):
    section = np.zeros((90, 90))
    section[0, spike] = 1
    widths = {}
    for degree in (1, 3):
        factor = wilson_burg(regularization_filter({(1, 0): 1, (0, 1): slope}, degree))
        energy = factor.divide(section)[50] ** 2
        distance = np.arange(90) - (spike + 50 * slope)
        assert abs(np.average(distance, weights=energy)) < 1
        widths[degree] = np.sqrt(np.cov(distance, aweights=energy, bias=True))
    assert widths[3] < 0.75 * widths[1]
