"""The table of file formats, and the choice of one for a path.

To add a format, write a module with its reader or writer, and add a member to ``FORMATS``.
"""

import inspect
import re
import struct
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, Literal, TypeAlias

from regrid.dataset.axes import Kind
from regrid.errors import InputError, MissingFileError
from regrid.files.decoding import leading_text
from regrid.files.paths import PathLike, is_url, local_file, plain_path
from regrid.files.secrets import bare_url
from regrid.files.segy.read import looks_like_segy

#: What a file holds. A surface is a cube without a vertical axis.
Content: TypeAlias = Literal[Kind, "surface"]
#: Tells a format from a file's first bytes, or if need be from the file itself.
Test: TypeAlias = Callable[[bytes, Path], bool]

#: Enough for the comments above a grid's header.
_HEAD_BYTES = 2**16


@dataclass(frozen=True)
class Function:
    """A reader or a writer, as ``module:function``. It is imported when it is first needed.

    Its parameters are the options that it takes, under the names that ``open_cube`` and ``save``
    give them. ``path`` is an absolute ``Path``, or a URL if it takes ``storage_options``.
    """

    name: str

    @property
    def options(self) -> Mapping[str, inspect.Parameter]:
        """Its parameters, by name."""
        return inspect.signature(resolve_name(self.name)).parameters

    def __call__(self, path: PathLike, **offered: Any) -> Any:
        """Call it with those of the offered values that it takes. None asks for its default."""
        options = self.options
        offered["path"] = (
            path if is_url(path) and "storage_options" in options else local_file(path)
        )
        return resolve_name(self.name)(
            **{
                name: offered.get(name)
                for name, option in options.items()
                if offered.get(name) is not None or option.default is option.empty
            }
        )


@dataclass(frozen=True)
class Format:
    """A file format. One without a reader is only recognized, so that it is refused by name."""

    #: As in "survey.dat is ...".
    name: str
    suffixes: tuple[str, ...]
    #: None for folders, and for text that has no signature.
    recognizes: Test | None
    #: What it can hold.
    kinds: tuple[Content, ...] = ()
    #: Takes ``path``, options and perhaps the ``kind`` that is wanted, which is None for any.
    #: Returns a Dataset, or a scan of the file whose ``dataset()`` is one.
    reader: Function | None = None
    #: Takes ``data``, ``path``, ``overwrite`` and options. Makes every check, and returns the
    #: call that writes.
    writer: Function | None = None
    #: Further suffixes, of variants that are read and not written.
    read_suffixes: tuple[str, ...] = ()
    #: Whether the samples stay on disk until tasks read them. Text is read at once.
    lazy: bool = False
    #: Whether it is a folder of chunks, so that an interrupted run can be resumed.
    is_store: bool = False
    #: Whether it keeps a Dataset's attributes, such as the steps' reports.
    keeps_attrs: bool = False
    #: The bytes that it adds to each trace.
    trace_header_bytes: int = 0
    #: What a user can do, if there is no reader.
    remedy: str = ""


def _grid(name: str, suffixes: tuple[str, ...], recognizes: Test, *functions: str) -> Format:
    """A format of surfaces, with its reader and perhaps its writer in ``regrid.files.surfaces``."""
    reader, *writer = (Function(f"regrid.files.surfaces.{function}") for function in functions)
    return Format(name, suffixes, recognizes, ("surface",), reader, next(iter(writer), None))


def _starts(*signatures: bytes) -> Test:
    return lambda head, file: head.startswith(signatures)


def _has_lines(*patterns: str) -> Test:
    """A test for text in which each pattern starts some line."""
    compiled = [re.compile(rf"^[ \t]*(?:{pattern})", re.I | re.M) for pattern in patterns]
    return lambda head, file: all(pattern.search(leading_text(head)) for pattern in compiled)


def _is_irap_text(head: bytes, file: Path) -> bool:
    """The header is -996, eleven numbers that place the grid, and seven zeros."""
    words = leading_text(head).split(maxsplit=19)[:19]
    zeros = [word for word in words[12:] if re.fullmatch(r"0(\.0*)?", word)]
    return words[:1] == ["-996"] and len(zeros) == 7


def _is_netcdf(head: bytes, file: Path) -> bool:
    """netCDF-4 is HDF5, whose signature may follow a user's block, whose size is a power of two."""
    starts = (0, *(2**n for n in range(9, 16)))
    classic = head.startswith((b"CDF\1", b"CDF\2", b"CDF\5"))
    return classic or any(head.startswith(b"\x89HDF\r\n\x1a\n", start) for start in starts)


_is_irap_binary = _starts(*(struct.pack(f"{order}2i", 32, -996) for order in "><"))
_is_zmap = _has_lines(r"@[^\n]{0,200}?,[ \t]*GRID[ \t]*,")
_is_surfer_text = _has_lines(r"DSAA\s+\d+\s+\d+\s")
_is_cps3 = _has_lines(r"FS(ASCI|NROW)[ \t]+\d")
_is_gxf = _has_lines(r"#POINTS\b", r"#ROWS\b", r"#GRID\b")
_is_esri = _has_lines(r"ncols[ \t]+\d", r"nrows[ \t]+\d")

