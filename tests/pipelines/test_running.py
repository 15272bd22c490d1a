"""What the runner does with inputs, steps and outputs."""

import json
import os
import re
import signal
from dataclasses import replace
from pathlib import Path

import dask
import numpy as np
import pytest
import segyio
import xarray as xr
from dask.callbacks import Callback
from scipy import ndimage

import regrid
from regrid import synthetic
from regrid.tasks import budget as memory
from tests.cubes import error_db

JOB = """
input: survey.sgy
steps:
  - regrid: {grid: {azimuth: 50, spacing: [12, 12]}}
output: out.zarr
"""


@pytest.fixture
def small_tasks():
    with dask.config.set({memory.SETTING: "600kB"}):
        yield


def amplitude(path):
    return xr.open_zarr(path)["amplitude"].to_numpy()


def test_a_job_gives_what_python_gives_and_records_itself(job):
    outcome = job(JOB)
    assert (outcome.status, outcome.out) == (0, "")
    assert "100%" in outcome.err
    expected = regrid.open_cube("survey.sgy").seismic.regrid({"azimuth": 50, "spacing": (12, 12)})
    np.testing.assert_allclose(amplitude("out.zarr"), expected["amplitude"], atol=1e-5)
    attrs = xr.open_zarr("out.zarr").attrs
    assert "azimuth: 50" in attrs["job"]
    assert attrs["software_version"] == regrid.__version__


def test_both_jobs_on_field_data_agree_with_segyio_and_scipy(job, field_data):
    path = field_data / "segy" / "f3.sgy"
    samples, source = segyio.tools.cube(path).astype(float), regrid.open_cube(path).seismic.grid
    # These data are noisy up to Nyquist, where 1-D passes and a 2-D spline differ once rotated.
    for turn, limit in (("", -60), (", azimuth: 18", -22)):
        grid = f"{{origin: [620360, 6074490], spacing: [9, 9], shape: [6, 7]{turn}}}"
        step = f"regrid: {{grid: {grid}, kernel: bspline3}}"
        given = f"input: {{path: {path}, zeros: data}}"  # SciPy knows nothing of the file's mutes.
        assert job(f"{given}\noutput: out.zarr\nsteps:\n- {step}", "--overwrite").status == 0
        result = xr.open_zarr("out.zarr")
        index = source.to_index(result["cdp_x"], result["cdp_y"])
        slices = [
            ndimage.map_coordinates(s, index, mode="mirror") for s in samples.transpose(2, 0, 1)
        ]
        assert error_db(result["amplitude"], np.dstack(slices)) < limit

    step = f"regularize: {{grid: {{like: {path}}}, epsilon: 0.001}}"
    assert job(f"input: {path}\noutput: same.zarr\nsteps:\n- {step}").status == 0
    assert error_db(amplitude("same.zarr"), samples) < -40


def test_the_first_step_that_cares_decides_between_cube_and_traces(job):
    text = "input: survey.sgy\noutput: out.zarr\nsteps:\n- shift: {statics: 4}\n"
    assert "survey.sgy: a cube" in job(text, verb="check").out
    assert "2640 traces" in job(text + "- bin: {grid: {spacing: [30, 30]}}", verb="check").out
    assert "traces of" in job(text.replace("survey", "marine"), verb="check").out
    stated = text.replace("survey.sgy", "{path: survey.sgy, kind: traces}")
    assert "2640 traces" in job(stated, verb="check").out


def test_steps_before_a_merge_apply_to_each_survey(job):
    text = """
    input: [marine.sgy, survey.sgy]
    steps:
      - regularize: {grid: {like: survey.sgy}, epsilon: 0.03}
      - merge
    output: out.zarr
    """
    assert job(text).status == 0
    assert xr.open_zarr("out.zarr")["share"].sizes["survey"] == 2
    assert error_db(amplitude("out.zarr"), regrid.open_cube("survey.sgy")["amplitude"]) < -25


def test_picks_by_line_number_go_in_and_a_horizon_comes_out(job):
    lines = [(i, j) for i in range(101, 145, 4) for j in range(301, 361, 4)]
    rows = "".join(f"{i};{j};{0.5 * i + 0.25 * j:.2f}\n".replace(".", ",") for i, j in lines)
    Path("picks.csv").write_text("Inline;Xline;Z\n" + rows, encoding="utf-16")
    text = """
    input: {path: picks.csv, grid: {like: survey.sgy}}
    steps:
      - regularize: {grid: {like: survey.sgy}, regularizer: laplacian}
    output: horizon.xyz
    """
    assert job(text).status == 0
    horizon = regrid.open_points("horizon.xyz")
    i, j = synthetic.GRID.to_index(horizon["cdp_x"], horizon["cdp_y"])
    assert horizon.sizes["point"] == 44 * 60
    np.testing.assert_allclose(horizon["z"], 0.5 * (101 + i) + 0.25 * (301 + j), atol=0.01)


