"""``planewave`` and ``dip`` through ``regularize``, and the choice among all regularizers."""

import json
from dataclasses import replace

import dask
import numpy as np
import pytest
import xarray as xr

from regrid import RegridWarning
from regrid.numerics.inverse import conjugate_gradients
from tests.cubes import GRID, error_db

SMALL = replace(GRID, shape=(22, 30))
ROW, COLUMN = np.indices(SMALL.shape)
GAP = np.abs(COLUMN - 15) < 2.5


def plane(i, j, t):
    return np.cos(0.5 * (t - 0.8 * i + 1.7 * j))


def crossing(i, j, t):
    return plane(i, j, t) + 0.8 * np.sin(0.6 * (t + 0.3 * i - 0.6 * j))


def survey(truth, samples=40, noise=0.0, grid=SMALL):
    random = np.random.default_rng(0)
    i, j = random.uniform(-0.5, np.subtract(grid.shape, 0.5), (2 * np.prod(grid.shape), 2)).T
    i, j = i[np.abs(j - 15) > 2.5], j[np.abs(j - 15) > 2.5]
    values = truth(i[:, None], j[:, None], np.arange(samples))
    values = (values + noise * random.normal(size=values.shape)).astype(np.float32)
    x, y = grid.to_map(i, j)
    coords = {"cdp_x": ("trace", x), "cdp_y": ("trace", y), "time": 4.0 * np.arange(samples)}
    return xr.Dataset({"amplitude": (("trace", "time"), values)}, coords)


def gap_error(cube, truth):
    expected = truth(ROW[..., None], COLUMN[..., None], np.arange(cube.sizes["time"]))
    assert np.isfinite(cube.amplitude.values[GAP]).all()
    return error_db(cube.amplitude.values[GAP], expected[GAP])


@pytest.mark.parametrize(
    ("regularizer", "truth", "degree", "gain"),
    [
        ("planewave", plane, 3, 6),
        ("planewave", plane, 5, 6),
        ("dip", plane, 3, 15),
        ("dip", plane, 1, 10),
        ("dip", crossing, 3, 10),
    ],
)
def test_steering_beats_tension_in_a_gap(regularizer, truth, degree, gain):
    traces = survey(truth)
    plain, steered = (
        gap_error(traces.seismic.regularize(SMALL, regularizer=name, degree=degree), truth)
        for name in ("tension", regularizer)
    )
    assert steered < plain - gain


def test_dips_are_kept_in_milliseconds_a_line():
    cube = survey(plane).seismic.regularize(SMALL, regularizer="dip", keep_dips=True)
    np.testing.assert_allclose(cube.inline_dip[..., 4:-4], 4 * 0.8, atol=0.5)
    np.testing.assert_allclose(cube.crossline_dip[..., 4:-4], 4 * -1.7, atol=0.5)


@pytest.mark.parametrize("regularizer", ["planewave", "dip"])
def test_silence_mutes_and_missing_samples_give_sound_results(regularizer):
    traces = survey(plane)
    assert not np.nan_to_num(
        (0 * traces).seismic.regularize(SMALL, regularizer=regularizer).amplitude
    ).any()
    traces.amplitude[:, :10] = 0
    traces.amplitude[::9, 25] = traces.amplitude[:, 38] = np.nan
    cube = (1e20 * traces).seismic.regularize(SMALL, regularizer=regularizer) / 1e20
    values = cube.amplitude.values[2:-2, 2:-2]
    assert np.isnan(values[..., 38]).all()
    assert np.abs(values[..., :38]).max() < 2
    expected = plane(ROW, COLUMN, 25)[2:-2, 2:-2]
    assert error_db(values[..., 25], expected) < -12


@pytest.mark.parametrize("regularizer", ["planewave", "dip"])
def test_wild_traces_cost_little_when_robust(regularizer):
    traces = survey(plane, noise=0.05)
    settings = {"regularizer": regularizer, "epsilon": 0.1}
    clean = gap_error(traces.seismic.regularize(SMALL, **settings), plane)
    traces.amplitude[::50] = np.random.default_rng(1).normal(0, 20, traces.amplitude[::50].shape)
    assert gap_error(traces.seismic.regularize(SMALL, robust=True, **settings), plane) < clean + 3


@pytest.mark.parametrize("regularizer", ["planewave", "dip"])
def test_tiles_are_lazy_and_leave_no_seams(regularizer, no_compute):
    grid = replace(GRID, shape=(70, 30), spacing=(20.0, 20.0))
    traces = survey(crossing, samples=20, grid=grid)
    whole = traces.seismic.regularize(grid, regularizer=regularizer)
    with no_compute(), dask.config.set({"regrid.task-memory": "1MB"}):
        tiled = traces.chunk(trace=900).seismic.regularize(grid, regularizer=regularizer)
    assert tiled.amplitude.data.numblocks[0] > 1
    assert error_db(tiled.amplitude, whole.amplitude) < -50


def test_a_solver_that_stops_early_says_so(monkeypatch):
    monkeypatch.setattr(conjugate_gradients, "MOST_ITERATIONS", 10)
    with pytest.warns(RegridWarning, match="did not converge"):
        survey(crossing).seismic.regularize(SMALL, regularizer="planewave")


def test_steep_events_choose_steering_whatever_the_order_of_the_traces():
    traces = survey(plane, samples=20)
    cube = traces.seismic.regularize(SMALL)
    report = json.loads(json.dumps(cube.attrs["regularize"]))
    assert report["regularizer"] in ("dip", "planewave")
    assert report["withheld_snr"] > 20
    assert report["residuals"][-1] < report["residuals"][0]
    again = traces.isel(trace=slice(None, None, -1)).chunk().seismic.regularize(SMALL)
    assert again.attrs["regularize"] == report


def test_unrelated_slices_keep_tension_and_noise_raises_epsilon():
    def unrelated(i, j, t):
        return np.cos(0.3 * i - 0.2 * j + 7.0 * t**2)

    clean, noisy = (
        survey(unrelated, noise=noise).seismic.regularize(SMALL).attrs["regularize"]
        for noise in (0, 0.5)
    )
    assert clean["regularizer"] == noisy["regularizer"] == "tension"
    assert noisy["epsilon"] >= 10 * clean["epsilon"]
    assert noisy["withheld_snr"] == pytest.approx(10 * np.log10(0.75 / 0.25), abs=1.5)


def test_too_few_traces_are_not_searched():
    cube = survey(plane).isel(trace=slice(5)).seismic.regularize(SMALL)
    assert cube.attrs["regularize"]["withheld_snr"] is None
    assert np.abs(cube.amplitude).max() < 5
