"""One job over many files."""

import shutil
from pathlib import Path

import fsspec
import numpy as np
import pytest

import regrid
from pipelines import runner
from regrid import synthetic

GAINS = {"far": 3, "mid": 2, "near [1]": 1}
CUBE = synthetic.cube(time=[200, 204, 208]).isel(inline=slice(6), crossline=slice(7))


def text(output="out/{name}.sgy", glob="stacks/*.sgy", more=""):
    return f'input: "{glob}"\noutput: "{output}"\n{more}'


@pytest.fixture(autouse=True)
def stacks(here):
    Path("stacks").mkdir()
    for name, gain in GAINS.items():
        regrid.save(CUBE.assign(amplitude=gain * CUBE.amplitude), f"stacks/{name}.sgy")


def assert_written(pattern, names=GAINS):
    for name in names:
        found = regrid.open_cube(pattern.format(name)).amplitude
        np.testing.assert_array_equal(found, GAINS[name] * CUBE.amplitude)


@pytest.mark.parametrize("ending", ["sgy", "zarr"])
def test_a_bad_file_stops_no_other_and_resume_does_only_that_one(job, ending):
    good = Path("stacks/mid.sgy").read_bytes()
    Path("stacks/mid.sgy").write_bytes(good[:100])
    outcome = job(text("out/{name}." + ending))
    assert outcome.status == 2
    assert "Of 3 files: 2 written, 1 failed.\n  stacks/mid.sgy: " in outcome.err
    assert_written("out/{}." + ending, ["far", "near [1]"])

    Path("stacks/mid.sgy").write_bytes(good)
    before = Path(f"out/far.{ending}").stat()
    outcome = job(text("out/{name}." + ending, more="cluster: {threads: 1}"), "--resume")
    assert outcome.status == 0
    assert outcome.err.endswith("Of 3 files: 2 skipped, 1 written.\n")
    assert Path(f"out/far.{ending}").stat().st_mtime_ns == before.st_mtime_ns
    assert_written("out/{}." + ending)


def test_resume_keeps_no_output_of_another_job_or_input(job):
    assert job(text()).status == 0
    assert "3 failed" in job(text()).err
    regrid.save(CUBE, "stacks/far.sgy", overwrite=True)
    outcome = job(text(), "--resume")
    assert outcome.status == 2
    assert "1 failed, 2 skipped" in outcome.err and "--overwrite" in outcome.err
    Path("out/mid.sgy").unlink()
    assert "2 written, 1 skipped" in job(text(), "--resume", "--overwrite").err
    changed = 'input: stacks/*.sgy\noutput: {path: "out/{name}.sgy", sample_format: ibm}'
    assert "3 failed" in job(changed, "--resume").err


@pytest.mark.parametrize(
    ("error", "status", "words"),
    [(OSError("gone"), 1, "1 written, 2 failed"), (KeyboardInterrupt(), 130, "2 not done")],
)
def test_the_status_of_a_failure_while_running(job, monkeypatch, error, status, words):
    def watch(write, output, client):
        if "far" not in Path(output.path).name:
            raise error
        write()

    monkeypatch.setattr(runner, "_watch", watch)
    outcome = job(text())
    assert (outcome.status, words in outcome.err) == (status, True)


def test_outputs_beside_the_inputs_are_not_taken_for_inputs(job):
    assert job(text("stacks/{name}-copy.sgy")).status == 0
    assert "Of 3 files: 3 skipped" in job(text("stacks/{name}-copy.sgy"), "--resume").err
    assert "Of 3 files: 3 written" in job(text("stacks/{name}-copy.sgy"), "--overwrite").err


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (text("stacks/{name}.sgy"), "own inputs"),
        (text("stacks/{name}-2.sgy"), "own inputs"),
        (text("{folder}.zarr"), "would both be written"),
        (text(more="report: all.html"), "would both be written"),
        (text("out.zarr"), "put {name} in the output"),
        (text(glob="stacks/*.segy"), "No file matches"),
        ("input: *.sgy\noutput: out/{name}.zarr", "quotation marks"),
        ("input: stacks/*.sgy\noutput: {name}.zarr", "quotation marks"),
        ("input: stacks/*.sgy\noutput: {path: out/{name}.zarr}", "quotation marks"),
    ],
)
def test_a_batch_that_is_refused_writes_nothing(job, here, content, words):
    shutil.copy("stacks/mid.sgy", "stacks/far-2.sgy")
    before = {path: path.stat().st_mtime_ns for path in here.rglob("*")}
    outcome = job(content, "--overwrite")
    assert (outcome.status, words in outcome.err) == (2, True), outcome.err
    assert {p: p.stat().st_mtime_ns for p in here.rglob("*") if p.name != "job.yaml"} == before


def test_other_files_of_the_job_follow_the_pattern(job):
    for name, first in (("far", 102), ("mid", 103)):
        regrid.save(CUBE.sel(inline=slice(first, None)), f"{name}-grid.zarr")
    outcome = job(
        text("{folder}-{name}.zarr", more='steps: [regrid: {grid: {like: "{name}-grid.zarr"}}]')
    )
    assert "2 written, 1 failed" in outcome.err and "near [1]-grid.zarr does not" in outcome.err
    assert [int(regrid.open_cube(f"stacks-{n}.zarr").inline[0]) for n in ("far", "mid")] == [
        102,
        103,
    ]


def test_check_and_convert_take_a_batch(job, command):
    outcome = job(text(glob="**/[fm][ai][rd].sgy"), verb="check")
    assert (outcome.status, outcome.out.count("runs on")) == (0, 2)
    assert not Path("out").exists()
    assert command("convert", "stacks/*.sgy", "out/{stem}.zarr").status == 0
    assert_written("out/{}.zarr")


def test_a_glob_of_stores_at_an_address(job):
    for name in GAINS:
        regrid.save(regrid.open_cube(f"stacks/{name}.sgy"), f"memory://batch/{name[:4]}.zarr")
    try:
        assert job(text(glob="memory://batch/*.zarr")).status == 0
    finally:
        fsspec.filesystem("memory").rm("batch", recursive=True)
    assert_written("out/{}.sgy", ["far", "mid"])


def test_a_glob_without_a_name_pattern_feeds_merge(job):
    assert job(text("all.zarr", more="steps: [merge: {blend: priority}]")).status == 0
    np.testing.assert_allclose(
        regrid.open_cube("all.zarr").amplitude, 3 * CUBE.amplitude, atol=1e-3
    )
