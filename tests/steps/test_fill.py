import json
from dataclasses import replace

import dask
import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import CloughTocher2DInterpolator

import regrid
from regrid import InputError
from regrid.tasks.compute import planning_only
from tests.cubes import GRID, error_db, make_cube

SMALL = replace(GRID, shape=(18, 26))
LATERAL = ("inline", "crossline")


def some(shape, share=0.7):
    kept = np.random.default_rng(1).random(shape) < share
    kept[:, [0, -1]] = True
    return kept


def gaps(shape):
    i, j = np.indices(shape)
    return ((j + np.round(2 * np.sin(i / 9))) % 24 < 18) | (j == 0) | (j == shape[1] - 1)


def holed(cube, kept):
    return cube.where(xr.DataArray(kept, dims=LATERAL))


def restored_error(found, cube, kept):
    assert np.isfinite(found.amplitude.values[~kept]).all()
    return error_db(found.amplitude.values[~kept], cube.amplitude.values[~kept])


@pytest.mark.parametrize(
    "regularizer", ["gradient", "laplacian", "tension", "planewave", "dip", "kriging"]
)
def test_dead_traces_are_restored_and_live_ones_are_untouched(regularizer):
    cube, kept = make_cube(SMALL), some(SMALL.shape)
    given = holed(cube, kept)
    given.amplitude[3, 0, 5] = np.nan
    before = given.copy(deep=True)
    found = given.seismic.fill(regularizer=regularizer)
    xr.testing.assert_identical(given, before)
    np.testing.assert_array_equal(found.amplitude.values[kept], given.amplitude.values[kept])
    assert restored_error(found, cube, kept) < -12
    assert found.trace_mask.all()
    assert found.amplitude.dtype == np.float32
    assert found.attrs["fill"]["regularizer"] == regularizer


def test_the_choice_is_repeatable_and_its_snr_can_be_trusted(caplog):
    cube, kept = make_cube(SMALL), some(SMALL.shape)
    cube["amplitude"] += np.random.default_rng(0).normal(0, 0.2, cube.amplitude.shape)
    with caplog.at_level("INFO", "regrid"):
        found = holed(cube, kept).seismic.fill()
    report = json.loads(json.dumps(found.attrs["fill"]))
    assert report["withheld_snr"] == pytest.approx(-restored_error(found, cube, kept), abs=1.5)
    assert sum(member["weight"] for member in report["blend"]) == pytest.approx(1)
    assert "withheld traces" in caplog.text
    assert holed(cube, kept).chunk(inline=7).seismic.fill().attrs["fill"] == report


def test_folds_on_oblong_bins_beat_clough_tocher():
    grid = replace(GRID, shape=(16, 50))
    i, j, t = np.indices((*grid.shape, 40))
    delay = 5 * np.sin(i / 6 + j / 25) + 4 * np.cos(j / 9)
    cube = make_cube(
        grid, lambda *_: np.cos(0.5 * (t - delay)) + np.sin(0.8 * (t - delay)), np.arange(40.0)
    )
    kept, truth = gaps(grid.shape), cube.amplitude.values
    peer = CloughTocher2DInterpolator(np.argwhere(kept) * grid.spacing, truth[kept])
    peer_error = error_db(peer(np.argwhere(~kept) * grid.spacing), truth[~kept])
    assert restored_error(holed(cube, kept).seismic.fill(), cube, kept) < peer_error - 6


def test_the_noisy_f3_cube(field_data):
    cube, kept = regrid.open_cube(field_data / "segy" / "f3.sgy").compute(), gaps((23, 18))
    assert restored_error(holed(cube, kept).seismic.fill(), cube, kept) < -3


def test_masks_and_nans_both_mark_dead_traces_and_the_outside_stays_dead():
    cube = make_cube(SMALL)
    given, mask = cube.copy(deep=True), np.ones(SMALL.shape, bool)
    mask[5, 6] = mask[:3, :4] = False
    given.amplitude.values[~mask] = 0
    given.amplitude[9, 9] = given.cdp_x[5, 6] = np.nan
    found = given.assign_coords(trace_mask=(LATERAL, mask)).seismic.fill(epsilon=0.01)
    assert int((~found.trace_mask).sum()) == 12
    assert found.amplitude[:3, :4].isnull().all()
    assert error_db(found.amplitude, cube.amplitude) < -50
    np.testing.assert_allclose(found.cdp_x, cube.cdp_x, rtol=1e-9)


