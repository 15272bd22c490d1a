import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import CubicSpline

from regrid import BinGrid, InputError, RegridWarning
from tests.cubes import GRID, error_db, make_cube
from tests.gathers import make_traces, ricker, with_offset_classes

TIME = 40 + 4.0 * np.arange(300)
OFFSETS = np.linspace(-300, 900, 25)
PAIRS = [(200, 1600), (1000, 2800)]


def rising(time):
    return np.interp(time, *zip(*PAIRS, strict=True))


def hyperbolas(offset, time):
    arrivals = (np.hypot(t0, 1000 * offset / rising(t0)) for t0 in (401.3, 902.6))
    return sum(ricker(time - arrival) for arrival in arrivals)


@pytest.fixture
def gather():
    return make_traces(hyperbolas, OFFSETS, TIME)


@pytest.mark.parametrize("kernel", ["bspline3", "sinc8"])
@pytest.mark.parametrize("t0", [401.3, 902.6])
def test_a_hyperbola_flattens_to_a_tenth_of_a_sample(gather, t0, kernel):
    flat = gather.seismic.nmo(PAIRS, kernel=kernel).amplitude.sel(time=slice(t0 - 20, t0 + 20))
    flat = flat.dropna("trace")
    fine = np.arange(t0 - 8, t0 + 8, 0.01)
    peaks = fine[CubicSpline(flat.time, flat, axis=1)(fine).argmax(axis=1)]
    assert len(peaks) > 12
    assert np.abs(peaks - t0).max() < 0.1 * 4


def test_every_sample_comes_from_its_hyperbola_and_the_rest_is_kept(gather):
    before = gather.copy(deep=True)
    flat = gather.seismic.nmo(PAIRS, stretch_mute=None)
    arrivals = np.hypot(TIME, 1000 * OFFSETS[:, None] / rising(TIME))
    assert error_db(flat.amplitude, hyperbolas(OFFSETS[:, None], arrivals)) < -70
    np.testing.assert_array_equal(flat.amplitude.isnull(), arrivals > TIME[-1] + 2)
    assert flat.amplitude.dtype == np.float32
    xr.testing.assert_identical(
        flat.drop_vars(["amplitude", "trace_mask"]), gather.drop_vars("amplitude")
    )
    xr.testing.assert_identical(gather, before)


def test_the_mute_is_nan_where_the_stretch_is_too_large(gather):
    flat = gather.seismic.nmo(2000, stretch_mute=0.3).amplitude.sel(time=slice(1000))
    stretch = np.hypot(1, OFFSETS[:, None] / 2 / flat.time.values) - 1
    np.testing.assert_array_equal(flat.isnull(), stretch > 0.3)


def test_the_mute_follows_the_true_stretch_when_velocity_rises(gather):
    flat = gather.seismic.nmo(PAIRS, stretch_mute=0.3).amplitude.sel(time=slice(210, 990))
    early, late = (
        np.hypot(t, 1000 * OFFSETS[:, None] / rising(t))
        for t in np.add.outer([-0.1, 0.1], flat.time.values)
    )
    assert flat.isnull().values[1.301 * (late - early) < 0.2].all()
    assert flat.notnull().values[1.299 * (late - early) > 0.2].all()


@pytest.mark.parametrize("velocity", [1900.0, PAIRS])
@pytest.mark.parametrize("mute", [0.5, None])
def test_the_inverse_puts_the_moveout_back(gather, velocity, mute):
    flat = gather.seismic.nmo(velocity, stretch_mute=mute)
    back = flat.seismic.nmo(velocity, stretch_mute=mute, inverse=True).amplitude
    assert error_db(back, gather.amplitude) < -45
    assert back.sel(time=slice(800, 1200)).notnull().all()


def test_dead_traces_stay_dead_and_alone(gather):
    expected = gather.seismic.nmo(PAIRS).amplitude.values
    gather.amplitude[3] = gather.offset[3] = np.nan
    gather = gather.assign_coords(trace_mask=("trace", np.arange(25) != 7))
    gather.offset[7] = np.nan
    flat = gather.seismic.nmo(PAIRS)
    expected[[3, 7]] = np.nan
    np.testing.assert_array_equal(flat.amplitude, expected)
    assert list(np.flatnonzero(~flat.trace_mask)) == [3, 7]


def test_a_bare_gather_and_a_reversed_time_axis(gather):
    expected = gather.seismic.nmo(PAIRS).amplitude
    bare = gather.swap_dims(trace="offset").isel(time=slice(None, None, -1)).transpose()
    found = bare.seismic.nmo(PAIRS).amplitude
    np.testing.assert_array_equal(found.transpose("offset", "time")[:, ::-1], expected)


