"""Paths and URLs, as users give them."""

import os
import re
from pathlib import Path
from typing import TypeAlias
from urllib.parse import unquote

from regrid.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]

_WINDOWS = os.name == "nt"
_FILE_URL = re.compile(r"file:(?://([^/\\]*)|(?=/|[a-z][:|][/\\]))(.*)", re.I | re.S)


def plain_path(path: PathLike) -> str:
    """The local path that a ``file:`` URL names. Any other path or address is left as it is."""
    text = _text(path)
    if not (url := _FILE_URL.fullmatch(text)):
        return text
    host, literal = url[1] or "", url[2]
    if host.lower() not in ("", "localhost"):
        # Only Windows reaches a server by a path. Elsewhere this is a relative path, as in fsspec.
        server = _WINDOWS and not re.fullmatch(r"[a-zA-Z][:|]|\.\.?|~", host)
        literal = f"//{host}{literal}" if server else host + literal
    decoded = _text(unquote(literal, errors="surrogateescape"))
    if _WINDOWS:
        literal, decoded = _windows_path(literal), _windows_path(decoded)
    # A URL that was made by putting file:// before a path has no escapes, whatever it looks like.
    unescaped = decoded != literal and os.path.lexists(literal) and not os.path.lexists(decoded)
    return literal if unescaped else decoded


def _windows_path(path: str) -> str:
    path = re.sub(r"^/?([a-zA-Z])[:|](?=[/\\]|$)", r"\1:", path)
    return re.sub(r"^///+", "//", path).replace("/", "\\")


def is_url(path: PathLike) -> bool:
    """Whether a path is an address for fsspec, such as ``s3://``."""
    return "://" in plain_path(path)


def local_file(path: PathLike) -> Path:
    """The absolute path, which means the same on every worker."""
    text = plain_path(path)
    if "://" in text:
        raise InputError(
            f"At {text.split('://')[0]}:// addresses, Zarr stores are read and written, and SEG-Y "
            "is read. Anything else needs a local or mounted folder."
        )
    return Path(os.path.realpath(Path(text).expanduser()))


def _text(path: object) -> str:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"Found {type(path).__name__} where a path is needed. Give a file name.")
    return os.fspath(path)
