import numpy as np
import pytest
from scipy import ndimage

from regrid.numerics.inverse.sampling import Sampling
from tests.scatters import stencil_matrix

SHAPE = (9, 13)


@pytest.fixture(params=[1, 3, 5])
def case(request):
    rng = np.random.default_rng(0)
    positions = np.r_[rng.uniform(-1, SHAPE, (80, 2)), [[-1, -1], SHAPE, [2, 3], [2, 3]]]
    sampling = Sampling(positions, SHAPE, request.param)
    return positions, sampling, rng.standard_normal((*sampling.shape, 19)), rng


def by_scipy(coefficients, positions, sampling):
    at = (positions + sampling.pad).T
    slices = np.moveaxis(coefficients, 2, 0)
    return np.transpose(
        [ndimage.map_coordinates(c, at, order=sampling.degree, prefilter=False) for c in slices]
    )


def test_samples_and_bins_are_those_of_scipy(case):
    positions, sampling, coefficients, _ = case
    expected = by_scipy(coefficients, positions, sampling)
    np.testing.assert_allclose(sampling.forward(coefficients), expected, atol=1e-12)
    np.testing.assert_allclose(
        sampling.matrix() @ coefficients.reshape(-1, 19), expected, atol=1e-12
    )
    expected = by_scipy(coefficients, np.argwhere(np.ones(SHAPE)), sampling)
    np.testing.assert_allclose(sampling.at_bins(coefficients).reshape(-1, 19), expected, atol=1e-12)


def test_adjoint_passes_the_dot_test_and_skips_traces_without_weight(case):
    positions, sampling, coefficients, rng = case
    traces, weights = rng.standard_normal((len(positions), 19)), rng.random(len(positions))
    weights[5] = 0
    expected = np.vdot(sampling.forward(coefficients), weights[:, None] * traces)
    traces[5] = np.nan
    assert np.vdot(coefficients, sampling.adjoint(traces, weights)) == pytest.approx(expected)


def test_normal_stencil_is_the_product_of_the_matrices(case):
    positions, sampling, _, rng = case
    weights, matrix = rng.random(len(positions)), sampling.matrix().toarray()
    stencil, normal = sampling.normal(weights), matrix.T * weights @ matrix
    np.testing.assert_allclose(stencil_matrix(stencil).toarray(), normal, atol=1e-12)
    np.testing.assert_allclose(sampling.diagonal(stencil), np.diag(matrix @ normal @ matrix.T))


@pytest.mark.parametrize("position", [(-1.1, 0), (0, 13.1), (np.nan, 0)])
def test_a_position_off_the_coefficients_is_refused(position):
    with pytest.raises(ValueError, match="outside"):
        Sampling(np.array([position]), SHAPE, 3)
