"""Which format a path holds, or is to hold."""

import os
from pathlib import Path
from typing import Any, Literal, TypeAlias

from regrid.errors import InputError, MissingFileError

PathLike: TypeAlias = str | os.PathLike[str]
Format: TypeAlias = Literal["segy", "zarr", "table"]

_SUFFIXES: dict[Format, tuple[str, ...]] = {
    "zarr": (".zarr", ".mdio"),
    "segy": (".sgy", ".segy", ".seg", ".su"),
    "table": (".xyz", ".csv", ".tsv", ".txt", ".dat"),
}


def local_file(path: PathLike) -> Path:
    """The absolute path, which means the same on every worker."""
    text = _text(path).removeprefix("file://")
    if "://" in text:
        raise InputError(
            f"Only Zarr stores are read and written at {text.split('://')[0]}:// addresses. "
            "SEG-Y and text need a local or mounted folder."
        )
    return Path(os.path.realpath(Path(text).expanduser()))


def format_of(path: PathLike) -> Format:
    """The format of an input: by its content, and by its suffix where that does not tell."""
    from regrid.files.segy.layout import looks_like_segy

    named = _named_format(path)
    if "://" in _text(path).removeprefix("file://") and named in ("zarr", None):
        return "zarr"
    file = local_file(path)
    try:
        if file.is_dir() or (named == "zarr" and not file.exists()):
            return "zarr"
        if not file.is_file():
            raise MissingFileError(f"There is no file {file}. Check the path.")
        if looks_like_segy(file) or named == "segy":
            return "segy"
    except OSError as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{file} cannot be read: {error.strerror}. Check the path.") from None
    return "table"


def output_format(path: PathLike) -> Format:
    """The format of an output, by its suffix."""
    named, suffix = _named_format(path), Path(_text(path)).suffix.lower()
    if named is None and "://" in _text(path):
        return "zarr"
    if named is None or suffix in (".su", ".mdio"):
        raise InputError(
            f"The output {Path(_text(path)).name!r} does not name a format that can be written. "
            "End it in .zarr, in .sgy or .segy, or in .xyz, .csv, .tsv, .txt or .dat for text."
        )
    return named


def _named_format(path: PathLike) -> Format | None:
    suffix = Path(_text(path)).suffix.lower()
    return next((name for name, suffixes in _SUFFIXES.items() if suffix in suffixes), None)


def _text(path: Any) -> str:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"Found {type(path).__name__} where a path is needed. Give a file name.")
    return os.fspath(path)
