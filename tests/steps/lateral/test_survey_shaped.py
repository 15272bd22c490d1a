"""Ragged, muted surveys across tiles, threads and slices."""

from dataclasses import replace

import dask
import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import distance_transform_edt

import regrid
from regrid.tasks.budget import SETTING
from tests.cubes import GRID, make_cube

WIDE = replace(GRID, shape=(190, 120))
TURN = {"azimuth": 50, "spacing": (12, 12)}


def survey(level=0.0):
    random, (i, j) = np.random.default_rng(0), np.indices(WIDE.shape)
    values = level + random.normal(size=(*WIDE.shape, 70)) * (level == 0)
    values[np.arange(70) < (30 + 30 * np.sin(i / 19) * np.cos(j / 23))[..., None]] = np.nan
    values[(j > 100 + 15 * np.sin(i / 9)) | (random.random(WIDE.shape) < 0.02)] = np.nan
    return make_cube(WIDE, lambda x, y, t: values, 4.0 * np.arange(70))


STEPS = {
    "rotate": lambda cube: cube.seismic.regrid(TURN),
    "cubic": lambda cube: cube.seismic.regrid(TURN, kernel="bspline3"),
    "by passes": lambda cube: cube.seismic.regrid({"spacing": (20, 11)}),
    "coarsen": lambda cube: cube.seismic.regrid({"azimuth": 50, "spacing": (40, 30)}),
    "merge": lambda cube: regrid.merge([cube[{"inline": slice(120)}], 2 * cube], TURN),
    "resample": lambda cube: cube.seismic.resample(2),
    "statics": lambda cube: cube.seismic.shift(np.indices(WIDE.shape)[0] / 9),
}


@pytest.mark.parametrize("step", STEPS)
def test_threads_and_chunks_do_not_change_the_values(step):
    cube = survey()
    with dask.config.set(scheduler="synchronous"):
        expected = STEPS[step](cube)
    with dask.config.set(scheduler="threads", num_workers=3):
        xr.testing.assert_identical(STEPS[step](cube), expected)
    with dask.config.set({SETTING: "16MB"}):
        tiled = STEPS[step](cube.chunk(inline=70, time=40)).compute()
    xr.testing.assert_allclose(tiled, expected, rtol=0, atol=4e-5)


def test_the_synchronous_scheduler_uses_no_threads(monkeypatch):
    calls, get = [], dask.threaded.get
    monkeypatch.setattr("dask.threaded.get", lambda *a, **k: calls.append(1) or get(*a, **k))
    for scheduler in ("synchronous", "threads"):
        with dask.config.set(scheduler=scheduler):
            STEPS["rotate"](survey())
        assert bool(calls) == (scheduler == "threads")


@pytest.mark.parametrize("step", ["rotate", "cubic", "by passes", "coarsen", "resample"])
def test_a_constant_stays_constant_up_to_every_edge(step):
    assert np.nanmax(np.abs(STEPS[step](survey(2000.0)).amplitude - 2000)) < 0.02


def test_each_slice_of_a_merge_tapers_from_its_own_edge():
    ones, twos = survey(1.0), survey(2.0)
    twos.amplitude.values[:] = twos.amplitude.values[::-1, ::-1].copy()
    merged, weights = regrid.merge([ones, twos], WIDE, taper=150), []
    for cube in (ones, twos):
        live = np.pad(cube.amplitude.notnull().values, ((1, 1), (1, 1), (0, 0)))
        steps = np.array(WIDE.spacing) / 150
        distance = np.dstack([distance_transform_edt(live[..., k], steps) for k in range(70)])
        rise = np.clip(distance - steps.min() / 2, 0, 1)[1:-1, 1:-1]
        weights.append(rise**2 * (3 - 2 * rise))
    total = np.where(sum(weights) > 0, sum(weights), np.nan)
    np.testing.assert_allclose(merged.amplitude, 1 + weights[1] / total, atol=1e-5)
    shares = np.nansum(weights[1] / total, axis=2) / np.isfinite(total).sum(axis=2).clip(1)
    np.testing.assert_allclose(merged.share[1], shares, atol=1e-5)
