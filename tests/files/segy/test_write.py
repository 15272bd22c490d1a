"""SEG-Y output, as segyio, xtgeo and this package read it back."""

import errno
import os
import socket
from dataclasses import replace
from types import SimpleNamespace

import dask
import numpy as np
import pytest
import segyio
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from regrid import BinGrid, InputError, RegridWarning, RunError, open_cube, open_traces, save
from regrid.dataset.absent import with_trace_mask
from regrid.files.save import prepare_save
from regrid.files.segy import write as writer
from tests.cubes import GRID, make_cube

SMALL = replace(GRID, shape=(6, 8))


def names(folder):
    return sorted(entry.name for entry in folder.iterdir())


@pytest.fixture
def path(tmp_path):
    return tmp_path / "out.sgy"


@pytest.fixture
def cube():
    cube = make_cube(SMALL, time=100 + 3.99 * np.arange(13))
    cube.amplitude[0, 0] = cube.amplitude[3, 2:5] = np.nan
    cube.cdp_x.attrs["units"] = "m"
    return cube


@pytest.mark.parametrize(("kind", "code", "tolerance"), [("ieee", 5, 0), ("ibm", 1, 2**-21)])
def test_segyio_reads_it_back(cube, path, kind, code, tolerance):
    save(cube, path, sample_format=kind)
    with segyio.open(path) as file:
        np.testing.assert_allclose(segyio.tools.cube(file), cube.amplitude.fillna(0), tolerance)
        np.testing.assert_array_equal(file.xlines, cube.crossline)
        np.testing.assert_allclose(file.samples, cube.time)
        field = {byte: file.attributes(byte)[:].reshape(6, 8) for byte in (29, 71, 109, 181, 185)}
        np.testing.assert_array_equal(field[29] == 2, np.isnan(cube.amplitude[..., 0]))
        np.testing.assert_allclose(field[181] / -field[71], cube.cdp_x, rtol=0, atol=0.00501)
        np.testing.assert_allclose(field[185] / -field[71], cube.cdp_y, rtol=0, atol=0.00501)
        assert (field[109] == 100).all()
        assert [file.bin[byte] for byte in (3217, 3225, 3255, 3503)] == [3990, code, 1, 1]
        text = bytes(file.text[0]).decode()
    assert path.read_bytes()[3500:3502] == b"\x01\x00"
    for words in ("32.0000", "RIGHT-HANDED", "620200.30", "SPACING 12.5", "C39 SEG Y REV1"):
        assert words in text


@pytest.mark.parametrize("handedness", ["right", "left"])
def test_xtgeo_reads_it_back(path, handedness):
    xtgeo = pytest.importorskip("xtgeo")
    cube = make_cube(replace(SMALL, handedness=handedness), time=100 + 3.99 * np.arange(13))
    save(cube, path)
    theirs = xtgeo.cube_from_file(path)
    np.testing.assert_array_equal(theirs.values, cube.amplitude)
    assert (theirs.zori, theirs.zinc) == pytest.approx((100, 3.99))
    corner = (float(cube.cdp_x[-1, -1]), float(cube.cdp_y[-1, -1]))
    assert theirs.get_xy_value_from_ij(6, 8) == pytest.approx(corner, abs=0.03)


@given(
    grid=st.builds(
        BinGrid,
        origin=st.sampled_from([(0, 10), (-3456.789, 12.3), (620200.3, 9074300.7)]),
        azimuth=st.floats(0, 360),
        spacing=st.tuples(st.floats(1, 200), st.floats(1, 200)),
        shape=st.tuples(st.integers(1, 5), st.integers(1, 6)),
        first=st.tuples(st.integers(-9, 9), st.integers(-(10**6), 10**6)),
        step=st.tuples(*[st.sampled_from([1, 2, -1, -3])] * 2),
        handedness=st.sampled_from(["right", "left"]),
    ),
    start=st.sampled_from([0, -250, 0.125, 1000.5, 50_000]),
    step=st.integers(1, 32767),
    dim=st.sampled_from(["time", "depth"]),
    seed=st.integers(0, 99),
)
def test_round_trip(tmp_path_factory, grid, start, step, dim, seed):
    random = np.random.default_rng(seed)
    cube = make_cube(grid, time=start + step / 1000 * np.arange(5)).rename(time=dim)
    live = random.random(grid.shape) < 0.7
    live.flat[random.integers(live.size)] = True
    cube = cube.where(xr.DataArray(live, dims=("inline", "crossline")))
    path = tmp_path_factory.mktemp("trip") / "a.sgy"
    save(cube.transpose(*random.permutation(list(cube.dims))), path)
    back = open_cube(path).sel(inline=cube.inline.data, crossline=cube.crossline.data)
    np.testing.assert_array_equal(back.amplitude, cube.amplitude)
    np.testing.assert_array_equal(back.trace_mask, live)
    np.testing.assert_allclose(back[dim], cube[dim], rtol=0, atol=1e-6)
    for name in ("cdp_x", "cdp_y"):
        np.testing.assert_allclose(back[name], cube[name], rtol=0, atol=0.01)


