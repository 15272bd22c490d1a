"""Jobs that are killed, stopped, starved of disk or raced, as real processes."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import psutil
import pytest
import xarray as xr

import regrid
from pipelines.cli import main
from regrid.dataset.absent import with_trace_mask
from tests.cubes import make_cube

resource = pytest.importorskip("resource", reason="these tests use POSIX signals and limits")

CHUNKS = 12
#: Loaded by every process of a job. It notes each chunk that is stored and who stores it, and
#: stalls just before a chunk gets its name if five are stored and the file "hold" exists.
WATCHER = """
import os, sys, time

def watch(event, arguments):
    if event == "os.rename" and "/amplitude/c/" in str(arguments[1]):
        with open("stored") as file:
            count = len(file.readlines())
        if count >= 5 and os.path.exists("hold"):
            open(f"held-{os.getpid()}", "w").close()
            while os.path.exists("hold"):
                time.sleep(0.01)
        with open("stored", "a") as file:
            print(str(arguments[1]).rpartition("/c/")[2], file=file)

sys.addaudithook(watch)
"""


class Bench:
    """A folder with an input and a job, and the processes that were started there."""

    def __init__(self, folder):
        self.folder, self.output, self.processes = folder, folder / "out.zarr", []
        self.cube = make_cube()
        self.cube.amplitude[:3, :9] = np.nan
        self.write_input()
        self.write_job()
        (folder / "stored").touch()
        (folder / "sitecustomize.py").write_text(WATCHER)

    def write_input(self):
        amplitude = self.cube.amplitude.chunk(inline=15, crossline=31, time=19).variable
        regrid.save(self.cube.assign(amplitude=amplitude), self.folder / "in.zarr", overwrite=True)

    def write_job(self, cluster="{threads: 1}", output="out.zarr"):
        text = f"input: in.zarr\nsteps: []\noutput: {output}\ncluster: {cluster}\n"
        (self.folder / "job.yaml").write_text(text)

    def start(self, *flags, file_limit=None):
        def prepare():
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            if file_limit:
                resource.setrlimit(resource.RLIMIT_FSIZE, (file_limit, file_limit))

        process = subprocess.Popen(
            [sys.executable, "-m", "pipelines", "run", "job.yaml", *flags],
            cwd=self.folder,
            env=os.environ | {"PYTHONPATH": f"{self.folder}{os.pathsep}{os.environ['PYTHONPATH']}"},
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=prepare,
            start_new_session=True,
        )
        self.processes.append(process)
        return process

    def start_and_hold(self, *flags):
        """The job, and the id of one of its processes that is stalled in mid-run."""
        (self.folder / "hold").touch()
        process = self.start(*flags)
        while not (held := list(self.folder.glob("held-*"))):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.02)
        return process, int(held[0].name.removeprefix("held-"))

    def release(self):
        (self.folder / "hold").unlink()

    def finish(self, process, status):
        message = " ".join(process.communicate()[1].split())
        assert process.returncode == status and "Traceback" not in message, message
        return message

    def run_here(self, capsys, *flags, status=2):
        """The message of a run from this process."""
        with pytest.raises(SystemExit) as stop:
            main(["run", str(self.folder / "job.yaml"), *flags])
        assert stop.value.code == status
        return " ".join(capsys.readouterr().err.split())

    def stored(self):
        return (self.folder / "stored").read_text().split()

    def assert_finished(self, cube):
        for found in (regrid.open_cube(self.output), xr.open_zarr(self.output)):
            xr.testing.assert_equal(found, with_trace_mask(cube))

    def assert_unfinished(self):
        with pytest.raises(regrid.InputError, match="unfinished"):
            regrid.open_cube(self.output)
        for folder in (self.output, *self.folder.glob("out.zarr*/**/")):
            with pytest.raises((OSError, ValueError)):
                xr.open_zarr(folder)


@pytest.fixture
def bench(tmp_path):
    bench = Bench(tmp_path)
    yield bench
    for process in bench.processes:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        process.stderr.close()


@pytest.mark.slow
def test_a_killed_worker_does_not_change_the_result(bench):
    bench.write_job("{workers: 1, threads: 1}")
    job, worker = bench.start_and_hold()
    assert worker in [child.pid for child in psutil.Process(job.pid).children()]
    os.kill(worker, signal.SIGKILL)
    bench.release()
    bench.finish(job, 0)
    bench.assert_finished(bench.cube)
    assert not list(bench.folder.glob("out.zarr*/**/*.tmp"))


@pytest.mark.slow
def test_a_killed_job_is_resumed_unless_it_has_changed(bench, capsys):
    job, _ = bench.start_and_hold()
    job.kill()
    bench.finish(job, -signal.SIGKILL)
    bench.release()
    bench.assert_unfinished()
    assert "--resume" in bench.run_here(capsys)

    bench.write_job(output="{path: out.zarr, zarr_format: 2}")
    assert "has changed" in bench.run_here(capsys, "--resume")
    bench.write_job("{threads: 2}")
    (bench.folder / "in.zarr").rename(bench.folder / "kept.zarr")
    bench.write_input()
    assert "has changed" in bench.run_here(capsys, "--resume")
    (bench.folder / "in.zarr").rename(bench.folder / "other.zarr")
    (bench.folder / "kept.zarr").rename(bench.folder / "in.zarr")

    assert len(bench.stored()) == 5
    bench.finish(bench.start("--resume"), 0)
    assert len(bench.stored()) == len(set(bench.stored())) == CHUNKS
    bench.assert_finished(bench.cube)
    assert not (bench.folder / "out.zarr.partial").exists()


@pytest.mark.slow
def test_an_interrupted_overwrite_keeps_the_old_result(bench, capsys):
    regrid.save(2 * bench.cube, bench.output)
    job, _ = bench.start_and_hold("--overwrite")
    os.killpg(job.pid, signal.SIGINT)
    while list(bench.folder.glob("out.zarr.partial/lock.*")) and job.poll() is None:
        time.sleep(0.02)
    bench.release()
    assert "--resume" in bench.finish(job, 130)
    bench.assert_finished(2 * bench.cube)
    bench.run_here(capsys, "--resume", status=0)
    bench.assert_finished(bench.cube)


@pytest.mark.slow
def test_a_full_disk_then_two_jobs_for_one_output(bench, capsys):
    """The limit on file sizes lets the coordinates through, and no chunk of samples."""
    message = bench.finish(bench.start(file_limit=30_000), 1)
    assert "cannot be written: File too large" in message and "--resume" in message
    bench.assert_unfinished()

    first, _ = bench.start_and_hold("--resume")
    assert f"Another job (process {first.pid}" in bench.run_here(capsys, "--overwrite")
    bench.release()
    bench.finish(first, 0)
    assert len(bench.stored()) == len(set(bench.stored())) == CHUNKS
    bench.assert_finished(bench.cube)


@pytest.mark.slow
def test_a_damaged_chunk_is_named(bench):
    with (bench.folder / "in.zarr/amplitude/c/2/1/0").open("r+b") as file:
        file.seek(1000)
        file.write(b"rot")
    assert "amplitude/c/2/1/0 is damaged" in bench.finish(bench.start(), 2)
    bench.assert_unfinished()


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ("in.zarr", "own input"),
        ("photos.zarr", "not a Zarr store"),
        ("stored/out.zarr", "cannot be written"),
    ],
)
def test_outputs_that_are_refused(bench, capsys, output, message):
    (bench.folder / "photos.zarr").mkdir()
    (bench.folder / "photos.zarr/one.jpg").touch()
    bench.write_job(output=output)
    before = sorted(bench.folder.rglob("*"))
    assert message in bench.run_here(capsys, "--overwrite")
    assert sorted(bench.folder.rglob("*")) == before
