"""The commands other than run and check."""

import json
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import segyio
import xarray as xr
import zarr
from matplotlib.image import imread

import regrid
from regrid import synthetic
from tests.cubes import error_db


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "pipelines", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert all(name in done.stdout for name in ("run", "check", "info", "convert", "plot", "demo"))
    imported = set(re.findall(r"(?m)\| +(\w+)$", done.stderr))
    assert "typer" in imported
    assert not imported & {"numpy", "regrid", "pydantic", "rich", "xarray", "dask"}


def test_version(command):
    assert command("--version").out == f"seismic-regrid {regrid.__version__}\n"


def test_info_as_text_and_as_json(here, command):
    text = command("info", "survey.sgy").out
    assert "44 x 60 x 48 (inline, crossline, time)" in text
    assert "128 to 316 step 4 ms" in text
    facts = json.loads(command("info", "survey.sgy", "--json").out)
    assert facts["shape"] == {"inline": 44, "crossline": 60, "time": 48}
    assert facts["grid"]["azimuth"] == pytest.approx(32, abs=1e-3)
    assert facts["grid"]["spacing"] == pytest.approx([15, 12.5], abs=1e-3)
    assert facts["attributes"]["segy"]["headers"]["inline"] == 189
    traces = json.loads(command("info", "marine.sgy", "--json").out)
    assert (traces["kind"], traces["grid"]) == ("traces", None)
    assert traces["ranges"]["offset"][0] == pytest.approx(1200, abs=0.5)


def test_info_passes_no_control_codes_from_a_file_to_the_terminal(here, command):
    regrid.save(regrid.open_cube("survey.sgy").assign_attrs(note="a\x1b[2J[red]b"), "a.zarr")
    assert "a [2J[red]b" in command("info", "a.zarr").out


def test_convert_there_and_back(here, command):
    assert command("convert", "survey.sgy", "a.zarr", "--write", "zarr_format=2").status == 0
    assert Path("a.zarr/.zgroup").exists()
    assert command("convert", "a.zarr", "b.SGY").status == 0
    np.testing.assert_array_equal(segyio.tools.cube("b.SGY"), segyio.tools.cube("survey.sgy"))
    assert command("convert", "a.zarr", "b.SGY").status == 2
    assert command("convert", "b.SGY", "b.SGY", "--overwrite").status == 2
    swapped = ["--read", "headers.inline=193", "--read", "headers.crossline=189"]
    assert command("convert", "b.SGY", "a.zarr", "--overwrite", *swapped).status == 0
    assert xr.open_zarr("a.zarr")["amplitude"].shape == (60, 44, 48)


def test_convert_tables(here, command):
    Path("a.txt").write_text("620300.5 6074400 1.5\n620400 6074500.25 2.5\n")
    assert command("convert", "a.txt", "a.zarr").status == 0
    assert command("convert", "a.zarr", "b.csv").status == 0
    assert np.loadtxt("b.csv", delimiter=",", skiprows=1).tolist() == np.loadtxt("a.txt").tolist()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["info", "gone.sgy"], "gone.sgy does not exist"),
        (["info", "survey.sgy", "--read", "nul=0"], "Did you mean 'null'?"),
        (["info", "survey.sgy", "--read", "traces"], "KEY=VALUE"),
        (["info", "."], "Zarr"),
        (["convert", "survey.sgy", "a.zarr", "--write", "zarr_format=4"], "2 or 3"),
        (["plot", "survey.sgy", "--inline", "7"], "101"),
        (["init", "survey.sgy", "-o", "survey.sgy", "--overwrite"], "would change the survey"),
        (["demo", "."], "not the demo's own"),
    ],
)
def test_bad_input_exits_2(here, command, arguments, words):
    outcome = command(*arguments)
    assert (outcome.status, outcome.out) == (2, "")
    assert words in outcome.err
    assert "line 1" not in outcome.err


