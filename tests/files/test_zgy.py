"""ZGY, against files that pyzgy writes and reads by itself."""

import pickle
import sys
from dataclasses import replace

import dask
import numpy as np
import pytest
import xarray as xr

from regrid import InputError, RegridWarning, RunError, open_cube, open_traces, save
from regrid.dataset.absent import blanked
from regrid.files.inputs import import_extra
from regrid.tasks.sources import source_of
from tests.cubes import GRID, centres, make_cube

api = import_extra("openzgy.api", "zgy", "ZGY")
pyzgy = import_extra("pyzgy", "zgy", "ZGY")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.zgy"


def write_foreign(path, values, **options):
    x, y = centres(replace(GRID, shape=values.shape[:2]))
    corners = [(x[at], y[at]) for at in ((0, 0), (-1, 0), (0, -1), (-1, -1))]
    layout = {"annotstart": GRID.first, "annotinc": GRID.step, "zstart": 100, "zinc": 4}
    with api.ZgyWriter(
        str(path), size=values.shape, **layout | {"corners": corners} | options
    ) as z:
        z.write((0, 0, 0), values.copy())
        z.finalize(decimation=[api._internal.DecimationType.Decimate])
    return path


def never(*arguments, **options):
    pytest.fail("Opening computed something.")


@pytest.mark.parametrize("chunks", [None, {"inline": 17, "crossline": 40, "time": 50}])
def test_round_trip(survey, path, chunks, capfd):
    save(survey.chunk(chunks) if chunks else survey, path)
    with dask.config.set(scheduler=never):
        found = open_cube(path)
    assert found.amplitude.chunks and (found.crs, found.cdp_x.units) == ("EPSG:2277", "ft")
    xr.testing.assert_allclose(blanked(found), blanked(survey), rtol=1e-12, atol=1e-9)
    with pyzgy.open(str(path)) as theirs:
        np.testing.assert_equal(theirs.iline[103], survey.amplitude.sel(inline=103).fillna(0).data)
        np.testing.assert_equal(theirs.xlines, survey.crossline.data)
        np.testing.assert_equal(theirs.samples, survey.time.data)
    with api.ZgyReader(str(path)) as theirs:
        assert theirs.annotToWorld((105, 314)) == pytest.approx(GRID.to_map(5, 7), abs=1e-6)
        assert theirs.datarange[1] == survey.amplitude.max()
    assert open_traces(path).sizes["trace"] == 44 * 61
    assert list(path.parent.iterdir()) == [path] and capfd.readouterr() == ("", "")


def test_several_bricks_and_any_window(path, capfd):
    cube = make_cube(replace(GRID, shape=(70, 131)), time=0.1 * np.arange(67))
    cube.amplitude[3:9] *= 1e-39
    save(cube.chunk(time=5).isel(inline=slice(None, None, -1)).transpose("time", ...), path)
    found = open_cube(path)
    np.testing.assert_allclose(found.time, cube.time, rtol=0, atol=1e-9)
    source = pickle.loads(pickle.dumps(source_of(found.amplitude.data)))
    for box in (np.s_[:], np.s_[60:68, 129:2:-3, 5], np.s_[-1, 64, 66], np.s_[3:3, 1]):
        np.testing.assert_array_equal(source[box], cube.amplitude.data[box], strict=True)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("window", [{"inline": [4]}, {"crossline": [4]}, {"time": [4]}])
def test_one_line_or_slice(path, window):
    cube = make_cube().isel(window)
    save(cube, path)
    xr.testing.assert_allclose(open_cube(path).drop_vars("trace_mask"), cube, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "span"), [("float", None), ("int16", (-3.2768, 3.2767)), ("int8", (-3, 3))]
)
def test_the_padding_and_mutes_of_a_foreign_file(survey, path, kind, span):
    values = survey.amplitude.fillna(0).data
    write_foreign(path, values, datatype=api.SampleDataType[kind], datarange=span)
    found, step = open_cube(path), np.ptp(span) / 255 if span else 0
    np.testing.assert_allclose(found.amplitude, values, atol=step, rtol=0)
    np.testing.assert_allclose(found.cdp_y, survey.cdp_y, atol=1e-6, rtol=0)
    np.testing.assert_array_equal(found.trace_mask, survey.trace_mask)
    extra = blanked(found).amplitude.isnull().sum() / blanked(survey).amplitude.isnull().sum()
    assert 1 <= extra < 1.01
    kept = open_cube(path, zeros="data")
    assert kept.trace_mask.all() and "first_live" not in kept
    np.testing.assert_allclose(kept.amplitude, pyzgy.tools.cube(str(path)), atol=1e-6)
    save(found, path.with_suffix(".zarr"))
    assert open_cube(path.with_suffix(".zarr"), zeros="data").trace_mask.all()