@pytest.fixture
def classes():
    grid = BinGrid(GRID.origin, 32, (25, 12.5), (5, 7), (100, 300), (1, 2))
    cube = make_cube(grid, lambda x, y, t: 1 + 0 * x, TIME)
    return with_offset_classes(cube, hyperbolas, OFFSETS[::4])


def speed(x, y, t):
    return rising(t) + 2 * (x - GRID.origin[0]) - (y - GRID.origin[1])


def expected_for(data):
    velocity = xr.DataArray(rising(TIME), dims="time") + speed(data.cdp_x, data.cdp_y, 0) - 1600
    arrivals = np.hypot(data.time, 1000 * data.offset / velocity)
    offsets, arrivals = xr.broadcast(data.offset, arrivals)
    return xr.apply_ufunc(hyperbolas, offsets, arrivals).transpose(*data.amplitude.dims)


def test_a_lazy_velocity_cube_on_offset_classes_in_any_chunks(classes, no_compute):
    model = make_cube(classes.seismic.grid, speed, [200.0, 600.0, 1000.0], float)
    lazy = classes.transpose("time", "crossline", "offset", "inline")
    lazy = lazy.assign(amplitude=lazy.amplitude.chunk(time=70, offset=3, inline=2))
    with no_compute():
        flat = lazy.seismic.nmo(model.chunk(time=2, crossline=3))
    assert error_db(flat.amplitude, expected_for(flat)) < -60
    by_label = model.amplitude.reset_coords(drop=True).isel(inline=slice(None, None, -1))
    xr.testing.assert_allclose(flat, lazy.compute().seismic.nmo(by_label), atol=1e-6)


def test_a_velocity_cube_on_another_grid_is_placed_by_its_coordinates(classes, gather):
    coarse = BinGrid((619000, 6073000), 0, (200, 200), (12, 12))
    model = make_cube(coarse, lambda x, y, t: speed(x, y, t) + 3000, [200.0, 1000.0], float)
    model["amplitude"] = (model.amplitude - 3000).clip(100)
    assert error_db(classes.seismic.nmo(model).amplitude, expected_for(classes)) < -60
    traces = gather.assign_coords(
        cdp_x=("trace", GRID.origin[0] + OFFSETS / 9), cdp_y=("trace", GRID.origin[1] - OFFSETS / 7)
    )
    for data in (traces, traces.chunk(trace=9)):
        assert error_db(data.seismic.nmo(model).amplitude, expected_for(traces)) < -60
    with pytest.raises(InputError, match="do not cover"):
        traces.assign_coords(cdp_x=traces.cdp_x + 8 * OFFSETS).seismic.nmo(model)


@pytest.mark.parametrize(
    ("change", "velocity", "message"),
    [
        (lambda d: d, 0, "positive"),
        (lambda d: d, [(0, 1500), (900, -2)], "positive"),
        (lambda d: d, [(0, 1500), (900, 2000), (500, 1800)], "in order"),
        (lambda d: d, [1500, 2000], "pairs"),
        (lambda d: d, "fast", "pairs"),
        (lambda d: d, xr.DataArray([1500, 1600], {"depth": [0, 9]}), "in time"),
        (lambda d: d, xr.DataArray([1500, 1600], dims="trace"), "each trace"),
        (lambda d: d.isel(trace=slice(10, None)), 2.0, "nothing reaches"),
        (lambda d: d.isel(trace=slice(22, None)), 800, "raise stretch_mute"),
        (lambda d: d.drop_vars("offset"), 2000, "have none"),
        (lambda d: d.assign_coords(offset=0 * d.offset), 2000, "all zero"),
        (lambda d: d.assign_coords(offset=d.offset.where(d.offset > 0)), 2000, "not numbers"),
        (lambda d: d.rename(time="depth"), 2000, "depth_to_time"),
        (lambda d: d.assign_coords(time=("time", TIME, {"units": "s"})), 2000, "to ms"),
    ],
)
def test_faults_are_named_before_any_work(gather, no_compute, change, velocity, message):
    with no_compute(), pytest.raises(InputError, match=message):
        change(gather).chunk().seismic.nmo(velocity)


def test_kilometres_a_second_are_questioned(gather):
    gather.cdp_x.attrs["units"] = "m"
    with pytest.warns(RegridWarning, match="km/s"):
        gather.seismic.nmo(2.0)
