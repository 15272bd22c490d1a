import errno
import json
import os
import socket
import threading
import warnings
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import regrid
from regrid import InputError, RegridWarning, RunError
from regrid.dataset.absent import with_trace_mask
from regrid.files.save import prepare_save
from regrid.files.zarr import check_store_output, open_store, store_token, write_store
from regrid.files.zarr.chunks import shard_shapes
from regrid.files.zarr.folders import Folder
from regrid.tasks.budget import SETTING
from regrid.tasks.chunks import sensible_chunks, usual_chunks
from tests.cubes import make_cube


@pytest.fixture
def cube():
    cube = make_cube()
    cube.amplitude[:23, :33] = np.nan
    cube.amplitude[30:, :, :20] = np.nan
    cube.amplitude[:, 40:, 20:] = 0
    return cube


@pytest.fixture(params=["disk", "objects"])
def path(request, tmp_path):
    """An output on disk, and one in a file system that cannot rename."""
    return str(tmp_path / "out.zarr") if request.param == "disk" else f"memory:/{tmp_path}/out.zarr"


class Counted:
    """A lazy cube of 18 chunks that counts what is computed, and can be made to fail."""

    def __init__(self, cube, chunks=(20, 30, 20)):
        self.computed, self.limit, self.action = 0, None, None
        array = cube.amplitude.variable.chunk(
            dict(zip(cube.amplitude.dims, chunks, strict=True))
        ).data
        lazy = array.map_blocks(self.step, meta=array._meta, name=f"counted-{array.name}")
        self.data = with_trace_mask(cube.assign(amplitude=cube.amplitude.copy(data=lazy)))

    def step(self, block):
        if self.computed == self.limit:
            self.limit = None
            self.action()
        self.computed += 1
        return block

    def at(self, limit, action):
        self.limit, self.action = limit, action
        return self.data


def interrupt():
    raise KeyboardInterrupt


def leave_unfinished(cube, path, **options):
    counted = Counted(cube)
    with pytest.raises(KeyboardInterrupt):
        write_store(counted.at(10, interrupt), path, **options)
    return counted


def assert_holds(path, cube):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for found in (open_store(path), xr.open_zarr(path)):
            xr.testing.assert_equal(found, with_trace_mask(cube))
    assert not Folder.at(f"{path}.partial").names()


def assert_does_not_open(path):
    with pytest.raises(InputError, match="unfinished"):
        open_store(path)
    with pytest.raises((OSError, ValueError)):
        xr.open_zarr(path)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("lazy", [False, True])
def test_round_trip(cube, path, zarr_format, lazy):
    write_store(Counted(cube).data if lazy else cube, path, zarr_format=zarr_format)
    assert_holds(path, cube)
    assert zarr.open_group(path, mode="r").metadata.zarr_format == zarr_format
    opened = open_store(path)
    assert opened.amplitude.chunks and opened.amplitude.dtype == np.float32
    assert all(isinstance(opened[name].data, np.ndarray) for name in opened.coords)