@pytest.mark.parametrize("budget", [600, 10**8])
@pytest.mark.parametrize(
    "chunks", [{"time": 1}, {"crossline": 1}, {"inline": 4, "crossline": 3, "time": 5}]
)
def test_any_chunking_and_memory_gives_the_same_bytes(cube, path, tmp_path, chunks, budget):
    save(cube, tmp_path / "eager.sgy")
    with dask.config.set({"regrid.task-memory": budget}):
        save(cube.transpose("time", ...).chunk(chunks), path)
    assert path.read_bytes() == (tmp_path / "eager.sgy").read_bytes()
    assert names(tmp_path) == ["eager.sgy", "out.sgy"]


def test_each_chunk_is_computed_once(cube, path):
    calls = []
    lazy = cube.chunk(inline=2)
    lazy.amplitude.data = lazy.amplitude.data.map_blocks(
        lambda block: calls.append(1) or block, meta=np.empty((0, 0, 0), np.float32)
    )
    save(with_trace_mask(lazy), path)
    assert len(calls) == 3


@pytest.mark.slow
def test_worker_processes_read_and_write(cube, path, tmp_path, monkeypatch):
    from distributed import Client

    save(cube, tmp_path / "in.sgy")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with Client(n_workers=1, **options), dask.config.set({"regrid.task-memory": 2000}):
        monkeypatch.chdir(tmp_path)
        save(open_cube("in.sgy").chunk(inline=-1, crossline=-1, time=4), "out.sgy")
        kept = open_cube("in.sgy", keep_headers=True)
        save(kept, "there.sgy", sample_format="int16")
    save(kept.load(), "here.sgy", sample_format="int16")
    assert (tmp_path / "there.sgy").read_bytes() == (tmp_path / "here.sgy").read_bytes()
    assert path.read_bytes()[3600:] == (tmp_path / "in.sgy").read_bytes()[3600:]


def test_more_than_32767_traces(path):
    cube = make_cube(replace(GRID, shape=(2, 33_000)), time=[0, 4])
    save(cube, path)
    with segyio.open(path) as file:
        assert (file.header[-1][5], file.bin[3213]) == (66_000, 1)
        np.testing.assert_array_equal(segyio.tools.cube(file), cube.amplitude)


def test_masked_traces_are_dead_and_get_coordinates_from_the_grid(path):
    cube = make_cube(SMALL)
    live = xr.DataArray(np.arange(48).reshape(6, 8) % 5 > 0, dims=("inline", "crossline"))
    masked = cube.assign_coords(trace_mask=live, cdp_x=cube.cdp_x.where(live))
    for filler in (0, np.nan):
        save(masked.assign(amplitude=masked.amplitude.where(live, filler)), path, overwrite=True)
    with pytest.warns(RegridWarning, match="10 traces hold values where trace_mask is False"):
        save(masked.chunk(inline=2), path, overwrite=True)
    with segyio.open(path) as file:
        np.testing.assert_array_equal(segyio.tools.cube(file), cube.amplitude.where(live, 0))
        np.testing.assert_allclose(file.attributes(181)[:], 100 * cube.cdp_x.data.ravel(), 0, 0.6)


