"""Against moto's S3 server, on loopback."""

import logging
import traceback
import uuid

import numpy as np
import pytest
import xarray as xr

from pipelines.cli import main
from regrid import InputError
from regrid.dataset.absent import with_trace_mask
from regrid.files.zarr import open_store, write_store
from regrid.files.zarr.folders import Folder
from tests.cubes import make_cube

pytest.importorskip("s3fs")
moto_server = pytest.importorskip("moto.server")

KEY, SECRET = "DUMMYKEYID0123", "dummy/secret+4567"


@pytest.fixture(scope="module")
def options(tmp_path_factory):
    absent = str(tmp_path_factory.mktemp("aws") / "absent")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_CONFIG_FILE", absent)
        patch.setenv("AWS_SHARED_CREDENTIALS_FILE", absent)
        patch.setenv("no_proxy", "127.0.0.1")
        server = moto_server.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        yield {"key": KEY, "secret": SECRET, "endpoint_url": endpoint}
        server.stop()


@pytest.fixture
def bucket(options):
    url = f"s3://{uuid.uuid4().hex}"
    Folder.at(url, options).remote.mkdir(url)
    return url


@pytest.fixture
def cube():
    cube = make_cube().drop_vars(["cdp_x", "cdp_y"])
    cube.amplitude[:15] = np.nan
    return with_trace_mask(cube)


def test_write_overwrite_and_read(cube, bucket, options, caplog):
    caplog.set_level(logging.INFO)
    url = f"{bucket}/deep/out.zarr"
    write_store(cube.assign(extra=cube.amplitude), url, storage_options=options)
    with pytest.raises(FileExistsError):
        write_store(cube, url, storage_options=options)
    write_store(2 * cube.chunk(inline=15), url, overwrite=True, storage_options=options)
    opened = open_store(url, options)
    for found in (opened, xr.open_zarr(url, storage_options=options)):
        xr.testing.assert_equal(found, 2 * cube)
    everything = Folder.at(bucket, options)
    keys = everything.files()
    assert all(key.startswith("deep/out.zarr/") and "extra" not in key for key in keys)
    texts = [everything.read(key).decode() for key in keys if key.endswith("json")]
    texts += [caplog.text, repr(opened.encoding), repr(dict(opened.amplitude.data.dask))]
    assert not any(KEY in text or SECRET in text for text in texts)


def test_interrupt_lock_and_resume(cube, bucket, options):
    url, computed, fail = f"{bucket}/out.zarr", [], [True]

    def step(block):
        if len(computed) == 2 and fail and fail.pop():
            with pytest.raises(InputError, match="Another job"):
                write_store(cube, url, overwrite=True, storage_options=options)
            raise KeyboardInterrupt
        computed.append(block)
        return block

    array = cube.amplitude.chunk(inline=15).data.map_blocks(step, meta=np.empty((0, 0, 0), "f4"))
    lazy = cube.assign(amplitude=cube.amplitude.copy(data=array))
    with pytest.raises(KeyboardInterrupt):
        write_store(lazy, url, storage_options=options)
    with pytest.raises(InputError, match="unfinished"):
        open_store(url, options)
    with pytest.raises((OSError, ValueError)):
        xr.open_zarr(url, storage_options=options)
    write_store(lazy, url, resume=True, storage_options=options)
    assert len(computed) == 3
    xr.testing.assert_equal(open_store(url, options), cube)


def test_only_one_of_two_creates_a_lock(bucket, options):
    folder = Folder.at(bucket, options)
    assert [folder.create("lock.1", content) for content in (b"a", b"b")] == [True, False]
    assert folder.read("lock.1") == b"a"


def test_a_missing_bucket(cube, options):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        open_store("s3://absent/a.zarr", options)
    with pytest.raises(InputError, match="bucket does not exist"):
        write_store(cube, "s3://absent/a.zarr", storage_options=options)


def test_errors_do_not_repeat_credentials(bucket, options, monkeypatch):
    def refuse(*arguments):
        raise PermissionError(f"The key {KEY} does not go with {SECRET}.")

    monkeypatch.setattr(Folder, "read", refuse)
    with pytest.raises(InputError, match=r"The key \*\*\* does not go with \*\*\*") as caught:
        open_store(f"{bucket}/a.zarr", options)
    assert SECRET not in "".join(traceback.format_exception(caught.value))
    assert (
        str(Folder.at(f"memory://me:{SECRET[:5]}@host/a.zarr?token={KEY}"))
        == "memory://host/a.zarr"
    )


def test_a_job_from_and_to_s3(cube, bucket, options, tmp_path, capsys):
    write_store(cube, f"{bucket}/in.zarr", storage_options=options)
    source, target = (
        {"path": f"{bucket}/{n}.zarr", "storage_options": options} for n in ("in", "out")
    )
    (tmp_path / "job.yaml").write_text(f"input: {source}\nsteps: []\noutput: {target}\n")
    with pytest.raises(SystemExit) as stop:
        main(["run", str(tmp_path / "job.yaml")])
    said = capsys.readouterr().err
    assert stop.value.code == 0, said
    found = open_store(target["path"], options)
    xr.testing.assert_equal(found, cube)
    assert "in.zarr" in found.attrs["job"]
    assert not any(secret in said + str(found.attrs) for secret in (KEY, SECRET))
