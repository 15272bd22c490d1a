"""Point tables as people save them."""

import csv
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from regrid import BinGrid, InputError, RegridWarning, open_cube, open_points, save
from tests.cubes import GRID, make_cube

ROWS = [
    ("620986.88", "6080882.36", "648.6175"),
    ("621036.86", "6080883.76", "-647.839"),
    ("621085", "6080935.14", "1250"),
]
TRUTH = np.array(ROWS, dtype=float)


def table(delimiter=" ", header=None, change=str):
    rows = [delimiter.join(map(change, row)) for row in ROWS]
    return "\n".join([header, *rows] if header else rows) + "\n"


def comma(cell):
    return cell.replace(".", ",")


def xyz(points):
    return np.column_stack([points.cdp_x, points.cdp_y, points.z])


@pytest.mark.parametrize(
    "text",
    [
        table(),
        table(",", "X,Y,Z"),
        table(", ", "easting, NORTHING, Depth"),
        table(";", "x;y;z", comma),
        table("\t", "CDP_X\tCDP_Y\tTWT [ms]", comma),
        table("   ", "X (m)  Y (m)  Z (ms)", comma),
        table(" \t"),
        table("|"),
        table(",", '"x","y","z"', lambda cell: f'"{comma(cell)}"'),
        table(",", None, lambda cell: f'"{float(cell):,}"'),
        table(";", None, lambda cell: f"{float(cell):_}".replace(".", ",").replace("_", ".")),
        table(";", None, lambda cell: comma(f"{float(cell):_}").replace("_", "\u00a0")),
        table(" ", None, lambda cell: f"{float(cell):.10E}".replace("E", "D")),
        table(" ", None, lambda cell: cell.replace("-", "\u2212")),
        "Top Chalk picks\nExported 12 March 2024\n\n" + table() + "EOD\n",
        "sep=;\nSurvey 2020;;\n;;\n" + table(";", "X;Y;Z").replace("\n", ";\n;;\n"),
        "# x and y in metres\n! 1 2 3\n" + table().replace("\n", "  # checked\n% note\n"),
        "VERSION 1\nBEGIN HEADER\nX\nY\nZ\nEND HEADER\n" + table(),
        table(",", "x,y,z").replace("\n621085", "\nx,y,z\n621085"),
        "Z,Y,X\n" + "\n".join(",".join(row[::-1]) for row in ROWS),
        "".join(f"INLINE : 5 XLINE : {k} {' '.join(row)}\n" for k, row in enumerate(ROWS)),
    ],
)
def test_layouts(read, text):
    np.testing.assert_array_equal(xyz(read(text)), TRUTH)


