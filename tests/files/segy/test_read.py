"""The layout of a file, its vertical axis, and reading any box of its samples."""

import os
import pickle
from dataclasses import replace

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from regrid import InputError, RegridWarning, RunError, open_cube, open_traces
from regrid.files.segy.ibm import from_ibm, to_ibm
from regrid.files.segy.read import scan_segy
from regrid.files.segy.source import TraceIndex, TraceSource
from regrid.tasks.sources import source_key
from tests.segy_files import GRID, Survey, assert_opens_as


@pytest.fixture
def path(tmp_path):
    return tmp_path / "survey.sgy"


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("name", ["a.su", "no suffix", "ünï.SGY"])
@pytest.mark.parametrize("samples", [11, 257])
def test_su_and_byte_order_are_found_from_the_content(tmp_path, order, name, samples):
    survey = Survey(samples=samples).move({181: 73, 185: 77})
    file = survey.write(tmp_path / name, order=order, su=not name.endswith("SGY"))
    assert_opens_as(open_cube(str(file)), survey)


@pytest.mark.parametrize("filler", [b"\0", b"\xff\x81\n", bytes(range(256))])
def test_odd_text_never_blocks_a_read(path, filler):
    survey = Survey()
    raw = survey.write(path).read_bytes()
    path.write_bytes((filler * 3200)[:3200] + raw[3200:])
    assert_opens_as(open_cube(path), survey)


@pytest.mark.parametrize("encoding", ["cp037", "ascii"])
@pytest.mark.parametrize(("stated", "count"), [(2, 2), (-1, 3), (7, 0)])
def test_extended_text_headers(path, encoding, stated, count):
    survey = Survey()
    survey.text, survey.binary[3505] = "CLIENT <b>", stated
    stanzas = "((SEG: EndText))".rjust(3200 * count)[: 3200 * count].encode(encoding)
    cube = open_cube(survey.write(path, encoding=encoding, stanzas=stanzas))
    assert_opens_as(cube, survey)
    assert cube.attrs["segy"]["text"] == "C 1 CLIENT <b>"


def test_revision_2_counts_offsets_and_trailers(path):
    survey = Survey(replace(GRID, shape=(2, 2)), samples=70_000)
    survey.trace |= {115: 0, 117: 0}
    survey.binary |= {3501: 0x0200, 3217: 0, 3221: 0, 3269: ("i", 70_000), 3273: ("d", 62.5)}
    survey.binary |= {3513: ("q", 4), 3521: ("q", 3700), 3529: ("i", 1)}
    raw = survey.write(path, stanzas=bytes(100)).read_bytes()
    path.write_bytes(raw + b" " * 3200)
    cube = open_cube(path)
    assert_opens_as(cube, survey)
    assert cube.time[1] == 0.0625
    path.write_bytes(raw[: 3700 + 2 * 280_240])
    with pytest.raises(InputError, match=f"need {len(raw) + 3200}"):
        open_cube(path)


def test_counts_and_intervals_above_32767(path):
    survey = Survey(replace(GRID, shape=(2, 2)), samples=40_000)
    survey.trace[117] = survey.binary[3217] = 50_000
    cube = open_cube(survey.write(path))
    assert_opens_as(cube, survey)
    assert cube.time[1] == 50


@pytest.mark.parametrize(("binary", "trace"), [(0, 11), (11, 0), (500, 11), (11, 500), (153, 11)])
def test_the_file_size_settles_the_sample_count(path, binary, trace):
    survey = Survey()
    survey.binary[3221], survey.trace[115] = binary, trace
    assert_opens_as(open_cube(survey.write(path)), survey)


@pytest.mark.parametrize(
    ("binary", "trace", "used"), [(2000, 4000, 2), (-2, 4000, 4), (2000, -25000, 2), (0, 0, 4)]
)
def test_a_doubtful_interval_is_announced_and_can_be_given(path, binary, trace, used):
    survey = Survey()
    survey.binary[3217], survey.trace[117] = binary, trace
    with pytest.warns(RegridWarning, match=f"{used} is used"):
        assert open_cube(survey.write(path)).time[1] == used
    assert open_cube(path, assume={"interval": 0.5}).time[1] == 0.5


@pytest.mark.parametrize(
    ("delay", "scalar", "start"), [(-200, 0, -200), (15, -10, 1.5), (4, 10, 40)]
)
def test_delays(path, delay, scalar, start):
    survey = Survey()
    survey.trace |= {109: delay, 215: scalar}
    np.testing.assert_array_equal(open_cube(survey.write(path)).time, start + 4 * np.arange(11))


