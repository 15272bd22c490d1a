"""The keys of a job, made from the signatures of the functions that a job calls."""

from collections.abc import Callable
from functools import cache
from typing import Annotated, Any

import xarray as xr
from pydantic import AfterValidator, Field, Strict, TypeAdapter

import regrid
from pipelines.cluster import Cluster
from pipelines.signatures import Keys, fields_of, model, yaml_type
from regrid.accessor import SeismicAccessor
from regrid.dataset.axes import Kind
from regrid.files.open import OPENERS
from regrid.geometry.bingrid import BinGrid

#: Every accessor method that is not a property, and merge.
STEPS = (
    *(
        name
        for name, member in vars(SeismicAccessor).items()
        if not name.startswith("_") and not isinstance(member, property)
    ),
    "merge",
)


class InputFile(Keys):
    """A file to open."""

    path: str = Field(description="A SEG-Y or SU file, a Zarr store or a table of points.")
    kind: yaml_type(Kind | None) = Field(  # type: ignore[valid-type]
        None, description="How to read it. By default the steps and the file decide."
    )
    storage_options: dict[str, Any] | None = None


class OutputFile(Keys):
    """A file to write."""

    path: str = Field(description="Its ending chooses the format: .zarr, .sgy, .xyz or .csv.")


class VariableFile(InputFile):
    """A file to open, or one of its variables."""

    variable: str | None = Field(None, description="The one to use, if the file has several.")


def step_function(name: str) -> Callable[..., xr.Dataset]:
    """The function behind a step. Its module is imported now."""
    return regrid.merge if name == "merge" else getattr(SeismicAccessor, name)


@cache
def step_model(name: str) -> type[Keys]:
    """The keys of a step: the function's arguments after the data."""
    function = step_function(name)
    return model(name, fields_of(function, _stand, skip=1), doc=function.__doc__)


@cache
def job_model(step: Any = Any) -> type[Keys]:
    """The keys of a job. Its steps are checked apart, so that only their modules are imported."""

    def stand(kind: Any) -> list[Any] | None:
        if kind is OutputFile:
            fields = fields_of(regrid.save, _stand, skip=2)
            return _path_or(model("Output", fields, OutputFile, OutputFile.__doc__))
        return _stand(kind)

    def key(annotation: Any, description: str, default: Any = None) -> tuple[Any, Any]:
        return yaml_type(annotation, stand), Field(default, description=description)

    fields = {
        "input": key(xr.Dataset | list[xr.Dataset], "The file to read. A list feeds merge.", ...),
        "steps": key(list[step] | None, "Operations, in order. Without any, the job converts."),
        "output": key(OutputFile, "The file to write.", ...),
        "report": key(str | None, "An HTML file in which to show the result."),
        "cluster": key(Cluster | None, "Where to run. By default on threads of this process."),
    }
    return model("Job", fields, doc="A job of seismic-regrid.")


def json_schema() -> dict[str, Any]:
    """A JSON Schema of jobs, with which an editor completes keys and marks mistakes."""
    steps = {name: (step_model(name) | None, None) for name in STEPS}
    schema = TypeAdapter(job_model(model("Step", steps))).json_schema()
    bare = [
        name
        for name in STEPS
        if not any(field.is_required() for field in step_model(name).model_fields.values())
    ]
    step = schema["$defs"]["Step"] | {"minProperties": 1, "maxProperties": 1}
    schema["$defs"]["Step"] = {"anyOf": [step, {"enum": bare}]}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema"} | schema


def _stand(kind: Any, nested: bool = False) -> list[Any] | None:
    """In a job, data are given as a file, and a BinGrid as any of the ways to ask for one."""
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
    """A file with the options of every opener. One that is ``nested`` in those has no files."""

    def stand(kind: Any) -> list[Any] | None:
        return [] if nested and kind in (BinGrid, xr.Dataset, xr.DataArray) else _stand(kind, True)

    fields: dict[str, Any] = {}
    for opener in OPENERS.values():
        fields = fields | fields_of(getattr(regrid, opener), stand, skip=1) | fields
    return model("Nested" * nested + base.__name__, fields, base, base.__doc__)


@cache
def _grid_model(nested: bool) -> type[Keys]:
    like = yaml_type(xr.Dataset, lambda kind: _stand(kind, nested))
    corners = yaml_type(list[tuple[float, float, float, float]])
    fields = fields_of(BinGrid, _stand, optional=True) | {
        "like": (like, Field(None, description="A survey whose grid is copied.")),
        "corners": (
            corners,
            Field(None, description="Three or four of [inline, crossline, x, y]."),
        ),
    }
    doc = "A bin grid. Without origin and shape it covers the input."
    return model("Nested" * nested + "Grid", fields, doc=doc)
