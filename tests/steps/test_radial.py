import json

import dask
import numpy as np
import pytest
import xarray as xr

import regrid
from regrid import BinGrid, InputError
from regrid.numerics.transforms.radial import gather_numbers, low_pass
from tests.cubes import error_db, make_cube
from tests.gathers import make_traces, ricker, with_offset_classes

TIME = 4.0 * np.arange(250)
OFFSETS = 20 + 5.0 * np.arange(80)


def reflections(x, t):
    return sum(ricker(t - np.hypot(t0, x / 2.2), 30) for t0 in (300, 520, 760))


def ground_roll(x, t):
    """A fan whose phase is constant along each ray."""
    slowness = t / np.maximum(np.abs(x), 1)
    return 3 * np.exp(-(((slowness - 2.6) / 0.5) ** 2)) * np.cos(7 * slowness)


def smooth(x, t):
    return ricker(t - 200 - 1.5 * np.abs(x), 12) + reflections(x, t)


@pytest.mark.parametrize(
    ("offsets", "error"),
    [
        (OFFSETS, -50),
        (-OFFSETS, -50),
        (np.r_[-OFFSETS[::-1], OFFSETS], -45),
        (np.delete(OFFSETS, [20, 41, 42]), -35),
        (OFFSETS + 0.0004 * OFFSETS**2, -45),
    ],
)
def test_radial_traces_follow_their_rays(offsets, error):
    rays = make_traces(smooth, offsets, TIME).seismic.radial(650, count=90, apex=40)
    assert abs(rays.radial_velocity).max() == 650 and rays.sizes["trace"] == 90
    x = rays.radial_velocity.values[:, None] * (TIME - 40) / 1000
    inner = (np.abs(x) > 45) & (np.abs(x) < 390)
    assert error_db(rays.amplitude.where(inner), smooth(x, TIME)) < error
    distance = np.abs(x[..., None] - offsets).min(axis=-1)
    assert rays.amplitude.notnull().values[(distance < 2.4) & (TIME > 40)].all()
    assert rays.amplitude.isnull().values[(distance > 4) | (TIME < 40)].all()


def test_the_round_trip_with_cubic_splines_is_ten_decibels_better_than_linear():
    gather, errors = make_traces(smooth, OFFSETS, TIME), {}
    for kernel in ("linear", "bspline3"):
        rays = gather.seismic.radial(650, count=250, kernel=kernel)
        json.dumps(rays.attrs)
        back = rays.seismic.radial(inverse=True, kernel=kernel)
        errors[kernel] = error_db(back.amplitude, gather.amplitude)
    assert errors["bspline3"] < errors["linear"] - 10
    assert back.amplitude.notnull().values[OFFSETS[:, None] < 0.65 * TIME].all()
    assert back.amplitude.isnull().values[OFFSETS[:, None] > 0.66 * TIME].all()
    xr.testing.assert_identical(
        back.drop_vars(["amplitude", "trace_mask"]), gather.drop_vars("amplitude")
    )


def test_a_dead_trace_with_blank_headers_comes_back_dead_and_does_not_spread():
    gather = make_traces(smooth, OFFSETS, TIME)
    gather = gather.assign_coords(trace_mask=("trace", np.arange(80) != 30))
    gather.offset[30], gather.cdp_x[30], gather.amplitude[30] = 0, np.nan, 99
    rays = gather.seismic.radial(650)
    json.dumps(rays.attrs, allow_nan=False)
    back = rays.seismic.radial(inverse=True)
    assert error_db(back.amplitude, gather.amplitude) < -45
    np.testing.assert_array_equal(back.cdp_x, gather.cdp_x)
    for result in (back, gather.seismic.remove_ground_roll(650)):
        np.testing.assert_array_equal(
            result.amplitude[:, -50:].notnull().all("time"), gather.trace_mask
        )


def test_offset_classes_in_any_chunks_with_a_dead_trace(no_compute):
    cube = make_cube(BinGrid((0, 0), 10, (25, 20), (2, 3)), lambda x, y, t: 1 + x / 50, TIME)
    classes = with_offset_classes(cube, smooth, OFFSETS).transpose("offset", "time", ...)
    classes["fold"] = classes.amplitude.count("time")
    classes.amplitude[30, :, 1, 2] = np.nan
    lazy = classes.chunk(offset=30, time=100, crossline=2)
    with no_compute(), dask.config.set({"regrid.task-memory": "1MB"}):
        rays = lazy.seismic.radial(650)
        back = rays.seismic.radial(inverse=True)
        clean = lazy.seismic.remove_ground_roll(650)
    assert rays.amplitude.dims == ("inline", "crossline", "radial_velocity", "time")
    xr.testing.assert_allclose(rays, classes.seismic.radial(650))
    xr.testing.assert_allclose(clean, classes.seismic.remove_ground_roll(650))
    xr.testing.assert_equal(back.fold.variable, classes.fold.variable)
    assert error_db(back.amplitude, classes.amplitude.transpose(*back.amplitude.dims)) < -45
    late = {"time": slice(700, None)}
    assert (back.amplitude.sel(late).isnull() == classes.amplitude.sel(late).isnull()).all()
    assert (clean.amplitude.isnull() == classes.amplitude.isnull()).all()