def test_plot(here, command):
    assert command("plot", "survey.sgy", "--inline", "128").out == "survey.png\n"
    assert imread("survey.png").std() > 0.05
    assert command("plot", "survey.sgy").status == 2


def test_init_writes_a_job_that_keeps_a_cube_as_it_is(here, command):
    turned = replace(synthetic.GRID, shape=(9, 11), step=(2, -1), handedness="left")
    cube = synthetic.cube(turned)
    regrid.save(cube, "it's #1: [a].zarr")
    assert command("init", "it's #1: [a].zarr", "-o", "jobs/start.yaml").status == 0
    assert command("init", "survey.sgy", "-o", "jobs/start.yaml").status == 2
    assert command("run", "jobs/start.yaml").status == 0
    result = xr.open_zarr(zarr.storage.LocalStore("jobs/it's #1: [a]-regridded.zarr"))
    xr.testing.assert_allclose(
        result["amplitude"].drop_vars("trace_mask"), cube["amplitude"], atol=1e-4
    )


def test_init_finds_the_direction_of_irregular_traces(here, command, job):
    text = command("init", "marine.sgy").out
    assert float(re.search(r"azimuth: (\S+)", text)[1]) == pytest.approx(32, abs=0.3)
    every_option = re.sub(r"# (regularizer:|epsilon:|max_gap:|- resample)", r"\1", text)
    assert job(every_option).status == 0
    result = regrid.open_cube("marine-regridded.zarr")
    truth = synthetic.cube(result.seismic.grid, result["time"])
    assert error_db(result["amplitude"], truth["amplitude"]) < -18


@pytest.mark.slow
def test_the_demo_runs_twice_and_prints_true_errors(tmp_path, monkeypatch, command, small_inputs):
    monkeypatch.chdir(tmp_path)
    with monkeypatch.context() as small:
        inputs = {
            "survey.sgy": regrid.open_cube(small_inputs / "survey.sgy"),
            "marine.sgy": regrid.open_traces(small_inputs / "marine.sgy"),
        }
        small.setattr("pipelines.commands.demo.example_inputs", lambda: inputs)
        small.setattr("regrid.plots.plotter.save_picture", lambda *given, **more: None)
        assert command("demo").status == 0
    outcome = command("demo")
    assert outcome.status == 0
    printed = [float(number) for number in re.findall(r"(\S+) dB", outcome.out)]
    for name, error, limit in zip(("rotated", "regularized"), printed, (-45, -25), strict=True):
        cube = xr.open_zarr(f"regrid-demo/{name}.zarr")
        truth = synthetic.amplitude(
            *(cube[n].to_numpy()[..., None] for n in ("cdp_x", "cdp_y")), cube["time"]
        )
        assert error == pytest.approx(error_db(cube["amplitude"], truth), abs=0.1)
        assert error < limit
        assert imread(f"regrid-demo/{name}.png").std() > 0.05


@pytest.mark.slow
def test_a_job_on_threads_imports_no_cluster_or_plotting_code(here):
    (here / "job.yaml").write_text("input: survey.sgy\noutput: out.zarr")
    command = [sys.executable, "-X", "importtime", "-m", "pipelines", "run", "job.yaml"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "xarray" in imported
    assert not imported & {"distributed", "matplotlib"}


def test_compare_prints_medians_and_saves_maps(job, command):
    survey = regrid.open_cube("survey.sgy")
    regrid.save(3 * survey, "strong.sgy")
    window = survey["time"].values[[5, -5]]
    outcome = command("compare", "survey.sgy", "strong.sgy", "--window", *window, "-o", "m.zarr")
    assert outcome.status == 0
    assert re.search(r"NRMS +100 % \(100 to 100\)", outcome.out)
    np.testing.assert_allclose(regrid.open_cube("m.zarr").predictability, 1, atol=1e-4)
    assert command("compare", "survey.sgy", "strong.sgy", "-o", "m.zarr").status == 2
