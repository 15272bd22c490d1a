import numpy as np
import pytest

from regrid.numerics.liveness import is_muted, live_range, mark_mutes, zero_mutes


def silent_traces(count, dtype):
    random = np.random.default_rng(count)
    traces = random.normal(size=(300, count)).astype(dtype)
    top, bottom = random.integers(0, count + 1, (2, 300, 1))
    silent = (np.arange(count) < top) | (np.arange(count) > top + bottom)
    nothing = np.where(random.random(traces.shape) < random.random((300, 1)) ** 9, -0.0, np.nan)
    return np.where(silent | (random.random(traces.shape) < 0.1), nothing, traces).astype(dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("count", [1, 31, 32, 100])
def test_the_compiled_scan_finds_the_same_live_ranges(count, dtype):
    traces = silent_traces(count, dtype)
    np.testing.assert_array_equal(live_range(traces, in_batches=True), live_range(traces))


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64])
def test_only_zeros_outside_the_live_range_are_marked(dtype):
    traces, number = silent_traces(70, dtype), np.arange(80, 10, -1)
    first, last = np.random.default_rng(0).choice([np.nan, 20, 45, 70], (2, 300))
    live = np.arange(300) % 7 > 0
    marked = mark_mutes(traces, first, last, number, live)
    outside = (number < first[:, None]) | (number > last[:, None])
    np.testing.assert_array_equal(is_muted(marked), outside & (traces == 0) & live[:, None])
    np.testing.assert_array_equal(zero_mutes(marked), np.where(live[:, None], traces, np.nan))
