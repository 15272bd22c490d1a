"""SEG-Y at a URL: in fsspec's memory, and on moto's S3 server on loopback."""

import json
import pickle
import traceback
import uuid
from dataclasses import replace

import fsspec
import numpy as np
import pytest
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem

from pipelines.cli import main
from regrid import InputError, RunError, open_cube, open_traces
from tests.segy_files import GRID, Survey

SECRET = "dummy/secret+4567"


@pytest.fixture
def local(tmp_path):
    survey = Survey(replace(GRID, shape=(9, 40)), samples=500)
    survey.values[:4], survey.values[:, :20] = 0, 0
    return survey.write(tmp_path / "survey.sgy", keep=np.arange(360) != 50)


@pytest.fixture
def in_memory(local):
    url, system = f"memory://{uuid.uuid4().hex}/survey.sgy", fsspec.filesystem("memory")
    system.pipe(url, local.read_bytes())
    yield url
    system.rm(url)


@pytest.fixture(scope="module")
def options(tmp_path_factory):
    pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("no_proxy", "127.0.0.1")
        for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
            patch.setenv(name, str(tmp_path_factory.mktemp("aws") / "absent"))
        server.start()
        endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        yield {"key": "DUMMYKEYID0123", "secret": SECRET, "endpoint_url": endpoint}
        server.stop()


@pytest.fixture
def on_s3(local, options):
    bucket, system = f"s3://{uuid.uuid4().hex}", fsspec.filesystem("s3", **options)
    system.mkdir(bucket)
    system.pipe(f"{bucket}/survey.sgy", local.read_bytes())
    return f"{bucket}/survey.sgy"


@pytest.mark.parametrize("opener", [open_cube, open_traces])
def test_s3_gives_what_the_disk_gives(local, on_s3, options, opener):
    remote = opener(on_s3, storage_options=options, keep_headers=True)
    assert SECRET not in repr([remote.encoding, remote.attrs, dict(remote.amplitude.data.dask)])
    xr.testing.assert_identical(
        pickle.loads(pickle.dumps(remote)), opener(local, keep_headers=True)
    )


def test_a_job_reads_from_s3(local, on_s3, options, tmp_path):
    job = {"input": {"path": on_s3, "storage_options": options}, "output": "copy.sgy"}
    (tmp_path / "job.yaml").write_text(json.dumps(job))
    with pytest.raises(SystemExit, match="0"):
        main(["run", str(tmp_path / "job.yaml")])
    xr.testing.assert_allclose(open_cube(tmp_path / "copy.sgy"), open_cube(local), 1e-8, 0)


def test_a_replaced_object_is_not_read_with_the_old_layout(local, on_s3, options):
    cube = open_cube(on_s3, storage_options=options)
    fsspec.filesystem("s3", **options).pipe(on_s3, local.read_bytes()[::-1])
    with pytest.raises(RunError, match="has changed"):
        cube.load()


def test_a_missing_or_foreign_object(on_s3, options):
    with pytest.raises(FileNotFoundError, match="There is no file"):
        open_cube(on_s3.replace("survey", "gone"), storage_options=options)
    fsspec.filesystem("s3", **options).pipe(on_s3, b"x y z\n" * 999)
    with pytest.raises(InputError, match="is not SEG-Y"):
        open_cube(on_s3, storage_options=options)


def test_only_the_ranges_of_the_wanted_traces_are_fetched(local, in_memory, monkeypatch):
    cube, fetched, fetch = (
        xr.open_dataset(in_memory, engine="regrid"),
        [],
        MemoryFileSystem.cat_file,
    )

    def counted(system, path, start=None, end=None):
        fetched.append(end - start)
        return fetch(system, path, start, end)

    monkeypatch.setattr(MemoryFileSystem, "cat_file", counted)
    np.testing.assert_array_equal(cube.amplitude[2:, 7:9], open_cube(local).amplitude[2:, 7:9])
    assert fetched == 7 * [2 * (240 + 4 * 500)]


def test_a_server_that_ignores_ranges(in_memory, monkeypatch):
    cube, fetch = open_cube(in_memory), MemoryFileSystem.cat_file
    monkeypatch.setattr(MemoryFileSystem, "cat_file", lambda system, path, *_: fetch(system, path))
    with pytest.raises(RunError, match="ignores range requests"):
        cube.load()


def test_errors_hold_no_secrets(monkeypatch):
    def refuse(system, path, **options):
        raise PermissionError(f"{path} refuses {SECRET}")

    monkeypatch.setattr(MemoryFileSystem, "info", refuse)
    url, access = "memory://data/a.sgy?signature=" + "hush" * 2, {"secret": SECRET}
    with pytest.raises(InputError, match="cannot be read") as caught:
        open_cube(url, storage_options=access)
    text = "".join(traceback.format_exception(caught.value))
    assert SECRET not in text and "hushhush" not in text