def test_units_and_the_reference_system_come_back(cube, path):
    crs = 'PROJCRS["ED50 / UTM zone 31N", inline 9 byte ' + "AXIS[1, 2] " * 30 + "]"
    cube = cube.rename(time="depth").assign_attrs(crs=crs)
    cube.cdp_x.attrs["units"], cube.depth.attrs["units"] = "feet", "m"
    save(cube.isel(depth=slice(None, None, -1)), path)
    back = open_cube(path)
    assert (back.attrs["crs"], back.cdp_x.units, back.depth.units) == (crs, "ft", "m")
    np.testing.assert_array_equal(back.amplitude, cube.amplitude)


def test_a_unit_that_is_not_stated_does_not_become_one(path):
    save(make_cube(SMALL), path)
    assert "units" not in open_cube(path).cdp_x.attrs


def test_a_cut_between_two_traces_is_noticed(cube, path):
    save(cube, path)
    os.truncate(path, 3600 + 40 * (240 + 4 * 13))
    with pytest.warns(RegridWarning, match="written with 48 traces.*has 40"):
        open_cube(path)


def test_degrees_come_back(path):
    cube = make_cube(BinGrid((-170.5, 54.2), 20, (2e-4, 3e-4), (4, 5)))
    cube.cdp_x.attrs["units"] = "degrees"
    save(cube, path)
    back = open_cube(path)
    assert back.cdp_x.units == "degrees"
    np.testing.assert_allclose(back.cdp_x, cube.cdp_x, rtol=0, atol=2e-7)


@pytest.mark.parametrize("lazy", [False, True])
def test_traces_keep_their_offsets_azimuths_and_shots(path, lazy):
    x, y, offset, azimuth = np.random.default_rng(0).uniform(50, 350, (4, 30))
    coords = {"cdp_x": x + 6e5, "cdp_y": y + 6e6, "offset": offset, "azimuth": azimuth}
    coords = {name: ("trace", values) for name, values in coords.items()}
    coords |= {"shot": ("trace", np.arange(30) // 10), "time": [0.0, 2.0]}
    traces = xr.Dataset({"amplitude": (("trace", "time"), np.float32([x, y]).T)}, coords)
    save(traces.chunk(trace=7) if lazy else traces, path)
    back = open_traces(path).drop_vars("trace_mask")
    xr.testing.assert_allclose(back, traces, rtol=0, atol=0.02)
    with segyio.open(path, ignore_geometry=True) as file:
        ends = [file.attributes(byte)[:] / 100 for byte in (73, 77, 81, 85)]
    np.testing.assert_allclose(ends[2] - ends[0], offset * np.sin(np.radians(azimuth)), atol=0.02)


def test_gathers(cube, path):
    gathers = cube.assign(
        amplitude=cube.amplitude * xr.DataArray(np.float32([1, 2, 3]), dims="offset")
    )
    gathers = gathers.assign_coords(offset=[100.0, 300.0, 500.0])
    gathers.amplitude[1, 1, :, 0] = np.nan
    save(gathers.chunk(offset=2), path)
    truth = gathers.amplitude.transpose("inline", "crossline", "offset", "time")
    np.testing.assert_array_equal(segyio.tools.cube(path), truth.fillna(0))
    back = open_cube(path)
    np.testing.assert_array_equal(back.amplitude, truth)
    np.testing.assert_array_equal(back.offset, gathers.offset)


def test_what_is_left_out_or_zeroed_is_announced(cube, path):
    cube["fold"], cube["phase"] = cube.amplitude.count("time"), -cube.amplitude
    with pytest.warns(RegridWarning, match="fold, phase left out"):
        save(cube, path)
    cube.phase[1, 1, :2] = np.nan
    with pytest.warns(RegridWarning, match="2 NaN samples"):
        save(cube, path, variable="phase", overwrite=True)
    np.testing.assert_array_equal(segyio.tools.cube(path), cube.phase.fillna(0))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.assign_coords(time=1e-9 * np.arange(13)), "interval is 1e-09"),
        (lambda c: c.assign_coords(time=np.arange(13) ** 2), "evenly spaced"),
        (lambda c: c.assign_coords(time=4000.25 + np.arange(13)), "first sample"),
        (lambda c: c.assign_coords(time=c.time.assign_attrs(units="s")), "is in s"),
        (lambda c: c.assign_coords(inline=c.inline / 2), "50.5 is not a whole"),
        (lambda c: c.assign_coords(inline=c.inline + 2**31), "four bytes"),
        (lambda c: c.assign_coords(cdp_x=c.cdp_x + 32e6), "to the centimetre"),
        (lambda c: c.isel(time=0), "no time or depth"),
        (lambda c: c.expand_dims(vintage=2), "'vintage'"),
        (lambda c: c.expand_dims(offset=[0.1, 0.2]), "wider classes"),
        (lambda c: c * 1j, "complex"),
        (lambda c: c.rename(amplitude="a").assign(b=c.amplitude), "Choose one"),
    ],
)
def test_what_segy_cannot_hold_is_refused_before_any_work(cube, path, no_compute, change, message):
    changed = change(cube)
    changed = changed.assign({name: changed[name].variable.chunk() for name in changed.data_vars})
    with no_compute(), pytest.raises(InputError, match=message):
        prepare_save(changed, path)
    assert not names(path.parent)


