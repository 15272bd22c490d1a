"""Grid files give a known surface at the right places, and agree with xtgeo and surfio."""

import os
import struct
from dataclasses import replace

import numpy as np
import pytest
import surfio
import xarray as xr
import xtgeo

import regrid
from regrid import BinGrid, InputError, RegridWarning, RunError, open_surface, save
from regrid.dataset.grids import grid_coords
from regrid.files import atomic

GRID = BinGrid((620200.5, 6074300.0), 32, (25, 12.5), (7, 11), first=(101, 301), step=(2, 1))
UPRIGHT = replace(GRID, azimuth=0)


def truth(x, y):
    return 1500 + 0.3 * (x - 620200) - 0.1 * (y - 6074300)


def surface(grid=GRID):
    top = xr.Dataset(coords=grid_coords(grid, "m"))
    top["z"] = truth(top.cdp_x, top.cdp_y).drop_attrs()
    top["z"][1, 2] = np.nan
    return top


def assert_true(top, count=76):
    assert top.z.dims == ("inline", "crossline") and top.z.count() == count
    assert abs(top.z - truth(top.cdp_x, top.cdp_y)).max() < 1e-3


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "top.dat").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return open_surface(tmp_path / "top.dat", **options)

    return read


#: Each holds 1 2 3 along y = 200 and 4, null, 6 along y = 220, for x = 100, 110 and 120.
GXF = "#POINTS\n3\n#ROWS\n2\n#PTSEPARATION\n10\n#RWSEPARATION\n20\n#XORIGIN\n100\n#YORIGIN\n200\n"
ZMAP = "! note\n@top, base HEADER, GRID, 2\n{}\n2, 3, 100, 120, 200, 220,\n0.0, 0.0, 0.0\n@\n"
ESRI = "ncols 3\nnrows 2\nxllcorner 95\nyllcorner 190\ndx 10\ndy 20\nNODATA_value -1\n"
SMALL = {
    "IRAP": "-996 2 10 20\n100 120 200 220\n3 0 100 200\n0 0 0 0 0 0 0\n1 2 3 4\n9999900.0 6\n",
    "ZMAP": ZMAP.format("6, -99.0, , 1, 1") + "   4.0   1.0\n -99.0   2.0\n   6.0   3.0\n",
    "ZMAP, touching": ZMAP.format("5, 99999, , 3, 1") + "4.0001.000\n999992.000\n6.0003.000\n",
    "ZMAP, text null": ZMAP.format("6, , NONE, 1, 1") + "4.0 1.0\nNONE 2.0\n6.0 0.3D+01\n",
    "CPS-3": 'FSASCI 0 1 "Top chalk" 0 -99\nFSATTR 0 0\nFSLIMI 100 120 200 220 1 6\nFSNROW 2 3\n'
    "FSXINC 10 20\n->MSMODL: top 1\n4 1 -99 2 6\n3\n",
    "ESRI": ESRI + "4 -1 6\n1 2 3\n",
    "ESRI, commas": ESRI.replace("95", "95,0") + "4,0 -1 6,0\n1,0 2,0 3,0\n",
    "ESRI, centres": "NCOLS 3\nNROWS 2\nXLLCENTER 100\nYLLCENTER 200\nDX 10\nDY 20\n"
    "4 -9999 6 1 2 3",
    "Surfer": "DSAA\n3 2\n100 120\n200 220\n1 6\n1 2 3\n\n4 1.70141e+038 6\n",
    "GXF": GXF + "#DUMMY\n-1e12\n#TRANSFORM\n0.5, 1\n#GRID\n0 2 4\n6 -1e12 10\n",
    "GXF, columns": GXF.replace("3\n#ROWS\n2", "2\n#ROWS\n3")
    .replace("N\n10\n", "N\n20\n")
    .replace("RWSEPARATION\n20", "RWSEPARATION\n10")
    + "#SENSE\n-1\n#DUMMY\n*\n#GRID\n1 4\n2 *\n3 6\n",
    "GXF, compressed": GXF + '#TRANSFORM\n1 -90\n#GTYPE\n2\n#GRID\n$ note\n&&&\'&(\n&)""%&!!&+\n',
}


