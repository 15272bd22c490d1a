from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from regrid import InputError
from tests.cubes import GRID, error_db, make_cube, waves

SMALL = replace(GRID, shape=(5, 7))
TIME = 100 + 4.0 * np.arange(300)


def truth_of(cube, time):
    return waves(cube.cdp_x.values[..., None], cube.cdp_y.values[..., None], time)


@pytest.mark.parametrize("dim", ["time", "depth"])
@pytest.mark.parametrize("direction", [1, -1])
def test_a_new_interval_start_and_end(dim, direction):
    cube = make_cube(SMALL, time=TIME[::direction]).rename(time=dim)
    cube["horizon"] = cube.cdp_x * 2
    result = cube.seismic.resample(interval=1.5, start=90, end=1200.2)
    np.testing.assert_allclose(result[dim], np.arange(90, 1200.1, 1.5))
    np.testing.assert_array_equal(result.amplitude[0, 0].isnull(), result[dim] < 98)
    assert error_db(result.amplitude[..., 40:], truth_of(cube, result[dim].values[40:])) < -90
    np.testing.assert_array_equal(result.horizon, cube.horizon)


@pytest.mark.parametrize("interval", [8, 5, 13.7])
def test_antialiasing_in_time(interval):
    for share, amplitude, tolerance in ((0.6, 1, 0.012), (1.2, 0, 0.01), (1.3, 0, 0.01)):
        if share * 4 / interval >= 1:
            continue
        omega = np.pi * share / interval
        cube = make_cube(SMALL, lambda x, y, t, omega=omega: np.cos(omega * t + 1), TIME)
        result = cube.seismic.resample(interval).isel(time=slice(9, -9))
        assert (
            np.abs(result.amplitude - amplitude * np.cos(omega * result.time + 1)).max() < tolerance
        )
        unfiltered = cube.seismic.resample(interval, antialias=False)
        assert np.abs(unfiltered.amplitude[..., 9:-9]).max() > 0.9


def test_cropping_and_whole_shifts_are_exact():
    cube = make_cube(SMALL, time=TIME)
    xr.testing.assert_equal(
        cube.seismic.resample(start=200, end=400).drop_vars("trace_mask"),
        cube.sel(time=slice(200, 400)),
    )
    np.testing.assert_array_equal(cube.seismic.shift(8).amplitude, cube.amplitude.shift(time=2))


@given(
    st.floats(0.7, 20),
    st.integers(1, 200),
    st.floats(-50, 50),
    st.sampled_from(["bspline7", "sinc8"]),
)
def test_slab_boundaries_do_not_show(interval, slab, static, kernel):
    cube = make_cube(SMALL, lambda x, y, t: np.random.default_rng(0).normal(size=(5, 7, 300)), TIME)
    cube.amplitude[1, 1, 100:135] = cube.amplitude[2, 2, 63] = np.nan
    statics = np.random.default_rng(1).uniform(-1, 1, SMALL.shape) * static
    for step in (
        lambda data: data.seismic.resample(interval, kernel=kernel),
        lambda data: data.seismic.shift(static, kernel=kernel),
        lambda data: data.seismic.shift(statics, kernel=kernel),
    ):
        xr.testing.assert_allclose(step(cube.chunk(inline=3, time=slab)), step(cube), atol=4e-5)


def test_statics_for_each_trace_however_they_are_given():
    cube = make_cube(SMALL, time=TIME)
    values = np.random.default_rng(0).uniform(-11, 11, SMALL.shape)
    labelled = cube.cdp_x.copy(data=values).rename("static")
    points = xr.Dataset(
        {"z": ("point", values.ravel()[::-1])},
        {name: ("point", cube[name].values.ravel()[::-1].round()) for name in ("cdp_x", "cdp_y")},
    )
    for statics in (values, labelled[::-1].T, labelled.to_dataset(), points):
        result = cube.seismic.shift(statics)
        truth = truth_of(cube, TIME - values[..., None])
        assert error_db(result.amplitude[..., 15:-15], truth[..., 15:-15]) < -90
    with pytest.raises(InputError, match="3 live traces have no static"):
        cube.seismic.shift(points.isel(point=slice(3, None)))
    with pytest.raises(InputError, match="do not cover every inline"):
        cube.seismic.shift(labelled[1:])


def test_dead_traces_stay_dead_and_nothing_is_computed(no_compute):
    live = np.arange(35).reshape(5, 7) != 9
    cube = make_cube(SMALL).chunk(time=9).assign_coords(trace_mask=(("inline", "crossline"), live))
    with no_compute():
        result = cube.seismic.resample(2).seismic.shift(1.0)
    np.testing.assert_array_equal(result.trace_mask, live)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda cube: cube.seismic.resample(0), "positive number"),
        (lambda cube: cube.seismic.resample(1e-7), "in the unit"),
        (lambda cube: cube.seismic.resample(start=5000, end=6000), "none of the data"),
        (lambda cube: cube.isel(time=[0, 1, 5]).seismic.resample(2), "evenly spaced"),
        (lambda cube: cube.isel(time=0).seismic.resample(2), "time or depth dimension"),
        (lambda cube: cube.seismic.shift(1e4), "off the record"),
        (lambda cube: cube.seismic.shift(np.zeros(3)), "one shift for each trace"),
    ],
)
def test_requests_that_cannot_be_met(step, message):
    with pytest.raises(InputError, match=message):
        step(make_cube(SMALL))


def test_a_kernels_own_high_cut_is_kept():
    cube = make_cube(SMALL, lambda x, y, t: np.cos(0.3 * np.pi * t / 4), TIME)
    result = cube.seismic.resample(8, kernel={"name": "smooth48", "cutoff": 0.3})
    expected = 0.5 * np.cos(0.3 * np.pi * result.time / 4)
    assert np.abs(result.amplitude - expected)[..., 15:-15].max() < 0.005
