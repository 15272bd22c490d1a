"""The ``regrid`` command line. A command's module is imported when it runs, so help is quick."""

import atexit
import gc
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

app = typer.Typer(
    help="Put seismic data on the grid that you need.",
    epilog="Exit status: 0 done, 2 bad job or input, 1 failed while running, 130 interrupted.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

#: How many new objects start a search for garbage. Zarr and Numba import much of themselves late.
_GARBAGE_EVERY = 100_000

JobFile = Annotated[Path, Argument(metavar="JOB", help="A YAML job.")]
DataFile = Annotated[
    str, Argument(metavar="FILE", help="Seismic data, a surface or a table of points.")
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an existing output.")]
Resume = Annotated[bool, Option("--resume", help="Compute only what an earlier run left undone.")]
Reading = Annotated[
    list[str] | None,
    Option(
        "--read",
        metavar="KEY=VALUE",
        help="A key of a job's input, such as kind=traces or headers.inline=5. May be repeated.",
    ),
]
Writing = Annotated[
    list[str] | None,
    Option(
        "--write",
        metavar="KEY=VALUE",
        help="A key of a job's output, such as zarr_format=2. May be repeated.",
    ),
]


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, and exit with its status. Without arguments, those of the process are used."""
    if arguments is None:
        # The libraries make a million objects that live to the end. Searching them for garbage,
        # as they are imported and again at exit, would take a fifth of a small job's time.
        gc.disable()
        atexit.register(gc.freeze)
        # Dask has a task on every core, so the threads that BLAS starts on import would only spin.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    app(arguments, prog_name="regrid")


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print("seismic-regrid", version("seismic-regrid"))
        raise typer.Exit


@app.callback()
def _options(
    context: typer.Context,
    debug: Annotated[bool, Option("--debug", help="Show the traceback of an error.")] = False,
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    context.obj = debug


@app.command()
def run(
    context: typer.Context, job: JobFile, resume: Resume = False, overwrite: Overwrite = False
) -> None:
    """Run a job."""
    with _command(context):
        from pipelines.commands.run import run_file

        run_file(job, resume=resume, overwrite=overwrite)


@app.command()
def check(context: typer.Context, job: JobFile) -> None:
    """Check a job and show its plan, without computing."""
    with _command(context):
        from pipelines.commands.check import check_file

        check_file(job, _print)


@app.command()
def info(
    context: typer.Context,
    file: DataFile,
    as_json: Annotated[bool, Option("--json", help="Print JSON, for programs.")] = False,
    read: Reading = None,
) -> None:
    """Describe a file: its grid, samples and headers."""
    with _command(context):
        from pipelines.commands.info import describe_file

        _print(describe_file(file, read, as_json))


@app.command()
def convert(
    context: typer.Context,
    source: Annotated[str, Argument(metavar="IN", help="The file to read.")],
    target: Annotated[str, Argument(metavar="OUT", help="Its ending chooses the format.")],
    resume: Resume = False,
    overwrite: Overwrite = False,
    read: Reading = None,
    write: Writing = None,
) -> None:
    """Copy data into another format."""
    with _command(context):
        from pipelines.commands.convert import convert_file

        convert_file(source, target, read, write, resume=resume, overwrite=overwrite)


@app.command()
def plot(
    context: typer.Context,
    file: DataFile,
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="A .png, .svg or .pdf file. Default: FILE's name, here."),
    ] = None,
    inline: Annotated[float | None, Option(help="Draw this inline.")] = None,
    crossline: Annotated[float | None, Option(help="Draw this crossline.")] = None,
    time: Annotated[float | None, Option("--time", "--depth", help="Draw this slice.")] = None,
    kind: Annotated[str | None, Option(help="Draw a map, fold, spectrum or fk.")] = None,
    variable: Annotated[str | None, Option(help="What to draw, if not the amplitude.")] = None,
    before: Annotated[str | None, Option(metavar="FILE", help="Data to compare with.")] = None,
    overwrite: Overwrite = False,
    read: Reading = None,
) -> None:
    """Save a picture of a file: an overview, or what is asked for."""
    with _command(context):
        from pipelines.commands.plot import plot_file

        lines = {"inline": inline, "crossline": crossline, "time": time}
        saved = plot_file(
            file, read, output, before, kind=kind, variable=variable, overwrite=overwrite, **lines
        )
        _print(str(saved))


@app.command()
def compare(
    context: typer.Context,
    base: Annotated[str, Argument(metavar="BASE", help="A cube or a line.")],
    monitor: Annotated[str, Argument(metavar="MONITOR", help="Another over the same ground.")],
    window: Annotated[
        tuple[float, float] | None,
        Option(metavar="FIRST LAST", help="The range of times or depths to measure on."),
    ] = None,
    output: Annotated[
        str | None, Option("--output", "-o", help="Save the maps, as Zarr or as a table.")
    ] = None,
    overwrite: Overwrite = False,
    read: Reading = None,
) -> None:
    """Print the NRMS, predictability and time shift between two surveys."""
    with _command(context):
        from pipelines.commands.compare import compare_files

        _print(compare_files(base, monitor, window, output, overwrite, read))


@app.command()
def init(
    context: typer.Context,
    file: DataFile,
    output: Annotated[
        Path | None, Option("--output", "-o", help="Write the job here, not to standard output.")
    ] = None,
    overwrite: Overwrite = False,
    read: Reading = None,
) -> None:
    """Write a commented job to start from, with a survey's geometry."""
    with _command(context):
        from pipelines.commands.init import write_starting_job

        write_starting_job(file, read, output, overwrite)


@app.command()
def schema(context: typer.Context) -> None:
    """Print the JSON Schema of jobs, for editors."""
    with _command(context):
        import json

        from pipelines.commands.schema import json_schema

        print(json.dumps(json_schema(), indent=2))


@app.command()
def demo(
    context: typer.Context,
    folder: Annotated[Path, Argument(help="Where to write.")] = Path("regrid-demo"),
) -> None:
    """Run three jobs on a synthetic survey, and show their errors."""
    with _command(context):
        from pipelines.commands.demo import run_demo

        _print(run_demo(folder))


def _print(text: str) -> None:
    from pipelines.console import printable

    encoding = sys.stdout.encoding or "utf-8"
    print(printable(text).encode(encoding, "backslashreplace").decode(encoding), flush=True)


@contextmanager
def _command(context: typer.Context) -> Iterator[None]:
    """Print notes and warnings, and turn whatever goes wrong into a message and an exit status."""
    from pipelines import console

    if not gc.isenabled():  # See main. The libraries are now imported.
        gc.freeze()
        gc.set_threshold(_GARBAGE_EVERY)
        gc.enable()

    def interrupt(*details: object) -> None:
        raise KeyboardInterrupt

    # A batch system ends a job with SIGTERM, which should leave it as ready to resume as Ctrl-C.
    handlers = {
        number: signal.signal(number, interrupt) for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        with console.speaking():
            yield
    except BrokenPipeError:
        raise
    except (Exception, KeyboardInterrupt) as error:  # noqa: BLE001 (a user never sees a traceback)
        sys.exit(console.explain(error, debug=context.obj))
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
