"""Every example in configs/ runs, fits the schema, and gives what it says."""

import inspect
import json
import shutil
from pathlib import Path

import jsonschema
import numpy as np
import pytest

from pipelines.commands.schema import json_schema
from pipelines.job.batch import members_of
from pipelines.job.document import parse
from pipelines.job.loader import load_job
from pipelines.job.output import output_path
from pipelines.job.schema import job_model, step_model
from regrid import synthetic
from regrid.accessor import STEPS
from regrid.files.open import open_any
from tests.cubes import error_db

ROOT = Path(__file__).parents[2]
#: The example with workers comes late, when they find their code compiled.
EXAMPLES = sorted((ROOT / "configs").glob("*.yaml"), reverse=True)
#: For the examples whose result is the synthetic survey, the error that it may have, in dB.
ERRORS = {
    "bin": -12,
    "cluster": -35,
    "compressed-zarr": -45,
    "depth": -35,
    "extract-line": -45,
    "extract-wells": -45,
    "fill": -12,
    "log-stretch": -35,
    "merge": -35,
    "netcdf": -35,
    "regrid": -35,
    "regrid-corners": -5,
    "regularize": -20,
    "regularize-dip": -25,
    "resample": -45,
    "zgy": -35,
}


def values(path):
    return parse(path.read_text(), path.name).values


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
@pytest.mark.slow
def test_example(example, small_inputs, tmp_path, command):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    shutil.copytree(small_inputs, tmp_path / "regrid-demo")
    path = tmp_path / "configs" / example.name
    outcome = command("run", path)
    assert outcome.status == 0, outcome.err
    assert "Warning" not in outcome.err
    job = load_job(path)
    result = open_any(output_path(members_of(job)[-1].job() if job.is_batch else job))
    found = result["amplitude" if "amplitude" in result else "z"].to_numpy()
    assert np.isfinite(found).mean() > 0.2
    assert np.nanstd(found) > 0.01
    if example.stem in ERRORS:
        x, y = (result[name].to_numpy()[..., None] for name in ("cdp_x", "cdp_y"))
        assert error_db(found, synthetic.amplitude(x, y, result["time"])) < ERRORS[example.stem]


def test_every_step_has_an_example_and_an_entry_in_the_manual():
    used = {name for path in EXAMPLES for step in values(path)["steps"] for name in step}
    assert used == set(STEPS)
    manual = (ROOT / "docs" / "reference" / "jobs.md").read_text().splitlines()
    for name in STEPS:
        (row,) = (line for line in manual if line.startswith(f"| `{name}` |"))
        assert [key for key in step_model(name).model_fields if f"`{key}`" not in row] == []
    assert all(f"| `{key}` |" in "\n".join(manual) for key in job_model().model_fields)


@pytest.mark.parametrize("name", STEPS)
def test_a_step_takes_every_argument_of_its_function(name):
    _, *arguments = inspect.signature(STEPS[name].call).parameters
    assert list(step_model(name).model_fields) == arguments


def test_the_schema_accepts_the_examples_and_marks_mistakes(command):
    schema = json.loads(command("schema").out)
    assert schema == json.loads(json.dumps(json_schema()))
    jsonschema.Draft202012Validator.check_schema(schema)
    validator = jsonschema.Draft202012Validator(schema)
    for path in EXAMPLES:
        validator.validate(values(path))
    job = {"input": "a.sgy", "output": "b.zarr"}
    validator.validate(job | {"steps": ["fill", {"fill": None}, {"shift": {"statics": 2}}]})
    for step in (
        "regrid",
        {"regird": {}},
        {"regrid": {"grid": {"spacing": 20}}},
        {"resample": {"intervall": 2}},
        {"resample": {"interval": "fine"}},
        {"fill": {}, "resample": {}},
    ):
        assert not validator.is_valid(job | {"steps": [step]}), step
    assert "high-cut" in schema["$defs"]["resample"]["properties"]["antialias"]["description"]
