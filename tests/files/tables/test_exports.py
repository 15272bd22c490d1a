"""Tables from interpretation systems and spreadsheets, and files that only look like tables."""

import os
import re
import struct

import numpy as np
import pytest
import xarray as xr

from regrid import InputError, RegridWarning, open_cube, open_points, open_traces, save
from regrid.files.open import open_any

N = np.arange(12)
X, Y = 450000.5 + 25 * N, 6700000.25 + 10 * (N % 4)
Z = (1800.13 + 30 * np.sin(N)).round(2)
WELLS = "well,x,y,twt\nA,620300,6074400,1248\nB,620450,6074500,1252\nC,620600,6074350,1260\n"


def rows(layout):
    """The picks in a layout, where i and j are their inline and crossline."""
    return "".join(
        layout.format(x=X[n], y=Y[n], z=Z[n], n=10100 + n, i=10200 + n, j=10300 + n % 4) + "\n"
        for n in N
    )


def profile(name, tail, shift=0, units="m  ms"):
    picks = rows("{x:16.8E}{y:16.8E}  1 14{z:9.2f}{n:10.2f}{j:10.2f}{j:5d}" + tail)
    for z in Z if shift else ():
        picks = picks.replace(f"{z:9.2f}", f"{z + shift:9.2f}")
    top = f"PROFILE {name:17}TYPE 1  4 {'':45}3d_ci7m.ifdf     {units}\n"
    return f"{top}SNAPPING PARAMETERS 5     0 1\n{picks}EOD\n"


CUBE, LINE = "-1.2500000E+03 I{i:7d} North 3D", " " * 15 + "2 LINE A 7"
PETREL = "# Unit in X and Y direction: ft\nVERSION 1\nBEGIN HEADER\nX\nY\nZ\n{}\nEND HEADER\n"
EXPORTS = {
    "IESX 3-D": profile("Top Chalk", CUBE),
    "IESX 2-D": profile("Top", LINE),
    "IESX with spaces": "PROFILE Top TYPE 1 4 2d_ci7m.ifdf m ms\n"
    + rows("{x} {y} 1 7 {z} {n}.0 {n}.0 {n} 2 LINE-A")
    + "EOD",
    "Charisma": rows("INLINE :{i} XLINE :{j} {x} {y} {z} 0.5"),
    "Kingdom 3-D": rows("{x},{y},{i}.00,{j}.00,{z},-0.5"),
    "Kingdom 2-D": "X,Y,Line,Trace,Time,Amplitude\n" + rows("{x},{y},LINE-A,{n},{z},-0.5"),
    "SeisWorks": rows("{i:8} {j:8} {x:14} {y:14} {z:10}"),
    "Petrel": PETREL.format('STRING "Well"\nFLOAT,TWT') + rows('{x} {y} {z} "A 1" {n}'),
    "OpendTect": "# 1: X\n# 2: Y\n# 3: Z\n" + rows('"Top Chalk"\t{x}\t{y}\t{z}'),
    "OpendTect, one line": '# "X"\t"Y"\t"Z"\n' + rows('"Top"\t{x}\t{y}\t{z}'),
    "RMS": "TWT,Y_UTMN,X_UTME,Z_TVDSS\n" + rows("{n},{y},{x},{z}"),
    "RMS with spaces": "Z_TVDSS Y_UTMN X_UTME\n" + rows("{z} {y} {x}"),
    "UTM": "UTM_N;UTM_E;Z_TWT;id\n" + rows("{y};{x};{z};{n}"),
    "names with spaces": rows("Top {x} {y} {z}").replace("Top", "Top Upper Chalk", 2),
    "numbered names": "well,x,y,z\n" + rows("#{n},{x},{y},{z}"),
    "ditto marks": "x,y,z,well\n" + rows('{x},{y},{z},"'),
    "a title on two lines": 'x,y,"TWT\n(ms)",id\n' + rows("{x},{y},{z},{n}"),
}


@pytest.mark.parametrize("case", EXPORTS)
def test_exports(read, case):
    points = read(EXPORTS[case])
    np.testing.assert_array_equal([points.cdp_x, points.cdp_y, points.z], [X, Y, Z])


