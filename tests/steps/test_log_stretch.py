import numpy as np
import pytest
import xarray as xr

from regrid import InputError
from tests.cubes import GRID, centres, error_db, make_cube, waves
from tests.gathers import make_traces, ricker

TIME = 4.0 * np.arange(150)


def test_samples_come_from_exponential_times_in_any_chunks(no_compute):
    cube = make_cube(time=TIME).isel(inline=slice(4), crossline=slice(5))
    cube.amplitude[1, 2] = np.nan
    with no_compute():
        stretched = cube.chunk(time=40, inline=3).seismic.log_stretch(start=50)
    x, y = (axis[:4, :5, None] for axis in centres(GRID))
    times = 50 * np.exp(stretched.time.values / 50)
    assert np.diff(times).max() <= 4
    assert abs(times[-1] - TIME[-1]) <= 2
    assert error_db(stretched.amplitude[..., :-8], waves(x, y, times[:-8])) < -60
    assert stretched.amplitude.isnull().sum() == len(times)
    xr.testing.assert_allclose(stretched, cube.seismic.log_stretch(start=50))


def test_a_scaling_of_time_becomes_a_shift():
    traces = make_traces(lambda scale, t: ricker(t / scale - 300, 15), [1, np.exp(0.2)], TIME)
    first, second = traces.seismic.log_stretch(start=100, interval=0.5).amplitude.values
    assert error_db(second[40:-9], first[:-49]) < -60


def test_the_inverse_restores_the_axis_with_or_without_the_note():
    traces = make_traces(lambda x, t: ricker(t - x, 30), [150, 333, 500], TIME)
    stretched = traces.seismic.log_stretch(start=100)
    back = stretched.seismic.log_stretch(inverse=True)
    np.testing.assert_array_equal(back.time, TIME)
    np.testing.assert_array_equal(back.amplitude.notnull().all("trace"), TIME >= 100)
    assert error_db(back.amplitude, traces.amplitude) < -60
    assert back.attrs == traces.attrs

    bare = stretched.drop_attrs()
    with pytest.raises(InputError, match="same start"):
        bare.seismic.log_stretch(inverse=True)
    again = bare.seismic.log_stretch(inverse=True, start=100, interval=4)
    np.testing.assert_allclose(again.amplitude, back.amplitude.sel(time=slice(100, None)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "positive start"),
        ({"start": -4}, "positive start"),
        ({"start": 900}, "start before"),
        ({"start": 100, "interval": 1e-6}, "would have"),
        ({"start": 100, "interval": 0}, "positive number"),
        ({"start": 100, "kernel": "cubic"}, "kernel"),
    ],
)
def test_faults_are_named(options, message):
    with pytest.raises(InputError, match=message):
        make_traces(np.add, [0], TIME).chunk().seismic.log_stretch(**options)