def test_delays_that_vary_put_each_sample_at_its_own_time(path):
    survey = Survey()
    survey.trace[109] = delays = np.resize([-8, 0, 12, 4], 63)
    traces = open_traces(survey.write(path))
    np.testing.assert_array_equal(traces.time, np.arange(-8, 53, 4))
    for k in (0, 1, 2, 62):
        trace = traces.amplitude[k].dropna("time")
        assert trace.time[0] == delays[k]
        np.testing.assert_array_equal(trace, survey.values[k])
    assert_opens_as(open_cube(path, assume={"start": 0}), survey)


def test_delays_between_samples_are_interpolated(path):
    survey = Survey(samples=60)
    survey.trace[109] = delays = np.arange(63) % 7
    survey.values = np.sin(0.1 * (delays[:, None] + 4 * np.arange(60))).astype(np.float32)
    with pytest.warns(RegridWarning, match="fractions of a sample"):
        inner = open_traces(survey.write(path)).sel(time=slice(50, 190))
    assert np.abs(inner.amplitude - np.sin(0.1 * inner.time)).max() < 1e-3


@pytest.mark.parametrize(
    ("text", "dim", "units"),
    [
        ("Depth min: -3000.00 max: 0.00 delta: 3000.00", "depth", "m"),
        ("SAMPLE INTERVAL: 4 FT", "depth", "ft"),
        ("Z domain: Depth", "depth", "m"),
        ("SOURCE DEPTH 6 M  WATER DEPTH 300 M  SPATIAL SAMPLING INTERVAL 25 M", "time", "ms"),
        ("PSDM STRETCHED TO TIME", "time", "ms"),
    ],
)
def test_depth_cubes(path, text, dim, units):
    survey = Survey()
    survey.text = text
    cube = open_cube(survey.write(path))
    assert (cube.amplitude.dims[-1], cube[dim].units, cube[dim][1]) == (dim, units, 4)


def test_an_unclear_domain_is_announced_and_can_be_given(path):
    survey = Survey()
    survey.text = "FINAL PSDM STACK"
    with pytest.warns(RegridWarning, match="vertical="):
        assert "time" in open_cube(survey.write(path)).dims
    assert "depth" in open_cube(path, vertical="depth").dims


def test_nulls_on_request(path):
    survey = Survey()
    survey.values[3], survey.values[5, 2] = -999.25, -999.25
    assert open_traces(survey.write(path)).amplitude[5, 2] == -999.25
    traces = open_traces(path, null=-999.25)
    np.testing.assert_array_equal(np.isnan(traces.amplitude), survey.values == -999.25)
    np.testing.assert_array_equal(traces.trace_mask, np.arange(63) != 3)


def test_ieee_samples_labelled_as_ibm_are_noticed(path):
    survey = Survey(samples=100)
    survey.binary[3225] = 1
    with pytest.warns(RegridWarning, match="look like IEEE"):
        open_cube(survey.write(path))
    assert_opens_as(open_cube(path, assume={"format": 5}), survey)


def test_ibm_floats_against_their_definition():
    def value(words):
        words = words.astype(np.int64)
        size = (words & 0xFFFFFF) / 2**24 * 16.0 ** ((words >> 24 & 127) - 64)
        return np.where(words >> 31, -size, size)

    words = np.random.default_rng(0).integers(2**32, size=100_000, dtype=np.uint32)
    decoded = words.copy()
    from_ibm(decoded)
    with np.errstate(over="ignore"):
        np.testing.assert_array_equal(decoded.view(np.float32), value(words).astype(np.float32))
    floats = np.r_[words.view(np.float32), np.float32([0, -118.625, 1 - 2**-24, 16])]
    floats = floats[np.isfinite(floats)]
    encoded = floats.view(np.uint32).copy()
    to_ibm(encoded)
    np.testing.assert_allclose(value(encoded), floats, rtol=2**-21)
    assert list(encoded[-4:]) == [0, 0xC276A000, 0x40FFFFFF, 0x42100000]


@pytest.mark.parametrize("su", [False, True])
def test_a_truncated_file_gives_both_sizes(tmp_path, su):
    path = Survey().write(tmp_path / ("a.su" if su else "a.sgy"), su=su)
    size = path.stat().st_size
    os.truncate(path, size - 100)
    with pytest.raises(InputError, match=f"has {size - 100} bytes.*need {size}"):
        open_cube(path)


@pytest.mark.parametrize("content", [b"", b"x y z\n" * 1000, bytes(9000), bytes(range(256)) * 40])
def test_other_files_give_both_sizes(path, content):
    path.write_bytes(content)
    with pytest.raises(InputError, match=f"{len(content)} bytes.*3600"):
        open_cube(path)


