import numpy as np
import pytest
import xarray as xr

from regrid import BinGrid, InputError
from tests.cubes import error_db, make_cube
from tests.gathers import make_traces, ricker

TIME = 100 + 4.0 * np.arange(220)
KNOTS = np.linspace(0, 1100, 276)


def events(x, t):
    return ricker(t - 250 - x) - 0.7 * ricker(t - 800 + x)


def time_at(depth):
    """For v = 1500 + 1.2 t, with t in ms."""
    return (np.sqrt(1500**2 + 4800 * depth) - 1500) / 1.2


DEPTHS = (1500 * KNOTS + 0.6 * KNOTS**2) / 2000
RMS = np.sqrt(1500**2 + 1800 * KNOTS + 0.48 * KNOTS**2)


@pytest.fixture
def traces():
    return make_traces(events, [0, 13, 41], TIME)


@pytest.mark.parametrize(
    ("velocity", "options"),
    [
        ([(0, 1500), (1100, 2820)], {}),
        ([(0, 1500), (1100, 2160)], {"velocity_type": "average"}),
        (np.c_[KNOTS, RMS], {"velocity_type": "rms"}),
        (np.c_[DEPTHS, 1500 + 1.2 * KNOTS], {"velocity_axis": "depth"}),
        (xr.DataArray(1500 + 0.6 * KNOTS, {"depth": DEPTHS}), {"velocity_type": "average"}),
    ],
)
def test_every_description_of_one_medium_gives_its_depths_and_the_way_back(
    traces, velocity, options
):
    deep = traces.seismic.time_to_depth(velocity, **options)
    times = time_at(deep.depth.values)
    assert abs(times[0] - TIME[0]) <= 2.01 and abs(times[-1] - TIME[-1]) <= 2.01
    assert np.diff(times).max() < 4.05
    assert deep.amplitude.notnull().all()
    assert error_db(deep.amplitude, events(traces.offset.values[:, None], times)) < -60
    back = deep.seismic.depth_to_time(velocity, interval=4, start=100, end=TIME[-1], **options)
    np.testing.assert_array_equal(back.time, TIME)
    assert error_db(back.amplitude, traces.amplitude) < -45


def test_layers_are_given_by_repeating_a_time(traces):
    deep = traces.seismic.time_to_depth([(400, 1500), (400, 3000)], interval=1)
    assert deep.amplitude[0].idxmax() == pytest.approx(187.5, abs=0.5)
    assert deep.amplitude[0].idxmin() == 300 + 600


@pytest.mark.parametrize(("wavelength", "gain"), [(20 / 0.6, 1), (20 / 1.3, 0)])
def test_a_coarser_axis_is_antialiased(wavelength, gain):
    wave = make_traces(lambda x, t: np.cos(2 * np.pi * t / wavelength), [0], TIME)
    for antialias, expected in ((True, gain), (False, 1)):
        deep = wave.seismic.time_to_depth(2000, interval=10, antialias=antialias).isel(
            depth=slice(14, -14)
        )
        truth = expected * np.cos(2 * np.pi * deep.depth / wavelength)
        assert abs(deep.amplitude - truth).max() < 0.01


def test_a_velocity_cube_in_any_chunks(no_compute):
    grid = BinGrid((620000, 6074000), 90, (25, 20), (4, 9))
    cube = make_cube(grid, lambda x, y, t: events(0 * x, t), TIME, float)
    cube.cdp_x.attrs["units"] = "ft"
    cube["horizon"] = cube.cdp_x - 620000
    model = make_cube(grid, lambda x, y, t: 1500 + 9 * (x - 620000) + 0 * t, [0.0, 500.0])
    cube.amplitude[2, 3] = model.amplitude[2, 3] = np.nan

    deep = cube.seismic.time_to_depth(model)
    truth = events(0, 2000 * deep.depth.values / model.amplitude.values[..., :1])
    assert error_db(deep.amplitude, truth) < -70
    assert deep.depth[-1] == pytest.approx(2940 * TIME[-1] / 2000, abs=3)
    assert deep.depth.units == "ft" and deep.amplitude.dtype == float
    assert deep.trace_mask.sum() == 35
    np.testing.assert_array_equal(deep.horizon, cube.horizon)

    axis = {"interval": 5, "start": 0, "end": 1500}
    with no_compute():
        lazy = cube.chunk(time=50, crossline=2).seismic.time_to_depth(model.chunk(inline=1), **axis)
    xr.testing.assert_allclose(lazy, cube.seismic.time_to_depth(model, **axis))
    xr.testing.assert_allclose(cube.chunk().seismic.time_to_depth(model.chunk(inline=3)), deep)

    model.amplitude[0, 0, 1] = 0
    with pytest.raises(InputError, match="positive"):
        cube.chunk().seismic.time_to_depth(model.chunk(), **axis).compute()


@pytest.mark.parametrize(
    ("velocity", "options", "message"),
    [
        (-1500, {}, "positive"),
        ([(300, 3000), (400, 1500)], {"velocity_type": "rms"}, "no positive interval velocity"),
        ([(300, 3000), (400, 1500)], {"velocity_type": "average"}, "no positive interval"),
        (2000, {"velocity_type": "stack"}, "velocity_type"),
        (2000, {"velocity_type": "rms", "velocity_axis": "depth"}, "over time"),
        (2000, {"interval": -1}, "positive number"),
        (2000, {"start": 500, "end": 400}, "would have 0 samples"),
        (2000, {"start": 5000, "end": 6000}, "misses"),
    ],
)
def test_faults_are_named(traces, velocity, options, message):
    with pytest.raises(InputError, match=message):
        traces.chunk().seismic.time_to_depth(velocity, **options)
