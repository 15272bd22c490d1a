"""Grid and cube formats that are recognized by their first bytes, but are not read."""

import re
import struct
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from regrid.errors import InputError
from regrid.files.decoding import leading_text

#: Enough for the comments above a grid's header.
_HEAD_BYTES = 2**16
_GRID = "Export the surface as x, y, z points, and open those with open_points."
_CUBE = "Export the cube as SEG-Y, and open that with open_cube."
_ARRAYS = "Open it with xarray.open_dataset, or export it as SEG-Y, Zarr or x, y, z points."
_HDF5 = b"\x89HDF\r\n\x1a\n"

Test = Callable[[bytes], bool]


class ForeignFormat(NamedTuple):
    """A format's name, its usual suffixes, the test of its first bytes, and what a user can do."""

    name: str
    suffixes: tuple[str, ...]
    test: Test
    remedy: str


def _starts(*signatures: bytes) -> Test:
    return lambda head: head.startswith(signatures)


def _has_lines(*patterns: str) -> Test:
    """A test for text in which each pattern starts some line."""
    compiled = [re.compile(rf"^[ \t]*(?:{pattern})", re.I | re.M) for pattern in patterns]
    return lambda head: all(pattern.search(leading_text(head)) for pattern in compiled)


def _is_irap_text(head: bytes) -> bool:
    """The header is -996, eleven numbers that place the grid, and seven zeros."""
    words = leading_text(head).split(maxsplit=19)[:19]
    zeros = [word for word in words[12:] if re.fullmatch(r"0(\.0*)?", word)]
    return words[:1] == ["-996"] and len(zeros) == 7


def _is_hdf5(head: bytes) -> bool:
    """The signature may follow a user's block, whose size is a power of two."""
    return any(head.startswith(_HDF5, start) for start in (0, *(2**n for n in range(9, 16))))


FOREIGN_FORMATS = (
    ForeignFormat("a ZGY cube", (".zgy",), _starts(b"VBS\0", b"VCS\0"), _CUBE),
    ForeignFormat("a VDS cube", (".vds",), _starts(b"HueDataStore"), _CUBE),
    ForeignFormat(
        "a netCDF classic file", (".nc", ".cdf"), _starts(b"CDF\1", b"CDF\2", b"CDF\5"), _ARRAYS
    ),
    ForeignFormat("a netCDF-4 or HDF5 file", (".nc4", ".h5", ".hdf5"), _is_hdf5, _ARRAYS),
    ForeignFormat(
        "an IRAP binary grid",
        (".gri",),
        _starts(*(struct.pack(f"{order}2i", 32, -996) for order in "><")),
        _GRID,
    ),
    ForeignFormat("a Surfer binary grid", (".grd",), _starts(b"DSBB", b"DSRB"), _GRID),
    ForeignFormat("a Surfer text grid", (".grd",), _has_lines(r"DSAA\s+\d+\s+\d+\s"), _GRID),
    ForeignFormat("an IRAP text grid", (".irap", ".fgr"), _is_irap_text, _GRID),
    ForeignFormat(
        "a ZMAP+ grid", (".zmap", ".zmp"), _has_lines(r"@[^\n]{0,200}?,[ \t]*GRID[ \t]*,"), _GRID
    ),
    ForeignFormat("a CPS-3 grid", (".cps", ".cps3"), _has_lines(r"FS(ASCI|NROW)[ \t]+\d"), _GRID),
    ForeignFormat("a GXF grid", (".gxf",), _has_lines(r"#POINTS\b", r"#ROWS\b", r"#GRID\b"), _GRID),
    ForeignFormat(
        "an ESRI ASCII grid", (".asc",), _has_lines(r"ncols[ \t]+\d", r"nrows[ \t]+\d"), _GRID
    ),
)


def refuse_foreign(file: Path) -> None:
    """Refuse a file whose first bytes show a format that is not read, whatever its suffix."""
    with file.open("rb") as stream:
        head = stream.read(_HEAD_BYTES)
    for known in FOREIGN_FORMATS:
        if known.test(head):
            raise InputError(f"{file.name} is {known.name}, which cannot be read. {known.remedy}")
