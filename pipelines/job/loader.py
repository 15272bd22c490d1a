"""A job file, read and checked as far as is possible without opening any data."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from ruamel.yaml import YAML

from pipelines.cluster import Cluster, Tls
from pipelines.job import paths
from pipelines.job.document import MOST_BYTES, Document, JobError, Place, parse
from pipelines.job.schema import InputFile, OutputFile, job_model, step_model
from pipelines.job.signatures import Keys, described
from regrid.accessor import STEPS
from regrid.errors import ArgumentError, InputError, MissingFileError, suggestion, warn
from regrid.files import secrets
from regrid.files.decoding import decode, marked_encoding

_COMMENTED = re.compile(rb"""(?m)^([^'"#\r\n]*[ \t])?#[^\r\n]*""")
#: In the paths of a job over many files, these stand for parts of each input's path.
PLACEHOLDER = re.compile(r"\{(name|stem|folder)\}")
_CODE_PAGES = [f"cp{n}" for n in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)]


@dataclass(frozen=True)
class JobStep:
    """One operation, with the arguments that the job states."""

    name: str
    place: Place
    arguments: Keys


@dataclass(frozen=True)
class Job:
    """What a job file asks for. Its paths are as typed, and relative to ``folder``."""

    document: Document
    folder: Path
    file: Path | None
    inputs: dict[Place, InputFile]
    steps: list[JobStep]
    output: OutputFile
    report: str | None
    cluster: Cluster

    @property
    def is_batch(self) -> bool:
        """Whether the output is a name pattern, so that the job runs once for each input file."""
        return bool(PLACEHOLDER.search(self.output.path))

    @property
    def sources(self) -> dict[Place, InputFile]:
        """Every file that is read: the inputs, and the grids and tables that they or steps name."""
        parts = [*self.inputs.items(), *((step.place, step.arguments) for step in self.steps)]
        return dict(found for place, part in parts for found in _sources_in(part, place))

    @property
    def text(self) -> str:
        """The job as YAML that is safe to store. Comments are left out: they can hold anything."""
        yaml, stream = YAML(typ="safe", pure=True), io.StringIO()
        yaml.sort_base_mapping_type_on_output = False  # type: ignore[assignment]
        yaml.dump(secrets.without_credentials(self.document.values), stream)
        return stream.getvalue()

    @property
    def source_paths(self) -> dict[Place, str]:
        """Where each file lies that the job reads."""
        return {place: paths.resolve(s.path, self.folder) for place, s in self.sources.items()}

    @contextmanager
    def blaming(self, *place: str | int, key: str | None = None) -> Iterator[None]:
        """Report bad input at this place in the job, on the line of its ``key`` if one is given."""
        try:
            yield
        except JobError:
            raise
        except InputError as error:
            if place[-1] == "path" and place not in self.document.lines:
                place = place[:-1]
            if isinstance(error, ArgumentError) and (*place, error.argument) in self.document.lines:
                key = error.argument
            line = (*place, key) if key else place
            raise _error(self.document, line, error, place) from error


def load_job(path: Path) -> Job:
    """Read a job, check its keys and types, and see that the files it reads exist."""
    content, file = _content(path), Path(paths.existing(str(path), Path.cwd()))
    if not marked_encoding(content):  # A comment that was pasted in need not spoil UTF-8.
        content = _COMMENTED.sub(lambda line: line[1] or b"", content)
    marked = marked_encoding(content)
    failures = []
    # Nothing in a file names its Windows code page, but only the right one gives paths that exist.
    for encoding in [marked] if marked else _CODE_PAGES:
        try:
            job = job_from(
                parse(decode(content, str(path), encoding), str(path)), file.parent, file
            )
        except InputError as error:
            failures.append(error)
            if isinstance(error, JobError) and not isinstance(error.__cause__, MissingFileError):
                break
        else:
            if not marked and not job.text.isascii():
                warn(f"{path} is not UTF-8, and was read as {encoding}. Save it as UTF-8.")
            return job
    raise next((error for error in failures if isinstance(error, JobError)), failures[0])


def job_from(document: Document, folder: Path, file: Path | None = None) -> Job:
    """The job that a document's values describe."""
    secrets.remember(document.values)
    if not isinstance(document.values, dict):
        raise document.error(
            (),
            f"Found {described(document.values)} where a job needs the keys input, steps and "
            "output. 'regrid init FILE' writes a job to start from.",
        )
    keys: Any = _validated(job_model(), document.values, document, ())
    listed = isinstance(keys.input, list)
    sources = enumerate(keys.input) if listed else [(0, keys.input)]
    inputs: dict[Place, InputFile] = {("input", n)[: 1 + listed]: source for n, source in sources}
    steps = [_step(given, document, ("steps", n)) for n, given in enumerate(keys.steps or ())]
    cluster = _cluster(keys, document)
    job = Job(document, folder, file, inputs, steps, keys.output, keys.report, cluster)
    if job.is_batch:
        return job
    job = replace(job, inputs=dict(_expanded_inputs(job)))
    _check_joins(job)
    for place, source in job.sources.items():
        with job.blaming(*place, "path"):
            paths.existing(source.path, folder)
    return job


def command_job(
    source: str,
    read: list[str] | None,
    target: str = "unused.zarr",
    write: list[str] | None = None,
) -> Job:
    """A job without steps, from a command line. ``read`` and ``write`` hold KEY=VALUE options."""
    values = {"input": file_keys(source, read), "output": file_keys(target, write)}
    return job_from(Document(None, values), Path.cwd())


def _expanded_inputs(job: Job) -> Iterator[tuple[Place, InputFile]]:
    """The inputs, with the files that a glob matches in its place."""
    for place, source in job.inputs.items():
        with job.blaming(*place, "path"):
            if not paths.is_glob(source.path, job.folder):
                yield place, source
                continue
            names = paths.matches(source.path, job.folder, source.storage_options)
        for number, name in enumerate(names):
            yield (*place, number), source.model_copy(update={"path": name})


def _check_joins(job: Job) -> None:
    """Several inputs need one step that joins them, and a single input needs none."""
    joins, count = [step for step in job.steps if STEPS[step.name].joins], len(job.inputs)
    if not count:
        raise job.document.error(("input",), "The list of inputs is empty. Give a file to read.")
    if count > 1 and not joins:
        names = " or ".join(name for name, step in STEPS.items() if step.joins)
        raise job.document.error(
            ("input",),
            f"Found {count} inputs and no {names} step. Add one, or give one input. To run the job "
            "for each file of a glob, put {name} in the output's path.",
        )
    if len(joins) > (count > 1):
        name = joins[-1].name
        raise job.document.error(
            joins[-1].place,
            f"{name} needs two or more surveys, and has one. "
            f"Give input as a list, and {name} once.",
        )


def _content(path: Path) -> bytes:
    try:
        with Path(paths.existing(str(path), Path.cwd())).open("rb") as file:
            content = file.read(MOST_BYTES + 1)
    except MissingFileError:
        raise
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Give a job file.") from None
    if len(content) > MOST_BYTES:
        raise InputError(
            f"{path} is too large for a job: the limit is {MOST_BYTES:,} bytes. Put long lists in "
            "a table, and give its path. For a survey, 'regrid init FILE' writes a job."
        )
    return content


def _step(given: Any, document: Document, place: Place) -> JobStep:
    given = {given: None} if isinstance(given, str) else given
    if not isinstance(given, dict) or not given:
        raise document.error(
            place,
            f"Found {described(given)} as a step. Give one such as '- resample: {{interval: 2}}'.",
        )
    name, *others = given
    if name not in STEPS:
        raise document.error((*place, name), f"Unknown step '{name}'. {suggestion(name, STEPS)}")
    if others:
        remedy = (
            "Begin each step with its own dash."
            if others[0] in STEPS
            else f"Indent it further than '{name}', to make it an argument."
        )
        raise document.error((*place, others[0]), f"Found '{others[0]}' beside '{name}'. {remedy}")
    place = (*place, name)
    return JobStep(name, place, _validated(step_model(name), given[name], document, place))


def _cluster(keys: Any, document: Document) -> Cluster:
    given = keys.cluster.stated() if keys.cluster else {}
    if given.get("tls"):
        given["tls"] = Tls(**given["tls"].stated())
    cluster = Cluster(**given)
    for key, message in cluster.faults():
        raise _error(document, ("cluster", key), message)
    return cluster


def _validated(model: type[Keys], values: Any, document: Document, place: Place) -> Keys:
    try:
        return model.model_validate(values)
    except ValidationError as failure:
        error = failure.errors()[0]
    # Pydantic's location also names the members of unions, which are no places in the file.
    for part in error["loc"]:
        inside = range(len(values)) if isinstance(values, list) else values
        if isinstance(inside, dict | range) and part in inside:
            place, values = (*place, part), values[part]
    context, last = error.get("ctx", {}), error["loc"][-1:]
    if error["type"] == "job":
        if context["key"] is not None:
            raise _error(document, (*place, context["key"]), context["message"], place)
        message = context["message"]
    elif error["type"] == "missing" and isinstance(last[0], str):
        message = f"The key '{last[0]}' is missing. Add it."
    else:
        message = f"Found {described(values)}. {error['msg']}."
    raise _error(document, place, message)


def _error(
    document: Document, place: Place, message: object, label: Place | None = None
) -> JobError:
    """An error that begins with the keys that lead to it, such as ``regrid.grid.spacing``."""
    names = [part for part in (place if label is None else label) if isinstance(part, str)]
    in_step = place[:1] == ("steps",) and len(place) > 2
    trail = ".".join(names[in_step or document.name is None :])
    if in_step and document.line(place[:3]) != document.line(place):
        trail += f" (step on line {document.line(place[:3])})"
    return document.error(place, f"{trail}: {message}" if trail else str(message))


def _sources_in(value: Any, place: Place) -> Iterator[tuple[Place, InputFile]]:
    if isinstance(value, InputFile):
        yield place, value
    if isinstance(value, Keys):
        for key, inner in value.stated().items():
            yield from _sources_in(inner, (*place, key))
    elif isinstance(value, list):
        for index, inner in enumerate(value):
            yield from _sources_in(inner, (*place, index))


def file_keys(path: str, assignments: list[str] | None) -> dict[str, Any]:
    """The mapping that a job would have for a file. A dot in a key leads into a mapping."""
    keys: dict[str, Any] = {"path": path}
    for assignment in assignments or ():
        name, equals, text = assignment.partition("=")
        *outer, last = name.strip().split(".")
        inner = keys
        try:
            for part in outer:
                inner = inner.setdefault(part, {})
            inner[last] = parse(text, name).values
        except (JobError, TypeError, AttributeError):
            equals = ""
        if not equals:
            raise InputError(
                f"Cannot read the option {name}. Give KEY=VALUE, such as kind=traces or "
                "headers.inline=5, with the value in YAML."
            )
    return keys
