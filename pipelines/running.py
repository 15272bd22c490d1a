"""Running a job: refuse what is wrong, then compute the result into its file."""

import logging
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import xarray as xr
from threadpoolctl import threadpool_limits

from pipelines import paths, probing, storage
from pipelines.console import listening, printable, quiet, say
from pipelines.describing import shape_text
from pipelines.job import Job
from pipelines.planning import Plan, fingerprint, output_path, source_paths
from pipelines.progress import progress_bar
from regrid.errors import InputError, OutputExistsError, RunError
from regrid.files.paths import format_of


class _Record(logging.Handler):
    """The times and warnings of a run, for its report."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.timings: dict[str, float] = {}
        self.warnings: dict[str, None] = {}

    def emit(self, record: logging.LogRecord) -> None:
        self.warnings[printable(record.getMessage())] = None

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.timings[stage] = time.perf_counter() - start


def run_job(job: Job, *, resume: bool = False, overwrite: bool = False) -> None:
    """Run a job. ``resume`` and ``overwrite`` add to what its ``output`` says."""
    output = output_of(job, resume=resume, overwrite=overwrite)
    check_destinations(job, output)
    record = _Record()
    with listening(record):
        with ExitStack() as stack:
            with record.timing("Start the workers"):
                client = _start(job, stack)
            with record.timing("Open the input"):
                plan = Plan(job)
            with record.timing("Plan the steps"):
                result = plan.result(output)
                write = plan.writer(result, output)
            with record.timing("Compute and write"):
                _watch(write, output, client)
        say(f"Wrote {output.path}: {shape_text(result)}, in {sum(record.timings.values()):.1f} s.")
        if job.report:
            _report(job, plan, result, output, record)


def output_of(job: Job, *, resume: bool, overwrite: bool) -> storage.Output:
    """What a job writes, and how."""
    options = job.output.given()
    del options["path"]
    return storage.Output(
        output_path(job),
        overwrite=options.pop("overwrite", False) or overwrite,
        resume=options.pop("resume", False) or resume,
        options=options,
        job=job.text,
        fingerprint=fingerprint(job),
    )


def check_destinations(job: Job, output: storage.Output) -> None:
    """Refuse an output or a report that cannot be written, or that would destroy something."""
    protected = [*source_paths(job).values(), *([str(job.file)] if job.file else [])]
    with job.blaming("output"):
        _check_apart(output.path, protected)
        output.check()
    if job.report is None:
        return
    with job.blaming("report"):
        path = paths.resolve(job.report, job.folder)
        if paths.is_url(path) or Path(path).suffix.lower() not in (".html", ".htm"):
            raise InputError(f"Found {job.report}. Give a local file that ends in .html.")
        _check_apart(path, [*protected, output.path])
        folder = next(parent for parent in Path(path).parents if parent.exists())
        if Path(path).is_dir() or not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise InputError(f"{path} cannot be written. Choose a file in a writable folder.")
        if Path(path).exists() and not (output.overwrite or output.resume):
            raise OutputExistsError(f"{path} already exists. Replace it with --overwrite.")


def _check_apart(path: str, protected: list[str]) -> None:
    for other in protected:
        if paths.overlap(path, other) or paths.overlap(f"{path}.partial", other):
            raise InputError(
                f"Writing {path} would change {other}, which is this job's own input or file, "
                "and is never overwritten. Choose another name."
            )


def _start(job: Job, stack: ExitStack) -> Any:
    """Start or join the job's cluster until the stack closes, and see that it can do the job."""
    with job.blaming("cluster"):
        client = stack.enter_context(job.cluster.running(job.folder))
        if job.cluster.remote:
            probing.check_software(client)
    if job.cluster.remote:
        for place, path in source_paths(job).items():
            if format_of(path) != "table":
                with job.blaming(*place):
                    probing.check_readable(client, path, job.sources[place].storage_options)
        with job.blaming("output"):
            probing.check_writable(client, output_path(job))
    return client


def _watch(write: Callable[[], None], output: storage.Output, client: Any) -> None:
    """Write under a progress bar, and say how to go on if that is cut short."""
    try:
        # Dask has a task on every core already.
        with threadpool_limits(1), progress_bar(Path(output.path).name, client):
            write()
    except KeyboardInterrupt:
        # Dask's abandoned wait for the results would end in a traceback of its own.
        logging.getLogger("asyncio").setLevel(logging.CRITICAL)
        raise KeyboardInterrupt(output.remedy) from None
    except CancelledError as error:
        logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
        raise RunError(f"The scheduler was lost, or cancelled the job. {output.remedy}") from error
    except Exception as error:
        if type(error).__name__ != "KilledWorker":
            raise
        raise RunError(
            "Workers died again and again on one task, most likely for lack of memory. Raise "
            f"memory_limit, or lower threads. {output.remedy}"
        ) from error


def _report(
    job: Job, plan: Plan, result: xr.Dataset, output: storage.Output, record: _Record
) -> None:
    from pipelines.report import write_report

    path = paths.resolve(str(job.report), job.folder)
    names = [printable(source.path) for source in job.inputs.values()]
    labels = [
        f"{name} ({n + 1})" if names.count(name) > 1 else name for n, name in enumerate(names)
    ]
    try:
        with quiet(logging.WARNING):  # Notes on opening the output would pass for the input's.
            written = output.read_back(result)
        write_report(
            path,
            job=job.text,
            inputs=dict(zip(labels, plan.inputs, strict=True)),
            output=written,
            timings=record.timings,
            title=printable(Path(output.path).name),
            notes=list(record.warnings),
        )
    except InputError as error:
        raise RunError(f"The output is whole, but the report failed: {error}") from error
    say(f"Wrote {path}.")
