"""Transforms of data with padding and mutes, against the same data with NaN there."""

import numpy as np
import pytest
import xarray as xr

from regrid import RegridWarning
from regrid.dataset.absent import MUTE_COORDS, live_range, mute_coords, scanned_mutes
from tests.cubes import GRID, make_cube
from tests.gathers import make_traces

TIME = 4.0 * np.arange(120)
DEAD = 9
STEPS = {
    "nmo": lambda data: data.seismic.nmo(2000),
    "log_stretch": lambda data: data.seismic.log_stretch(start=40),
    "time_to_depth": lambda data: data.seismic.time_to_depth([(0, 1500), (400, 2500)]),
    "coarse_depth": lambda data: data.seismic.time_to_depth(2000, interval=10),
    "radial": lambda data: data.seismic.radial(1500, count=60),
    "there_and_back": lambda data: data.seismic.radial(1500).seismic.radial(inverse=True),
}


def as_opened(data):
    """The data as a SEG-Y file with their zeros opens."""
    dims, (first, last) = data.amplitude.dims[:-1], live_range(data.amplitude.values)
    coords = mute_coords(dims, "time", first, last, data.sizes["time"])
    return data.assign_coords(coords).assign_coords(trace_mask=(dims, first <= last))


def muted_gather(truth):
    gather = make_traces(truth, 10.0 * np.arange(1, 31), TIME)
    gather["amplitude"] = gather.amplitude.where(gather.time > 60 + 0.4 * gather.offset, 0)
    gather.amplitude[DEAD] = 0
    gather.amplitude[:, -7:] = 0
    return as_opened(gather)


def with_nan(data):
    return data.drop_vars([*MUTE_COORDS, "trace_mask"]).where(data.amplitude.variable != 0)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("step", STEPS)
def test_a_mute_stays_zero_and_does_not_ring(step, lazy):
    gather = muted_gather(lambda x, t: 2500 + 0 * x * t)
    result = STEPS[step](gather.chunk(trace=11, time=50) if lazy else gather).compute()
    values = result.amplitude.values
    assert (values == 0).any()
    assert np.nanmax(np.abs(values[values != 0] - 2500)) < 1
    if "radial" not in step and "back" not in step:
        assert np.isnan(values[DEAD]).all() and not result.trace_mask[DEAD]
    np.testing.assert_array_equal(result.first_live, scanned_mutes(result).first)


@pytest.mark.parametrize("lazy", [False, True])
def test_ground_roll_removal_leaves_mutes_alone(lazy):
    gather = muted_gather(lambda x, t: np.cos(0.03 * t - 0.05 * x) + 0.3 * np.sin(0.2 * t + 1))
    gather.amplitude[3, 70] = np.inf
    result = (gather.chunk(time=50) if lazy else gather).seismic.remove_ground_roll(900)
    expected = with_nan(
        gather.where(np.isfinite(gather.amplitude.variable))
    ).seismic.remove_ground_roll(900)
    muted = (gather.amplitude == 0).values & gather.trace_mask.values[:, None]
    np.testing.assert_allclose(result.amplitude, np.where(muted, 0, expected.amplitude), atol=1e-6)
    assert np.isnan(result.amplitude[3, 70]) and np.isnan(result.amplitude[DEAD]).all()


@pytest.mark.parametrize("lazy", [False, True])
def test_migration_keeps_padding_dead_and_drops_the_mute(lazy):
    gather = muted_gather(lambda x, t: np.cos(0.2 * t - 0.05 * x))
    result = (gather.chunk(time=50) if lazy else gather).seismic.stolt(2000)
    np.testing.assert_allclose(
        result.amplitude, with_nan(gather).seismic.stolt(2000).amplitude, atol=1e-5
    )
    assert np.isnan(result.amplitude[DEAD]).all()
    assert not set(MUTE_COORDS) & set(result.coords)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("stride", [1, 4])
def test_a_padded_and_muted_velocity_cube(lazy, stride):
    cube = make_cube().isel(inline=slice(9), crossline=slice(13))
    model = make_cube(GRID, lambda x, y, t: 2000 + 0 * x * t, 20.0 * np.arange(9))
    model = model.isel(inline=slice(0, 17, stride), crossline=slice(0, 13, stride)).copy(deep=True)
    model.amplitude[-1] = model.amplitude[0, :, :2] = model.amplitude[:, 1, -3:] = 0
    model = as_opened(model)
    with pytest.warns(RegridWarning, match="nearest velocity"):
        deep = cube.seismic.time_to_depth(model.chunk(time=4) if lazy else model, interval=4)
    xr.testing.assert_allclose(deep, cube.seismic.time_to_depth(2000, interval=4), atol=1e-4)


def test_radial_traces_name_what_they_cannot_carry():
    gather = make_traces(np.add, 10.0 * np.arange(1, 31), TIME)
    with pytest.warns(RegridWarning, match="Left out.*: station"):
        gather.assign(station=("trace", np.full(30, "north"))).seismic.radial(900)
    rays = gather.seismic.radial(900, count=40)
    with pytest.warns(RegridWarning, match="Left out.*: energy"):
        rays.assign(energy=rays.amplitude.sum("time")).seismic.radial(inverse=True)
