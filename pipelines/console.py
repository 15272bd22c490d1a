"""What a command says on standard error: notes, warnings and errors, each once and scrubbed."""

import logging
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from regrid.errors import InputError, RegridWarning, RunError
from regrid.files.secrets import scrub


def printable(text: str) -> str:
    """Text without credentials, and without control codes from a file's headers."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in scrub(text))


def say(text: str) -> None:
    """Print a line on standard error."""
    print(printable(text), file=sys.stderr, flush=True)


class _Notes(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        text = ("Warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()
        if text not in self.said:
            self.said.add(text)
            say(text)


def forget_notes() -> None:
    """Let notes and warnings be said again, since they now concern another file."""
    for handler in logging.getLogger("regrid").handlers:
        if isinstance(handler, _Notes):
            handler.said.clear()


class _Echo(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        logging.getLogger("regrid").warning("%s", record.getMessage())


def echoing(name: str) -> AbstractContextManager[None]:
    """A context in which another library's logged warnings count as ours."""
    return listening(_Echo(logging.WARNING), name)


@contextmanager
def listening(handler: logging.Handler, name: str = "regrid") -> Iterator[None]:
    """Give a handler the notes and warnings of a library."""
    logger = logging.getLogger(name)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


@contextmanager
def quiet(level: int) -> Iterator[None]:
    """Hide the notes and warnings below a level of ``logging``."""
    logger = logging.getLogger("regrid")
    before = logger.level
    logger.setLevel(level)
    try:
        yield
    finally:
        logger.setLevel(before)


@contextmanager
def held_notes() -> Iterator[list[logging.LogRecord]]:
    """Delay the library's notes until the block ends. Remove one from the list to drop it."""
    logger, held = logging.getLogger("regrid"), list[logging.LogRecord]()

    def hold(record: logging.LogRecord) -> bool:
        held.append(record)
        return False

    logger.addFilter(hold)
    try:
        yield held
    finally:
        logger.removeFilter(hold)
        for record in held:
            logger.handle(record)


@contextmanager
def speaking() -> Iterator[None]:
    """Print the library's notes, and turn every warning into one."""
    logger = logging.getLogger("regrid")

    def show(message: object, *details: object, **more: object) -> None:
        logger.warning("%s", message)

    level = logger.level
    logger.setLevel(logging.INFO)
    try:
        with listening(_Notes()), warnings.catch_warnings():
            warnings.simplefilter("always", RegridWarning)
            warnings.showwarning = show
            yield
    finally:
        logger.setLevel(level)


class BatchError(Exception):
    """Some files of a job over many failed. ``status`` is the exit status for that."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.status = status


def explain(error: BaseException, debug: bool = False) -> int:
    """Say what went wrong, and return the exit status."""
    if debug:
        say("".join(traceback.format_exception(error)))
    if isinstance(error, KeyboardInterrupt):
        say(f"Interrupted. {error}".strip())
        return 130
    say(f"Error: {error_text(error)}")
    return error.status if isinstance(error, BatchError) else 1 + isinstance(error, InputError)


def error_text(error: BaseException) -> str:
    """The cause and the remedy of an error."""
    if isinstance(error, InputError | RunError | BatchError):
        return str(error)
    remedy = "Put --debug before the command to see where."
    if isinstance(error, MemoryError):
        remedy = "Lower memory_limit or threads under cluster, or check the size of the grid."
    return f"{type(error).__name__}: {str(error).rstrip('.')}. {remedy}"
