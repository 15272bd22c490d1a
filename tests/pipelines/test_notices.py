"""What commands say of sizes, of padding and mutes, and of odd file names."""

import io
import json
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np
import pytest

import regrid
from pipelines.console import say
from pipelines.progress import progress_bar
from regrid.accessor import STEPS
from tests.segy_files import Survey

FINER = "input: survey.sgy\nsteps: [{regrid: {grid: {spacing: [%g, %g]}}}]\noutput: out.zarr"


def free_space(monkeypatch, count):
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: SimpleNamespace(free=count))


@pytest.fixture
def padded(here):
    """A ninth of the traces are padding, and the others have a mute."""
    survey = Survey(samples=40)
    survey.cube[:, 0] = survey.cube[..., :10] = 0
    return survey.write(here / "padded.sgy")


def test_a_far_larger_output_is_announced(job):
    assert "times the input" not in job(FINER % (5, 5), verb="check").err
    assert "times the input" in job(FINER % (1, 1), verb="check").err
    steps = "[{regrid: {grid: {spacing: [5, 5]}}}, {resample: {interval: 0.25}}]"
    status, _, err = job(f"input: survey.sgy\nsteps: {steps}\noutput: out.zarr")
    assert status == 0 and err.index("times the input") < err.index("Wrote")


def test_picks_may_become_a_map(job):
    Path("picks.csv").write_text("x,y,z\n0,0,1\n900,0,2\n0,900,3\n900,900,5\n")
    text = "input: picks.csv\nsteps: [{regularize: {grid: {spacing: [5, 5]}}}]\noutput: out.zarr"
    status, _, err = job(text, verb="check")
    assert status == 0 and "Warning" not in err


@pytest.mark.parametrize("verb", ["check", "run"])
@pytest.mark.parametrize("name", ["out.zarr", "new/out.sgy"])
def test_an_output_that_cannot_fit_is_refused(job, here, monkeypatch, verb, name):
    free_space(monkeypatch, 100_000)
    status, _, err = job(f"input: survey.sgy\noutput: {name}", verb=verb)
    assert status == 2 and "does not fit" in err and "100 kB free" in err
    assert not list(here.rglob("out*"))


def test_a_mostly_empty_store_still_runs(job, monkeypatch):
    free_space(monkeypatch, 2_000_000)
    grid = "{origin: [619000, 6073000], azimuth: 0, spacing: [25, 25], shape: [300, 300]}"
    status, _, err = job(
        f"input: survey.sgy\nsteps: [{{regrid: {{grid: {grid}}}}}]\noutput: out.zarr"
    )
    assert status == 0 and "may not fit" in err


def test_padding_and_mutes_are_reported_once(padded, command, job):
    status, out, err = command("info", padded)
    assert status == 0 and (out + err).count("padding is 11.1 %") == 1 and "zeros: data" in out
    assert "first_live" not in out and "sample_number" not in out
    assert "11.1 %" in json.loads(command("info", padded, "--json").out)["absent"]
    assert "11.1 %" not in "".join(command("info", padded, "--read", "zeros=data")[1:])
    text = "input: padded.sgy\nsteps: [{shift: {statics: 4}}]\noutput: out.sgy\nreport: out.html"
    for verb in ("check", "run"):
        status, out, err = job(text, verb=verb)
        assert status == 0 and (out + err).count("padding is") == 1 and "_live" not in out
    assert command("plot", padded).status == 0
    assert command("init", padded, "-o", "start.yaml").status == 0
    assert command("run", "start.yaml").status == 0


def test_reading_options_are_keys_of_a_job(padded, command, job):
    options = "path: padded.sgy, zeros: data, vertical: depth, depth_units: ft"
    assert job(f"input: {{{options}}}\noutput: out.zarr").status == 0
    deep = regrid.open_cube("out.zarr")
    assert deep.depth.units == "ft" and (deep.amplitude[:, 0] == 0).all()
    rows = (f"{name},{x},{x * x},{z}\n" for name, z in (("Top", 1), ("Base", 2)) for x in range(4))
    Path("picks.csv").write_text("horizon,x,y,z\n" + "".join(rows))
    facts = json.loads(command("info", "picks.csv", "--json", "--read", "horizon=Base").out)
    assert facts["shape"] == {"point": 4}


def test_a_velocity_file_in_a_job_has_its_unit(job):
    model = regrid.open_cube("survey.sgy").compute()
    model["amplitude"] = (0 * model.amplitude + 2.0).assign_attrs(units="km/s")
    regrid.save(model, "model.zarr")
    status, _, err = job(
        "input: survey.sgy\nsteps: [time_to_depth: {velocity: model.zarr}]\noutput: z.zarr"
    )
    assert status == 0 and "Warning" not in err
    np.testing.assert_allclose(regrid.open_cube("z.zarr").depth, model.time)


def test_file_urls_are_decoded_and_finder_litter_is_not_offered(here, job):
    source = Path("survey.sgy").rename(here / "north sea.sgy")
    assert job(f"input: {source.as_uri()}\noutput: {(here / 'a b.zarr').as_uri()}").status == 0
    assert Path("a b.zarr").is_dir()
    Path("._elsewhere.sgy").touch()
    assert "._" not in job("input: elsewhere.sgy\noutput: out.zarr").err


@pytest.mark.parametrize("terminal", [False, True])
@pytest.mark.parametrize("name", [":smile:", "[red]a[/b]", "{task}\\"])
def test_names_stay_literal_in_and_above_the_bar(monkeypatch, terminal, name):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setenv("TERM", "xterm")
    with progress_bar(f"{name}.zarr", None):
        say(f"Warning: {name}.sgy")
    assert f"{name}.zarr" in screen.getvalue() and f"Warning: {name}.sgy" in screen.getvalue()


def test_compiling_is_announced_once_and_only_when_it_happens(job, monkeypatch):
    text = "input: survey.sgy\nsteps: [shift: {statics: 0}]\noutput: out.zarr"
    doubled = numba.njit(lambda number: 2 * number)

    def step(data, statics):
        return data.assign_attrs(doubled=[doubled(1), doubled(1.5)])

    monkeypatch.setattr(STEPS["shift"], "_function", step)
    assert job(text).err.count("Compiling") == 1
    assert "Compiling" not in job(text, "--overwrite").err
