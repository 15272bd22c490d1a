"""Input files that another library reads: a missing extra, damage and changes get a clear error."""

import importlib
import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from pathlib import Path
from types import ModuleType

from dask.base import tokenize

from regrid.errors import InputError, RunError


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """An optional module, without its remarks on what else it could use."""
    try:
        if sys.modules.get(module):
            return importlib.import_module(module)
        with warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
            return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the extra named {extra}, and {error.name or module} is missing. "
            f"Install it: pip install 'seismic-regrid[{extra}]'."
        ) from None


class OpenedFile:
    """A file as it was when it was opened. ``kind`` is the name of its format."""

    def __init__(self, path: Path, kind: str) -> None:
        self.path, self._kind = path, kind
        self._stamp = self._current_stamp()

    def token(self, *options: object) -> str:
        """A name for an array that is read from this state of the file."""
        return tokenize(str(self.path), self._stamp, *options)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """A context that explains a failure to read, and refuses a file that has changed."""
        if self._current_stamp() != self._stamp:
            raise RunError(
                f"{self.path} has changed since it was opened, or this worker cannot see it. "
                "Open it again, from storage that every worker shares."
            )
        try:
            yield
        except (InputError, Warning):
            raise
        except Exception as error:  # noqa: BLE001 (the libraries fail on damage in many ways)
            reason = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
            raise InputError(
                f"{self.path.name} is damaged, or is not a {self._kind} file that can be read: "
                f"{reason}. Copy or export it again."
            ) from None

    def _current_stamp(self) -> tuple[int, int] | None:
        try:
            status = self.path.stat()
        except OSError:
            return None
        return status.st_size, status.st_mtime_ns