@settings(max_examples=15)
@given(st.data())
def test_any_chunks_order_and_window(tmp_path_factory, data):
    cube = make_cube().isel(inline=slice(9), crossline=slice(11), time=slice(7))
    cube.amplitude[:4, 3:] = np.nan
    cube = cube.transpose(*data.draw(st.permutations(list(cube.dims))))
    chunks = {}
    for dim, size in cube.sizes.items():
        cuts = data.draw(st.sets(st.integers(1, size - 1), max_size=2))
        chunks[dim] = tuple(int(n) for n in np.diff([0, *sorted(cuts), size]))
    path = tmp_path_factory.mktemp("any") / "out.zarr"
    write_store(with_trace_mask(cube.chunk(chunks)), path)
    window = {
        dim: data.draw(st.slices(n) | st.integers(-n, n - 1)) for dim, n in cube.sizes.items()
    }
    xr.testing.assert_equal(open_store(path).isel(window), with_trace_mask(cube).isel(window))


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_every_kind_of_variable(tmp_path, zarr_format):
    points = xr.Dataset(
        {
            "z": ("point", np.array([0, np.nan, 2], ">f4")),
            "class": ("point", np.array([0, 127, -128], np.int8)),
            "picked": ("point", [True, False, True]),
            "well": ("point", ["Ægir", "", "=1+1"]),
            "day": ("point", np.array(["2020-01-01", "NaT", "2021-05-06"], "M8[ns]")),
            "phase": ("point", [1j, 0, np.nan]),
            "none": (("point", "nothing"), np.empty((3, 0))),
            "scalar": 0.0,
        },
        {"cdp_x": ("point", [1.0, 2, 3]), "cdp_y": ("point", [0.0, 0, 0])},
    )
    for number, data in enumerate((points, points.chunk(point=2))):
        path = tmp_path / f"{number}.zarr"
        write_store(data, path, zarr_format=zarr_format)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            for found in (open_store(path), xr.open_zarr(path)):
                assert list(found.well.values) == list(points.well.values)
                xr.testing.assert_equal(found.drop_vars("well"), points.drop_vars("well"))
                assert found["class"].dtype == np.int8


def test_text_stays_text_and_no_attribute_is_overwritten(cube, tmp_path):
    cube.attrs = {"well": "Infinity", "notes": {1: ["NaN", np.inf]}, "software": "X", "job": 7}
    cube.amplitude.attrs["null"] = "NaN"
    write_store(cube, tmp_path / "a.zarr", job="first")
    write_store(open_store(tmp_path / "a.zarr"), tmp_path / "b.zarr")
    found = open_store(tmp_path / "b.zarr")
    assert (found.well, found.notes) == ("Infinity", {"1": ["NaN", np.inf]})
    assert (found.original_software, found.original_job, found.earlier_jobs) == ("X", 7, ["first"])
    assert found.amplitude.attrs == {"null": "NaN"}


def test_attributes(cube, tmp_path):
    cube.attrs = {"fill": {"snr": np.float32("nan"), "tried": np.arange(2), "best": -np.inf}}
    cube.cdp_x.attrs["units"] = "ft"
    write_store(cube, tmp_path / "a.zarr", job="first")
    assert "software" not in cube.attrs and not cube.time.attrs
    write_store(open_store(tmp_path / "a.zarr"), tmp_path / "b.zarr", job="second")
    json.loads((tmp_path / "b.zarr/zarr.json").read_text(), parse_constant=pytest.fail)
    found = open_store(tmp_path / "b.zarr")
    np.testing.assert_equal(found.attrs["fill"], {"snr": np.nan, "tried": [0, 1], "best": -np.inf})
    assert (found.attrs["job"], found.attrs["earlier_jobs"]) == ("second", ["first"])
    assert (found.attrs["format_version"], found.attrs["software_version"]) == (
        1,
        regrid.__version__,
    )
    assert (found.time.units, found.cdp_x.units) == ("ms", "ft")


def test_names_stay_inside_the_store(cube, tmp_path):
    cube["../top/base"] = cube["Amplitude"] = cube.amplitude[..., -1].drop_vars("time")
    with pytest.warns(RegridWarning, match="is stored as"):
        write_store(cube, tmp_path / "out.zarr")
    assert [entry.name for entry in tmp_path.iterdir()] == ["out.zarr"]
    assert set(open_store(tmp_path / "out.zarr")) == {"amplitude", "Amplitude_", "_._top_base"}


def test_chunks_are_computed_once_and_dead_ones_not_stored(cube, tmp_path):
    counted = Counted(cube)
    write_store(counted.data.assign(twice=2 * counted.data.amplitude), tmp_path / "out.zarr")
    assert counted.computed == 18
    assert not (tmp_path / "out.zarr/amplitude/c/0/0/0").exists()
    assert open_store(tmp_path / "out.zarr").amplitude.data.chunksize == (20, 30, 20)


