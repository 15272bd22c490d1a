from dataclasses import replace

import dask
import numpy as np
import pytest
import xarray as xr

from regrid import InputError, RegridWarning
from regrid.tasks.budget import SETTING
from tests.cubes import GRID, make_cube
from tests.scatters import make_points, make_traces, random_indices


def plain_binning(indices, samples, weights):
    sums, totals = np.zeros((2, *GRID.shape, samples.shape[1]))
    fold = np.zeros(GRID.shape, int)
    for (i, j), trace, weight in zip(np.rint(indices).astype(int), samples, weights, strict=True):
        if 0 <= i < GRID.shape[0] and 0 <= j < GRID.shape[1] and weight > 0:
            sums[i, j] += weight * np.nan_to_num(trace)
            totals[i, j] += weight * np.isfinite(trace)
            fold[i, j] += np.isfinite(trace).any()
    return sums / np.where(totals > 0, totals, np.nan), fold


@pytest.mark.parametrize("chunks", [None, {"trace": 700}, {"time": 17}])
@pytest.mark.parametrize("budget", ["1MB", "1GB"])
def test_bins_hold_the_weighted_mean_of_their_live_samples(chunks, budget):
    rng = np.random.default_rng(0)
    indices = random_indices(3000) * (0.6, 1.2) - 3
    traces, weights = make_traces(indices, time=np.arange(70.0)), rng.integers(0, 4, 3000)
    samples = traces.amplitude.values
    samples[::11] = samples[1::11, :64] = samples[rng.random(samples.shape) < 0.01] = np.nan
    with dask.config.set({SETTING: budget}):
        cube = (traces.chunk(chunks) if chunks else traces).seismic.bin(GRID, weights=weights)
    assert bool(cube.fold.chunks) == bool(chunks)
    cube = cube.compute()
    means, fold = plain_binning(indices, samples, weights)
    np.testing.assert_allclose(cube.amplitude, means, atol=1e-6)
    np.testing.assert_array_equal(cube.fold, fold)
    np.testing.assert_array_equal(cube.trace_mask, fold > 0)
    assert cube.amplitude.dtype == np.float32
    assert cube.attrs["bin"]["traces"] + cube.attrs["bin"]["traces_left_out"] == (weights > 0).sum()


def test_a_cube_on_its_own_grid_is_unchanged():
    cube = make_cube()
    binned = cube.seismic.bin(cube)
    np.testing.assert_array_equal(binned.amplitude, cube.amplitude)
    assert (binned.fold == 1).all()


def test_points_are_binned_on_a_grid_that_covers_them():
    points = make_points(random_indices(500), lambda x, y: np.full(500, 7, np.int16))
    found = points.seismic.bin({"spacing": [50, 50]})
    assert found.fold.sum() == 500
    np.testing.assert_allclose(found.z.values[found.fold > 0], 7, rtol=1e-6)


@pytest.mark.parametrize(("step", "options"), [("bin", {}), ("regularize", {"degree": 3})])
@pytest.mark.parametrize("lazy", [False, True])
def test_each_offset_class_is_gridded_by_itself(step, options, lazy):
    grid = replace(GRID, shape=(12, 14))
    traces = make_traces(random_indices(1200, grid), grid)
    offset = np.tile([-150.0, 100, 300, 400, 900, np.nan], 200)
    traces = traces.assign_coords(offset=("trace", offset, {"units": "m"}))
    traces["amplitude"] = traces.amplitude * abs(traces.offset)
    source = traces.chunk(trace=500) if lazy else traces
    cube = getattr(source.seismic, step)(grid, offsets=[100, 200, 300, 400], **options).compute()
    assert cube.amplitude.dims == ("inline", "crossline", "offset", "time")
    assert (cube.offset.values.tolist(), cube.offset.units) == ([150, 250, 350], "m")
    assert cube.amplitude.sel(offset=250).isnull().all()
    for centre in (150, 350):
        part = traces.seismic.select(offset=(centre - 50, centre + 50))
        alone = getattr(part.seismic, step)(grid, **options)
        for name in alone.data_vars:
            np.testing.assert_allclose(cube[name].sel(offset=centre), alone[name], atol=1e-3)
    by_width = getattr(source.seismic, step)(grid, offsets=300, **options)
    assert by_width.offset.values.tolist() == [150, 450, 750, 1050]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": replace(GRID, origin=(0, 0))}, "misses the data"),
        ({"offsets": [500, 100]}, "rising edges"),
        ({"offsets": -5}, "rising edges"),
        ({"offsets": 0.001}, "wider"),
        ({"offsets": [5000, 6000]}, "No trace falls"),
    ],
)
def test_bad_requests_are_refused(options, message):
    traces = make_traces(random_indices(50))
    traces = traces.assign_coords(offset=xr.DataArray(np.arange(50), dims="trace"))
    with pytest.raises(InputError, match=message):
        traces.seismic.bin(**({"grid": GRID} | options))


def test_text_at_points_is_dropped_with_a_warning_unless_it_is_constant():
    picks = make_traces(random_indices(4)).isel(time=0, drop=True).rename(trace="point")
    named = picks.assign_coords(name=("point", ["Top Chalk"] * 4)).seismic.bin(GRID)
    assert named.attrs["bin"]["not_gridded"] == "name"
    with pytest.warns(RegridWarning, match="leaves out well"):
        picks.assign_coords(well=("point", list("aabb"))).seismic.bin(GRID)
