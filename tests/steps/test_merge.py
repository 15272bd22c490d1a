from dataclasses import replace

import dask
import numpy as np
import pytest
import xarray as xr

import regrid
from regrid import BinGrid, InputError, RegridWarning
from regrid.tasks.budget import SETTING
from tests.cubes import centres, error_db, make_cube

NORTH = BinGrid((620000, 6074000), 20, (25, 12.5), (60, 130))
SOUTH = BinGrid(NORTH.to_map(45, 100), 215, (20, 20), (60, 70), handedness="left")
TARGET = {"azimuth": 5, "spacing": (12, 12)}


def earth(gain=1.0, shift=0.0, phase=0.0):
    """Forty waves below half of Nyquist on every axis."""
    random = np.random.default_rng(0)
    kx, ky = random.uniform(-0.044, 0.044, (2, 40))
    omega, start = random.uniform(0.05, 0.39, 40), random.uniform(0, 7, 40)

    def truth(x, y, t):
        lateral = np.exp(1j * (kx * (x - 620000) + ky * (y - 6074000) + start + np.radians(phase)))
        return gain * (lateral @ np.exp(1j * omega[:, None] * (t - shift))).real

    return truth


@pytest.fixture(scope="module")
def north():
    return make_cube(NORTH, earth(), np.arange(0, 400, 4.0))


@pytest.fixture(scope="module")
def south():
    return make_cube(SOUTH, earth(), np.arange(101, 520, 3.0))


def depth_in(grid, cube):
    """How far each bin of a cube lies inside a grid, in that grid's bins."""
    i, j = grid.to_index(cube.cdp_x, cube.cdp_y)
    return (
        np.minimum(np.minimum(i, grid.shape[0] - 1 - i), np.minimum(j, grid.shape[1] - 1 - j)) + 0.5
    )


def error_inside(merged):
    inner = np.maximum(depth_in(NORTH, merged), depth_in(SOUTH, merged)) > 5
    window = merged.sel(time=slice(130, 370))
    x, y = (axis[inner][:, None] for axis in centres(merged.seismic.grid))
    found, truth = window.amplitude.values[inner], earth()(x, y, window.time.values)
    assert np.isfinite(found).all()
    worst_trace = np.sqrt(((found - truth) ** 2).mean(axis=1).max() / (truth**2).mean())
    return error_db(found, truth), 20 * np.log10(worst_trace)


def test_two_parts_of_one_survey_merge_without_a_seam(north, south):
    merged = regrid.merge([north, south], TARGET)
    np.testing.assert_allclose(merged.time, np.arange(0, 519, 3.0))
    overall, worst_trace = error_inside(merged)
    assert overall < -55
    assert worst_trace < -40
    one, two = depth_in(NORTH, merged), depth_in(SOUTH, merged)
    np.testing.assert_array_equal(merged.amplitude.sel(time=30).notnull(), one > 0)
    np.testing.assert_array_equal(merged.amplitude.sel(time=501).notnull(), two > 0)
    np.testing.assert_allclose(merged.share.sum("survey"), merged.trace_mask, atol=1e-6)
    np.testing.assert_array_equal(merged.trace_mask, merged.amplitude.notnull().any("time"))
    np.testing.assert_allclose(merged.share.sel(survey=1).values[(one > 0) & (two < 0)], 1)


def constants(grid, value):
    return make_cube(grid, lambda x, y, t: value + 0 * t, [0, 4, 8])


def test_the_taper_is_measured_from_the_live_edge():
    grid = replace(NORTH, shape=(90, 100))
    one, two = constants(grid, 1.0), constants(grid, 0.0)
    one.amplitude[:, 70:] = two.amplitude[:, :30] = np.nan
    one.amplitude[:, 60:, 2] = np.nan
    merged = regrid.merge([one, two], grid, taper=100)
    for sample, edge in ((0, 69.5), (2, 59.5)):
        rise = np.clip([edge - np.arange(100), np.arange(100) - 29.5], 0, 8) / 8
        weights = rise**2 * (3 - 2 * rise)
        np.testing.assert_allclose(
            merged.amplitude[45, :, sample], weights[0] / weights.sum(0), atol=1e-5
        )
    np.testing.assert_allclose(merged.share[0], merged.amplitude.mean("time"), atol=1e-5)


@pytest.mark.parametrize("options", [{"blend": "priority"}, {"kernel": "nearest"}])
def test_priority_takes_the_first_live_survey(options):
    merged = regrid.merge([constants(SOUTH, 3.0), constants(NORTH, 7.0)], TARGET, **options)
    expected = np.select([depth_in(SOUTH, merged) > 0, depth_in(NORTH, merged) > 0], [3, 7], np.nan)
    np.testing.assert_allclose(merged.amplitude[..., 1], expected, rtol=1e-5)
    np.testing.assert_array_equal(merged.share[0], expected == 3)


