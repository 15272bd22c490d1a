"""From a job to its lazy result: open the inputs, and call the steps."""

import hashlib
import json
import logging
from collections.abc import Callable
from typing import Any

import xarray as xr

import regrid
from pipelines import paths, storage
from pipelines.console import quiet
from pipelines.document import Place
from pipelines.job import Job, Step
from pipelines.schema import InputFile, VariableFile, step_function
from pipelines.signatures import Keys
from pipelines.sizes import check_size
from regrid.dataset.axes import Kind, carried_names
from regrid.errors import check_choice
from regrid.files.secrets import without_credentials
from regrid.tasks.compute import planning_only

#: How a step needs a SEG-Y input to be read. The other steps take either kind.
_NEEDS: dict[str, Kind] = {
    **dict.fromkeys(("regrid", "merge", "fill", "extract"), "cube"),
    **dict.fromkeys(
        ("select", "bin", "regularize", "nmo", "radial", "remove_ground_roll"), "traces"
    ),
}
#: Steps that may read samples as soon as they are called.
_SCANNING = ("regularize", "fill", "merge")


class Plan:
    """A job with its files open."""

    def __init__(self, job: Job) -> None:
        self._job = job
        kind = next((_NEEDS[step.name] for step in job.steps if step.name in _NEEDS), None)
        self.inputs = [
            _lazy(open_source(job, source, place, kind)) for place, source in job.inputs.items()
        ]
        self._arguments = [_realized(job, step.arguments, step.place) for step in job.steps]

    def outline(self, output: storage.Output) -> xr.Dataset:
        """A result of the right shape, for which no samples are read. It is not for computing."""
        with planning_only():
            result = self._chain()
            self.writer(result, output)
        return result

    def writer(self, result: xr.Dataset, output: storage.Output) -> Callable[[], None]:
        """Refuse a result that the format or the disk cannot hold, and return the call to write."""
        with self._job.blaming("output"):
            check_size(self.inputs, result, output)
            return output.prepare(result)

    def result(self, output: storage.Output) -> xr.Dataset:
        """The lazy result. Every step is checked before any of them scans the data."""
        if any(step.name in _SCANNING for step in self._job.steps):
            with quiet(logging.ERROR):
                self.outline(output)
        return self._chain()

    def _chain(self) -> xr.Dataset:
        surveys = self.inputs
        for step, arguments in zip(self._job.steps, self._arguments, strict=True):
            with self._job.blaming(*step.place):
                surveys = _apply(step, surveys, arguments)
        return surveys[0]


def output_path(job: Job) -> str:
    """Where the job writes."""
    with job.blaming("output", "path"):
        return paths.resolve(job.output.path, job.folder)


def source_paths(job: Job) -> dict[Place, str]:
    """Where each file lies that the job reads."""
    return {place: paths.resolve(source.path, job.folder) for place, source in job.sources.items()}


def fingerprint(job: Job) -> str:
    """A text that changes with whatever could change the result: the job, or a file that it reads.

    The cluster, credentials, comments and the order of keys may change between runs.
    """
    stamps = []
    for place, path in source_paths(job).items():
        with job.blaming(*place):
            stamps.append(storage.stamp(path, job.sources[place].storage_options))
    steps = [{step.name: _plain(step.arguments)} for step in job.steps]
    output = _plain(job.output)
    for key in ("path", "overwrite", "resume"):
        output.pop(key, None)
    parts = [regrid.__version__, _plain(list(job.inputs.values())), steps, output, sorted(stamps)]
    return hashlib.sha256(
        json.dumps(without_credentials(parts), sort_keys=True).encode()
    ).hexdigest()


def open_source(job: Job, source: InputFile, place: Place, kind: Kind | None = None) -> Any:
    """Open a file that a job names. ``kind`` is how to read SEG-Y, unless the job says."""
    options = {
        key: _realized(job, value, (*place, key))
        for key, value in source.given().items()
        if key not in ("path", "kind", "variable")
    }
    with job.blaming(*place):
        path = paths.resolve(source.path, job.folder)
        data = storage.open_data(path, options, source.kind, kind)
        if not isinstance(source, VariableFile) or source.variable is None:
            return data
        check_choice("variable", source.variable, map(str, carried_names(data)))
        return data[source.variable]


def _realized(job: Job, value: Any, place: Place) -> Any:
    """An argument as the Python function takes it, with each file that it names opened."""
    if isinstance(value, InputFile):
        return open_source(job, value, place, "cube" if "grid" in place else None)
    if isinstance(value, Keys):
        return {key: _realized(job, inner, (*place, key)) for key, inner in value.given().items()}
    if isinstance(value, list):
        return [_realized(job, inner, (*place, index)) for index, inner in enumerate(value)]
    return value


def _plain(value: Any) -> Any:
    if isinstance(value, Keys):
        return {key: _plain(inner) for key, inner in value.given().items()}
    return [_plain(inner) for inner in value] if isinstance(value, list) else value


def _apply(step: Step, surveys: list[xr.Dataset], arguments: dict[str, Any]) -> list[xr.Dataset]:
    """Steps that come before a merge are applied to each of its surveys."""
    function = step_function(step.name)
    if step.name == "merge":
        return [function(surveys, **arguments)]
    return [function(survey, **arguments) for survey in surveys]


def _lazy(data: xr.Dataset) -> xr.Dataset:
    """A table is read into memory, and steps would work on it at once instead of planning."""
    eager = {name: v.variable.chunk() for name, v in data.data_vars.items() if v.chunks is None}
    return data.assign({name: v for name, v in eager.items() if v.dtype.kind in "iuf"})
