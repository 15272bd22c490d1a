"""Output files that appear under their name only when they are whole."""

import glob
import os
import secrets
import shutil
import socket
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from regrid.errors import InputError, OutputExistsError, RunError


def check_file_output(path: Path, overwrite: bool) -> None:
    """Refuse a path that is taken or cannot be written."""
    try:
        taken = path.exists()
        folder = next(parent for parent in path.parents if parent.exists())
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Choose another.") from None
    if taken and not path.is_file():
        raise InputError(f"{path} is a folder or a device, not a file. Choose another output.")
    if taken and not overwrite:
        raise _exists_error(path)
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(
            f"{path} cannot be written, because {folder} is not a writable folder. "
            "Choose another output."
        )


def short_token() -> str:
    """A random part for a draft's name. It is short, since Windows allows a path 260 characters."""
    return secrets.token_hex(4)


@contextmanager
def whole_file(path: Path, overwrite: bool) -> Iterator[Path]:
    """Give a draft to write in a folder of its own, and move it to ``path`` if all goes well."""
    folder = None
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        folder = _draft_folder(path)
        draft = folder / "draft"
        yield draft
        _publish(draft, path, overwrite)
    except OSError as error:
        if isinstance(error, InputError):
            raise
        raise RunError(
            f"{path} could not be written: {error.strerror or error}. Nothing was replaced. "
            "Free some space or choose another output, and run again."
        ) from error
    finally:
        if folder:
            shutil.rmtree(folder, ignore_errors=True)


def _draft_folder(path: Path) -> Path:
    """A new folder beside an output, named for it, this machine and this process."""
    start, host = f"{path.name[:50]}.partial-", socket.gethostname()
    machine = f"{zlib.crc32(os.fsencode(host)):08x}"
    for mark in (machine, host):  # Release 1.0 wrote the host's name in full.
        _remove_abandoned(path.parent, f"{start}{mark}-")
    folder = path.with_name(f"{start}{machine}-{os.getpid()}-{short_token()}")
    # On Windows a folder from mkdtemp is private to its owner, and so is a file moved out of it.
    folder.mkdir()
    if os.name == "posix":
        # Workers may run as other users of the group that shares the output's folder.
        with suppress(OSError):
            shutil.copymode(path.parent, folder)
    return folder


def _publish(draft: Path, path: Path, overwrite: bool) -> None:
    if overwrite and path.exists():
        with draft.open("r+b") as file:  # A power cut must not cost both the old and the new.
            os.fsync(file.fileno())
        with suppress(OSError):
            shutil.copymode(path, draft)
    elif not overwrite:
        # Unlike a rename, a link fails if another job has taken the name meanwhile.
        with suppress(OSError):
            return os.link(draft, path)
        if path.exists():
            raise _exists_error(path)
    draft.replace(path)


def _remove_abandoned(parent: Path, prefix: str) -> None:
    """Delete the drafts of this output that killed processes of this machine left behind."""
    for folder in parent.glob(glob.escape(prefix) + "*"):
        process = folder.name.removeprefix(prefix).split("-")[0]
        if process.isdigit() and not psutil.pid_exists(int(process)):
            shutil.rmtree(folder, ignore_errors=True)


def _exists_error(path: Path) -> OutputExistsError:
    return OutputExistsError(
        f"{path} exists already. Choose another output, or ask to overwrite it "
        "(overwrite=True, or --overwrite)."
    )