def test_horizons_lines_gathers_and_missing_lines():
    cube, kept = make_cube(SMALL, dtype=np.float64), some(SMALL.shape)
    horizon = 2000 + 30 * cube.isel(time=0, drop=True)
    found = holed(horizon, kept).seismic.fill()
    assert error_db(found.amplitude - 2000, horizon.amplitude - 2000) < -30
    assert found.amplitude.dtype == np.float64
    line = cube.isel(inline=[4])
    assert restored_error(holed(line, kept[4:5]).seismic.fill(), line, kept[4:5]) < -20
    gathers = xr.concat([holed(cube, kept), 2 * holed(cube, kept[::-1])], "offset")
    found = gathers.transpose("time", ...).seismic.fill(regularizer="tension")
    assert found.amplitude.dims == ("time", "offset", *LATERAL)
    assert (
        error_db(found.amplitude.isel(offset=1).transpose(*cube.amplitude.dims), 2 * cube.amplitude)
        < -30
    )
    found = cube.drop_isel(crossline=[7, 12]).seismic.fill(regularizer="tension")
    assert error_db(found.amplitude, cube.amplitude) < -40


@pytest.mark.parametrize("regularizer", ["tension", "planewave", "dip", "kriging"])
def test_tiles_and_slabs_are_lazy_and_leave_no_seams(regularizer, no_compute):
    grid = replace(GRID, shape=(8, 120))
    given = holed(make_cube(grid, time=4.0 * np.arange(150)), gaps(grid.shape))
    whole = given.seismic.fill(regularizer=regularizer)
    with no_compute(), dask.config.set({"regrid.task-memory": "500kB"}):
        tiled = given.chunk(crossline=50, time=40).seismic.fill(regularizer=regularizer)
    assert tiled.amplitude.data.numblocks[1] > 1
    assert error_db(tiled.amplitude, whole.amplitude) < -50


def test_a_file_larger_than_the_budget_is_filled(tmp_path):
    given = holed(make_cube(SMALL), some(SMALL.shape))
    regrid.save(given, tmp_path / "holed.zarr")
    with dask.config.set({"regrid.task-memory": "10kB"}):
        found = regrid.open_cube(tmp_path / "holed.zarr").seismic.fill(epsilon=0.1)
    assert error_db(found.amplitude, given.seismic.fill(epsilon=0.1).amplitude) < -80


def test_a_mute_of_nans_is_not_filled():
    given = holed(make_cube(SMALL), some(SMALL.shape))
    given.amplitude[:9, :, :10] = np.nan
    found = given.seismic.fill(regularizer="tension").amplitude
    assert found[:5, :, :10].isnull().all()
    assert found[9:].notnull().all() and found[..., 10:].notnull().all()


def test_a_dry_run_reads_no_samples():
    def refuse(block):
        raise AssertionError("Samples were read")

    cube = make_cube(SMALL).chunk()
    cube.amplitude.data = cube.amplitude.data.map_blocks(refuse, meta=cube.amplitude.data._meta)
    with planning_only():
        assert cube.seismic.fill().amplitude.shape == cube.amplitude.shape


def test_wild_traces_are_kept_but_not_followed():
    cube, kept = make_cube(SMALL), some(SMALL.shape)
    cube["amplitude"] += np.random.default_rng(0).normal(0, 0.1, cube.amplitude.shape)
    given = holed(cube, kept)
    clean = restored_error(given.seismic.fill(regularizer="kriging"), cube, kept)
    given.amplitude.values[tuple(np.argwhere(kept)[20::50].T)] *= -30
    found = given.seismic.fill(regularizer="kriging", robust=True)
    assert restored_error(found, cube, kept) < clean + 3
    np.testing.assert_array_equal(found.amplitude.values[kept], given.amplitude.values[kept])


@pytest.mark.parametrize("regularizer", [None, "laplacian", "planewave", "dip", "kriging"])
def test_constants_zeros_and_two_traces_give_sound_results(regularizer):
    cube, kept = make_cube(SMALL), some(SMALL.shape)
    for level in (0, 1500):
        found = holed(0 * cube + level, kept).seismic.fill(regularizer=regularizer)
        np.testing.assert_allclose(found.amplitude, level, atol=0.01)
    kept[:] = False
    kept[4, [3, 7]] = True
    found = holed(cube, kept).seismic.fill(regularizer=regularizer)
    assert int(found.trace_mask.sum()) == 5
    assert np.abs(found.amplitude).max() < 3


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (lambda cube: cube, {"regularizer": "dips"}, "Did you mean 'dip'"),
        (lambda cube: cube, {"max_gap": -1}, "positive distance"),
        (lambda cube: cube, {"epsilon": 0}, "epsilon"),
        (lambda cube: cube * np.nan, {}, "nothing to fill from"),
        (lambda cube: cube.isel(time=0), {"regularizer": "dip"}, "has neither"),
        (lambda cube: cube.drop_vars("amplitude"), {}, "no numbers"),
    ],
)
def test_bad_requests_are_refused(change, arguments, message):
    with pytest.raises(InputError, match=message):
        change(make_cube(SMALL)).seismic.fill(**arguments)
