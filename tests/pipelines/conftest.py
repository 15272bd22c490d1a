import shutil
from dataclasses import replace
from pathlib import Path
from textwrap import dedent
from typing import NamedTuple

import pytest

import regrid
from pipelines.cli import main
from pipelines.commands.demo import example_inputs
from regrid import synthetic


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(scope="session")
def small_inputs(tmp_path_factory):
    """A folder with a corner of each of the demo's files."""
    folder = tmp_path_factory.mktemp("inputs")
    corner = replace(synthetic.GRID, shape=(44, 60))
    for name, data in example_inputs(corner, synthetic.TIME[32:80]).items():
        regrid.save(data, folder / name)
    return folder


@pytest.fixture
def here(small_inputs, tmp_path, monkeypatch):
    """The working folder, which holds survey.sgy and marine.sgy."""
    for name in ("survey.sgy", "marine.sgy"):
        shutil.copy(small_inputs / name, tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def command(capsys):
    """Runs the regrid command in this process."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as end:
            main([str(argument) for argument in arguments])
        return Outcome(end.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def job(here, command):
    """Writes job.yaml, and gives it to a command."""

    def run(text, *arguments, verb="run"):
        content = text if isinstance(text, bytes) else dedent(text).lstrip("\n").encode()
        Path("job.yaml").write_bytes(content)
        return command(verb, "job.yaml", *arguments)

    return run