def test_chunking_does_not_matter_and_variables_ride_along(north, south, no_compute):
    north, south = north.copy(deep=True), south.copy(deep=True)
    north.amplitude[50:55, 60:90] = south.amplitude[5, 5, 7] = np.nan
    north["horizon"], south["horizon"] = north.cdp_x * 1, south.cdp_x * 1
    south["own"] = south.cdp_y * 1
    whole = regrid.merge([north, south], TARGET)
    lazy = [
        cube.assign(amplitude=cube.amplitude.chunk(inline=25, time=40)) for cube in (north, south)
    ]
    with no_compute(), dask.config.set({SETTING: "20MB"}):
        tiled = regrid.merge(lazy, TARGET)
    assert min(tiled.amplitude.data.numblocks) > 1
    xr.testing.assert_allclose(tiled, whole, rtol=0, atol=1e-5 * float(north.amplitude.max()))
    assert np.nanmax(np.abs(whole.horizon - whole.cdp_x)) < 8
    np.testing.assert_array_equal(whole.own.notnull(), depth_in(SOUTH, whole) > 0)


@pytest.mark.parametrize("lazy", [False, True])
def test_gathers_merge_and_a_merge_merges_again(lazy):
    offsets = xr.DataArray([1.0, 2.0], coords={"offset": [100, 200]})
    one, two = (
        (cube * offsets).chunk() if lazy else cube * offsets
        for cube in (constants(NORTH, 1.0), constants(SOUTH, 1.0))
    )
    merged = regrid.merge([regrid.merge([one, two], TARGET), two])
    assert merged.amplitude.dims == ("inline", "crossline", "offset", "time")
    assert np.nanmax(np.abs(merged.amplitude - offsets)) < 1e-4


@pytest.mark.parametrize("lazy", [False, True])
def test_planted_gain_shift_and_phase_come_back(north, south, lazy):
    planted = make_cube(SOUTH, earth(2, 6, 30), south.time)
    merged = regrid.merge([north, planted.chunk(time=50) if lazy else planted], TARGET, match=True)
    found = merged.attrs["merge"]["match"][1]
    assert found["gain"] == pytest.approx(2, rel=0.005)
    assert found["shift"] == pytest.approx(6, abs=0.1)
    assert found["phase"] == pytest.approx(30, abs=1)
    assert error_inside(merged)[0] < -35


def test_matching_is_chained_through_neighbours_and_stands_noise():
    time, random = np.arange(0, 600, 4.0), np.random.default_rng(1)
    grids = [replace(NORTH, origin=NORTH.to_map(k, 0), shape=(30, 40)) for k in (0, 40, 20)]
    truths = [earth(), earth(0.5, -21, 170), earth(3, 9, -60)]
    cubes = [make_cube(grid, truth, time) for grid, truth in zip(grids, truths, strict=True)]
    cubes = [
        cube + cube.amplitude.copy(data=random.normal(0, 0.3 * cube.amplitude.std(), (30, 40, 150)))
        for cube in cubes
    ]
    found = regrid.merge(cubes, match=True).attrs["merge"]["match"][1]
    assert found["gain"] == pytest.approx(0.5, rel=0.02)
    assert found["shift"] == pytest.approx(-21, abs=0.5)
    assert found["phase"] == pytest.approx(170, abs=3)


def test_requests_that_cannot_be_met(north, south):
    far = make_cube(replace(SOUTH, origin=(623000, 6074000), shape=(5, 5)), time=north.time)
    in_seconds = south.assign_coords(time=south.time.assign_attrs(units="s"))
    in_ms = north.assign_coords(time=north.time.assign_attrs(units="ms"))
    for cubes, options, message in (
        ([north, south.rename(time="depth")], {}, "in time and survey 2 in depth"),
        ([in_ms, in_seconds], {}, "is in ms in survey 1 and in s"),
        ([north, far], {"match": True}, "no overlap"),
        ([north, south * 0], {"match": True}, "no overlap with live signal"),
        ([north, south], {"blend": "tapre"}, "Did you mean 'taper'"),
        ([north.expand_dims(offset=[1]), south.expand_dims(offset=[2])], {}, "other values"),
        ([], {}, "a list of cubes"),
    ):
        with pytest.raises(InputError, match=message):
            regrid.merge(cubes, TARGET, **options)
    with pytest.warns(RegridWarning, match="Survey 2 lies outside"):
        regrid.merge([north, far], NORTH)


def test_a_variable_that_cannot_be_merged_is_named():
    cube = make_cube()
    with pytest.warns(regrid.RegridWarning, match="belong to one survey: wavelet"):
        regrid.merge([cube, cube.assign(wavelet=("time", np.ones(37)))])


def test_arguments_in_the_wrong_unit_name_the_slip():
    cube = make_cube().chunk()
    cube.cdp_x.attrs["units"] = "m"
    line = np.column_stack(cube.seismic.grid.to_map([2, 20], [3, 55]))
    slips = [
        ("seconds", lambda: regrid.merge([cube, cube], interval=0.002)),
        ("seconds", lambda: cube.seismic.resample(0.002)),
        ("seconds", lambda: cube.seismic.resample(start=0.02, end=0.1)),
        ("seconds", lambda: cube.seismic.shift(0.008)),
        ("km", lambda: regrid.merge([cube, cube], taper=0.4)),
        ("km", lambda: cube.seismic.extract(line, spacing=0.025)),
        ("km", lambda: cube.isel(inline=[3]).seismic.respace(0.025)),
    ]
    for unit, call in slips:
        with pytest.warns(regrid.RegridWarning, match=f"is in {unit}"):
            call()
