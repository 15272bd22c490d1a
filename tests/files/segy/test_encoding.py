"""Integer samples, the null value and revision 2, read back with segyio and by hand."""

import re
import struct

import numpy as np
import pytest
import segyio
import xarray as xr

from regrid import InputError, RegridWarning, open_cube, save
from tests.segy_files import Survey


@pytest.fixture
def cube(tmp_path):
    return open_cube(Survey(samples=80).write(tmp_path / "in.sgy")).load()


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.sgy"


def stated_scale(path):
    return float(re.search(r"SCALE\): (\S+)", path.read_bytes()[:3200].decode("cp037"))[1])


def as_classes(cube):
    classes = np.floor(cube.amplitude).clip(-2, 2) + 2
    return cube.assign(amplitude=classes.assign_attrs(quantity="class"))


@pytest.mark.parametrize("kind", ["int8", "int16", "int32"])
@pytest.mark.parametrize("size", [1e-12, 3e11])
def test_amplitudes_use_the_whole_range_under_a_stated_scale(cube, out, kind, size):
    cube = cube * size
    save(cube, out, sample_format=kind)
    raw, scale = segyio.tools.cube(out), stated_scale(out)
    assert raw.dtype == kind and np.abs(raw).max() == np.iinfo(kind).max
    np.testing.assert_allclose(raw * scale, cube.amplitude, rtol=0, atol=0.5001 * scale)
    np.testing.assert_allclose(open_cube(out).amplitude, raw * scale, rtol=1e-6)
    np.testing.assert_array_equal(open_cube(out, assume={"weighting": 0}).amplitude, raw)


@pytest.mark.parametrize("chunks", [{"inline": 2}, {"time": 7, "crossline": 4}])
def test_the_scale_costs_no_second_pass_and_does_not_depend_on_chunks(cube, out, tmp_path, chunks):
    save(cube, tmp_path / "eager.sgy", sample_format="int16")
    calls, lazy = [], cube.chunk(chunks)
    array = lazy.amplitude.data
    lazy.amplitude.data = array.map_blocks(lambda b: calls.append(1) or b, meta=np.float32([]))
    save(lazy, out, sample_format="int16")
    assert len(calls) == array.npartitions
    assert out.read_bytes() == (tmp_path / "eager.sgy").read_bytes()


def test_clipped_samples_are_counted(cube, out):
    count = int(((cube.amplitude > 1.275) | (cube.amplitude < -1.285)).sum())
    with pytest.warns(RegridWarning, match=f" {count} samples are clipped"):
        save(cube.chunk(inline=3), out, sample_format="int8", scale=0.01)
    assert f"CLIPPED SAMPLES: {count}" in open_cube(out).attrs["segy"]["text"]


def test_a_spike_does_not_set_the_scale(cube, out):
    cube.amplitude[2, 3, 4] = 1e6
    with pytest.warns(RegridWarning, match=" 1 samples are clipped"):
        save(cube, out, sample_format="int8")
    assert stated_scale(out) < 0.15


@pytest.mark.parametrize("stated", [True, False])
def test_classes_keep_their_values(cube, out, stated):
    cube = as_classes(cube) if stated else as_classes(cube).astype(np.uint8).drop_attrs()
    save(cube.chunk(inline=3), out, sample_format="int8")
    np.testing.assert_array_equal(segyio.tools.cube(out), cube.amplitude)
    assert open_cube(out).amplitude.attrs == ({"quantity": "class"} if stated else {})


@pytest.mark.parametrize("quantity", ["angle", "property"])
def test_the_quantity_reopens(cube, out, quantity):
    cube.amplitude.attrs["quantity"] = quantity
    save(cube, out)
    assert open_cube(out).amplitude.attrs == {"quantity": quantity}


@pytest.mark.parametrize(
    ("kind", "null"),
    [("ieee", -999.25), ("ibm", 1e30), ("int8", -128), ("int16", 127), ("int8", 9)],
)
def test_the_null_value_marks_dead_traces_and_gaps_and_nothing_else(cube, out, kind, null):
    cube.amplitude[1, 2] = cube.amplitude[3, 3, 10:20] = np.nan
    save(cube, out, sample_format=kind, null=null)
    np.testing.assert_array_equal(np.isclose(segyio.tools.cube(out), null), cube.amplitude.isnull())
    np.testing.assert_allclose(open_cube(out).amplitude, cube.amplitude, atol=0.05)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda c: c, {"sample_format": "int8", "null": -999}, "from -128 to 127"),
        (lambda c: c, {"sample_format": "int8", "null": 0.5}, "whole"),
        (lambda c: c, {"sample_format": "int8", "scale": 0}, "positive"),
        (lambda c: c, {"scale": 2}, "only to amplitudes"),
        (lambda c: c, {"sample_format": "int64"}, "Unknown sample_format"),
        (as_classes, {"sample_format": "int8", "null": 0}, "also a class"),
        (lambda c: as_classes(1000 * c) * 100, {"sample_format": "int8"}, "class 400"),
    ],
)
def test_refusals_leave_the_old_file(cube, out, change, options, message):
    out.write_text("old")
    with xr.set_options(keep_attrs=True), pytest.raises(InputError, match=message):
        save(change(cube).chunk(inline=3), out, overwrite=True, **options)
    assert out.read_text() == "old"
    assert sorted(path.name for path in out.parent.iterdir()) == ["in.sgy", "out.sgy"]


@pytest.mark.parametrize(
    ("dim", "step", "count", "stated"),
    [
        ("depth", 50, 80, 50),
        ("depth", 150.5, 80, 150.5),
        ("depth", 10 / 3, 400, 10 / 3),
        ("time", 1 / 3, 80, 1000 / 3),
        ("time", 40, 80, 40_000),
        ("time", 100, 80, 100_000),
        ("time", 1, 70_000, 1000),
    ],
)
def test_revision_2_holds_what_revision_1_cannot(cube, out, dim, step, count, stated):
    cube = cube.isel(inline=[0, 1], crossline=[0, 1], time=np.arange(count) % 80).rename(time=dim)
    units = {"units": "ft" if dim == "depth" else "ms"}
    cube = cube.assign_coords({dim: (dim, 100 + step * np.arange(count), units)})
    save(cube, out)
    raw = out.read_bytes()
    assert raw[3500:3502] == b"\2\0" and raw[3296:3300] == b"\1\2\3\4"
    assert struct.unpack_from(">id", raw, 3268) == (count, pytest.approx(stated))
    back = open_cube(out)
    xr.testing.assert_allclose(back, cube, rtol=0, atol=1e-8)
    assert back[dim].attrs == units
    np.testing.assert_array_equal(segyio.tools.cube(out), cube.amplitude)
