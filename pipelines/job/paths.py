"""Paths as people type them in a job."""

import difflib
import errno
import glob
import os
import re
import sys
import unicodedata
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from regrid.errors import InputError, MissingFileError
from regrid.files.paths import plain_path
from regrid.files.secrets import bare_url


def is_url(path: str) -> bool:
    """Whether a path names remote storage."""
    return "://" in path and not path.lower().startswith("file:")


def resolve(path: str, folder: Path) -> str:
    """The absolute form of a path that is relative to a folder, with either kind of slash."""
    if is_url(path):
        return path
    if not path.strip() or "\0" in path:
        raise InputError(f"{path!r} is not a path. Give the name of a file.")
    path = plain_path(path)
    if os.name != "nt" and re.match(r"[A-Za-z]:[\\/]|\\\\", path):
        raise InputError(
            f"{path} is on a Windows drive, which this machine does not have. "
            "Give the path relative to the job file."
        )
    # Some batch queues set an ASCII locale, while the names on disk are still UTF-8.
    if sys.getfilesystemencoding() == "ascii":
        path = os.fsdecode(path.encode("utf-8", "surrogateescape"))
    typed = folder / os.path.expanduser(path.replace("\\", "/"))  # noqa: PTH111 (never raises)
    # macOS and Windows spell accented letters with different code points.
    spellings = [folder / path, typed]
    spellings += [Path(unicodedata.normalize(form, str(typed))) for form in ("NFC", "NFD")]
    found = next((spelling for spelling in spellings if os.path.lexists(spelling)), typed)
    try:
        found.lstat()
    except OSError as error:
        if error.errno == errno.ENAMETOOLONG:
            raise InputError(f"The path {path[:60]}... is too long. Give a shorter one.") from None
    if found.name in ("", ".."):
        return str(found.resolve())
    return str(found.parent.resolve() / found.name)


def existing(path: str, folder: Path) -> str:
    """Like :func:`resolve`, for a file that must be there."""
    resolved = resolve(path, folder)
    wanted = Path(resolved)
    if is_url(resolved) or wanted.exists():
        return resolved
    if os.path.lexists(f"{resolved}.partial"):
        raise MissingFileError(f"{path} is unfinished. Let its job end, or go on with --resume.")
    # macOS leaves a ._ twin of each file on foreign disks.
    entries = (entry.name for entry in wanted.parent.glob("*"))
    names = {name.lower(): name for name in entries if not name.startswith("._")}
    close = difflib.get_close_matches(wanted.name.lower(), names, n=1, cutoff=0.8)
    remedy = f"Did you mean '{names[close[0]]}'?" if close else "Correct the path."
    raise MissingFileError(f"{path} does not exist: it was not found in {wanted.parent}. {remedy}")


def is_glob(path: str, folder: Path, brackets: bool = False) -> bool:
    """Whether a path has wildcards, and is not a file's own name. ``brackets`` count if asked."""
    if is_url(path):
        return "*" in path and bare_url(path) == path
    wild = re.search(r"[*?[]" if brackets else r"[*?]", path)
    return bool(wild) and not os.path.lexists(resolve(path, folder))


def matches(pattern: str, folder: Path, storage_options: Mapping[str, Any] | None) -> list[str]:
    """The finished files and stores that a glob matches, in order and written as the glob is."""
    if is_url(pattern):
        found = _remote_matches(pattern, storage_options)
    else:
        typed = os.path.expanduser(plain_path(pattern).replace("\\", "/"))  # noqa: PTH111
        # Brackets are more often part of a folder's name than a set of characters.
        find = partial(glob.glob, root_dir=folder, recursive=True)
        found = find(typed.replace("[", "[[]")) or find(typed)
    names = sorted(name.rstrip("/") for name in found if not re.search(r"\.partial(/|$)", name))
    if not names:
        raise MissingFileError(f"No file matches {pattern}. Check its folder and its capitals.")
    return names


def _remote_matches(pattern: str, storage_options: Mapping[str, Any] | None) -> list[str]:
    import fsspec

    try:
        system, name = fsspec.url_to_fs(pattern, **(storage_options or {}))
        return [system.unstrip_protocol(found) for found in system.glob(name)]
    except Exception as error:  # noqa: BLE001 (each kind of storage raises its own errors)
        raise InputError(
            f"{pattern} cannot be listed ({error}). Check the address and storage_options."
        ) from None


def existing_parent(path: str) -> Path:
    """The nearest folder above a resolved path that is already there."""
    return next(parent for parent in Path(path).parents if parent.exists())


def overlap(one: str, two: str) -> bool:
    """Whether two resolved paths are the same, or one lies in the other, links followed."""
    if is_url(one) or is_url(two):
        one, two = (re.sub(r"^s3a:", "s3:", path).rstrip("/") + "/" for path in (one, two))
        return one.startswith(two) or two.startswith(one)
    return _lies_in(Path(one), Path(two)) or _lies_in(Path(two), Path(one))


def _lies_in(inner: Path, outer: Path) -> bool:
    enclosing = {inner, inner.resolve(), *inner.parents, *inner.resolve().parents}
    if not outer.exists():
        return outer in enclosing
    return any(path.exists() and path.samefile(outer) for path in enclosing)