def test_large_data_in_memory(tmp_path):
    values = np.random.default_rng(0).random((150, 230, 251), np.float32)
    data = xr.Dataset({"amplitude": (("inline", "crossline", "time"), values)})
    write_store(data, tmp_path / "out.zarr")
    assert_holds(tmp_path / "out.zarr", data)


@pytest.mark.parametrize("chunks", [(1, 1, 1500), (3, 3, 3), (4000, 3000, 1500), (997, 997, 64)])
def test_absurd_chunks_become_sensible(chunks):
    shape = (4000, 3000, 1500)
    for chosen in (sensible_chunks(shape, chunks, 4), usual_chunks(shape, 4)):
        assert 2**21 <= 4 * np.prod(chosen) <= 2**24


def test_nothing_is_overwritten_unless_asked(cube, path):
    write_store(cube, path)
    before = store_token(path)
    for attempt in (lambda: write_store(2 * cube, path), lambda: check_store_output(path)):
        with pytest.raises(FileExistsError, match="overwrite"):
            attempt()
    assert store_token(path) == before
    write_store(2 * cube, path, overwrite=True, zarr_format=2)
    assert store_token(path) != before
    assert_holds(path, 2 * cube)


@pytest.mark.parametrize(
    "key", ["out.zarr", "out.zarr/notes", "out.zarr/zarr.json", "out.zarr.partial/notes"]
)
def test_only_a_store_is_overwritten(cube, tmp_path, key):
    Folder.at(tmp_path).write(key, b"precious")
    with pytest.raises(FileExistsError, match="Move it away"):
        write_store(cube, tmp_path / "out.zarr", overwrite=True)
    assert list(Folder.at(tmp_path).files()) == [key]


def test_other_files_in_a_store_are_not_deleted(cube, path):
    write_store(cube, path)
    Folder.at(path).write("picks/top.xyz", b"precious")
    with pytest.raises(FileExistsError, match="picks"):
        write_store(cube, path, overwrite=True)


def test_a_folder_that_appears_in_mid_run_is_kept(cube, tmp_path):
    path = tmp_path / "out.zarr"
    data = Counted(cube).at(3, lambda: Folder.at(path).write("notes", b"precious"))
    with pytest.raises(FileExistsError, match="not a Zarr store"):
        write_store(data, path, overwrite=True)
    assert (path / "notes").exists()


def test_a_link_is_followed(cube, tmp_path):
    write_store(cube, tmp_path / "real.zarr")
    (tmp_path / "link.zarr").symlink_to(tmp_path / "real.zarr")
    write_store(2 * cube, tmp_path / "link.zarr", overwrite=True)
    assert_holds(tmp_path / "real.zarr", 2 * cube)


def test_resume_computes_what_is_missing_or_damaged(cube, path):
    counted = leave_unfinished(cube, path)
    assert_does_not_open(path)
    parent = Folder.at(path.rpartition("/")[0])
    chunks = [key for key in parent.files() if "amplitude/" in key]
    damaged = next(key for key in chunks if not key.endswith("empty"))
    parent.write(damaged, b"\1" + parent.read(damaged)[1:-1] + b"\1")
    counted.computed = 0
    write_store(counted.data, path, resume=True)
    assert counted.computed == 18 - len(chunks) + 1 < 18
    assert_holds(path, cube)
    counted.computed = 0
    write_store(counted.data, path, resume=True)
    assert counted.computed == 0


def test_resume_with_other_tiles(cube, path):
    leave_unfinished(cube, path, fingerprint="job")
    write_store(Counted(cube, (15, 61, 10)).data, path, resume=True, fingerprint="job")
    assert_holds(path, cube)