@pytest.mark.parametrize("code, end", [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r")])
@pytest.mark.parametrize("case", SMALL)
def test_each_layout(read, case, code, end):
    top = read(SMALL[case].replace("\n", end).encode(code))
    np.testing.assert_array_equal(top.z.T, [[1, 2, 3], [4, np.nan, 6]])
    np.testing.assert_allclose(top.cdp_x.T, [[100, 110, 120]] * 2)
    np.testing.assert_allclose(top.cdp_y, [[200, 220]] * 3)


@pytest.mark.parametrize(
    "sense, values",
    [
        (-2, "4 5 6 1 2 3"),
        (3, "6 5 4 3 2 1"),
        (-4, "3 2 1 6 5 4"),
        (2, "4 1 5 2 6 3"),
        (-3, "6 3 5 2 4 1"),
        (4, "3 6 2 5 1 4"),
    ],
)
def test_gxf_may_start_at_any_corner(read, sense, values):
    points, rows = (3, 2) if sense in (-2, 3, -4) else (2, 3)
    with pytest.warns(RegridWarning, match="lower left"):
        top = read(f"#POINTS\n{points}\n#ROWS\n{rows}\n#SENSE\n{sense}\n#GRID\n{values}\n")
    np.testing.assert_array_equal(top.z.T, [[1, 2, 3], [4, 5, 6]])


def test_doubtful_headers_warn(read):
    with pytest.warns(RegridWarning, match="decimal places"):
        assert read(ZMAP.format("6, -99, , 1, 1") + "45 10 -99 20 60 30\n").z[0, 1] == 4.5
    with pytest.warns(RegridWarning, match="GDAL"):
        assert read("! Created by GDAL.\n" + SMALL["ZMAP"]).cdp_y[0, 0] == 205
    with pytest.warns(RegridWarning, match="rotation of 12.5"):
        read("! Rotation angle: 12.5\n" + SMALL["CPS-3"])
    with pytest.warns(RegridWarning, match="rotated about"):
        top = read(SMALL["IRAP"].replace("3 0 100 200", "3 90 110 200"))
    np.testing.assert_allclose([top.cdp_x[0, 0], top.cdp_y[0, 0]], [110, 190])


def test_options(read):
    top = read(SMALL["ESRI"], null=[1, 6], units="ft", crs="EPSG:2277")
    assert (top.z.count(), top.cdp_x.units, top.crs) == (3, "ft", "EPSG:2277")
    for text in (SMALL["ESRI"], "x,y,z\n0,0,1\n0,9,2\n9,0,2\n9,9,1\n"):
        assert read(text, quantity="class").z.quantity == "class"


@pytest.mark.parametrize(
    "form, rotation, flip",
    [(form, 118, flip) for form in ("irap_binary", "irap_ascii", "gxf") for flip in (1, -1)]
    + [("zmap_ascii", 0, 1)],
)
def test_we_read_what_xtgeo_writes(tmp_path, form, rotation, flip):
    theirs = xtgeo.RegularSurface(7, 11, 25, 12.5, 620200.5, 6074300, flip, rotation, values=0)
    values = truth(*theirs.get_xy_values())
    values[1, 2] = np.ma.masked
    theirs.values = values
    theirs.to_file(tmp_path / "top.dat", fformat=form)
    assert_true(open_surface(tmp_path / "top.dat"))


@pytest.mark.parametrize("handedness", ["right", "left"])
@pytest.mark.parametrize(
    "suffix, form, azimuth",
    [(".gri", "irap_binary", 32), (".irap", "irap_ascii", 212)]
    + [(".zmap", "zmap_ascii", azimuth) for azimuth in (0, 90, 180, 270)],
)
def test_xtgeo_and_we_read_what_we_write(tmp_path, suffix, form, azimuth, handedness):
    path, grid = tmp_path / f"top{suffix}", replace(GRID, azimuth=azimuth, handedness=handedness)
    save(surface(grid).chunk(3).transpose(), path)
    assert_true(open_surface(path))
    x, y, z = xtgeo.surface_from_file(path, fformat=form).get_dataframe().to_numpy().T
    assert len(z) == 76 and np.abs(z - truth(x, y)).max() < 1e-3
    xr.testing.assert_allclose(open_surface(path, grid=grid), surface(grid), rtol=1e-7)


def test_surfio_agrees_both_ways(tmp_path):
    save(surface(), tmp_path / "a.gri")
    theirs = surfio.IrapSurface.from_binary_file(str(tmp_path / "a.gri"))
    np.testing.assert_allclose(theirs.values, surface().z, rtol=1e-7)
    theirs.to_binary_file(str(tmp_path / "b.gri"))
    assert_true(open_surface(tmp_path / "b.gri"))
    np.fromfile(tmp_path / "b.gri", "i4").byteswap().tofile(tmp_path / "little-endian.gri")
    assert_true(open_surface(tmp_path / "little-endian.gri"))


@pytest.mark.parametrize("suffix", [".irap", ".zmap"])
def test_text_keeps_small_steps_and_values(tmp_path, suffix):
    top = surface(BinGrid((2.123456789, 56.1), 0, (1.234567e-4, 1e-4), (7, 11))) * 1e-15
    save(top, tmp_path / f"a{suffix}")
    back = open_surface(tmp_path / f"a{suffix}")
    xr.testing.assert_allclose(back, top.assign_coords(back.coords), rtol=1e-10, atol=0)
    np.testing.assert_allclose(back.cdp_x, top.cdp_x, rtol=1e-12)


def test_zmap_keeps_a_value_that_is_its_usual_null(tmp_path):
    save(surface(UPRIGHT) * 0 - 99999, tmp_path / "a.zmap")
    assert (open_surface(tmp_path / "a.zmap").z == -99999).sum() == 76


def test_zmap_keeps_units_and_masked_nodes_are_null(tmp_path):
    top = surface(UPRIGHT).assign_attrs(crs="EPSG:23031")
    top["z"].attrs["units"] = "ms"
    save(
        top.assign_coords(trace_mask=(top.inline > 101) & (top.crossline > 0)), tmp_path / "a.zmap"
    )
    back = open_surface(tmp_path / "a.zmap")
    assert_true(back, 65)
    assert (back.crs, back.z.units, back.cdp_x.units) == ("EPSG:23031", "ms", "m")


@pytest.mark.parametrize(
    "data, name, message",
    [
        (surface(), "a.zmap", "rotated.*azimuth of 32"),
        (surface(replace(UPRIGHT, azimuth=0.1, shape=(7, 900))), "a.zmap", "rotated"),
        (surface(replace(GRID, skew=5)), "a.gri", "skewed by 5"),
        (surface() * 1e5, "a.irap", "9999900"),
        (surface().expand_dims(time=[0, 4]), "a.gri", "Select one slice"),
        (surface(UPRIGHT).isel(inline=[0]), "a.zmap", "two or more"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(tmp_path, data, name, message):
    (tmp_path / name).write_text("old")
    with pytest.raises(InputError, match=message):
        save(data, tmp_path / name, overwrite=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_losses_warn(tmp_path):
    both = surface().assign(base=surface().z + 5)
    with pytest.warns(RegridWarning, match="z is written and base left out"):
        save(both, tmp_path / "a.gri")
    save(both, tmp_path / "b.gri", variable="base")
    assert_true(open_surface(tmp_path / "b.gri") - 5)
    with pytest.warns(RegridWarning, match="float32"):
        save(surface(BinGrid((620200, 6074300.2), 0, (1, 1), (3, 3))), tmp_path / "c.gri")


@pytest.mark.parametrize("name", ["a.gri", "a.irap", "a.zmap"])
def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch, name):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / name).write_text("old")
    monkeypatch.setattr(atomic.os, "fsync", full)
    with pytest.raises(RunError, match="No space"):
        save(surface(UPRIGHT), tmp_path / name, overwrite=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_surface_serves_as_a_grid(tmp_path):
    save(surface(), tmp_path / "top.gri")
    cube = regrid.synthetic.cube(GRID, [0, 4]).seismic.regrid({"like": tmp_path / "top.gri"})
    np.testing.assert_array_equal(cube.cdp_x, open_surface(tmp_path / "top.gri").cdp_x)


@pytest.mark.parametrize(
    "content, message",
    [
        (SMALL["IRAP"][:-3], "damaged IRAP text grid: .* 6 nodes, and it holds 5"),
        (SMALL["Surfer"] + "7", "holds 7 values"),
        (SMALL["ESRI"].replace("6\n", "six\n"), "'six' is not a number"),
        (SMALL["ESRI"].replace("xllcorner 95\n", ""), "xllcorner .* missing"),
        (SMALL["CPS-3"].replace("FSNROW 2 3", "FSNROW 3 2"), "FSXINC gives 10 by 20"),
        (SMALL["GXF"].replace("100\n", ""), "#XORIGIN .* missing"),
        (SMALL["ZMAP"] * 2, "one header"),
        (SMALL["Surfer"].replace("3 2", "2000000000 2000000000"), "holds 6 values"),
        (struct.pack(">3i", 32, -996, 2), "ends within its header"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
        (b"DSBB\0\0", "Surfer binary"),
    ],
)
def test_damaged_and_foreign_files(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_other_files_name_the_opener(tmp_path):
    save(regrid.synthetic.cube(GRID, [0, 4]), tmp_path / "a.sgy")
    with pytest.raises(InputError, match=r"no surface.*open_cube"):
        open_surface(tmp_path / "a.sgy")
    save(surface(), tmp_path / "a.gri")
    with pytest.raises(InputError, match=r"no points.*open_surface"):
        regrid.open_points(tmp_path / "a.gri")
    (tmp_path / "b.gri").touch()
    with pytest.raises(InputError, match="no known grid format"):
        open_surface(tmp_path / "b.gri")


@pytest.mark.filterwarnings("ignore::regrid.errors.RegridWarning", "error::RuntimeWarning")
def test_fuzzed_files_give_a_surface_or_an_input_error(tmp_path, read):
    """REGRID_FUZZ sets the number of files, for a longer run."""
    count = int(os.environ.get("REGRID_FUZZ", "500"))
    random, outcomes = np.random.default_rng(count), set()
    seeds = [text.encode() for text in SMALL.values()]
    for name, layout in [("a.gri", None)] * 3 + [("a.xyz", None), ("a.dat", "charisma")]:
        save(surface().isel(inline=slice(3)), tmp_path / name, layout=layout, overwrite=True)
        seeds.append((tmp_path / name).read_bytes())
    pieces = [bytes([byte]) for byte in b'\n ,.#@!"-eD0179~\0\x7f\xff']
    pieces += [b"", b"1e999", b"1e29", b"1e308", b"1e-320", b"nan", b"9" * 30, b"\x7f\xa0\0\0"]
    for _ in range(count):
        raw = seeds[random.integers(len(seeds))]
        for _ in range(random.choice([1, 1, 2, 5])):
            start, piece = random.integers(len(raw) + 1), pieces[random.integers(len(pieces))]
            raw = raw[:start] + piece + raw[start + random.choice([0, 1, len(piece), 40]) :]
        try:
            outcomes.add(bool(np.isfinite(read(raw).cdp_x).all()))
        except InputError:
            outcomes.add(None)
    assert outcomes == {True, None}
