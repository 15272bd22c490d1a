"""Running a job: refuse what is wrong, then compute the result into its file."""

import logging
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from pipelines.cluster import check_readable, check_software, check_writable
from pipelines.console import listening, printable, quiet, say
from pipelines.facts import shape_text
from pipelines.job import paths
from pipelines.job.batch import for_each, is_finished, members_of, record_finished
from pipelines.job.loader import Job
from pipelines.job.output import Output, check_destinations, output_of
from pipelines.job.plan import Plan
from pipelines.progress import compile_notes, progress_bar
from regrid.errors import InputError, RunError
from regrid.files.formats import input_format
from regrid.numerics.inverse.threads import serial_blas

if TYPE_CHECKING:
    from distributed import Client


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
    if not job.is_batch:
        return _run(job, output_of(job, resume=resume, overwrite=overwrite), _workers(job))
    members = members_of(job)
    with _workers(job) as client:

        def run_one(one: Job) -> str:
            output = output_of(one, resume=resume, overwrite=overwrite)
            if output.resume and is_finished(output):
                if not _lacks_report(one):
                    say(f"Skipped {output.path}: it is finished.")
                    return "skipped"
                output = replace(output, overwrite=True)
            _run(one, output, nullcontext(client))
            record_finished(output)
            return "written"

        return for_each(members, run_one)


def _lacks_report(job: Job) -> bool:
    return job.report is not None and not Path(paths.resolve(job.report, job.folder)).exists()


def _run(job: Job, output: Output, workers: AbstractContextManager["Client | None"]) -> None:
    check_destinations(job, output)
    record = _Record()
    with listening(record):
        with ExitStack() as stack:
            with record.timing("Start the workers"):
                client = stack.enter_context(workers)
                if client and job.cluster.remote:
                    _check_access(job, output, client)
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


@contextmanager
def _workers(job: Job) -> Iterator["Client | None"]:
    """Start or join the job's cluster. Gives its client, or None for threads."""
    with ExitStack() as stack:
        with job.blaming("cluster"):
            client = stack.enter_context(job.cluster.running(job.folder))
            if client and job.cluster.remote:
                check_software(client)
        with compile_notes(client):
            yield client


def _check_access(job: Job, output: Output, client: "Client") -> None:
    """Refuse workers that cannot read the job's files or write its output."""
    for place, path in job.source_paths.items():
        if input_format(path).lazy:
            with job.blaming(*place):
                check_readable(client, path, job.sources[place].storage_options)
    with job.blaming("output"):
        check_writable(client, output.path)


def _watch(write: Callable[[], None], output: Output, client: "Client | None") -> None:
    """Write under a progress bar, and say how to go on if that is cut short."""
    try:
        # Dask has a task on every core already.
        with serial_blas(), progress_bar(Path(output.path).name, client):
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


def _report(job: Job, plan: Plan, result: xr.Dataset, output: Output, record: _Record) -> None:
    from pipelines.report.chapters import write_report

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
            calls=plan.calls,
        )
    except InputError as error:
        raise RunError(f"The output is whole, but the report failed: {error}") from error
    say(f"Wrote {path}.")
