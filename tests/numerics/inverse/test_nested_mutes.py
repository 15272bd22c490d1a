import numpy as np
import pytest

from regrid.numerics.inverse import spline_fit
from regrid.numerics.inverse.problem import Smoothing, TraceLayout
from regrid.numerics.inverse.spline_fit import SplineFit

SHAPE, SLICES = (24, 30), 40
METRIC = np.diag([1.25, 0.8])


def survey(layout, noise):
    """Traces with a top mute and an unrelated bottom one, and the truth at the bins."""
    rng = np.random.default_rng(0)
    positions = rng.uniform(-0.5, np.subtract(SHAPE, 0.5), (2000, 2))
    positions[:50] = positions[50:100]
    wavenumbers, phases = rng.uniform(-0.7, 0.7, (2, 6)), rng.uniform(0, 7, (6, SLICES))

    def waves(at):
        return 5 + (np.exp(1j * at @ wavenumbers) @ np.exp(1j * phases)).real

    share = rng.random(2000) if layout == "mixed" else (positions[:, 1] + 0.5) / SHAPE[1]
    times = np.arange(SLICES)
    live = (times + 2 > 24 * share[:, None]) & (times < 32 + 12 * rng.random((2000, 1)))
    samples = waves(positions) + noise * rng.standard_normal(live.shape)
    truth = waves(np.argwhere(np.ones(SHAPE))).reshape(*SHAPE, -1)
    traces = TraceLayout(positions, rng.uniform(0.5, 2, 2000), SHAPE, METRIC, 3, fringe=1)
    return traces, np.where(live, samples, np.nan), truth


@pytest.mark.parametrize("layout", ["mixed", "growing"])
@pytest.mark.parametrize(("noise", "epsilon"), [(0, 0.03), (0.3, 0.4)])
def test_one_factor_is_as_accurate_as_one_for_each_slice(layout, noise, epsilon, monkeypatch):
    traces, samples, truth = survey(layout, noise)
    fit = SplineFit(traces, Smoothing(3, epsilon), np.float32)
    with monkeypatch.context() as patch:
        patch.setattr(spline_fit, "GridCholesky", None)
        found = fit.solve(samples)
    for times in ([2, 4, 6], [12, 15, 18], [35, 37, 39]):
        errors = np.zeros(2)
        for t in times:
            own = traces.reweighted(traces.weights * np.isfinite(samples[:, t]))
            exact = SplineFit(own, fit.smoothing, np.float32).solve(samples[:, [t]])[..., 0]
            assert np.array_equal(np.isfinite(found[..., t]), own.covered & traces.covered)
            errors += [np.nansum((one - truth[..., t]) ** 2) for one in (found[..., t], exact)]
        assert 10 * np.log10(errors[0] / errors[1]) < 1


def test_the_iteration_tends_to_the_exact_spline(monkeypatch):
    traces, samples, _ = survey("mixed", 0.3)
    monkeypatch.setattr(spline_fit, "_WORTH_A_STEP", 1e-9)
    smoothing = Smoothing(3, 0.3)
    found = SplineFit(traces, smoothing, np.float32).solve(samples)[..., 12]
    own = traces.reweighted(traces.weights * np.isfinite(samples[:, 12]))
    exact = SplineFit(own, smoothing, np.float32).solve(samples[:, [12]])[..., 0]
    np.testing.assert_allclose(found, exact, atol=2e-3)