def test_arguments_that_are_files(job):
    cube = regrid.open_cube("survey.sgy")
    rows = np.column_stack([cube["cdp_x"].data.ravel(), cube["cdp_y"].data.ravel(), [8] * 2640])
    np.savetxt("statics.csv", rows, "%.2f", ",", header="x,y,z", comments="")
    speeds = xr.full_like(cube["amplitude"], 2000)
    regrid.save(cube.assign(slow=speeds, fast=2 * speeds), "model.zarr")
    text = """
    input: survey.sgy
    steps:
      - shift: {statics: statics.csv}
      - time_to_depth:
          {velocity: {path: model.zarr, variable: slow}, start: 136, end: 316, interval: 4}
    output: out.zarr
    """
    assert job(text).status == 0
    np.testing.assert_allclose(amplitude("out.zarr"), cube["amplitude"][..., :-2], atol=1e-4)
    outcome = job(text.replace("slow", "slwo"), "--overwrite")
    assert "line 5" in outcome.err
    assert "Did you mean 'slow'?" in outcome.err


def test_nothing_is_overwritten_unless_asked(job):
    Path("out.html").write_text("mine")
    assert job(JOB + "report: out.html").status == 2
    assert job(JOB).status == 0
    outcome = job(JOB.replace("[12, 12]", "[11, 11]"))
    assert outcome.status == 2
    assert "--overwrite" in outcome.err
    before = amplitude("out.zarr").shape
    assert Path("out.html").read_text() == "mine"
    assert job(JOB.replace("[12, 12]", "[11, 11]"), "--overwrite").status == 0
    assert amplitude("out.zarr").shape > before
    assert job(JOB.replace("out.zarr", "{path: out.zarr, overwrite: true}")).status == 0
    assert amplitude("out.zarr").shape == before


@pytest.mark.parametrize(
    "output", ["survey.sgy", "sub/../survey.sgy", "link.sgy", "grid.zarr", "grid.zarr/in.zarr"]
)
def test_no_file_that_a_job_reads_is_ever_overwritten(job, here, output):
    regrid.save(regrid.open_cube("survey.sgy"), "grid.zarr")
    Path("link.sgy").symlink_to("survey.sgy")
    before = {path: path.read_bytes() for path in here.rglob("*") if path.is_file()}
    text = f"input: survey.sgy\nsteps: [regrid: {{grid: {{like: grid.zarr}}}}]\noutput: {output}"
    outcome = job(text, "--overwrite")
    assert outcome.status == 2
    assert "own input" in outcome.err
    assert all(path.read_bytes() == content for path, content in before.items())


class Stopping(Callback):
    """Counts the stored chunks, and sends this process a signal after some."""

    def __init__(self, after=None, number=signal.SIGINT):
        self.stored, self._after, self._number = 0, after, number

    def _posttask(self, key, *details):
        if "store-chunk" in str(key):
            self.stored += 1
            if self.stored == self._after:
                os.kill(os.getpid(), self._number)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_job_resumes_on_other_threads(job, command, small_tasks, number):
    with Stopping() as whole:
        assert job(JOB.replace("out.zarr", "whole.zarr")).status == 0
    with Stopping(whole.stored - 4, number):
        outcome = job(JOB + "cluster: {threads: 1}")
    assert outcome.status == 130
    assert "--resume" in outcome.err
    assert "out.zarr is unfinished" in command("info", "out.zarr").err
    with Stopping() as rest:
        assert job("# A comment changes nothing.\n" + JOB, "--resume").status == 0
    assert rest.stored < whole.stored - 4
    np.testing.assert_array_equal(amplitude("out.zarr"), amplitude("whole.zarr"))


@pytest.mark.parametrize("change", ["step", "input", "grid"])
def test_resuming_is_refused_after_a_change(job, small_tasks, change):
    text = JOB.replace("{azimuth: 50, spacing: [12, 12]}", "{like: grid.sgy}")
    regrid.save(synthetic.cube(replace(synthetic.GRID, azimuth=40), [0, 4]), "grid.sgy")
    with Stopping(9):
        assert job(text + "cluster: {threads: 1}").status == 130
    if change == "step":
        text = text.replace("}}", "}, kernel: linear}")
    else:
        path = Path("survey.sgy" if change == "input" else "grid.sgy")
        status = path.stat()
        path.write_bytes(path.read_bytes().replace(b"\x40\x40\x40", b"\x40\x4b\x40", 1))
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    outcome = job(text, "--resume")
    assert outcome.status == 2
    assert "changed" in outcome.err


