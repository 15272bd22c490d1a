"""Jobs that are given on the command line, with KEY=VALUE for the keys of input and output."""

from pathlib import Path
from typing import Any

import xarray as xr

from pipelines.document import Document, JobError, parse
from pipelines.job import Job, job_from
from pipelines.planning import open_source
from regrid.errors import InputError


def conversion(source: str, target: str, read: list[str] | None, write: list[str] | None) -> Job:
    """A job without steps."""
    values = {"input": file_keys(source, read), "output": file_keys(target, write)}
    return job_from(Document(None, values), Path.cwd())


def open_file(path: str, read: list[str] | None) -> xr.Dataset:
    """Open a file as a job without steps would."""
    job = conversion(path, "unused.zarr", read, None)
    return open_source(job, job.inputs["input",], ("input",))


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