def test_ground_roll_goes_and_reflections_stay():
    noisy = make_traces(lambda x, t: reflections(x, t) + ground_roll(x, t), OFFSETS, TIME)
    truth = reflections(OFFSETS[:, None], TIME)
    clean = noisy.seismic.remove_ground_roll(800, cutoff=5).amplitude.values
    assert error_db(noisy.amplitude, truth) > 5
    assert error_db(clean, truth) < -12
    outside = OFFSETS[:, None] > 0.961 * TIME
    np.testing.assert_array_equal(clean[outside], noisy.amplitude.values[outside])


def test_each_shot_in_a_file_is_filtered_by_itself(no_compute):
    spreads = [OFFSETS[:50], OFFSETS[::-2] + 1, -OFFSETS[:33]]
    shots = [make_traces(ground_roll, offsets, TIME) for offsets in spreads]
    expected = xr.concat([shot.seismic.remove_ground_roll(800) for shot in shots], "trace")
    traces = xr.concat(shots, "trace").assign_coords(
        shot=("trace", np.repeat([7, 8, 9], [50, 40, 33]))
    )
    with no_compute():
        found = traces.chunk(trace=17, time=99).seismic.remove_ground_roll(800).drop_vars("shot")
    assert found.amplitude.chunks[0] == (50, 40, 33)
    xr.testing.assert_allclose(found, expected)


def test_gathers_end_where_the_offsets_turn():
    offsets = np.array([9, 5, np.nan, 1, 1, 5, 9, 2, 4, 6, 6, 6])
    assert gather_numbers(offsets).tolist() == [0, 0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 4]


def test_the_low_pass_has_butterworths_response_and_keeps_gaps():
    frequencies = np.array([0.005, 0.02, 0.08])[:, None]
    waves = np.cos(2 * np.pi * frequencies * np.arange(900))
    gains = 1 / (1 + (np.sin(np.pi * frequencies) / np.sin(np.pi * 0.02)) ** 4)
    np.testing.assert_allclose(
        low_pass(waves, 0.02)[:, 200:700], (gains * waves)[:, 200:700], atol=1e-5
    )
    ramp = np.where(np.arange(90) % 30 < 20, np.arange(90.0), np.nan)[None]
    np.testing.assert_allclose(low_pass(ramp, 0.02), ramp, atol=1e-5)


def test_a_land_shot_loses_its_low_frequencies_inside_the_fan(field_data):
    with pytest.warns(regrid.RegridWarning, match="no coordinates"):
        shot = regrid.open_traces(field_data / "field" / "ozdata.16").compute()
    shot = shot.assign_coords(offset=("trace", 25.0 * np.arange(48, 0, -1)))
    clean = shot.seismic.remove_ground_roll(650, apex=200)
    inside = ((shot.offset < 0.65 * (shot.time - 200)) * shot.time**2).values
    before, after = (
        np.sum(np.abs(np.fft.rfft(inside * data.amplitude.values)) ** 2, axis=0)
        for data in (shot, clean)
    )
    hertz = np.fft.rfftfreq(shot.sizes["time"], 0.004)
    assert clean.amplitude.notnull().all()
    assert after[hertz < 8].sum() < 0.1 * before[hertz < 8].sum()
    assert after[hertz > 20].sum() == pytest.approx(before[hertz > 20].sum(), rel=0.03)


@pytest.mark.parametrize("method", ["radial", "remove_ground_roll"])
@pytest.mark.parametrize(
    ("change", "velocity", "message"),
    [
        (lambda d: d, -650, "positive"),
        (lambda d: d, None, "positive"),
        (lambda d: d, 0.65, "fan reaches"),
        (lambda d: d.drop_vars("offset"), 650, "have none"),
        (lambda d: d.isel(trace=[0, 1]), 650, "4 or more"),
        (lambda d: d.isel(trace=np.random.default_rng(0).permutation(80)), 650, "steadily"),
    ],
)
def test_faults_are_named(method, change, velocity, message):
    with pytest.raises(InputError, match=message):
        getattr(change(make_traces(smooth, OFFSETS, TIME)).seismic, method)(velocity)


def test_the_inverse_needs_radial_traces():
    with pytest.raises(InputError, match="radial_velocity"):
        make_traces(smooth, OFFSETS, TIME).seismic.radial(inverse=True)
