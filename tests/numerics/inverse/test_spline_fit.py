import numpy as np
import pytest
from scipy.interpolate import BSpline

from regrid.numerics.inverse.outliers import digest
from regrid.numerics.inverse.problem import Smoothing, TraceLayout
from regrid.numerics.inverse.spline_fit import SplineFit

SHAPE = (12, 15)


@pytest.fixture
def traces():
    rng = np.random.default_rng(0)
    positions = rng.uniform(0, np.subtract(SHAPE, 1), (300, 2))
    positions[:20] = positions[20:40]
    return positions, rng.uniform(0.5, 2, 300), rng.standard_normal((300, 70))


def dense_solution(positions, weights, samples, smoothing, spacing):
    """The objective's minimum, from SciPy's B-splines and Gauss quadrature."""
    n = smoothing.degree
    nodes, shares = np.polynomial.legendre.leggauss(n + 1)

    def basis(axis, x, derivative=0):
        knots = np.arange(-1.0 - n, SHAPE[axis] + n + 1)
        splines = BSpline(knots, np.eye(len(knots) - n - 1), n)
        return splines(x, derivative) / spacing[axis] ** derivative

    def gram(axis, derivative):
        cells = np.arange(-1, SHAPE[axis])
        values = basis(axis, (cells[:, None] + (nodes + 1) / 2).ravel(), derivative)
        return values.T * np.tile(shares / 2, len(cells)) @ values

    def term(a, b):
        return np.kron(gram(0, a), gram(1, b))

    t = smoothing.tension
    rough = (1 - t) * (term(2, 0) + 2 * term(1, 1) + term(0, 2)) + t * (term(1, 0) + term(0, 1))
    rows = np.einsum("na,nb->nab", basis(0, positions[:, 0]), basis(1, positions[:, 1]))
    rows = rows.reshape(len(positions), -1)
    normal = rows.T * weights @ rows + smoothing.epsilon**2 * rough
    bins = np.kron(basis(0, np.arange(SHAPE[0])), basis(1, np.arange(SHAPE[1])))
    return (bins @ np.linalg.solve(normal, rows.T * weights @ samples)).reshape(*SHAPE, -1)


@pytest.mark.parametrize(
    "smoothing", [Smoothing(), Smoothing(3, 0.5, 1.0), Smoothing(5, 0.2, 0.3)], ids=str
)
def test_fit_minimizes_the_objective(traces, smoothing):
    positions, weights, samples = traces
    spacing = (2**0.5, 2**-0.5)
    fit = SplineFit(TraceLayout(positions, weights, SHAPE, np.diag(spacing)), smoothing)
    expected = dense_solution(positions, weights, samples, smoothing, spacing)
    np.testing.assert_allclose(fit.solve(samples), expected, atol=1e-6)


def test_leverage_gives_the_error_of_a_fit_without_the_trace(traces):
    positions, weights, samples = traces
    fit = SplineFit(TraceLayout(positions, weights, SHAPE), Smoothing())
    residuals = samples - fit.sampling.forward(fit.coefficients(samples))
    without = SplineFit(fit.layout.reweighted(weights * (np.arange(300) != 77)), Smoothing())
    error = samples[77] - without.sampling.forward(without.coefficients(samples))[77]
    leverage = fit.sampling.diagonal(fit.factor.inverse_stencil())
    np.testing.assert_allclose(residuals[77] / (1 - weights[77] * leverage[77]), error)


@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 2e-3), (np.float64, 1e-7)])
def test_each_slice_is_fitted_to_its_own_finite_samples(traces, dtype, error):
    positions, weights, samples = traces
    samples[3, 0] = samples[[4, 50], 1] = np.nan
    samples[9, 65] = np.inf
    samples[positions[:, 1] > 9, 2] = np.nan
    samples[positions[:, 1] > 8, 10:20] = np.nan
    samples[:, 30] = np.nan
    layout = TraceLayout(positions, weights, SHAPE, max_gap=4)
    found = SplineFit(layout, Smoothing(), dtype).solve(samples)
    assert np.isnan(found[..., 30]).all()
    assert np.isnan(found[:, -1, 2]).all()
    for t in (0, 1, 2, 5, 15, 65):
        alone = SplineFit(layout.reweighted(weights * np.isfinite(samples[:, t])), Smoothing())
        np.testing.assert_allclose(found[..., t], alone.solve(samples[:, [t]])[..., 0], atol=error)


def test_digests_of_slabs_add_up_and_keep_the_energy(traces):
    samples = traces[2]
    whole = digest(samples)
    np.testing.assert_allclose(digest(samples[:, :9]) + digest(samples[:, 9:], 9), whole)
    assert np.sum(whole**2) == pytest.approx(np.sum(samples**2), rel=0.05)