def test_infinities_are_absent(cube, path):
    cube.amplitude[1, 1], cube.amplitude[5, 7, 3] = np.inf, -np.inf
    with pytest.warns(RegridWarning, match="1 NaN samples or infinities"):
        save(cube, path)
    back = open_cube(path)
    assert not back.trace_mask[1, 1] and back.amplitude[5, 7, 3] == 0


def test_mutes_come_back_though_the_samples_look_like_classes(path, tmp_path):
    cube = make_cube(SMALL, time=4.0 * np.arange(30))
    cube.amplitude[...] = np.arange(30) // 8 * (np.arange(30) > np.arange(8, 16)[:, None])
    cube.amplitude[2, 3] = 0
    save(cube, tmp_path / "in.sgy")
    muted = open_cube(tmp_path / "in.sgy", zeros="absent")
    save(muted, path)
    back = open_cube(path)
    assert (
        back.coords.to_dataset().equals(muted.coords.to_dataset()) and "first_live" in back.coords
    )


@pytest.mark.parametrize(
    "extra",
    [
        {"vessel": ("inline", list("abcdef"))},
        {"gain": ("time", np.ones(13))},
        {"source_x": (("inline", "crossline"), np.ones((6, 8)))},
        {"azimuth": (("inline", "crossline"), np.ones((6, 8)))},
    ],
)
def test_coordinates_without_a_place_are_named(cube, path, extra):
    with pytest.warns(RegridWarning, match=f"{next(iter(extra))} left out"):
        save(cube.assign_coords(extra), path)


def test_a_file_that_is_not_sized_first_has_the_same_bytes(cube, path, tmp_path, monkeypatch):
    save(cube, tmp_path / "sized.sgy")
    monkeypatch.setattr(writer, "sys", SimpleNamespace(platform="win32"))
    save(cube.chunk(crossline=3), path)
    assert path.read_bytes() == (tmp_path / "sized.sgy").read_bytes()


def test_a_failed_write_keeps_the_old_file(cube, path):
    path.write_text("old")
    cube = cube.astype(float)
    cube.amplitude[5, 7, 3] = 1e39
    with pytest.raises(InputError, match="Trace 48"):
        save(cube.chunk(inline=2), path, overwrite=True)
    assert path.read_text() == "old"
    assert names(path.parent) == [path.name]


def test_a_full_disk_is_a_clear_error_and_leaves_nothing(cube, path, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(writer, "_put", full)
    with pytest.raises(RunError, match="No space left"):
        save(cube, path)
    assert not names(path.parent)


def test_an_output_that_appears_meanwhile_is_not_replaced(cube, path):
    write = prepare_save(cube, path)
    path.write_text("theirs")
    with pytest.raises(FileExistsError):
        write()
    assert path.read_text() == "theirs"


def test_only_the_drafts_of_dead_processes_are_cleared_away(cube, path):
    dead, running = (
        path.with_name(f"out.sgy.partial-{socket.gethostname()}-{process}-abc")
        for process in (2**31 - 1, os.getpid())
    )
    dead.mkdir()
    running.mkdir()
    save(cube, path)
    assert (dead.exists(), running.exists()) == (False, True)
