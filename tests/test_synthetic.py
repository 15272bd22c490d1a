from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

from regrid import synthetic
from tests.cubes import centres


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_the_survey_is_not_aliased_on_its_own_bins(axis):
    """On bins and samples half the size, next to no energy lies beyond the usual Nyquist."""
    index = [np.arange(0, n, 7.0) for n in (*synthetic.GRID.shape, len(synthetic.TIME))]
    index[axis] = np.arange(0, 96, 0.5)
    i, j, k = np.ix_(*index)
    samples = np.moveaxis(synthetic.amplitude(*synthetic.GRID.to_map(i, j), 4 * k), axis, -1)
    power = (np.abs(np.fft.rfft(samples * np.blackman(192))) ** 2).sum(axis=(0, 1))
    assert power[48:].sum() < 1e-7 * power.sum()


def test_a_cube_anywhere_holds_the_truth_and_is_not_empty():
    grid = replace(synthetic.GRID, origin=(-3e5, 9e6), azimuth=200, shape=(7, 9))
    time = 3000 + 2.0 * np.arange(300)
    cube = synthetic.cube(grid, time)
    x, y = centres(grid)
    assert cube["amplitude"][3, 4, 77] == pytest.approx(
        synthetic.amplitude(x[3, 4], y[3, 4], time[77])
    )
    assert cube["amplitude"].std("time").min() > 0.1
    xr.testing.assert_identical(synthetic.cube(grid, time, lazy=True).compute(), cube)


def test_marine_traces_have_their_density_and_feathering_gaps():
    def widest_gap(traces):
        i, j = np.rint(synthetic.GRID.to_index(traces["cdp_x"], traces["cdp_y"])).astype(int)
        empty = np.ones(synthetic.GRID.shape, bool)
        empty[i, j] = False
        return ndimage.distance_transform_edt(empty).max()

    traces = synthetic.marine(time=[200.0], density=3)
    assert traces.sizes["trace"] == pytest.approx(3 * 96 * 128, rel=0.05)
    assert widest_gap(traces) >= 3 > 2 > widest_gap(synthetic.marine(time=[0.0], feathering=0))
    truth = synthetic.amplitude(traces["cdp_x"], traces["cdp_y"], 200)
    np.testing.assert_allclose(traces["amplitude"][:, 0], truth, atol=1e-6)