def test_iesx_profiles_keep_their_names_lines_and_units(read):
    text = profile("Top Chalk", CUBE, units="ft ms") + profile("Base", LINE, -20000, "ft ms")
    top, base = read(text, horizon="Top Chalk"), read(text, horizon="Base")
    assert (top.cdp_y.units, top.z.units, top.survey[0]) == ("ft", "ms", "North 3D")
    np.testing.assert_array_equal([top.inline, top.crossline], [10200 + N, 10300 + N % 4])
    np.testing.assert_array_equal(top.amplitude, -1250)
    np.testing.assert_allclose([base.z, base.shotpoint], [Z - 20000, 10100 + N])
    assert set(base.line_name.values) == {"LINE A 7"}


def test_iesx_nulls_and_damage(read):
    text = profile("Top", CUBE)
    undefined = read(text.replace(f"{Z[1]:9.2f}", f"{np.finfo('f4').max:9.2f}"))
    np.testing.assert_array_equal(undefined.z, np.where(N == 1, np.nan, Z))
    with pytest.raises(InputError, match=r"line 4.*not an IESX pick"):
        read(text.replace(str(Z[1]), "18O5.37"))
    with pytest.warns(RegridWarning, match="cut short"):
        read(text[:-10])


def test_petrel_gives_its_map_unit_and_attributes(read):
    points = read(EXPORTS["Petrel"])
    assert (points.cdp_y.units, points.well[0], points.twt[0]) == ("ft", "A 1", 10100)


@pytest.mark.parametrize(
    "text",
    [
        rows("{x} {y} {n} {z}"),
        rows("{x} {y} 7 {z}"),
        rows("{x} {y} {i} {j}"),
        rows("{x} {y} LINE-A {z} 0.5"),
        rows("{n}000 {x} {y} {z}"),
        rows("LINE-A {n} {z} {z} {z}"),
        rows("{x} {z} {y}"),
        rows("{x} {y} {z} {x} {y} {z}"),
        rows("{z} " * 30),
        "Hoch Rechts Tiefe\n" + rows("{y} {x} {z}"),
        "# N E Z\n" + rows("{y} {x} {z}"),
        "x,y,cdp\n" + rows("{x},{y},{n}"),
        "x,y,twt,z_tvdss\n" + rows("{x},{y},{z},{z}"),
    ],
    ids=lambda text: text[:45],
)
def test_a_guess_is_announced_and_can_be_settled(read, text):
    with pytest.warns(RegridWarning, match=r"are a guess.*columns="):
        guessed = read(text)
    columns = ["x", "y", "z"]
    if "LINE-A" in text:
        columns.insert(text.split().index("LINE-A"), "name")
    np.testing.assert_array_equal(read(text, columns=columns).z, guessed.z)


def test_trace_numbers_after_a_line_name_are_not_z(read):
    text = rows("{x} {y} LINE-A {n} {z}")
    with pytest.raises(InputError, match="column 4 seems to number traces"):
        read(text)
    np.testing.assert_array_equal(read(text, columns={"x": 1, "y": 2, "z": 5}).z, Z)


@pytest.mark.parametrize("name", ["#2 North", "*C-4", "%5", '"#B"', '"# 2"', "Pad 1 # 2", "Total"])
@pytest.mark.parametrize("old", ["A", "B", "C"])
def test_any_name_is_a_name(read, old, name):
    names = [name.strip('"') if well == old else well for well in "ABC"]
    assert list(read(WELLS.replace(old, name)).well.values) == names


def test_a_row_can_still_be_commented_out(read):
    assert list(read(WELLS.replace("B", "# B")).well.values) == ["A", "C"]
    assert read("#" + rows("{x} {y} {z}")).sizes["point"] == 11
    with pytest.warns(RegridWarning, match="line 3 is read as a row"):
        assert read(WELLS.replace("B", "#B")).well[1] == "#B"
    with pytest.warns(RegridWarning, match="line 3 is skipped"):
        assert read(WELLS.replace("B", "* B")).sizes["point"] == 2


