"""Which format a path holds, or is to hold."""

import os
import re
from pathlib import Path
from typing import Any, Literal, TypeAlias
from urllib.parse import unquote

from regrid.errors import InputError, MissingFileError
from regrid.files.formats import refuse_foreign

PathLike: TypeAlias = str | os.PathLike[str]
Format: TypeAlias = Literal["segy", "zarr", "table"]

_SUFFIXES: dict[Format, tuple[str, ...]] = {
    "zarr": (".zarr", ".mdio"),
    "segy": (".sgy", ".segy", ".seg", ".su"),
    "table": (".xyz", ".csv", ".tsv", ".txt", ".dat"),
}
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


def local_file(path: PathLike) -> Path:
    """The absolute path, which means the same on every worker."""
    text = plain_path(path)
    if "://" in text:
        raise InputError(
            f"Only Zarr stores are read and written at {text.split('://')[0]}:// addresses. "
            "SEG-Y and text need a local or mounted folder."
        )
    return Path(os.path.realpath(Path(text).expanduser()))


def format_of(path: PathLike) -> Format:
    """The format of an input: by its content, and by its suffix where that does not tell.

    A grid or a cube in a format that is not read is refused by name.
    """
    from regrid.files.segy.layout import looks_like_segy

    named = _named_format(path)
    if "://" in plain_path(path) and named in ("zarr", None):
        return "zarr"
    file = local_file(path)
    try:
        if file.is_dir() or (named == "zarr" and not file.exists()):
            return "zarr"
        if not file.is_file():
            raise MissingFileError(f"There is no file {file}. Check the path.")
        refuse_foreign(file)
        if looks_like_segy(file) or named == "segy":
            return "segy"
    except OSError as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{file} cannot be read: {error.strerror}. Check the path.") from None
    return "table"


def output_format(path: PathLike) -> Format:
    """The format of an output, by its suffix."""
    named, file = _named_format(path), Path(plain_path(path))
    if named is None and "://" in _text(path):
        return "zarr"
    if named is None or file.suffix.lower() in (".su", ".mdio"):
        raise InputError(
            f"The output {file.name!r} does not name a format that can be written. "
            "End it in .zarr, in .sgy or .segy, or in .xyz, .csv, .tsv, .txt or .dat for text."
        )
    return named


def _named_format(path: PathLike) -> Format | None:
    suffix = Path(plain_path(path)).suffix.lower()
    return next((name for name, suffixes in _SUFFIXES.items() if suffix in suffixes), None)


def _text(path: Any) -> str:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"Found {type(path).__name__} where a path is needed. Give a file name.")
    return os.fspath(path)
