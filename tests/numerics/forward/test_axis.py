import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from regrid import interpolate
from regrid.numerics.forward.axis import warp


def mirrored_spline(samples, positions, degree):
    """The interpolating spline of the mirrored, periodic signal, by a dense solve."""
    signal = np.r_[samples, samples[-2:0:-1]]
    element = BSpline.basis_element(np.arange(degree + 2) - (degree + 1) / 2, extrapolate=False)

    def matrix(x):
        offsets = x[:, None] - np.arange(len(signal))
        return sum(np.nan_to_num(element(offsets + k * len(signal))) for k in range(-7, 8))

    return matrix(positions) @ np.linalg.solve(matrix(np.arange(len(signal))), signal)


@pytest.mark.parametrize("degree", range(10))
@pytest.mark.parametrize("size", [1, 2, 3, 7, 90])
def test_splines_are_exact_up_to_the_boundaries(degree, size):
    random = np.random.default_rng(size)
    samples, positions = random.normal(size=size), random.uniform(-0.5, size - 0.5, 30)
    found = interpolate(samples, positions, f"bspline{degree}")
    np.testing.assert_allclose(found, mirrored_spline(samples, positions, degree), atol=1e-11)


@given(
    st.integers(1, 70), st.integers(1, 300), st.sampled_from(["bspline3", "sinc8"]), st.booleans()
)
def test_own_positions_agree_with_one_trace_at_a_time(count, size, kernel, complex_):
    random = np.random.default_rng(count * size)
    traces = random.normal(size=(count, size)) * (1 + 2j if complex_ else 1)
    traces[random.random(traces.shape) < 0.02] = np.nan
    positions = random.uniform(-2, size + 1, (count, 300))
    expected = [interpolate(trace, at, kernel) for trace, at in zip(traces, positions, strict=True)]
    np.testing.assert_allclose(warp(traces, positions, kernel), expected, atol=1e-10)


def test_shapes_and_types():
    samples = np.arange(24).reshape(2, 3, 4)
    found = interpolate(samples, [[0.5], [1.5]], "linear", axis=1)
    np.testing.assert_allclose(found[:, :, 0], (samples[:, 1:] + samples[:, :-1]) / 2)
    for given_, kept in (("f4", "f4"), (">f4", "f4"), ("i2", "f4"), ("i4", "f8"), ("c8", "c8")):
        assert interpolate(samples.astype(given_), [0.3]).dtype == kept


def test_dead_samples_neither_spread_nor_ring():
    samples, positions = np.sin(0.3 * np.arange(100.0)), np.arange(-1.05, 101, 0.1)
    samples[[20, 40, 41]] = samples[60:75] = np.nan
    samples[85] = np.inf
    found, nearest = interpolate(samples, positions), positions.round().astype(int)
    live = (nearest >= 0) & (nearest < 100) & np.isfinite(samples[nearest.clip(0, 99)])
    np.testing.assert_array_equal(np.isfinite(found), live)
    error = np.abs(found - np.sin(0.3 * positions))
    assert np.nanmax(error[(positions > 8) & (positions < 52)]) < 1e-3
    assert np.nanmax(error[(positions > 8) & (positions < 92)]) < 0.1


def test_a_complex_sample_is_dead_in_both_parts():
    samples = np.full(20, 3 + 4j)
    samples[9] = np.nan
    np.testing.assert_allclose(interpolate(samples, [7.5, 8.3, 10.2]), 3 + 4j)