@pytest.mark.parametrize(
    "footer",
    [
        "Total,1861350,18223250,3760",
        "Итого,1861350,18223250,3760",
        ",1861350,18223250,3760",
        "Grand Total:,,,3760",
        "Mean,620450,6074416.67,1253.3\nCount,3,3,3",
    ],
)
def test_totals_are_left_out_with_a_warning(read, footer):
    with pytest.warns(RegridWarning, match=r"line 5.*totals"):
        assert list(read(WELLS + footer).z) == [1248, 1252, 1260]


def test_totals_without_a_column_of_names(read):
    for label in (X.sum(), "Sum"):
        with pytest.warns(RegridWarning, match=r"line 13.*totals"):
            points = read(rows("{x} {y} {z}") + f"{label} {Y.sum()} {Z.sum():.2f}")
        np.testing.assert_array_equal(points.z, Z)


def test_quoted_line_breaks(read):
    text = WELLS.replace("B", '"B\r\n\r\n# ""side"", 2"').replace("C", '12 1/4" C')
    assert list(read(text).well.values) == ["A", 'B\n\n# "side", 2', '12 1/4" C']
    with pytest.raises(InputError, match="line 6: z is"):
        read(text.replace("1260", "l260"))
    with pytest.warns(RegridWarning, match="stray quote from line 2"):
        read(WELLS.replace("A", '"A').replace("B", 'B 7"'))


def test_a_line_has_a_limit(read):
    with pytest.raises(InputError, match=r"line 1 has 162,000 characters.*100,000"):
        read("620300.5 6074400.25 1248.5 " * 6000)


BODY = rows("{z} {z} {z} {z}")
FOREIGN = {
    "ZMAP": "! made today\n" * 900 + "@top HEADER, GRID, 4\n15, 1E+30, , 4, 1\n@\n" + BODY,
    "CPS-3": "FSASCI 0 1 COMPUTED 0 0.1E+31\nFSNROW 12 4\n->top\n" + BODY,
    "GXF": "#TITLE\ntop\n#POINTS\n4\n#ROWS\n12\n#GRID\n" + BODY,
    "ESRI": "NCOLS 4\r\nNROWS 12\r\nXLLCORNER 0\r\nYLLCORNER 0\r\nCELLSIZE 25\r\n" + BODY,
    "ESRI ASCII": ("ncols 4\nnrows 12\n" + BODY).encode("utf-16"),
    "IRAP text": "-996 12 25 25\n0 75 0 275\n4 0 0 0\n0 0 0 0 0 0 0\n" + BODY,
    "IRAP binary": struct.pack(">3i", 32, -996, 12),
    "Surfer text": "DSAA\n4 12\n0 75\n0 275\n1770 1830\n" + BODY,
    "Surfer binary": b"DSRB\4\0\0\0",
    "ZGY": b"VBS\0\3\0\0\0",
    "VDS": b"HueDataStore\0\0\1\0",
    "netCDF classic": b"CDF\2",
    "netCDF-4": b"\x89HDF\r\n\x1a\n",
    "HDF5": bytes(512) + b"\x89HDF\r\n\x1a\n",
}


@pytest.mark.parametrize("suffix", [".dat", ".sgy", ".zarr"])
@pytest.mark.parametrize("case", FOREIGN)
def test_other_formats_are_refused_by_name(tmp_path, case, suffix):
    content, path = FOREIGN[case], tmp_path / f"a{suffix}"
    path.write_bytes(content.encode() if isinstance(content, str) else content + bytes(4000))
    is_surface = re.match("ZMAP|CPS|GXF|ESRI|IRAP|Surfer text", case)
    for opener in (open_points, open_cube, open_traces, *([] if is_surface else [open_any])):
        with pytest.raises(InputError, match=f"a{suffix} is .*{case}"):
            opener(path)


def test_a_table_may_start_as_an_irap_grid_does(read):
    assert read("-996 12.5 25.5 25\n" + BODY).sizes["point"] == 13


def points_with(**variables):
    count = len(next(iter(variables.values())))
    return xr.Dataset(
        {"z": ("point", Z[:count])} | {key: ("point", v) for key, v in variables.items()},
        {"cdp_x": ("point", X[:count]), "cdp_y": ("point", Y[:count])},
    )