def test_only_the_same_work_is_resumed(cube, path):
    leave_unfinished(cube, path, fingerprint="job")
    with pytest.raises(InputError, match="has changed"):
        write_store(cube, path, resume=True, fingerprint="other job")
    with pytest.raises(InputError, match="has changed"):
        write_store(cube.isel(time=slice(5)), path, resume=True, fingerprint="job")
    with pytest.raises(InputError, match="--resume"):
        write_store(cube, path, fingerprint="job")
    write_store(2 * cube, path, overwrite=True, fingerprint="other job")
    assert_holds(path, 2 * cube)
    with pytest.raises(InputError, match="has changed"):
        write_store(cube, path, resume=True, fingerprint="job")


class Killed(BaseException):
    pass


@pytest.mark.parametrize(("path", "zarr_format"), [("disk", 3), ("objects", 2)], indirect=["path"])
def test_stopping_at_any_change_to_the_files_is_safe(path, monkeypatch, zarr_format):
    """From the nth change on, nothing more reaches the storage, as after SIGKILL."""
    old = make_cube().isel(inline=[0, 1], crossline=[0], time=[0]).drop_vars(["crossline", "time"])
    old = old.drop_vars(["cdp_x", "cdp_y", "inline"])
    new, left = old + 1, [np.inf]

    def mortal(function):
        def change(*arguments):
            left[0] -= 1
            if left[0] < 0:
                raise Killed
            return function(*arguments)

        return change

    for owner, name in ((Folder, "write"), (Folder, "remove"), (Folder, "clear"), (Path, "rename")):
        monkeypatch.setattr(owner, name, mortal(getattr(owner, name)))
    monkeypatch.setattr("regrid.files.zarr.locks._is_running", lambda owner: False)
    options = {"overwrite": True, "zarr_format": zarr_format}
    for changes in range(100):
        write_store(old, path, **options)
        left[0] = changes
        try:
            write_store(new, path, fingerprint="new", **options)
            break
        except Killed:
            left[0] = np.inf
        try:
            found = xr.open_zarr(path).amplitude.variable.compute()
            assert found.equals(old.amplitude.variable) or found.equals(new.amplitude.variable)
        except (OSError, ValueError):
            work = Folder.at(f"{path}.partial").files()
            assert any(key.startswith("new-") and "amplitude/" in key for key in work)
        write_store(new, path, fingerprint="new", resume=True, **options)
        assert open_store(path).amplitude.variable.equals(new.amplitude.variable)
        assert not Folder.at(f"{path}.partial").names()
    assert 10 < changes < 99