@pytest.mark.parametrize("code", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_encodings_and_line_ends(read, code, end):
    text = table(";", "Höhen über NN\nX;Y;Z", comma).replace("\n", end)
    np.testing.assert_array_equal(xyz(read(text, code)), TRUTH)


def test_a_code_page_that_matters_is_announced_and_can_be_named(read):
    text = "x,y,z,well\n1.5,2,3,Север 1\n"
    with pytest.warns(RegridWarning, match="encoding="):
        read(text, "cp1251")
    assert read(text, "cp1251", encoding="cp1251").well[0] == "Север 1"


def test_all_opendtect_exports_give_the_same_points(field_data):
    folder = field_data / "points"
    truth = np.loadtxt(folder / "Segment_XY-and-ILXL_Multi-line-header.dat")
    survey = open_cube(field_data / "segy/f3.sgy")
    paths = sorted(folder.glob("Segment_*"))
    assert len(paths) == 9
    for path in paths:
        found = xyz(open_points(path, grid=survey))
        picked = ~np.isnan(found[:, 2])
        assert picked.all() != ("NULLs" in path.name)
        np.testing.assert_array_equal(found[picked, 2], truth[picked, 4])
        # The grid is fitted to a small crop, 7 km from the picks.
        within = 2 if path.name.startswith("Segment_ILXL") else 0
        np.testing.assert_allclose(found[:, :2], truth[:, :2], rtol=0, atol=within)
    named = open_points(folder / "Segment_XY_Single-line-header.dat")
    np.testing.assert_array_equal(
        named.seed_index, np.where(truth[:, 7] < 1e30, truth[:, 7], np.nan)
    )


def test_soundings_near_minus_999_are_not_nulls(field_data):
    path = field_data / "points/tut_ship.xyz"
    np.testing.assert_array_equal(xyz(open_points(path)), np.loadtxt(path))


@pytest.mark.parametrize("null", ["1e30", "-1E+30", "-999.25", "-999.2500", "", "NaN", "#N/A"])
def test_nulls(read, null):
    points = read(table(",").replace("648.6175", null))
    np.testing.assert_array_equal(points.z, [np.nan, *TRUTH[1:, 2]])


def test_doubtful_nulls_are_announced_and_can_be_named(read):
    text = table().replace("1250", "-99999")
    with pytest.warns(RegridWarning, match="-99999.*null="):
        assert np.isnan(read(text).z[2])
    np.testing.assert_array_equal(read(text, null=648.6175).z, [np.nan, -647.839, -99999])


def test_rows_without_a_position_are_announced(read):
    with pytest.warns(RegridWarning, match="1 rows have no position"):
        np.testing.assert_array_equal(xyz(read(table().replace("621085", "1e30"))), TRUTH[:2])


@pytest.mark.parametrize("layout", ["ijz", "ijxyz", "xyijz"])
def test_picks_by_line_numbers(read, layout):
    i, j = np.random.default_rng(0).integers(40, size=(2, 12))
    x, y = GRID.to_map(i, j)
    columns = {"i": GRID.inlines[i], "j": GRID.crosslines[j], "x": x, "y": y, "z": 900.5 + i * j}
    text = "\n".join(" ".join(str(columns[key][row]) for key in layout) for row in range(12))
    for grid in (GRID, {"like": make_cube()}, {"corners": GRID.corners.tolist()}):
        np.testing.assert_allclose(xyz(read(text, grid=grid)).T, [x, y, columns["z"]], 0, 1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table(",", "a,b,c"), "do not name x and y"),
        ("x,easting,y,z\n1,2,3,4", "x may be any of"),
        ("x,y,twt,depth\n1,2,3,4", "z may be any of"),
        ("x,y,top,base\n1,2,3,4", "z may be any of"),
        ("1 620986.88 6080882.36 648\n2 621036.86 6080883.76 647", "does not seem to start"),
        ("376 914 648.6\n376 916 647.8", "grid="),
        ("inline crossline z\n376 914 648.6", "grid="),
        ("x y z amplitude\n1.5 2 3", "does not name each"),
        ("x\ty\tz\n1,234\t2,345\t3,456", "decimal="),
        (table().replace("-647.839", "64O.1"), "line 2: z is '64O.1'"),
        (table().replace("620986.88", "62O986.88"), "line 1: x is"),
        (table().replace(" 6080883.76", ""), "line 2.*has 2 values"),
        (table(",") + "621085,6080935,14,1250", "line 4.*has 4 values"),
        (table(",", "x,y,z").replace("620986.88", "about 620986"), "line 2: x is"),
        (table() + "62108", "line 4.*has 1 values"),
        ("x y z\n", "no rows"),
        ("", "no rows"),
    ],
)
def test_what_is_unclear_gets_a_message(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_the_user_settles_the_columns(read):
    text = "id,a,b,top,base\n1,10,20,30,40\n"
    by_role = read(text, columns={"x": "A", "y": 3, "z": "base"})
    assert (xyz(by_role).tolist(), set(by_role.data_vars)) == ([[10, 20, 40]], {"id", "top", "z"})
    in_order = read(text, columns=["-", "x", "y", "z"], units="feet", crs="EPSG:2277")
    assert xyz(in_order).tolist() == [[10, 20, 30]]
    assert (in_order.cdp_y.units, in_order.crs) == ("ft", "EPSG:2277")
    with pytest.raises(InputError, match="Did you mean 'base'"):
        read(text, columns={"x": 2, "y": 3, "z": "bass"})


def test_longitude_and_latitude_are_degrees(read):
    points = read("Lat,Long,Elevation\n54.5,4.25,-30\n")
    assert (xyz(points).tolist(), points.cdp_x.units) == ([[4.25, 54.5, -30]], "degrees")


@pytest.mark.filterwarnings("ignore::regrid.errors.RegridWarning")
def test_damage_gives_a_result_or_a_clear_error(tmp_path):
    random, outcomes = np.random.default_rng(0), set()
    for text in (table(), table(";", "X;Y;Z", comma), table(",", '"x","y","z"')) * 60:
        raw = np.frombuffer(text.encode(), np.uint8).copy()
        places = random.integers(len(raw), size=random.choice([1, 3, 12]))
        raw[places] = random.choice(list(b'\n\t ,;."#-e9x(\xff'), len(places))
        raw.tofile(tmp_path / "a.txt")
        try:
            outcomes.add(bool(np.isfinite(open_points(tmp_path / "a.txt").cdp_x).all()))
        except InputError:
            outcomes.add(None)
    assert outcomes == {True, None}


@pytest.mark.parametrize("suffix", [".xyz", ".csv", ".tsv"])
def test_a_gridded_horizon_is_written_as_its_live_bins(tmp_path, suffix):
    cube = make_cube(replace(GRID, shape=(4, 5))).isel(time=3, drop=True).rename(amplitude="z")
    cube.z[1, 2] = np.nan
    cube.cdp_x.attrs["units"], cube.attrs["crs"] = "m", "EPSG:23031"
    path = tmp_path / f"horizon{suffix}"
    save(cube.transpose().chunk(inline=2), path)
    truth = np.column_stack([cube[name].data.ravel() for name in ("cdp_x", "cdp_y", "z")])
    back = open_points(path)
    np.testing.assert_allclose(xyz(back), np.delete(truth, 7, axis=0), rtol=0, atol=1e-7)
    assert (back.crs, back.cdp_x.units) == ("EPSG:23031", "m")
    if suffix == ".xyz":
        np.testing.assert_array_equal(np.loadtxt(path), xyz(back))


@pytest.mark.parametrize("suffix", [".xyz", ".csv"])
def test_points_come_back_and_their_text_stays_text(tmp_path, suffix):
    points = xr.Dataset(
        {"well": ("point", ["=SUM(A1)", 'F3, "north" #2', "ü"]), "z": ("point", [1, np.nan, 3])},
        {"cdp_x": ("point", [0.0, 1, 2]), "cdp_y": ("point", [5.0, 6, 9])},
    )
    path = tmp_path / f"wells{suffix}"
    save(points, path)
    xr.testing.assert_equal(open_points(path), points)
    if suffix == ".csv":
        assert list(csv.reader(path.read_text("utf-8").splitlines()))[1][3] == "'=SUM(A1)"


def test_a_cube_is_not_a_table(tmp_path):
    cube = make_cube(BinGrid((0, 0), 0, (1, 1), (2, 2)))
    with pytest.raises(InputError, match="Select one slice"):
        save(cube, tmp_path / "a.xyz")
    with pytest.warns(RegridWarning, match="cannot hold amplitude"):
        save(cube.assign(z=cube.amplitude.max("time")), tmp_path / "a.xyz")
