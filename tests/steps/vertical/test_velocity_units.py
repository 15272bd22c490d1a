"""Velocities in any unit give one result, and slips of units are named."""

import numpy as np
import pytest
import xarray as xr

from regrid import InputError, RegridWarning
from tests.cubes import make_cube
from tests.gathers import make_traces, ricker

TIME = 4.0 * np.arange(250)
FOOT = 0.3048
PAIRS = np.array([(0, 1500), (1000, 2700)])


@pytest.fixture
def gather():
    traces = make_traces(
        lambda x, t: ricker(t - np.hypot(500, x / 2.1)), np.arange(0, 600, 25), TIME
    )
    traces.cdp_x.attrs["units"] = "m"
    return traces


def function(scale=1.0, units=None, dim="time", knots=PAIRS[:, 0], knot_units=None):
    axis = xr.Variable(dim, knots, {"units": knot_units} if knot_units else {})
    return xr.DataArray(PAIRS[:, 1] * scale, {dim: axis}, attrs={"units": units} if units else {})


@pytest.mark.parametrize("step", ["nmo", "time_to_depth"])
@pytest.mark.parametrize(
    ("velocity", "options"),
    [
        (function(1, "m s-1"), {}),
        (function(1, "Metres per second"), {}),
        (function(1 / FOOT, "ft/s"), {}),
        (function(1 / FOOT, "FT/SEC").chunk(), {}),
        (function(1e-3, "km/s").to_dataset(name="vp"), {}),
        (function(1e-3).to_dataset(name="vp").assign_attrs(units="m/ms"), {}),
        (function(knots=[0, 1.0], knot_units="seconds"), {}),
        (PAIRS / [1, FOOT], {"velocity_units": "fps"}),
        (function(1e-3, "m/s"), {"velocity_units": "kilometers/second"}),
    ],
)
def test_a_stated_unit_is_honoured(gather, step, velocity, options):
    call = getattr(gather.seismic, step)
    xr.testing.assert_allclose(call(velocity, **options), call(PAIRS), atol=1e-4)


def test_a_velocity_in_depth_has_its_own_unit_of_depth(gather):
    expected = gather.seismic.time_to_depth(PAIRS, velocity_axis="depth")
    in_feet = function(1 / FOOT, "ft/s", "depth", PAIRS[:, 0] / FOOT, "feet")
    xr.testing.assert_allclose(gather.seismic.time_to_depth(in_feet), expected, atol=1e-4)
    with pytest.warns(RegridWarning, match="taken in m/s, although the velocity's depth is in ft"):
        gather.seismic.time_to_depth(in_feet.drop_attrs(deep=False))


def test_depth_takes_the_velocity_s_unit_where_the_map_states_none(gather):
    gather.cdp_x.attrs.clear()
    depth = gather.seismic.time_to_depth(10000, velocity_units="ft/s").depth
    assert (depth.units, depth[-1]) == ("ft", 4980)


def test_depth_in_feet_on_a_map_in_metres(gather):
    deep = gather.rename(time="depth").assign_coords(depth=("depth", 5 * TIME, {"units": "ft"}))
    with pytest.warns(RegridWarning, match="taken in ft/s, although the map is in m"):
        assumed = deep.seismic.depth_to_time(10000)
    assert assumed.time[-1] == 996
    stated = deep.seismic.depth_to_time(3048, velocity_units="m/s")
    xr.testing.assert_allclose(stated, assumed, atol=1e-4)


def test_offsets_have_their_own_unit(gather):
    in_feet = gather.assign_coords(offset=(gather.offset / FOOT).assign_attrs(units="ft"))
    flat = in_feet.seismic.nmo(2100, velocity_units="m/s")
    np.testing.assert_allclose(flat.amplitude, gather.seismic.nmo(2100).amplitude, atol=1e-4)


@pytest.mark.parametrize("step", ["stolt", "radial", "remove_ground_roll"])
def test_one_velocity_may_state_its_unit(gather, step):
    call = getattr(gather.seismic, step)
    xr.testing.assert_allclose(call(xr.DataArray(0.5, attrs={"units": "km/s"})), call(500))


@pytest.mark.parametrize(
    ("step", "arguments", "slip"),
    [
        ("time_to_depth", {"velocity": [(0, 1500), (1, 2600)]}, "If 1 is in seconds"),
        ("time_to_depth", {"velocity": [(0, 1500), (1e6, 2600)]}, "microseconds"),
        ("time_to_depth", {"velocity": [(0, 1500), (1.2, 2600)], "velocity_axis": "depth"}, "km"),
        ("time_to_depth", {"velocity": 2.0}, "km/s"),
        ("time_to_depth", {"velocity": function(1e-3).chunk()}, "km/s"),
        ("time_to_depth", {"velocity": function(1, "Pa")}, "no unit of speed"),
        ("time_to_depth", {"velocity": 2000, "interval": 0.01}, "in km"),
        ("time_to_depth", {"velocity": 2000, "start": 0.2}, "in km"),
        (
            "time_to_depth",
            {"velocity": function().chunk(), "start": 0, "end": 1, "interval": 0.005},
            "km",
        ),
        ("nmo", {"velocity": [(0.2, 1500), (0.9, 2600)]}, "seconds"),
        ("nmo", {"velocity": 2000, "stretch_mute": 30}, "per cent, give 0.3"),
        ("log_stretch", {"start": 0.1}, "seconds"),
        ("log_stretch", {"start": 200, "interval": 0.001}, "seconds"),
        ("radial", {"velocity": 600, "apex": 0.02}, "seconds"),
        ("radial", {"velocity": 0.6}, "km/s"),
        ("remove_ground_roll", {"velocity": 600, "cutoff": 0.008}, "kHz"),
        ("stolt", {"velocity": 20}, "km/s"),
    ],
)
def test_a_slip_is_named(gather, step, arguments, slip):
    with pytest.warns(RegridWarning, match=slip):
        getattr(gather.seismic, step)(**arguments).compute()


def test_data_in_another_unit_are_questioned(gather):
    with pytest.warns(RegridWarning, match="in seconds"):
        gather.assign_coords(time=TIME / 1000).seismic.time_to_depth(2000)
    with pytest.warns(RegridWarning, match="offsets are in km"):
        gather.assign_coords(offset=gather.offset / 1000).seismic.nmo(2000)
    cube = make_cube()
    with pytest.warns(RegridWarning, match="map in km"):
        cube.assign_coords(cdp_x=cube.cdp_x / 1000, cdp_y=cube.cdp_y / 1000).seismic.stolt(2000)


def test_what_cannot_be_converted_is_refused(gather):
    with pytest.raises(InputError, match="slowness"):
        gather.seismic.nmo(function(1, "us/ft"))
    with pytest.raises(InputError, match="Unknown velocity_units"):
        gather.seismic.nmo(2000, velocity_units="knots")
    gather.cdp_x.attrs.clear()
    with pytest.raises(InputError, match="state no unit"):
        gather.seismic.nmo(2, velocity_units="km/s")


def test_radar_data_pass(gather):
    radar = gather.assign_coords(time=TIME * 1e-7, offset=gather.offset / 200)
    deep = radar.seismic.time_to_depth(
        [(0, 0.1), (9e-5, 0.1)], velocity_units="m/ns", interval=0.01
    )
    assert deep.amplitude[0].idxmax() == pytest.approx(2.5)
    assert radar.seismic.nmo(1e8).amplitude[0].idxmax() == pytest.approx(5e-5)