def test_a_full_disk_can_be_resumed(cube, path, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    write_store(2 * cube, path)
    counted = Counted(cube)
    data = counted.at(9, lambda: monkeypatch.setattr(Folder, "write", full))
    with pytest.raises(RunError, match=r"out\.zarr cannot be written: No space left.*--resume"):
        write_store(data, path, overwrite=True)
    monkeypatch.undo()
    xr.testing.assert_equal(open_store(path).amplitude.variable, 2 * cube.amplitude.variable)
    write_store(data, path, resume=True)
    assert_holds(path, cube)


def test_an_unwritable_path(cube, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot be written"):
        write_store(cube, tmp_path / "file/out.zarr")
    monkeypatch.setattr(os, "access", lambda *arguments: False)
    with pytest.raises(InputError, match="not a folder that you may write in"):
        check_store_output(tmp_path / "new/out.zarr")


def test_a_second_writer_is_refused(cube, path):
    def second():
        for options in ({}, {"overwrite": True}, {"resume": True}):
            with pytest.raises(InputError, match="Another job"):
                write_store(2 * cube, path, **options)

    counted = Counted(cube)
    write_store(counted.at(5, second), path)
    assert counted.limit is None
    assert_holds(path, cube)


def test_racing_writers_leave_one_whole_result(cube, path):
    start, winners = threading.Barrier(4), []

    def write(factor):
        start.wait()
        try:
            write_store(factor * cube, path)
            winners.append(factor)
        except InputError:
            pass

    threads = [threading.Thread(target=write, args=(factor,)) for factor in (1, 2, 3, 4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(winners) == 1
    assert_holds(path, winners[0] * cube)


def test_a_job_on_another_machine_stops_when_it_is_resumed_here(cube, path, monkeypatch):
    def take_over():
        monkeypatch.setattr(socket, "gethostname", lambda: "other-machine")
        with pytest.raises(InputError, match="If it has died"):
            write_store(cube, path, overwrite=True, fingerprint="job")
        write_store(cube, path, resume=True, fingerprint="job")

    with pytest.raises(RunError, match="another job took the output over"):
        write_store(Counted(cube).at(5, take_over), path, fingerprint="job")
    assert_holds(path, cube)


def test_bad_arguments(cube, tmp_path):
    with pytest.raises(InputError, match="Give 3, or 2"):
        write_store(cube, tmp_path / "a.zarr", zarr_format=1)
    with pytest.raises(InputError, match="Dataset"):
        write_store(cube.amplitude, tmp_path / "a.zarr")
    with pytest.raises(InputError, match="cannot be reached"):
        write_store(cube, "nonesuch://bucket/a.zarr")
    assert not list(tmp_path.iterdir())


CODINGS = [
    {"compression": "zstd"},
    {"compression": "zstd", "zarr_format": 2},
    {"shards": True},
    {"compression": "blosc", "shards": True},
]


@pytest.mark.parametrize("coding", CODINGS, ids=str)
def test_compressed_and_sharded_stores_resume_and_show_damage(cube, tmp_path, coding):
    path, counted = tmp_path / "out.zarr", Counted(cube)
    with dask.config.set({SETTING: 400_000}):  # A shard is then two chunks.
        with pytest.raises(KeyboardInterrupt):
            write_store(counted.at(14, interrupt), path, **coding)
        with pytest.raises(InputError, match="has changed"):
            write_store(counted.data, path, resume=True)
    files = [file for file in tmp_path.glob("*/*/amplitude/**/*") if file.is_file()]
    damaged = max(files, key=lambda file: file.stat().st_size)
    sound = damaged.read_bytes()
    damaged.write_bytes(flipped := sound[:99] + bytes([sound[99] ^ 1]) + sound[100:])
    counted.computed = 0
    write_store(counted.data, path, resume=True, **coding)
    assert 4 < counted.computed < 14
    assert_holds(path, cube)
    array = zarr.open_array(path / "amplitude")
    assert bool(array.shards) == ("shards" in coding) and array.chunks == (20, 30, 20)
    assert ("compression" in coding) == ("zstd" in str(array.compressors).lower())
    assert array.shards is None or np.prod(array.shards) > np.prod(array.chunks)
    key = "/".join(damaged.relative_to(tmp_path).parts[2:])
    opened = open_store(path)
    assert opened.format_version == 1
    for content in (flipped, sound[:-9], sound[:3], b""):
        (path / key).write_bytes(content)
        with pytest.raises(InputError, match=f"{key} is damaged"):
            opened.compute()


@settings(max_examples=200)
@given(st.lists(st.tuples(st.integers(1, 3000), st.integers(1, 300)), min_size=1, max_size=3))
def test_shards_hold_whole_chunks_of_both_kinds(axes):
    shape, chunks = zip(*((size, min(chunk, size)) for size, chunk in axes), strict=True)
    for size, chunk, shard, inner in zip(
        shape, chunks, *shard_shapes(shape, chunks, 4), strict=True
    ):
        assert shard % inner == 0 and inner <= chunk <= shard
        assert shard % chunk == 0 or size <= shard < size + inner


@pytest.mark.parametrize(
    ("coding", "message"),
    [
        ({"compression": "zip"}, "Unknown compression"),
        ({"shards": (64, 64, 64)}, "True or False"),
        ({"shards": True, "zarr_format": 2}, "no shards"),
        ({"compression": "blosc", "zarr_format": 2}, "no checksum"),
    ],
)
def test_bad_codings_are_refused_before_writing(cube, tmp_path, coding, message):
    with pytest.raises(InputError, match=message):
        prepare_save(cube, tmp_path / "a.zarr", **coding)
