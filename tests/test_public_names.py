"""What a release made public stays. Lines may be added to the list, and never changed."""

import inspect
from pathlib import Path

import typer

import regrid
from pipelines.cli import app
from pipelines.commands.schema import json_schema
from regrid.accessor import SeismicAccessor
from regrid.plots.plotter import Plotter
from regrid.tasks.budget import SETTING

ROOT = Path(__file__).parents[1]


def arguments(name, function):
    """A line for each argument, with its default, and its position if it can be given by one."""
    yield name
    if not (
        inspect.isfunction(function) or inspect.ismethod(function) or inspect.isclass(function)
    ):
        return
    if inspect.isclass(function) and issubclass(function, Exception):
        return
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        plain = isinstance(parameter.default, str | float | int | tuple | None)
        default = f"={parameter.default!r}" if plain else ""
        position = f" at {place}" if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else ""
        bound = parameter.name == "self" or (name.startswith("SeismicAccessor.") and place == 0)
        if not bound:
            yield f"{name} {parameter.name}{default}{position}"


def job_keys(schema):
    if isinstance(schema, dict):
        yield from (f"job key {key}" for key in schema.get("properties", ()))
        schema = list(schema.values())
    for inner in schema if isinstance(schema, list) else ():
        yield from job_keys(inner)


def public_names():
    for module in (regrid, regrid.theory, regrid.synthetic):
        for name in module.__all__:
            yield from arguments(f"{module.__name__}.{name}", getattr(module, name))
    for owner in (
        SeismicAccessor,
        Plotter,
        regrid.BinGrid,
        regrid.Kernel,
        regrid.theory.HelixFilter,
    ):
        for name in vars(owner):
            if not name.startswith("_") or name == "__call__":
                yield from arguments(f"{owner.__name__}.{name}", getattr(owner, name))
    for name, command in typer.main.get_command(app).commands.items():
        yield f"command {name}"
        yield from (f"command {name} {o}" for p in command.params for o in p.opts if o[0] == "-")
    yield from job_keys(json_schema())
    yield f"Dask setting {SETTING}"


def test_the_public_names_are_the_listed_ones():
    listed = set((ROOT / "tests" / "public_names.txt").read_text().splitlines())
    found = set(public_names())
    assert not listed - found, "a released name, position or default is gone"
    assert not found - listed, "add these to the list, if they are meant to be public for ever"


def test_the_reference_names_every_function_and_step():
    reference = (ROOT / "docs" / "reference" / "python.md").read_text("utf-8")
    for name in (*regrid.__all__, *(name for name in vars(SeismicAccessor) if name[0] != "_")):
        assert f"`{name}" in reference or f".{name}`" in reference, name
