"""Headers that are kept, compared byte for byte with those of files that were made by hand."""

from dataclasses import replace

import dask
import numpy as np
import pytest
import segyio
import xarray as xr

import regrid
from pipelines.cli import main
from regrid import InputError, RegridWarning, open_cube, open_traces, save
from tests.segy_files import GRID, Survey

#: Fields that no step changes. Byte 233 says which trace it is.
FREE = (13, 41, 61, 65, 101, 119, 157, 171, 225, 237)
TEXT = "CLIENT: NORTH SEA OIL\n\nPROCESSED IN 1987, 60 FOLD"
TURNED = replace(GRID, azimuth=50.0, spacing=(17.0, 9.0), first=(1, 1), step=(1, 1))


def tagged(grid=GRID, first=0):
    survey, random = Survey(grid, samples=24), np.random.default_rng(first)
    count = len(survey.x)
    short = {byte: ("h", random.integers(1, 900, count)) for byte in FREE if 89 <= byte < 181}
    survey.trace |= {byte: random.integers(1, 10**6, count) for byte in FREE} | short
    survey.trace |= {233: first + np.arange(count), 1: 7 + np.arange(count)}
    survey.binary |= {3201: ("i", 77), 3257: 2}
    survey.text = TEXT
    return survey


def marine():
    survey = tagged().move({181: None, 185: None, 189: None, 193: None})
    offset = 100.0 + 50 * (np.arange(len(survey.x)) % 3)
    x, y = survey.x.round(), survey.y.round()
    survey.trace |= {71: 1, 73: x - offset // 2, 77: y, 81: x + offset // 2 + 1, 85: y, 37: offset}
    return survey


def headers_of(path):
    with segyio.open(path, ignore_geometry=True) as file:
        start, count = 3600 + 3200 * file.ext_headers, file.tracecount
    return np.fromfile(path, np.uint8, offset=start).reshape(count, -1)[:, :240]


def field(headers, byte, kind=">i4"):
    return headers[..., byte - 1 : byte - 1 + np.dtype(kind).itemsize].copy().view(kind)[..., 0]


def changed_bytes(one, two):
    return set(1 + np.flatnonzero((headers_of(one) != headers_of(two)).any(axis=0)))


def nearest(survey, result, live=True):
    x, y = (result[name].values[..., None] for name in ("cdp_x", "cdp_y"))
    distance = np.hypot(x - survey.x.round(2), y - survey.y.round(2))
    return np.where(live, distance, np.inf).argmin(axis=-1)


@pytest.fixture
def source(tmp_path):
    return tmp_path / "in.sgy"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.sgy"


@pytest.mark.parametrize("scalar", [-100, -10, 1, 0])
@pytest.mark.parametrize("load", [False, True])
def test_a_copy_keeps_every_byte(source, out, scalar, load, no_compute):
    survey, factor = tagged(), max(-scalar, 1)
    survey.trace |= {71: scalar, 181: factor * survey.x, 185: factor * survey.y}
    survey.trace |= {29: np.where(np.arange(63) == 5, 3, 1), 109: 400, 215: -10}
    survey.values[-2:] = 0
    with no_compute(), dask.config.set({"regrid.task-memory": 8000}):
        cube = open_cube(survey.write(source), keep_headers=True)
    assert cube.trace_header.chunks
    save(cube.load() if load else cube, out)
    assert not changed_bytes(source, out)
    xr.testing.assert_equal(open_cube(out), open_cube(source))


def test_the_text_and_binary_headers_are_kept_beside_ours(source, out, tmp_path):
    cube = open_cube(tagged().write(source, encoding="ascii"), keep_headers=True)
    save(cube.seismic.resample(2).seismic.regrid(TURNED, kernel="linear"), out)
    with segyio.open(out) as file:
        ours, original = (bytes(text).decode() for text in file.text)
        assert (file.bin[3201], file.bin[3257], file.bin[3217]) == (77, 2, 2000)
    assert original.encode() == source.read_bytes()[:3200]
    assert "resample(interval=2), regrid(kernel=linear)" in ours
    save(open_cube(out, keep_headers=True), tmp_path / "again.sgy")
    with segyio.open(tmp_path / "again.sgy") as file:
        assert [bytes(text).decode() for text in file.text][1:] == [ours, original]


def test_steps_are_named_without_kept_headers_too(source, out):
    cube = open_cube(tagged().write(source))
    for _ in range(70):
        cube = cube.seismic.shift(0.0)
    save(cube, out)
    assert "STEPS| shift, shift" in open_cube(out).attrs["segy"]["text"]


@pytest.mark.parametrize(
    ("step", "changed"),
    [
        (lambda c: c.seismic.resample(2, start=8), {110, 116, 117, 118}),
        (lambda c: c.seismic.stolt(2000), set()),
        (lambda c: 2 * c.transpose("time", "crossline", ...), set()),
    ],
)
def test_steps_that_keep_traces_change_only_their_own_fields(source, out, step, changed):
    save(step(open_cube(tagged().write(source), keep_headers=True)), out)
    assert changed_bytes(source, out) == changed


def test_a_finer_start_rescales_the_other_times(source, out):
    survey = tagged()
    save(open_cube(survey.write(source), keep_headers=True).seismic.resample(start=0.5), out)
    found = headers_of(out)
    assert {*field(found, 215, ">i2")} == {-10} and open_cube(out).time[0] == 0.5
    np.testing.assert_array_equal(field(found, 101, ">i2"), 10 * survey.trace[101][1])


def test_prestack_traces_pass_through_selection_and_moveout(source, out):
    traces = open_traces(marine().write(source), keep_headers=True)
    save(traces.seismic.select(offset=(140, 300)).seismic.nmo(50_000.0), out, null=0)
    np.testing.assert_array_equal(headers_of(out), headers_of(source)[np.arange(63) % 3 > 0])


def test_slices_and_stores_keep_the_headers(source, out, tmp_path):
    cube = open_cube(tagged().write(source), keep_headers=True, headers={"water_depth": 61})
    save(cube.seismic.shift(0.0), store := tmp_path / "cube.zarr")
    truth = headers_of(source).reshape(7, 9, 240)
    np.testing.assert_array_equal(xr.open_zarr(store).trace_header, truth)
    save(open_cube(store).isel(inline=slice(1, None, 2), crossline=slice(2, 6)), out)
    np.testing.assert_array_equal(headers_of(out), truth[1::2, 2:6].reshape(-1, 240))
    assert "shift" in open_cube(out).attrs["segy"]["text"]
    assert "NORTH SEA".encode("cp037") in out.read_bytes()
    moved = open_cube(store).seismic.regrid(TURNED)
    np.testing.assert_array_equal(field(moved.trace_header.values, 61), moved.water_depth)
    assert "trace_header" not in open_cube(store, keep_headers=False).variables
    np.testing.assert_array_equal(open_traces(store).trace_header, headers_of(source))


@pytest.mark.parametrize("load", [False, True])
def test_moved_traces_take_the_nearest_live_header(source, out, load, monkeypatch):
    monkeypatch.setattr("regrid.steps.lateral.headers._TILE_TRACES", 16)
    survey, live = tagged(), np.arange(63) % 11 != 3
    survey.trace |= {9: survey.inline, 73: survey.trace[181], 77: survey.trace[185]}
    cube = open_cube(survey.write(source, keep=live), keep_headers=True, headers={"depth_m": 61})
    result = (cube.load() if load else cube).seismic.regrid(TURNED)
    assert bool(result.trace_header.chunks) != load
    save(result, out)
    found, rows = headers_of(out), nearest(survey, result, live).ravel()
    np.testing.assert_array_equal(result.depth_m.values.ravel(), survey.trace[61][rows])
    whole = headers_of(survey.write(source))
    for byte in (*FREE, 233):
        np.testing.assert_array_equal(field(found, byte), field(whole, byte)[rows])
    for copy, own in ((9, 189), (73, 181), (77, 185)):
        np.testing.assert_array_equal(field(found, copy), field(found, own))
    np.testing.assert_array_equal(field(found, 5), 1 + np.arange(63))
    back = open_cube(out)
    xr.testing.assert_allclose(back.cdp_x, result.cdp_x.drop_vars("depth_m"), rtol=0, atol=0.006)


def test_restored_traces_get_a_header_and_the_others_keep_theirs(source, out):
    survey = tagged()
    survey.trace[29] = np.where(np.arange(63) == 40, 2, 1)
    cube = open_cube(survey.write(source, keep=np.arange(63) != 22), keep_headers=True)
    save(cube.seismic.fill(regularizer="tension"), out)
    found, whole, holes = headers_of(out), headers_of(survey.write(source)), [22, 40]
    np.testing.assert_array_equal(np.delete(found, holes, 0), np.delete(whole, holes, 0))
    assert (np.abs(field(found, 233)[holes] - holes) == 1).all()
    assert open_cube(out).trace_mask.all()


def test_a_merge_takes_each_header_from_its_own_survey(tmp_path):
    east = replace(GRID, origin=tuple(map(float, GRID.to_map(7, 0))))
    cubes = [
        open_cube(tagged(grid, first).write(tmp_path / f"{first}.sgy"), keep_headers=True)
        for grid, first in ((GRID, 0), (east, 63))
    ]
    merged = regrid.merge(iter(cubes), replace(GRID, shape=(14, 9)))
    np.testing.assert_array_equal(field(merged.trace_header.values, 233).ravel(), np.arange(126))


def test_offset_classes_and_stacks_of_prestack_traces(source, out):
    traces = open_traces(marine().write(source), keep_headers=True)
    gathers = traces.seismic.bin(GRID, offsets=[75, 125, 175, 225])
    numbers = field(gathers.trace_header.values, 233)
    np.testing.assert_array_equal(numbers % 3, np.broadcast_to([0, 1, 2], numbers.shape))
    save(traces.seismic.bin(GRID), out, variable="amplitude")
    found = headers_of(out)
    np.testing.assert_array_equal(field(found, 233), np.arange(63))
    np.testing.assert_array_equal(field(found, 81), field(found, 181))
    assert not field(found, 37).any() and open_cube(out).sizes["inline"] == 7


def test_an_extracted_line_has_no_stale_line_numbers(source, out):
    survey = tagged()
    cube = open_cube(survey.write(source), keep_headers=True)
    line = cube.seismic.extract(np.array([survey.x, survey.y]).T[[1, 61]], spacing=7)
    save(line, out, variable="amplitude")
    np.testing.assert_array_equal(field(headers_of(out), 233), nearest(survey, line))
    assert not field(headers_of(out), 189).any()


def test_other_bytes_and_byte_orders_become_standard_and_lose_nothing(source, out, tmp_path):
    survey = tagged().move({189: 9, 193: 21, 181: 73, 185: 77})
    cube = open_cube(survey.write(source, order="<"), keep_headers=True)
    save(cube, out)
    assert changed_bytes(survey.write(tmp_path / "big.sgy"), out) <= set(range(181, 197))
    np.testing.assert_array_equal(segyio.tools.cube(out), survey.cube)
    survey.trace[189] = 5
    with pytest.warns(RegridWarning, match="bytes 189 of the kept headers"):
        save(open_cube(survey.write(source), keep_headers=True), out, overwrite=True)


def test_changed_coordinates_are_written_finely_and_stations_follow(source, out):
    survey = tagged()
    survey.trace |= {71: 1, 181: survey.x, 185: survey.y, 73: survey.x.round() + 30, 77: survey.y}
    cube = open_cube(survey.write(source), keep_headers=True)
    save(cube.assign_coords(cdp_x=cube.cdp_x + 0.25), out)
    found = headers_of(out)
    assert {*field(found, 71, ">i2")} == {-100}
    np.testing.assert_array_equal(field(found, 181), 100 * survey.x.round() + 25)
    np.testing.assert_array_equal(field(found, 73), field(found, 181) + 3000)


def test_weighted_integers_are_not_weighted_twice(source, out):
    survey = tagged()
    survey.values = (survey.values * 1000).astype(np.int16)
    survey.trace[169], survey.binary[3225] = ("h", 3), 3
    save(open_cube(survey.write(source), keep_headers=True), out, sample_format="int32")
    np.testing.assert_allclose(open_cube(out).amplitude, survey.cube / 8, atol=1e-5)


def test_named_fields_are_read_and_written(source, out):
    survey = tagged()
    survey.trace[69] = -10
    cube = open_cube(survey.write(source), headers={"water_depth": 61, "static": 101})
    np.testing.assert_array_equal(cube.static.values.ravel(), survey.trace[101][1])
    cube["top"] = (cube.amplitude.max("time") + 0.5).astype(np.float32)
    save(cube, out, headers={"top": "233:float32", "static": 103, "inline": 5, "x": 73, "y": 77})
    found = headers_of(out)
    np.testing.assert_array_equal(field(found, 233, ">f4"), cube.top.values.ravel())
    np.testing.assert_array_equal(field(found, 103, ">i2"), survey.trace[101][1])
    np.testing.assert_array_equal(field(found, 61), survey.trace[61])
    np.testing.assert_array_equal(field(found, 5), survey.inline)
    np.testing.assert_array_equal(field(found, 73), field(found, 181))
    assert {*field(found, 69, ">i2")} == {-10}
    with pytest.warns(RegridWarning, match="63 values of top are rounded"):
        save(cube, out, headers={"top": 233}, overwrite=True)


@pytest.mark.parametrize(("option", "kept"), [("", True), (", keep_headers: false", False)])
def test_a_job_from_segy_to_segy_keeps_headers_by_default(source, out, tmp_path, option, kept):
    survey, job = tagged(), tmp_path / "job.yaml"
    survey.write(source)
    job.write_text(
        f"input: {{path: in.sgy{option}}}\nsteps:\n  - resample: {{interval: 2}}\n"
        "output: {path: out.sgy, sample_format: int16, null: -32768}"
    )
    with pytest.raises(SystemExit, match="0"):
        main(["run", str(job)])
    np.testing.assert_array_equal(field(headers_of(out), 61), survey.trace[61] * kept)
    text = open_cube(out).attrs["segy"]["text"]
    assert "resample(interval=2)" in text and "NULL VALUE: -32768" in text


def test_added_lines_get_new_headers_and_averaged_bytes_are_refused(source, out):
    cube = open_cube(tagged().write(source), keep_headers=True)
    save(cube.isel(inline=[0, 1, 3, 4]), out)
    np.testing.assert_array_equal(field(headers_of(out), 233)[::9], [0, 9, 0, 27, 36])
    np.testing.assert_array_equal(field(headers_of(out), 189)[::9], GRID.inlines[:5])
    with pytest.raises(InputError, match="no longer holds bytes"):
        save(cube.drop_vars("trace_mask").coarsen(crossline=3).mean(), out, overwrite=True)


def test_gathers_keep_the_header_of_each_offset(source, out):
    survey = tagged()
    survey.trace |= {189: survey.inline, 193: 300 + np.arange(63) % 9 // 3}
    survey.trace |= {37: 100 * (1 + np.arange(63) % 3)}
    survey.trace |= {byte: np.repeat(survey.trace[byte][::3], 3) for byte in (181, 185)}
    gathers = open_cube(survey.write(source), headers={"offset": 37}, keep_headers=True)
    save(gathers, out)
    assert not changed_bytes(source, out)
    moved = gathers.seismic.regrid(TURNED, kernel="linear")
    assert (field(moved.trace_header.values, 37) == [100, 200, 300]).all()


def test_a_variable_that_is_derived_from_a_field_is_not_that_field(source, out):
    survey = tagged()
    cube = open_cube(survey.write(source), headers={"water_depth": 61})
    cube["seabed"] = (cube.water_depth / 0.75).assign_attrs(cube.water_depth.attrs)
    save(cube, out, variable="amplitude")
    np.testing.assert_array_equal(field(headers_of(out), 61), survey.trace[61])
    assert "seabed" in cube.seismic.shift(0.0).data_vars


def test_cropping_and_horizons(source, out):
    survey = tagged()
    cube = open_cube(survey.write(source), keep_headers=True, headers={"water_depth": 61})
    top = 0 * cube.amplitude.isel(time=0, drop=True).compute().drop_vars("water_depth") + 40
    save(cube.seismic.flatten(top).seismic.crop(inline=(101, 103)), out, null=0)
    kept = np.r_[0:108, 110:114, 118:240]  # All but the sampling.
    np.testing.assert_array_equal(headers_of(out)[:, kept], headers_of(source)[9:36, kept])
    found = cube.seismic.horizon_slice(top)
    assert "trace_header" not in found.variables
    np.testing.assert_array_equal(found.water_depth.values.ravel(), survey.trace[61])


def test_classes_are_coarsened_by_majority_and_their_headers_by_distance(source, out):
    survey = tagged()
    survey.values = (survey.values > 0).astype(np.float32)
    cube = open_cube(survey.write(source), keep_headers=True, quantity="class")
    coarse = cube.seismic.regrid(replace(TURNED, spacing=(53.0, 31.0), shape=(3, 3)))
    save(coarse, out, sample_format="int8", null=-1)
    np.testing.assert_array_equal(field(headers_of(out), 233), nearest(survey, coarse).ravel())
    np.testing.assert_array_equal(open_cube(out).amplitude, coarse.amplitude)


def test_a_named_field_can_weight_a_step(source):
    traces = open_traces(tagged().write(source), headers={"stack_fold": 101})
    assert traces.seismic.bin(GRID, weights="stack_fold").stack_fold.shape == GRID.shape


@pytest.mark.parametrize(
    ("headers", "message"),
    [
        ({"big": 115}, "sample count"),
        ({"big": 233, "inline": 235}, "where big is written"),
        ({"big": "233:int16"}, "cannot hold"),
        ({"bog": 233}, "Did you mean 'big'"),
        ({"amplitude": 233}, "one number for each trace"),
        ({"big": 239}, "from 1 to 237"),
    ],
)
def test_bad_fields_leave_the_old_file(source, out, headers, message):
    cube = open_cube(tagged().write(source))
    out.write_text("old")
    with pytest.raises(InputError, match=message):
        save(cube.assign(big=cube.cdp_x.chunk()), out, headers=headers, overwrite=True)
    assert out.read_text() == "old"


@pytest.mark.parametrize(
    ("name", "message"),
    [("xline", "'crossline'"), ("CDP_X", "'x'"), ("time", "taken"), (3, "named")],
)
def test_names_that_are_slips_or_taken(source, name, message):
    with pytest.raises(InputError, match=message):
        open_cube(tagged().write(source), headers={name: 61})