_GRID = "Export it as Surfer text, IRAP or ZMAP+, and open that with open_surface."
_CUBE = "Export the cube as SEG-Y, and open that with open_cube."

#: A file has the first format that recognizes it, so those with a signature come before SEG-Y.
FORMATS = (
    Format(
        "a Zarr store",
        (".zarr",),
        None,
        ("cube", "traces", "points"),
        Function("regrid.files.zarr.read:open_store"),
        Function("regrid.files.zarr.write:prepare_store"),
        read_suffixes=(".mdio",),
        lazy=True,
        is_store=True,
        keeps_attrs=True,
    ),
    Format(
        "a ZGY cube",
        (".zgy",),
        _starts(b"VBS\0"),
        ("cube",),
        Function("regrid.files.zgy:read_zgy"),
        Function("regrid.files.zgy:prepare_zgy"),
        lazy=True,
    ),
    Format(
        "a netCDF file",
        (".nc", ".seisnc"),
        _is_netcdf,
        ("cube", "traces", "points"),
        Function("regrid.files.netcdf:read_netcdf"),
        Function("regrid.files.netcdf:prepare_netcdf"),
        read_suffixes=(".nc4", ".cdf"),
        lazy=True,
        keeps_attrs=True,
    ),
    Format("a ZGY cube with Petrel's old compression", (), _starts(b"VCS\0"), remedy=_CUBE),
    Format("a VDS cube", (".vds",), _starts(b"HueDataStore"), remedy=_CUBE),
    _grid(
        "an IRAP binary grid", (".gri",), _is_irap_binary, "irap:read_binary", "irap:prepare_binary"
    ),
    Format("a Surfer binary grid", (".grd",), _starts(b"DSBB", b"DSRB"), remedy=_GRID),
    _grid("a Surfer text grid", (".grd",), _is_surfer_text, "text_grids:read_surfer"),
    _grid(
        "an IRAP text grid", (".irap", ".fgr"), _is_irap_text, "irap:read_text", "irap:prepare_text"
    ),
    _grid("a ZMAP+ grid", (".zmap", ".zmp"), _is_zmap, "zmap:read", "zmap:prepare"),
    _grid("a CPS-3 grid", (".cps", ".cps3"), _is_cps3, "text_grids:read_cps3"),
    _grid("a GXF grid", (".gxf",), _is_gxf, "gxf:read"),
    _grid("an ESRI ASCII grid", (".asc",), _is_esri, "text_grids:read_esri"),
    SEGY := Format(
        "SEG-Y",
        (".sgy", ".segy", ".seg"),
        lambda head, file: looks_like_segy(file),
        ("cube", "traces"),
        Function("regrid.files.segy.read:scan_segy"),
        Function("regrid.files.segy.write:prepare_segy"),
        read_suffixes=(".su",),
        lazy=True,
        trace_header_bytes=240,
    ),
    TABLE := Format(
        "a text table",
        (".xyz", ".csv", ".tsv", ".txt", ".dat"),
        None,
        ("points",),
        Function("regrid.files.tables.read:read_table"),
        Function("regrid.files.tables.write:prepare_table"),
    ),
)
_STORE = next(known for known in FORMATS if known.is_store)


def input_format(path: PathLike, kind: Content | None = None) -> Format:
    """The format of an input: by its content, and by its suffix where that does not tell.

    A file that nothing recognizes is a table, or SEG-Y if a cube or traces are wanted. Their
    readers then say what is wrong with it. A format without a reader is refused.
    """
    named = _named_format(path)
    if is_url(path):
        return named if named and named.reader else _STORE
    file = local_file(path)
    try:
        if file.is_dir() or (named is _STORE and not file.exists()):
            return _STORE
        if not file.is_file():
            raise MissingFileError(f"There is no file {file}. Check the path.")
        found = _recognized(file)
    except OSError as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{file} cannot be read: {error.strerror}. Check the path.") from None
    if found and not found.reader:
        raise InputError(f"{file.name} is {found.name}, which cannot be read. {found.remedy}")
    # The suffixes of text say little: a table of picks may well end in .irap or .asc.
    binary = named if named and named.lazy and not named.is_store else None
    return found or binary or (SEGY if kind in SEGY.kinds else TABLE)


def output_format(path: PathLike) -> Format:
    """The format of an output, by its suffix. It has a writer."""
    named = _named_format(path)
    if is_url(path) and not (named and named.reader):
        return _STORE
    if not (named and named.writer and _suffix(path) in named.suffixes):
        choices = (f"{', '.join(f.suffixes)} for {f.name}" for f in FORMATS if f.writer)
        raise InputError(
            f"The output {Path(plain_path(path)).name!r} does not name a format that can be "
            f"written. End it in {'; '.join(choices)}."
        )
    return named


def _recognized(file: Path) -> Format | None:
    with file.open("rb") as stream:
        head = stream.read(_HEAD_BYTES)
    return next((f for f in FORMATS if f.recognizes and f.recognizes(head, file)), None)


def _named_format(path: PathLike) -> Format | None:
    suffix = _suffix(path)
    return next((f for f in FORMATS if suffix in (*f.suffixes, *f.read_suffixes)), None)


def _suffix(path: PathLike) -> str:
    text = plain_path(path)
    return Path(bare_url(text) if is_url(path) else text).suffix.lower()
