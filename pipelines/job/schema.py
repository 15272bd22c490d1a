"""The keys of a job, made from the signatures of the functions that a job calls."""

from functools import cache
from typing import Annotated, Any

import xarray as xr
from pydantic import AfterValidator, Field, Strict

import regrid
from pipelines.cluster import Cluster
from pipelines.job.signatures import Keys, fields_of, model, yaml_type
from regrid.accessor import STEPS
from regrid.files.formats import FORMATS, Content
from regrid.files.open import OPENERS
from regrid.geometry.bingrid import BinGrid

_ENDINGS = ", ".join(known.suffixes[0] for known in FORMATS if known.writer)


class InputFile(Keys):
    """A file to open."""

    path: str = Field(description="The file to read, in any format that can be opened.")
    kind: yaml_type(Content | None) = Field(  # type: ignore[valid-type]
        None, description="How to read it. By default the steps and the file decide."
    )
    storage_options: dict[str, Any] | None = None


class OutputFile(Keys):
    """A file to write."""

    path: str = Field(description=f"Its ending chooses the format: {_ENDINGS}.")


class GridKeys(Keys):
    """A bin grid. Without origin and shape it covers the input."""


class VariableFile(InputFile):
    """A file to open, or one of its variables."""

    variable: str | None = Field(None, description="The one to use, if the file has several.")


@cache
def step_model(name: str) -> type[Keys]:
    """The keys of a step: the function's arguments after the data."""
    function = STEPS[name].call
    return model(name, fields_of(function, _substitutes, skip=1), doc=function.__doc__)


@cache
def job_model(step: Any = Any) -> type[Keys]:
    """The keys of a job. Steps are checked apart, so that only the models in use are built."""

    def substitutes(kind: object) -> list[Any] | None:
        if kind is OutputFile:
            fields = fields_of(regrid.save, _substitutes, skip=2)
            return _path_or(model("Output", fields, OutputFile, OutputFile.__doc__))
        return _substitutes(kind)

    def key(annotation: Any, description: str, default: Any = None) -> tuple[Any, Any]:
        return yaml_type(annotation, substitutes), Field(default, description=description)

    fields = {
        "input": key(xr.Dataset | list[xr.Dataset], "The file to read. A list feeds merge.", ...),
        "steps": key(list[step] | None, "Operations, in order. Without any, the job converts."),
        "output": key(OutputFile, "The file to write.", ...),
        "report": key(str | None, "An HTML file in which to show the result."),
        "cluster": key(Cluster | None, "Where to run. By default on threads of this process."),
    }
    return model("Job", fields, doc="A job of seismic-regrid.")


def _substitutes(kind: object, nested: bool = False) -> list[Any] | None:
    """What a job gives in place of a class: a file for data, and a mapping for a BinGrid.

    Any argument that is annotated as a Dataset or a DataArray thus takes a file.
    """
    if kind is BinGrid:
        return [_grid_model(nested)]
    if kind is xr.Dataset:
        return _path_or(_source_model(InputFile, nested))
    if kind is xr.DataArray:
        return _path_or(_source_model(VariableFile, nested))
    return None


def _path_or(keys: type[Keys]) -> list[Any]:
    return [Annotated[str, Strict(), AfterValidator(lambda path: keys(path=path))], keys]  # type: ignore[call-arg]


@cache
def _source_model(base: type[InputFile], nested: bool) -> type[Keys]:
    """A file with the options of every opener. If ``nested``, those options name no files."""

    def substitutes(kind: object) -> list[Any] | None:
        return (
            []
            if nested and kind in (BinGrid, xr.Dataset, xr.DataArray)
            else _substitutes(kind, True)
        )

    fields: dict[str, Any] = {}
    for opener in OPENERS.values():
        fields = fields | fields_of(getattr(regrid, opener), substitutes, skip=1) | fields
    return model("Nested" * nested + base.__name__, fields, base, base.__doc__)


@cache
def _grid_model(nested: bool) -> type[Keys]:
    like = yaml_type(xr.Dataset, lambda kind: _substitutes(kind, nested))
    corners = yaml_type(list[tuple[float, float, float, float]])
    fields = fields_of(BinGrid, _substitutes, optional=True) | {
        "like": (like, Field(None, description="A survey whose grid is copied.")),
        "corners": (
            corners,
            Field(None, description="Three or four of [inline, crossline, x, y]."),
        ),
    }
    return model("Nested" * nested + "Grid", fields, GridKeys, GridKeys.__doc__)