@pytest.mark.parametrize("suffix", [".xyz", ".csv", ".tsv"])
def test_written_text_comes_back(tmp_path, suffix):
    points = points_with(
        code=["007", "1e5", "NaN", "12"],
        note=["", "'=1", "a  1 # 2", "-"],
        more=["a\nb" if suffix != ".xyz" else "a;b", '7"', "@x", "1,2\t3"],
    )
    save(points, tmp_path / f"a{suffix}")
    xr.testing.assert_equal(open_points(tmp_path / f"a{suffix}"), points)


def test_the_writer_drops_nothing_in_silence(tmp_path):
    points = points_with(w=[np.inf, 1, -np.inf]).assign_coords(point=["A", "B", "C"])
    save(points, tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().splitlines()[1] == f"{X[0]},{Y[0]},{Z[0]},NaN,A"
    with pytest.warns(RegridWarning, match="cannot hold corners"):
        save(points.assign_coords(corners=(("point", "k"), np.ones((3, 2)))), tmp_path / "b.csv")
    with pytest.warns(RegridWarning, match="1 points have no position"):
        save(points.assign_coords(cdp_x=("point", [1, np.inf, 2])), tmp_path / "c.csv")
    with pytest.warns(RegridWarning, match="line breaks in note"):
        save(points_with(note=["a\nb"]), tmp_path / "d.xyz")


def test_a_bin_is_written_where_any_horizon_has_a_value(tmp_path):
    dims = ("inline", "crossline")
    grid = xr.Dataset(
        {"z": (dims, [[1, np.inf], [np.nan, 4]]), "base": (dims, [[5, np.nan], [7, 8]])},
        {"cdp_x": (dims, X[:4].reshape(2, 2)), "cdp_y": (dims, Y[:4].reshape(2, 2))},
    ).assign_coords(swath=("inline", ["a", "b"]))
    save(grid, tmp_path / "a.csv")
    back = open_points(tmp_path / "a.csv")
    np.testing.assert_array_equal([back.z, back.base], [[1, np.nan, 4], [5, 7, 8]])
    assert list(back.swath.values) == ["a", "b", "b"]


PIECES = [
    *(bytes([byte]) for byte in b'\n\r\t ,;|."#*!-eD09x(\0\xff'),
    *(b"", b"1e999", b"1e29", b"nan", b"9" * 400, b"\nTotal,", b"\nEOD\n", b'"\n', b"(text)"),
    *("²".encode(), "٣".encode(), b"\xff\xfe", b"\n# 1: ", b"\nEND HEADER\n", b"-999.25"),
]


def damaged(random, raw):
    for _ in range(random.choice([1, 2, 5, 30])):
        start = random.integers(len(raw) + 1)
        end = start + random.choice([0, 1, 1, 8, 60, 600], p=[0.3, 0.2, 0.2, 0.2, 0.08, 0.02])
        piece = PIECES[random.integers(len(PIECES))]
        if random.random() < 0.15:
            raw = raw.replace(raw[start : start + 1] or b" ", piece[:8])[:20_000]
        else:
            raw = raw[:start] + piece + raw[end:]
    return raw


@pytest.mark.filterwarnings("ignore::regrid.errors.RegridWarning", "error::RuntimeWarning")
def test_fuzzed_exports_give_points_or_an_input_error(tmp_path):
    """REGRID_FUZZ sets the number of files, for a longer run."""
    count = int(os.environ.get("REGRID_FUZZ", "400"))
    random, outcomes = np.random.default_rng(count), set()
    seeds = [*EXPORTS.values(), WELLS, WELLS + "Total,1,2,3", "1.5 2 3", rows("{i} {j} {z}")]
    options = [{}, {}, {}, {"horizon": "Top"}, {"decimal": ","}, {"columns": ["x", "y", "z"]}]
    options += [{"columns": {"z": 3}}, {"encoding": "utf-16"}]
    for _ in range(count):
        (tmp_path / "a.txt").write_bytes(damaged(random, random.choice(seeds).encode()))
        try:
            points = open_points(tmp_path / "a.txt", **random.choice(options))
            outcomes.add(bool(np.isfinite([points.cdp_x, points.cdp_y]).all()))
        except InputError:
            outcomes.add(None)
    assert outcomes == {True, None}