def test_traces_of_varying_length_are_named_as_such(path, tmp_path):
    more = Survey(samples=14).write(tmp_path / "more.sgy").read_bytes()[3600:]
    path.write_bytes(Survey().write(path).read_bytes() + more)
    with pytest.raises(InputError, match="traces of 11 to 14 samples"):
        open_traces(path)


@pytest.fixture(scope="module")
def shuffled(tmp_path_factory):
    survey = Survey()
    keep = np.r_[20:63, np.random.default_rng(3).permutation(20)[:15]]
    path = survey.write(tmp_path_factory.mktemp("segy") / "a.sgy", keep)
    live = np.isin(np.arange(63), keep).reshape(7, 9, 1)
    return path, np.where(live, survey.cube, np.nan)


@given(st.tuples(*(st.slices(n) | st.integers(-n, n - 1) for n in (7, 9, 11))))
def test_any_box_is_read(shuffled, box):
    path, truth = shuffled
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("regrid.files.segy.source._WINDOW_BYTES", 2000)
        np.testing.assert_array_equal(scan_segy(path, "cube").source[box], truth[box])


def test_rows_are_read_by_number(path):
    survey = Survey()
    source = scan_segy(survey.write(path), "traces").source
    np.testing.assert_array_equal(source[np.array([2, 3, 40]), 4:9], survey.values[[2, 3, 40], 4:9])


def test_the_index_of_a_sorted_file_is_small():
    i, j = np.indices((300, 400))
    inside = np.hypot(i - 150, j - 200) < 140
    for axes in ((0, 1), (1, 0)):
        traces = np.full(inside.shape, -1).transpose(axes).copy()
        traces[inside.transpose(axes)] = np.arange(inside.sum())[::-1]
        index = TraceIndex.of(traces.transpose(axes))
        assert len(pickle.dumps(index)) < 6000
        found = index.lookup([np.arange(300), np.arange(400)])
        np.testing.assert_array_equal(found, traces.transpose(axes))


def test_opening_is_lazy_in_tiles_that_follow_the_memory_budget(shuffled, no_compute):
    path, truth = shuffled
    with no_compute(), dask.config.set({"regrid.task-memory": 2000}):
        cube = open_cube(path)
        assert cube.amplitude.data.name == open_cube(path).amplitude.data.name
    assert cube.amplitude.data.chunksize == (3, 3, 11)
    assert source_key(cube.amplitude.data)
    np.testing.assert_array_equal(cube.amplitude + 0, truth)


def test_loading_the_whole_file_reads_it_in_one_piece(shuffled, monkeypatch):
    path, truth = shuffled
    with dask.config.set({"regrid.task-memory": 2000}):
        array = open_cube(path).amplitude.data
    reads, read = [], TraceSource.__getitem__
    monkeypatch.setattr(TraceSource, "__getitem__", lambda *a: reads.append(1) or read(*a))
    np.testing.assert_array_equal(array.compute(), truth)
    assert len(reads) == 1
    np.testing.assert_array_equal(dask.compute(array, array, -array), [truth, truth, -truth])
    np.testing.assert_array_equal(array.persist(), truth)
    array[0] = 5
    assert (array.compute()[0] == 5).all()


def test_an_opened_variable_is_computed_beside_a_derived_one(shuffled):
    cube = open_cube(shuffled[0])
    np.testing.assert_array_equal(
        cube.assign(twice=2 * cube.amplitude).load().twice, 2 * shuffled[1]
    )


def test_a_file_that_changes_is_not_read_with_its_old_layout(path):
    cube = open_cube(Survey().write(path))
    Survey(samples=12).write(path)
    assert open_cube(path).amplitude.data.name != cube.amplitude.data.name
    with pytest.raises(RunError, match="has changed"):
        cube.load()


@pytest.mark.parametrize("chunks", [None, {}, {"time": 4}])
def test_the_xarray_engine(shuffled, chunks, recwarn):
    path, truth = shuffled
    cube = xr.open_dataset(path, engine="regrid", chunks=chunks)
    np.testing.assert_array_equal(cube.amplitude[[5, 1], 2, ::-2], truth[[5, 1], 2, ::-2])
    assert pickle.loads(pickle.dumps(cube)).identical(open_cube(path))
    traces = xr.open_dataset(path, engine="regrid", kind="traces", drop_variables="trace_mask")
    assert traces.sizes["trace"] == 58 and "trace_mask" not in traces
