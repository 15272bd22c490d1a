"""Covering grids: their line numbers, and what inflates them."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import regrid
from regrid import InputError, RegridWarning
from regrid.dataset.grid_requests import resolve_grid
from tests.cubes import GRID, make_cube

TIME = 4.0 * np.arange(4)


def in_metres(data):
    data.cdp_x.attrs["units"] = "m"
    return data


def points(x, y):
    coords = {"cdp_x": ("point", x), "cdp_y": ("point", y)}
    return in_metres(xr.Dataset({"z": ("point", np.ones(len(x)))}, coords))


@pytest.fixture
def scatter():
    return np.random.default_rng(3).uniform(0, [[3000], [800]], (2, 500)) + np.c_[[620000, 6074000]]


@pytest.mark.parametrize("step", [(1, 1), (2, 2), (-1, 2), (4, -2)])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("second", [16, 20, 27])
def test_parts_of_a_survey_keep_their_line_numbers(step, order, second):
    whole = make_cube(replace(GRID, first=(1200, 3400), step=step), time=TIME)
    parts = [
        whole.isel(inline=slice(20), crossline=slice(5, None)),
        whole.isel(inline=slice(second, None)),
    ]
    merged = regrid.merge(parts[::order])
    for name in ("inline", "crossline"):
        np.testing.assert_array_equal(merged[name], whole[name])
    assert abs(merged.amplitude - whole.amplitude).max() < 1e-4
    assert abs(merged.cdp_x - whole.cdp_x).max() < 1e-6


def test_rounded_coordinates_and_a_reversed_part_share_the_lattice():
    whole = make_cube(time=TIME)
    whole = whole.assign_coords(cdp_x=whole.cdp_x.round(), cdp_y=whole.cdp_y.round())
    grid, _ = resolve_grid(
        {}, [whole.isel(inline=slice(12)), whole.isel(inline=slice(None, 11, -1))]
    )
    assert (grid.first, grid.step, grid.shape) == (GRID.first, GRID.step, GRID.shape)


def test_other_grids_are_numbered_from_one():
    cube = make_cube(time=TIME)
    renumbered = cube.assign_coords(inline=cube.inline + 7)
    moved = cube.assign_coords(cdp_x=cube.cdp_x + 9)
    for request, other in [({}, renumbered), ({}, moved), ({"azimuth": 32}, cube)]:
        grid, _ = resolve_grid(request, [cube, other])
        assert grid.first == grid.step == (1, 1)


@pytest.mark.parametrize("count", [1, 7])
@pytest.mark.parametrize("away", [(5e4, 5e4), (0, -2500), (-620000, -6074000)])
def test_far_positions_are_named(scatter, count, away):
    scatter[:, :count] += np.array(away)[:, None]
    with pytest.warns(RegridWarning, match=f"{count} of 500, the first at x {scatter[0, 0]:.10g}"):
        resolve_grid({"spacing": (50, 50)}, [points(*scatter)])


def test_two_clusters_a_line_and_a_few_wells_are_no_outliers(scatter):
    line, wells = np.linspace(0, 9000, 300), np.random.default_rng(0).normal(0, 2000, (2, 14))
    scatter[0, :200] += 20000
    for x, y in [scatter, (line, np.sin(line)), wells]:
        grid, _ = resolve_grid({"spacing": (25, 25)}, [points(x, y)])
        assert grid.shape[0] >= np.ptp(x) / 25


def test_a_far_survey_is_named():
    cube = make_cube(time=TIME)
    with pytest.warns(RegridWarning, match="survey 3 lies far"):
        resolve_grid({}, [cube, cube, cube.assign_coords(cdp_x=cube.cdp_x + 5e4)])


def test_grids_in_kilometres_are_named(scatter):
    cube = in_metres(make_cube(time=TIME))
    corners = GRID.corners / [1, 1, 1000, 1000]
    with pytest.raises(InputError, match=r"If 0\.0125 is in km, give it in m: 12\.5"):
        cube.seismic.regrid({"spacing": (0.025, 0.0125)})
    with pytest.raises(InputError, match="in km"):
        points(*scatter).seismic.bin({"spacing": (0.05, 0.05)})
    with pytest.warns(RegridWarning, match="in km"):
        resolve_grid({"corners": corners}, [cube], [GRID])
    with pytest.raises(InputError, match="seems to be in km"):
        cube.seismic.regrid(replace(GRID, origin=(620.2, 6074.3)))
    with pytest.warns(RegridWarning, match="origin lies far from them. The grid seems to be in km"):
        resolve_grid({"origin": (620, 6074), "spacing": (500, 500)}, [points(*scatter)])


def test_a_map_in_kilometres_takes_kilometres(scatter):
    picks = points(*scatter / 1000)
    picks.cdp_x.attrs["units"] = "km"
    assert resolve_grid({"spacing": (0.025, 0.025)}, [picks])[0].shape == (121, 33)
    with pytest.warns(RegridWarning, match="If 25 is in m"):
        resolve_grid({"spacing": (25, 25)}, [picks])
