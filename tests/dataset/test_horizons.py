"""Points of several named horizons, and names that are no horizons."""

import numpy as np
import pytest
import xarray as xr

from regrid import InputError, RegridWarning, open_points, save
from regrid.dataset.horizons import require_one_horizon
from tests.cubes import GRID

ROW, COL = (index.ravel() for index in np.mgrid[:30, :36])
EVERY = np.ones(len(ROW), bool)


def picks(parts, key="name", noise=1.0):
    """Points from (name, i, j, shift), on a dipping and folded surface."""
    random, tables = np.random.default_rng(0), []
    for name, i, j, shift in parts:
        x, y = GRID.to_map(i, j)
        z = 1500 + 4 * i + 10 * np.sin(j / 6) + shift + random.normal(0, noise, len(i))
        variables = {"z": ("point", z), key: ("point", np.full(len(i), name))}
        tables.append(xr.Dataset(variables, {"cdp_x": ("point", x), "cdp_y": ("point", y)}))
    return xr.concat(tables, "point")


def part(name, where, shift=0):
    return name, ROW[where], COL[where], shift


def scatter(name, count, shift=0):
    return name, *np.random.default_rng(count).uniform(0, 30, (2, count)), shift


STACKED = {
    "the same bins": [part("Top", EVERY), part("Base", EVERY, 12)],
    "a partial overlap": [part("Top", ROW < 17), part("Base", ROW > 13, 80)],
    "a small patch": [part("Top", EVERY), part("Base", (ROW < 3) & (COL < 3), 80)],
    "inlines and crosslines": [part("Top", ROW % 5 == 0), part("Base", COL % 5 == 0, 80)],
    "one line": [part("Top", ROW == 4), part("Base", ROW == 4, 80)],
    "scattered picks": [scatter("Top", 60), scatter("Base", 50, 150)],
    "a few wells": [scatter("Top", 4), scatter("Base", 4, 40)],
    "a pinch-out": [part("Top", EVERY), part("Base", EVERY, 3 * np.maximum(COL - 10, 0))],
}
SINGLE = {
    "inlines": [part(f"IL{n}", n == ROW) for n in range(30)],
    "lines with misties": [part(f"IL{n}", n == ROW, n) for n in (3, 9)]
    + [part(f"XL{n}", n == COL, -n) for n in (10, 20)],
    "interpreters in turn": [part("Ann", (ROW + COL) % 2 == 0), part("Bo", (ROW + COL) % 2 == 1)],
    "interpreters of the same bins": [part("Ann", EVERY), part("Bo", EVERY, 1)],
    "scattered interpreters": [scatter("Ann", 60), scatter("Bo", 50)],
    "fault blocks": [part("Horst", abs(ROW - 15) > 3), part("Graben", abs(ROW - 15) <= 3, 200)],
    "a round block": [
        part("Flank", np.hypot(ROW - 15, COL - 15) > 9),
        part("Dome", np.hypot(ROW - 15, COL - 15) <= 9, -200),
    ],
    "wells": [(f"W{n}", np.full(5, n), np.full(5, 2 * n), 100 * np.arange(5)) for n in range(9)],
}


@pytest.mark.parametrize("key", ["name", "horizon"])
@pytest.mark.parametrize("case", STACKED)
def test_horizons_over_the_same_ground_are_refused(case, key):
    with pytest.raises(InputError, match=r"'Top', 'Base'.*horizon='Top'"):
        require_one_horizon(picks(STACKED[case], key).chunk())


@pytest.mark.parametrize("noise", [0, 2])
@pytest.mark.parametrize("case", SINGLE)
def test_other_names_on_one_surface_pass(case, noise):
    assert require_one_horizon(picks(SINGLE[case], noise=noise)) is None


def test_a_title_settles_what_the_names_are():
    assert require_one_horizon(picks(STACKED["the same bins"], "interpreter")) is None
    with pytest.warns(RegridWarning, match="side by side"):
        require_one_horizon(picks(SINGLE["fault blocks"], "horizon"))
    with pytest.raises(InputError, match="'1', '2'"):
        require_one_horizon(picks([part(1.0, EVERY), part(2.0, EVERY, 50)], "horizon"))


@pytest.mark.parametrize("suffix", [".xyz", ".zarr"])
def test_one_horizon_is_picked_by_name(tmp_path, suffix):
    points, path = picks(STACKED["a few wells"]), tmp_path / f"tops{suffix}"
    save(points.assign(uwi=("point", list("abcdabcd")))[["uwi", "name", "z"]], path)
    assert open_points(path).sizes["point"] == 8
    for name in ("Base", "base"):
        np.testing.assert_array_equal(open_points(path, horizon=name).z, points.z[4:])
    with pytest.raises(InputError, match="no horizon 'Middle', only 'Top', 'Base'"):
        open_points(path, horizon="Middle")


def test_a_table_without_names_has_no_horizon_to_pick(tmp_path):
    (tmp_path / "a.csv").write_text("x,y,z\n1,2,3\n")
    with pytest.raises(InputError, match="no column of names"):
        open_points(tmp_path / "a.csv", horizon="Top")
