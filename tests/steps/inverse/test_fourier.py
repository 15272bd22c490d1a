"""The fourier regularizer on stacked data, and de-aliasing."""

import dask
import numpy as np
import pytest

from benchmarks.aliasing import aliased_cube, plane_waves, thinned
from benchmarks.measuring import snr
from regrid import InputError


@pytest.fixture(scope="module")
def cube():
    return aliased_cube(31)


def test_plane_waves_are_carried_across_gaps():
    traces, grid, truth, away = plane_waves(48, 8)
    found = traces.seismic.regularize(grid, regularizer="fourier").amplitude.values
    assert snr(found[away <= 2.5], truth[away <= 2.5]) > 20
    assert snr(found[away > 4], truth[away > 4]) > 40


def test_the_search_finds_degree_five_on_clean_data():
    traces, grid, truth, away = plane_waves(64, 4)
    best, found = (
        snr(traces.seismic.regularize(grid, **given).amplitude.values[away > 4], truth[away > 4])
        for given in ({"degree": 5, "epsilon": 0.003}, {})
    )
    assert found > best - 3


def test_dealias_restores_what_the_kernel_cannot(cube):
    coarse, _, scored = thinned(cube)
    truth = cube.amplitude.values[scored]
    assert snr(coarse.seismic.regrid(cube).amplitude.values[scored], truth) < 12
    assert snr(coarse.seismic.regrid(cube, dealias=True).amplitude.values[scored], truth) > 25


def test_dealias_keeps_the_footprint_and_mutes_on_a_turned_grid(cube):
    coarse = thinned(cube.isel(time=slice(50, 114)))[0]
    i, j = np.indices(coarse.amplitude.shape[:2])
    absent = (i + j < 4)[..., None] | (np.arange(64) < i[..., None] // 3)
    coarse = coarse.assign(amplitude=coarse.amplitude.where(~absent), top=coarse.cdp_x * 2)
    grid = {"azimuth": 40, "spacing": (12.5, 12.5)}
    plain, sharp = coarse.seismic.regrid(grid), coarse.chunk().seismic.regrid(grid, dealias=True)
    assert sharp.amplitude.chunks
    np.testing.assert_array_equal(sharp.amplitude.isnull(), plain.amplitude.isnull())
    np.testing.assert_allclose(sharp.top, plain.top)


def test_dealias_needs_traces(cube):
    with pytest.raises(InputError, match="no amplitudes along time"):
        cube.isel(time=0).seismic.regrid({"spacing": (5, 5)}, dealias=True)


def test_fill_notices_regular_thinning():
    cube = aliased_cube(47)
    _, kept, scored = thinned(cube)
    filled = cube.where(kept).seismic.fill()
    assert filled.attrs["fill"]["regularizer"] == "fourier"
    found = snr(filled.amplitude.values[scored], cube.amplitude.values[scored])
    assert found > 25
    assert abs(filled.attrs["fill"]["withheld_snr"] - found) < 6


def test_a_ragged_muted_and_thinned_survey_is_not_taken_for_noise():
    cube = aliased_cube(41)
    _, kept, scored = thinned(cube)
    (i, j), random = np.indices(kept.shape), np.random.default_rng(0)
    dead = (np.hypot(i - 20, j - 20) > 22) | (random.random(i.shape) < 0.05)
    absent = dead[..., None] | (np.arange(160) < 30 + i[..., None] // 2)
    noisy = cube.amplitude + random.normal(0, 0.01, absent.shape).astype(np.float32)
    found = cube.assign(amplitude=noisy.where(kept).where(~absent)).seismic.fill().amplitude.values
    live = scored[..., None] & np.isfinite(found)
    assert snr(found[live], cube.amplitude.values[live]) > 15


def test_tiles_and_slabs_agree_with_the_whole():
    long = aliased_cube(120, 2.0 * np.arange(100, 260)).isel(inline=slice(56, 62))
    gapped = long.where(long.crossline % 2 == 1)
    whole = gapped.seismic.fill(regularizer="fourier")
    with dask.config.set({"regrid.task-memory": "1MB"}):
        tiled = gapped.chunk().seismic.fill(regularizer="fourier")
    assert tiled.amplitude.data.npartitions > 1
    # The rounds that share out aliases reach faintly beyond the halo.
    np.testing.assert_allclose(tiled.amplitude, whole.amplitude, atol=5e-3)