def test_zeros_among_classes_are_data(path):
    classes = (np.indices((9, 8, 90)).sum(axis=0) // 12 % 3).astype("f4")
    classes[0, 0] = 0
    found = open_cube(write_foreign(path, classes))
    assert found.trace_mask.all() and "first_live" not in found
    assert not open_cube(path, zeros="absent").trace_mask[0, 0]


def test_a_null_value(path, monkeypatch):
    velocity = np.full((3, 4, 5), 3000, "f4")
    velocity[1, 2] = 1500
    with monkeypatch.context() as patch:  # The library's own fill overflows for this range.
        patch.setattr("openzgy.impl.bulk._padding_fill_value", 0)
        write_foreign(path, velocity, datatype=api.SampleDataType.int8, datarange=(1500, 4050))
    assert open_cube(path).amplitude[1, 2, 0] == 1500
    found = open_cube(path, null=1500)
    assert found.trace_mask.sum() == 11 and found.amplitude.mean() == 3000


def test_a_class_of_zero_is_not_a_dead_trace(path):
    cube = make_cube(truth=lambda x, y, t: (t > 60) * (x > x.mean()), dtype=np.int8).astype("f4")
    cube.amplitude[5, 5] = np.nan
    cube.amplitude.attrs["quantity"] = "class"
    save(cube, path)
    found = open_cube(path)
    assert found.amplitude.variable.identical(cube.amplitude.variable)
    assert (~found.trace_mask).sum() == 1
    cube.amplitude.attrs.clear()
    with pytest.warns(RegridWarning, match="live traces of zeros cannot be told from the 1 dead"):
        save(cube, path, overwrite=True)


@pytest.mark.parametrize(
    ("options", "dim", "unit", "second"),
    [
        ({"zunitdim": "time", "zunitname": "s", "zstart": 0.1, "zinc": 0.004}, "time", "ms", 104),
        ({"zunitdim": "time", "zunitfactor": 0.001}, "time", "ms", 104),
        ({"zunitdim": "length", "zunitfactor": 0.3048}, "depth", "ft", 104),
        ({"zunitdim": "unknown", "zunitname": "m"}, "depth", "m", 104),
    ],
)
def test_vertical_units(path, options, dim, unit, second):
    options = options | {"zunitdim": api.UnitDimension[options["zunitdim"]]}
    found = open_cube(write_foreign(path, np.ones((2, 3, 4), "f4"), **options))
    assert (found[dim].units, found[dim][1]) == (unit, second)
    save(found, path, overwrite=True)
    assert open_cube(path)[dim].identical(found[dim])


def test_a_file_without_coordinates(path):
    write_foreign(path, np.ones((44, 61, 2), "f4"), corners=[(0, 0)] * 4)
    with pytest.warns(RegridWarning, match="corners="):
        assert "cdp_x" not in open_cube(path)
    np.testing.assert_allclose(open_cube(path, corners=GRID.corners).cdp_x, centres(GRID)[0])


def test_what_is_altered_is_reported(survey, path):
    survey.amplitude[30, 30, 100:103] = np.nan
    survey.trace_mask[31, 31] = False
    with pytest.warns(RegridWarning) as caught:
        save(survey.assign(fold=survey.trace_mask * 1), path)
    said = " ".join(str(warning.message) for warning in caught)
    assert all(text in said for text in ("fold left out", "3 NaN samples", "1 traces hold values"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda cube: cube.isel(time=0), "in time or depth"),
        (lambda cube: cube.isel(time=[0, 1, 5]), "evenly spaced"),
        (lambda cube: cube.expand_dims(offset=[1, 2]), "three dimensions"),
        (lambda cube: cube.assign_coords(inline=cube.inline + 2**25 + 1), "4-byte"),
        (lambda cube: cube.astype(float) * 1e300, "too large"),
    ],
)
def test_a_refused_cube_leaves_the_old_file(path, change, message):
    save(make_cube(), path)
    old = path.read_bytes()
    with pytest.raises(InputError, match=message):
        save(change(make_cube()), path, overwrite=True)
    assert path.read_bytes() == old and list(path.parent.iterdir()) == [path]


def test_damaged_and_foreign_files(survey, path):
    save(survey, path)
    sound, opened = path.read_bytes(), open_cube(path)
    wider = sound.replace(np.int32([44, 61]).tobytes(), np.int32([44, 61 + 2**21]).tobytes(), 1)
    for content in (
        wider,
        sound[:-1],
        sound[: len(sound) // 2],
        sound[:100],
        b"",
        b"x,y,z\n1,2,3\n",
    ):
        path.write_bytes(content)
        with pytest.raises(InputError, match=r"a\.zgy is damaged"):
            open_cube(path)
    with pytest.raises(RunError, match="has changed"):
        opened.compute()


def test_the_missing_extra_is_named(survey, path, monkeypatch):
    save(survey, path)
    monkeypatch.setitem(sys.modules, "openzgy.api", None)
    for attempt in (lambda: open_cube(path), lambda: save(survey, path, overwrite=True)):
        with pytest.raises(InputError, match=r"seismic-regrid\[zgy\]"):
            attempt()
