import numpy as np
import pytest
from scipy import ndimage

from regrid.numerics.inverse.mutes import muted_bins, uncovered
from regrid.numerics.inverse.problem import TraceLayout

SHAPE = (17, 23)


def scattered(seed):
    rng = np.random.default_rng(seed)
    positions = rng.uniform(-0.5, np.subtract(SHAPE, 0.5), (150, 2))
    return positions, rng.random((150, 70)) < np.linspace(0.03, 0.95, 70)


@pytest.mark.parametrize(("max_gap", "fringe"), [(0.6, 9), (3.3, 1), (9, 2.5), (np.inf, np.inf)])
def test_coverage_of_all_slices_is_that_of_each(max_gap, fringe):
    positions, held = scattered(0)
    metric = np.array([[1.4, 0.2], [0, 1 / 1.4]])
    layout = TraceLayout(positions, np.ones(150), SHAPE, metric, max_gap, fringe=fringe)
    found = uncovered(layout, held)
    for t in range(0, 70, 4):
        expected = layout.reweighted(1.0 * held[:, t]).covered
        assert np.array_equal(~found[..., t] & layout.covered, expected & layout.covered)


@pytest.mark.parametrize("bridged", [0, 2, 4])
@pytest.mark.parametrize("steps", [(1.0, 1.0), (1.5, 0.5)])
def test_mutes_follow_the_nearest_occupied_bins(bridged, steps):
    positions, muted = scattered(1)
    bins, everywhere = np.floor(positions + 0.5), np.argwhere(np.ones(SHAPE))
    distances = np.linalg.norm((everywhere[:, None] - bins) * steps, axis=2)
    nearest = distances < distances.min(axis=1, keepdims=True) + 1e-9
    expected = ~(nearest @ ~muted).reshape(*SHAPE, -1)
    padded = np.pad(expected, [(4, 4), (4, 4), (0, 0)], "edge")
    expected = ndimage.binary_opening(padded, np.ones((bridged + 1, bridged + 1, 1)))[4:-4, 4:-4]
    assert np.array_equal(muted_bins(muted, positions, SHAPE, np.array(steps), bridged), expected)
