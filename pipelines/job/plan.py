"""From a job to its lazy result: open the inputs, and call the steps."""

import inspect
import logging
from collections.abc import Callable, Collection, Mapping
from dataclasses import fields, replace
from typing import Any, NamedTuple

import xarray as xr

import regrid
from pipelines.console import quiet
from pipelines.job import paths
from pipelines.job.document import Place
from pipelines.job.loader import Job, JobStep, command_job
from pipelines.job.output import Output, check_size
from pipelines.job.schema import GridKeys, InputFile, VariableFile
from pipelines.job.signatures import Keys
from regrid.accessor import STEPS
from regrid.dataset.axes import TRACE_HEADER, Kind, carried_names
from regrid.errors import InputError, check_choice
from regrid.files.formats import SEGY, input_format, output_format
from regrid.files.open import OPENERS, open_any
from regrid.geometry.bingrid import BinGrid
from regrid.numerics.kernels.kernel import Kernel, basis_of
from regrid.tasks.compute import planning_only

#: A valid grid, in which each key of a job's grid is tried on its own.
_TRIAL_GRID = BinGrid((0, 0), 0, (1, 1), (2, 2))


class StepCall(NamedTuple):
    """What a step of a job was given, a Dataset or a list of them, and what it returned."""

    given: Collection[Any]
    arguments: Mapping[str, Any]
    result: xr.Dataset


class Plan:
    """A job with its files open."""

    def __init__(self, job: Job) -> None:
        self._job = job
        #: The steps as they were last called.
        self.calls: list[StepCall] = []
        kind = next(filter(None, (STEPS[step.name].reads for step in job.steps)), None)
        with job.blaming("output", "path"):
            to_segy = output_format(job.output.path) is SEGY
        self.inputs = [
            _lazy(_open_source(job, source, place, kind, to_segy))
            for place, source in job.inputs.items()
        ]
        self._arguments = [_realized(job, step.arguments, step.place) for step in job.steps]

    def outline(self, output: Output) -> xr.Dataset:
        """A result of the right shape, for which no samples are read. It is not for computing."""
        with planning_only():
            result = self._chain()
            self.writer(result, output)
        return result

    def writer(self, result: xr.Dataset, output: Output) -> Callable[[], None]:
        """Refuse a result that the format or the disk cannot hold, and return the call to write."""
        with self._job.blaming("output"):
            check_size(self.inputs, result, output)
            return output.prepare(result)

    def result(self, output: Output) -> xr.Dataset:
        """The lazy result. Every step is checked before any of them scans the data."""
        # Finding the nearest header for every trace of an absurd grid would take very long, too.
        headed = self._job.steps and any(TRACE_HEADER in data.variables for data in self.inputs)
        if headed or any(STEPS[step.name].scans for step in self._job.steps):
            with quiet(logging.ERROR):
                self.outline(output)
        return self._chain()

    def _chain(self) -> xr.Dataset:
        """Call the steps. Those before a merge are applied to each of its surveys."""
        surveys, self.calls = self.inputs, []
        for step, arguments in zip(self._job.steps, self._arguments, strict=True):
            suspect = _suspect(self._job, step, arguments)
            given = [surveys] if STEPS[step.name].joins else surveys
            with self._job.blaming(*step.place, key=suspect):
                surveys = [STEPS[step.name].call(data, **arguments) for data in given]
            self.calls += [
                StepCall(data, arguments, new) for data, new in zip(given, surveys, strict=True)
            ]
        return surveys[0]


def open_file(path: str, read: list[str] | None = None) -> xr.Dataset:
    """Open a file from a command line, with KEY=VALUE options, as a job without steps would."""
    job = command_job(path, read)
    (source,) = job.inputs.values()
    return _open_source(job, source, ("input",))


def _open_source(
    job: Job, source: InputFile, place: Place, needed: Kind | None = None, to_segy: bool = False
) -> xr.Dataset:
    """Open a file as the kind that the job states, or else as ``needed`` if it leaves a choice."""
    options = {
        key: _realized(job, value, (*place, key))
        for key, value in source.stated().items()
        if key not in ("path", "kind", "variable")
    }
    with job.blaming(*place):
        path = paths.resolve(source.path, job.folder)
        found = input_format(path)
        kind = source.kind or (needed if needed in found.kinds and not found.keeps_attrs else None)
        if not kind and needed == "cube" and found.kinds == ("points",):
            kind = "surface"
    if to_segy and found is SEGY and options.get("keep_headers") is None:
        options["keep_headers"] = True
    for key in options:
        with job.blaming(*place, key):
            if kind and key not in inspect.signature(getattr(regrid, OPENERS[kind])).parameters:
                raise InputError(f"{key} does not apply to {kind}. Remove it, or set kind.")
    with job.blaming(*place):
        return open_any(path, kind, **options)


def _realized(job: Job, value: object, place: Place, needed: Kind | None = None) -> Any:
    """An argument as the Python function takes it, with each file that it names opened."""
    if isinstance(value, InputFile):
        data = _open_source(job, value, place, needed)
        if not isinstance(value, VariableFile) or value.variable is None:
            return data
        with job.blaming(*place, "variable"):
            check_choice("variable", value.variable, map(str, carried_names(data)))
        return data[value.variable]
    if isinstance(value, GridKeys):
        _check_grid(job, value, place)
        needed = "cube"
    if isinstance(value, Keys):
        given = value.stated().items()
        return {key: _realized(job, inner, (*place, key), needed) for key, inner in given}
    if isinstance(value, list):
        return [_realized(job, inner, (*place, index)) for index, inner in enumerate(value)]
    return value


def _suspect(job: Job, step: JobStep, arguments: dict[str, Any]) -> str | None:
    """The one argument that a step could refuse, if there is only one. Kernels are checked here."""
    unchecked = []
    for key, value in arguments.items():
        if STEPS[step.name].takes(key, Kernel):
            with job.blaming(*step.place, key):
                basis_of(value)
        elif not isinstance(value, bool):
            unchecked.append(key)
    return unchecked[0] if len(unchecked) == 1 else None


def _check_grid(job: Job, grid: GridKeys, place: Place) -> None:
    given = grid.stated()
    for key in (field.name for field in fields(BinGrid) if given.get(field.name) is not None):
        with job.blaming(*place, key):
            replace(_TRIAL_GRID, **{key: given[key]})


def _lazy(data: xr.Dataset) -> xr.Dataset:
    """A table is read into memory, and steps would work on it at once instead of planning."""
    eager = {name: v.variable.chunk() for name, v in data.data_vars.items() if v.chunks is None}
    return data.assign({name: v for name, v in eager.items() if v.dtype.kind in "iuf"})
