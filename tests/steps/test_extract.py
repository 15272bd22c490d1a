from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from regrid import InputError
from tests.cubes import GRID, error_db, make_cube, waves


def truth_of(traces):
    return waves(traces.cdp_x.values[:, None], traces.cdp_y.values[:, None], traces.time.values)


def crooked_line(count=200):
    angle = np.arange(count) * 12.5 / 2000
    x, y = 620000 + 2000 * np.sin(angle), 6074000 + 2000 * np.cos(angle)
    line = xr.Dataset(coords={"cdp_x": ("trace", x), "cdp_y": ("trace", y), "time": [0.0, 4, 8]})
    return line.assign(amplitude=(("trace", "time"), truth_of(line)))


@pytest.mark.parametrize("lazy", [False, True])
def test_wells_keep_their_order_and_those_outside_are_dead(lazy):
    grid = replace(GRID, shape=(150, 300))
    cube = make_cube(grid, time=[0, 4, 8])
    cube["horizon"] = cube.amplitude.isel(time=1, drop=True)
    i, j = np.random.default_rng(0).uniform((12, 12), (138, 288), (40, 2)).T
    i[7] = -3
    wells = (cube.chunk(inline=50) if lazy else cube).seismic.extract(
        np.transpose(grid.to_map(i, j))
    )
    np.testing.assert_array_equal(wells.trace_mask, np.arange(40) != 7)
    assert error_db(wells.amplitude, truth_of(wells)) < -80
    np.testing.assert_allclose(wells.horizon, wells.amplitude[:, 1], atol=1e-5)


@pytest.mark.parametrize("spacing", [10, 30])
def test_a_polyline_gets_evenly_spaced_traces(spacing):
    vertices = np.transpose(GRID.to_map([8, 30, 35], [8, 20, 50]))
    line = make_cube().seismic.extract(vertices, spacing=spacing)
    length = np.hypot(*np.diff(vertices, axis=0).T).sum()
    np.testing.assert_allclose(line.distance, np.arange(0, length, spacing))
    assert np.median(np.hypot(np.diff(line.cdp_x), np.diff(line.cdp_y))) == pytest.approx(spacing)
    assert error_db(line.amplitude, truth_of(line)) < (-70 if spacing == 10 else -30)


def test_a_coarse_polyline_is_antialiased():
    cube = make_cube(
        replace(GRID, shape=(3, 200)), lambda x, y, t: np.cos(2.2 * GRID.to_index(x, y)[1]) + 0 * t
    )
    vertices = np.transpose(GRID.to_map([1, 1], [0, 199]))
    assert np.abs(cube.seismic.extract(vertices, spacing=25).amplitude[9:-9]).max() < 0.01


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("spacing", [5, 20])
def test_a_crooked_line_is_resampled_along_itself(spacing, lazy):
    line = crooked_line().drop_isel(trace=[100, 101])
    result = (line.chunk(trace=70) if lazy else line).seismic.respace(spacing)
    np.testing.assert_allclose(
        np.hypot(result.cdp_x - 620000, result.cdp_y - 6074000), 2000, atol=0.2
    )
    gap = np.abs(result.distance.values - 100.5 * 12.5) < 12.5
    np.testing.assert_array_equal(result.trace_mask, ~gap)
    assert error_db(result.amplitude, truth_of(result)) < -38


def test_one_line_of_a_cube_is_a_2d_line():
    result = make_cube().isel(crossline=[4]).seismic.respace(10)
    assert result.sizes["trace"] == 108
    assert error_db(result.amplitude[20:-20], truth_of(result)[20:-20]) < -70


def test_requests_that_cannot_be_met():
    with pytest.raises(InputError, match="None of the points"):
        make_cube().seismic.extract([(100, 300)])
    with pytest.raises(InputError, match="rows of two"):
        make_cube().seismic.extract([(1, 2, 3)])
    with pytest.raises(InputError, match="two or more"):
        make_cube().seismic.extract([GRID.origin], spacing=5)
    with pytest.raises(InputError, match="needs a 2-D line"):
        make_cube().seismic.respace(5)
    with pytest.raises(InputError, match="Sort the traces"):
        crooked_line().isel(trace=[0, 1, 2, 4, 3, 5, 6]).seismic.respace(5)
