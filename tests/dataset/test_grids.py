from dataclasses import replace

import numpy as np
import pytest

from regrid import InputError, RegridWarning
from regrid.dataset.absent import live_traces, mask_follows_data, with_trace_mask
from regrid.dataset.grid_requests import resolve_grid
from regrid.dataset.grids import grid_coords
from tests.cubes import GRID, centres, make_cube


@pytest.mark.parametrize(
    "change",
    [
        lambda cube: cube,
        lambda cube: cube.isel(inline=slice(None, None, -3), crossline=slice(7, 30)),
        lambda cube: cube.transpose("time", "crossline", "inline"),
        lambda cube: cube.isel(inline=[5]),
        lambda cube: cube.chunk(7),
    ],
)
def test_the_grid_follows_the_coordinates(change):
    cube = change(make_cube())
    grid = cube.seismic.grid
    np.testing.assert_array_equal(grid.inlines, cube.inline)
    np.testing.assert_array_equal(grid.crosslines, cube.crossline)
    expected = [cube[name].transpose("inline", "crossline") for name in ("cdp_x", "cdp_y")]
    np.testing.assert_allclose(centres(grid), expected, rtol=0, atol=1e-6)


def test_missing_and_shuffled_lines_are_put_in_place():
    grid = make_cube().isel(inline=[9, 0, 1, 4]).seismic.grid
    assert grid.shape == (10, 61)
    np.testing.assert_allclose(grid.matrix, GRID.matrix)


@pytest.mark.parametrize("lazy", [False, True])
def test_the_coordinates_of_dead_traces_do_not_count(lazy):
    cube = make_cube()
    live = np.random.default_rng(0).random(GRID.shape) < 0.3
    cube = cube.assign_coords(
        cdp_x=cube.cdp_x.where(live, 17.0), trace_mask=(cube.cdp_x.dims, live)
    )
    grid = (cube.chunk() if lazy else cube).seismic.grid
    np.testing.assert_allclose(centres(grid), centres(GRID), rtol=0, atol=1e-6)


def test_wild_coordinates_are_reported_and_irregular_ones_refused():
    cube = make_cube()
    cube.cdp_x.values[5, 5] += 5000
    with pytest.warns(RegridWarning, match="outside their own bin"):
        assert cube.seismic.grid.azimuth == pytest.approx(32)
    cube.cdp_x.values[:] += np.random.default_rng(0).normal(0, 30, GRID.shape)
    with pytest.raises(InputError, match="regularize"):
        _ = cube.seismic.grid


def test_a_covering_grid_holds_every_trace_and_little_more():
    cube = make_cube()
    grid, _ = resolve_grid({"azimuth": 75, "spacing": (20, 15)}, [cube])
    for index, size in zip(grid.to_index(*centres(GRID)), grid.shape, strict=True):
        assert -0.02 <= index.min() < 1
        assert size - 2 < index.max() <= size - 0.98
    same, _ = resolve_grid({}, [cube])
    np.testing.assert_allclose(centres(same), centres(GRID), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({"spaceing": (1, 1)}, "Did you mean 'spacing'"),
        ({"shape": (3, 3)}, "no origin"),
        ({"like": GRID, "azimuth": 3}, "cannot also have"),
        ({"spacing": (1e-3, 1e-3)}, "bins. Check"),
        ({"crs": "EPSG:23031"}, "state no coordinate system"),
        (25, "Give a BinGrid"),
    ],
)
def test_bad_grid_requests(request_, message):
    with pytest.raises(InputError, match=message):
        resolve_grid(request_, [make_cube()])


def test_the_coordinates_of_a_large_lazy_grid_are_lazy():
    grid = replace(GRID, shape=(40000, 30000))
    x = grid_coords(grid, "m", lazy=True)["cdp_x"][1]
    assert x[-1, -2].compute() == pytest.approx(grid.to_map(39999, 29998)[0])


@pytest.mark.parametrize("count", [5, 100])
def test_a_trace_is_live_if_any_sample_is(count):
    block = np.full((count, 110, 100), np.nan, np.float32)
    block[1, 2, 99] = block[3, 4, 0] = 0
    assert np.argwhere(live_traces(block)).tolist() == [[1, 2], [3, 4]]


def test_a_derived_mask_is_known_only_while_the_data_are_unchanged():
    cube = with_trace_mask(make_cube().chunk(time=9))
    assert mask_follows_data(cube)
    assert not mask_follows_data(cube.fillna(0))