def test_a_failure_while_running_exits_1_without_a_traceback(job, command):
    def fail(key, *details):
        if "store-chunk" in str(key):
            raise OSError("the disk fell off")

    with Callback(pretask=fail):
        outcome = job(JOB)
        assert "Traceback" in command("--debug", "run", "job.yaml", "--overwrite").err
    assert outcome.status == 1
    assert "the disk fell off" in outcome.err
    assert "Traceback" not in outcome.err


def test_check_shows_the_plan_that_run_follows(job, here, small_tasks):
    text = job(JOB, verb="check").out
    assert not list(here.glob("out*"))
    tasks = []
    with Callback(pretask=lambda key, *details: tasks.append(key)):
        job(JOB)
    result = regrid.open_cube("out.zarr")
    assert "{} x {} bins".format(*result.seismic.grid.shape) in text
    assert "50 degrees" in text
    assert f"({result['amplitude'].nbytes} bytes)" in text
    assert int(re.search(r"tasks +(\d+)", text)[1]) == pytest.approx(len(tasks), rel=0.5)
    assert re.search(r"worker memory +about \d+ MB", text)
    again = job(JOB, verb="check")
    assert again.status == 0
    assert "already exists" in again.err


@pytest.mark.parametrize(
    "text",
    [
        "input: marine.sgy\nsteps: [regularize: {grid: {like: survey.sgy}}, fill]",
        "input: [survey.sgy, survey.sgy]\nsteps: [merge: {match: true}]",
        "input: survey.sgy\nsteps: [resample]\ncluster: {scheduler_file: later.json}",
    ],
)
def test_check_reads_no_samples(job, monkeypatch, no_compute, text):
    monkeypatch.setattr("regrid.files.segy.source.TraceSource.__getitem__", None)
    with no_compute():
        assert job(f"{text}\noutput: out.zarr", verb="check").status == 0


def test_a_late_mistake_is_found_before_an_early_step_scans_the_data(job, monkeypatch):
    monkeypatch.setattr("regrid.files.segy.source.TraceSource.__getitem__", None)
    steps = "- regularize: {grid: {like: survey.sgy}}\n- stolt: {velocity: -1}"
    outcome = job(f"input: marine.sgy\noutput: out.zarr\nsteps:\n{steps}")
    assert outcome.status == 2
    assert "line 5" in outcome.err


def test_credentials_reach_no_message_attribute_or_report(job, here):
    regrid.save(regrid.open_cube("survey.sgy"), "memory://jobs/in.zarr", overwrite=True)
    options = "storage_options: {key: AKIADUMMY, client_kwargs: {aws_session_token: hush/hush}}"
    text = f"""
    # secret: hush/hush
    input: {{path: "memory://jobs/in.zarr", {options}}}
    output: out.zarr
    report: out.html
    """
    Path("out.html").write_text("old")
    outcomes = [job(text, verb="check"), job(text, "--overwrite")]
    assert [outcome.status for outcome in outcomes] == [0, 0]
    outcomes += [
        job(text.replace(old, new), "--overwrite")
        for old, new in [
            ("hush}}", "hush}"),
            ("storage_options", "storage_option"),
            ("out.html", "hush/hush"),
            ("memory://", "memory://me:hush%2Fhush@"),
            ("in.zarr", "gone.zarr?signature=hush"),
        ]
    ]
    assert all(outcome.status == 2 for outcome in outcomes[2:])
    # The base64 of a picture can spell any short word.
    page = re.sub(r"base64,[\w+/=]+", "", Path("out.html").read_text())
    stored = [page, json.dumps(xr.open_zarr("out.zarr").attrs)]
    assert all("memory://jobs/in.zarr" in text for text in stored)
    assert not re.search("AKIADUMMY|hush", str([*outcomes, *stored]))


def test_a_bad_number_among_several_arguments_is_blamed_on_its_own_line(job):
    step = "- regularize:\n    grid: {like: survey.sgy}\n    tension: 0.1\n    epsilon: -1\n"
    outcome = job(f"input: marine.sgy\noutput: out.zarr\nsteps:\n{step}", verb="check")
    assert outcome.status == 2 and "line 7" in outcome.err
