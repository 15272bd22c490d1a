"""A progress bar over Dask tasks, and a note when Numba compiles. In a log the bar is a line."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from dask.callbacks import Callback
from numba.core import event
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from pipelines.console import printable, say

if TYPE_CHECKING:
    from distributed import Client, Scheduler

_POLL_MS = 500
_SECONDS_BETWEEN_LINES = 15
_PATIENCE_SECONDS = 30
_COMPILING = "regrid-compiling"


class _Bar:
    def __init__(self, progress: Progress, label: str) -> None:
        self._progress, self._label = progress, label
        self._task = progress.add_task(printable(label), total=None)
        self._said = time.monotonic()
        self.total = 0

    def show(self, done: int, total: int) -> None:
        if not total:
            return
        self.total = total
        self._progress.update(self._task, completed=done, total=total)
        if not sys.stderr.isatty() and time.monotonic() > self._said + _SECONDS_BETWEEN_LINES:
            self._said = time.monotonic()
            say(f"{self._label}: {100 * done // total}%, {done} of {total} tasks")


class _Compilations(event.Listener):
    """Calls a function whenever Numba starts to compile. Code from its cache does not count."""

    def __init__(self, tell: Callable[[], None]) -> None:
        self._tell = tell

    def on_start(self, happening: event.Event) -> None:
        self._tell()

    def on_end(self, happening: event.Event) -> None:
        pass


@contextmanager
def compile_notes(client: "Client | None") -> Iterator[None]:
    """Say why nothing seems to happen while this process or a client's workers compile."""

    def note(message: object = None) -> None:
        logging.getLogger("regrid").info(
            "Compiling the steps for this machine. Later runs reuse the compiled code."
        )

    if client:
        client.subscribe_topic(_COMPILING, note)
        client.run(_report_compilations, on_error="ignore")
    with event.install_listener("numba:compile", _Compilations(note)):
        yield


def _report_compilations(dask_worker: Any) -> None:
    if not hasattr(dask_worker, "regrid_listener"):  # A worker may serve many jobs.
        dask_worker.regrid_listener = _Compilations(lambda: dask_worker.log_event(_COMPILING, ""))
        event.register("numba:compile", dask_worker.regrid_listener)


@contextmanager
def progress_bar(label: str, client: "Client | None") -> Iterator[None]:
    """Show the progress of what is computed meanwhile, on a client's workers or on threads."""
    # Warnings pass through this console while the bar shows, and they too name files.
    console = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)
    name, (_, *usual) = (
        TextColumn("{task.description}", markup=False),
        Progress.get_default_columns(),
    )
    columns = (name, *usual, MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, redirect_stdout=False) as progress:
        bar = _Bar(progress, label)
        with _following_threads(bar) if client is None else _following_scheduler(bar, client):
            yield
        bar.show(bar.total or 1, bar.total or 1)


@contextmanager
def _following_threads(bar: _Bar) -> Iterator[None]:
    # A file is written by several computations in turn, and the bar counts them all.
    done = total = 0

    def start(graph: object, state: dict[str, Any]) -> None:
        nonlocal total
        total += len(state["ready"]) + len(state["waiting"])

    def finish(*task: object) -> None:
        nonlocal done
        done += 1
        bar.show(done, total)

    with Callback(start_state=start, posttask=finish):
        yield


@contextmanager
def _following_scheduler(bar: _Bar, client: "Client") -> Iterator[None]:
    from tornado.ioloop import PeriodicCallback

    active = time.monotonic()

    async def poll() -> None:
        nonlocal active
        with suppress(OSError):  # A lost scheduler fails the computation itself.
            done, total, working = await client.run_on_scheduler(_status, client.id)
            bar.show(done, total)
            active = time.monotonic() if working else active
        if time.monotonic() > active + _PATIENCE_SECONDS:
            logging.getLogger("regrid").warning(
                "The job is waiting: every worker is gone, or has paused for lack of memory. Add "
                "workers; or stop the job, raise memory_limit, and go on with --resume."
            )

    timer, loop = PeriodicCallback(poll, _POLL_MS), client.loop
    assert loop
    loop.add_callback(timer.start)
    try:
        yield
    finally:
        loop.add_callback(timer.stop)


def _status(client_id: str, dask_scheduler: "Scheduler") -> tuple[int, int, bool]:
    """One client's finished tasks, all its tasks, and whether any worker is able to work."""
    groups = {task.group for task in dask_scheduler.clients[client_id].wants_what}
    unvisited = list(groups)
    while unvisited:
        found = set(unvisited.pop().dependencies) - groups
        groups |= found
        unvisited += found
    pending = ("waiting", "queued", "no-worker", "processing")
    total = sum(len(group) for group in groups)
    done = total - sum(n for g in groups for state, n in g.states.items() if state in pending)
    return done, total, bool(dask_scheduler.running)
