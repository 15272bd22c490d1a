"""Tables of picks open as surfaces, and surfaces are written as Petrel and OpendTect tables."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from regrid import BinGrid, InputError, RegridWarning, open_points, open_surface, save

GRID = BinGrid((620200.37, 6074300.81), 32, (25, 12.5), (40, 60), first=(101, 301), step=(2, 1))


def picks(grid=GRID, keep=0.7, decimals=2):
    """Shuffled rows of inline, crossline, x, y and z, with a ragged outline and holes."""
    random = np.random.default_rng(0)
    i, j = np.indices(grid.shape).reshape(2, -1)
    kept = (random.random(i.size) < keep) & (i / grid.shape[0] + j / grid.shape[1] > 0.3)
    i, j = random.permutation(np.column_stack([i, j])[kept]).T
    x, y = np.round(grid.to_map(i, j), decimals)
    return np.column_stack([grid.inlines[i], grid.crosslines[j], x, y, 1000.5 + i + j / 1024])


@pytest.fixture
def read(tmp_path):
    def read(rows, header="x y z", **options):
        np.savetxt(tmp_path / "top.xyz", rows, "%.14g", header=header)
        return open_surface(tmp_path / "top.xyz", **options)

    return read


def assert_holds(top, rows, within):
    order = np.argsort(top.z.values, axis=None)[: len(rows)]
    found = np.column_stack([top[key].values.ravel()[order] for key in ("cdp_x", "cdp_y", "z")])
    assert top.z.count() == len(rows)
    np.testing.assert_allclose(found, rows[np.argsort(rows[:, 4]), 2:], rtol=0, atol=within)


@pytest.mark.parametrize(
    "changes, keep, decimals",
    [
        ({}, 0.7, 2),
        ({"azimuth": 0}, 1, 2),
        ({"azimuth": 45, "spacing": (25, 25)}, 0.1, 2),
        ({"azimuth": 251, "handedness": "left", "shape": (90, 300)}, 0.7, 0),
        ({"spacing": (500, 12.5), "shape": (8, 400)}, 0.9, 1),
        ({"skew": 8}, 0.7, 2),
        ({"origin": (2.5, 56), "spacing": (2e-4, 1e-4)}, 0.7, 7),
    ],
)
def test_the_lattice_is_found_from_positions(read, changes, keep, decimals):
    grid = replace(GRID, **changes)
    rows = picks(grid, keep, decimals)
    top = read(rows[:, 2:])
    assert_holds(top, rows, 0.6 * 10.0**-decimals)
    assert np.prod(top.seismic.grid.spacing) == pytest.approx(np.prod(grid.spacing), rel=0.02)


@pytest.mark.parametrize(
    "columns, header, grid",
    [
        ([0, 1, 2, 3, 4], "inline xline x y z", None),
        ([0, 1, 4], "inline xline z", GRID),
        ([2, 3, 4], "x y z", GRID),
    ],
)
def test_line_numbers_come_from_the_table_or_the_survey(read, columns, header, grid):
    rows = picks()
    rows = rows[(rows[:, 1] % 3 == 0) & (rows[:, 0] > 110)]
    top = read(rows[:, columns], header, grid=grid)
    assert_holds(top, rows, 0.006)
    assert top.z.sel(inline=rows[0, 0], crossline=rows[0, 1]) == rows[0, 4]
    assert (top.seismic.grid.first, top.seismic.grid.step) == ((111, 303), (2, 3))


def test_an_opendtect_horizon_is_the_same_with_and_without_line_numbers(field_data):
    numbered = open_surface(field_data / "points" / "Segment_XY-and-ILXL_Multi-line-header.dat")
    bare = open_surface(field_data / "points" / "Segment_XY_Single-line-header.dat")
    assert numbered.z.count() == 829 and numbered.seismic.grid.step == (2, 2)
    for key in ("z", "amplitude", "cdp_x"):
        np.testing.assert_allclose(bare[key].T, numbered[key], atol=0.01)


def test_picks_off_a_lattice_are_refused(read):
    rows, random = picks()[:, 2:], np.random.default_rng(1)
    stray = np.vstack([rows, rows[0] + [5, 3, 0]])
    line = picks(replace(GRID, shape=(1, 60)))[:, 2:]
    wells = random.uniform(0, 2000, (5, 3))
    for table in (wells, rows + random.uniform(-6, 6, rows.shape), stray, line, rows[:3]):
        with pytest.raises(InputError, match=r"regular lattice.*regularize"):
            read(table)
    with pytest.raises(InputError, match="bins of the given grid"):
        read(rows, grid=replace(GRID, azimuth=33))
    with pytest.raises(InputError, match="spread over"):
        read(np.vstack([rows, [*GRID.to_map(9000, 9000), 1]]), grid=GRID)


def test_a_node_may_be_repeated_only_with_the_same_value(read):
    rows = picks()
    assert_holds(
        read(np.vstack([rows, rows[:9], np.add(rows[:9], [0, 0, 0, 0, 1e30])])[:, 2:]), rows, 0.01
    )
    with pytest.raises(InputError, match="two picks at"):
        read(np.vstack([rows, np.add(rows[:1], [0, 0, 0, 0, 7])])[:, 2:])


def test_one_of_several_horizons(tmp_path):
    rows = picks()
    lines = (
        f"{n},{x},{y},{z + k}\n" for n, k in [("Top", 0), ("Base", 300)] for *_, x, y, z in rows
    )
    (tmp_path / "a.csv").write_text("horizon,x,y,z\n" + "".join(lines))
    assert_holds(open_surface(tmp_path / "a.csv", horizon="Top"), rows, 0.01)
    with pytest.raises(InputError, match="several horizons"):
        open_surface(tmp_path / "a.csv")


def test_points_on_a_lattice_are_saved_as_a_grid_and_a_store_opens(tmp_path, read):
    rows = picks()
    save(read(rows[:, 2:]), tmp_path / "a.zarr")
    save(open_points(tmp_path / "top.xyz"), tmp_path / "a.irap")
    for name in ("a.irap", "a.zarr"):
        assert_holds(open_surface(tmp_path / name).compute(), rows, 0.01)


@pytest.mark.parametrize("layout", ["charisma", "opendtect"])
@pytest.mark.parametrize("opener", [open_points, open_surface])
def test_layouts_hold_line_numbers(tmp_path, read, layout, opener):
    rows = picks()
    top = read(rows, "inline xline x y z")
    save(opener(tmp_path / "top.xyz"), tmp_path / "a.dat", layout=layout)
    xr.testing.assert_allclose(open_surface(tmp_path / "a.dat"), top, rtol=1e-9)
    lines = (tmp_path / "a.dat").read_text().splitlines()
    if layout == "charisma":
        assert {(*w[:2], *w[3:5]) for w in map(str.split, lines)} == {("INLINE", ":", "XLINE", ":")}
    else:
        assert lines[:5] == ["# 1: X", "# 2: Y", "# 3: Inline", "# 4: Crossline", "# 5: Z"]
    order = (2, 5, 6, 7, 8) if layout == "charisma" else (2, 3, 0, 1, 4)
    written = np.loadtxt(lines, usecols=order)
    np.testing.assert_allclose(*(t[np.argsort(t[:, 4])] for t in (written, rows)), atol=0.01)


def test_layouts_report_what_they_cannot_do(tmp_path, read):
    counted, path = read(picks()[:, 2:]), tmp_path / "a.dat"
    with pytest.warns(RegridWarning, match="only count the nodes"):
        save(counted, path, layout="charisma")
    with pytest.raises(InputError, match="needs inline and crossline"):
        save(open_points(tmp_path / "top.xyz"), path, layout="charisma", overwrite=True)
    top = read(picks()[:, 2:], grid=GRID).assign(quality=lambda top: top.z.where(top.z < 1020))
    with pytest.warns(RegridWarning, match="cannot hold quality"):
        save(top, path, layout="charisma", overwrite=True)
    save(top, path, layout="opendtect", overwrite=True)
    assert "\t1e30\n" in path.read_text()
    np.testing.assert_array_equal(open_surface(path).quality, top.quality)
    with pytest.raises(InputError, match="whole line numbers"):
        save(top.assign_coords(inline=top.inline / 4), path, layout="opendtect", overwrite=True)
