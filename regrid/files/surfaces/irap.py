"""IRAP classic grids, binary and text, as RMS and Petrel exchange them.

The header is: -996, rows, x step, y step; x min, x max, y min, y max; columns, rotation, and the
centre of rotation; seven zeros. The binary form has the limits before the steps, and is cut into
Fortran records. The limits are those before rotation, which is anticlockwise. Values run along x,
from the first row.
"""

import math
import struct
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from regrid.arrays import Array
from regrid.dataset.grid_requests import GridLike
from regrid.errors import InputError, warn
from regrid.files.atomic import whole_file
from regrid.files.surfaces import nodes
from regrid.files.surfaces.nodes import Damage
from regrid.files.tables.numbers import Nulls
from regrid.files.tables.read import file_content
from regrid.geometry.bingrid import BinGrid

_MARK = -996
_TEXT_NULL, _BINARY_NULL = 9999900.0, 1e30
#: Three records, each between two copies of its length.
_BINARY_HEADER = "3i6f3i3f10i"
_HEADER_BYTES = 100
_VALUES_IN_LINE = 6


class _Header(NamedTuple):
    """The header's numbers, in the order of the text form."""

    rows: float
    x_step: float
    y_step: float
    x_min: float
    x_max: float
    y_min: float
    y_max: float
    columns: float
    rotation: float
    x_centre: float
    y_centre: float

    def grid(self) -> BinGrid:
        """The grid. A centre of (0, 0) is taken as unset."""
        if not all(map(math.isfinite, self)):
            raise Damage("its header holds NaN or an infinity")
        origin = np.array([self.x_min, self.y_min])
        if self.rotation and (self.x_centre or self.y_centre):
            centre = np.array([self.x_centre, self.y_centre])
            origin = centre + nodes.rotation_matrix(self.rotation) @ (origin - centre)
        shape = nodes.node_counts(self.columns, self.rows)
        return nodes.node_grid([*origin], (self.x_step, self.y_step), shape, self.rotation)


def read_text(path: Path, null: Nulls, grid: GridLike | None) -> xr.Dataset:
    """Read the text form. The options are those of ``open_surface``."""
    with nodes.naming_damage(path, "IRAP text"):
        words = nodes.grid_text(path).split(maxsplit=19)
        header = _Header(*nodes.header_numbers(words[1:], 11, "its header"))
        values = nodes.parse_values("".join(words[19:]), math.prod(header.grid().shape))
    return _surface(np.where(values < _TEXT_NULL, values, np.nan), header, path, null, grid)


def read_binary(path: Path, null: Nulls, grid: GridLike | None) -> xr.Dataset:
    """Read the binary form, in either byte order. The options are those of ``open_surface``."""
    raw = file_content(path)
    order = ">" if raw.startswith(b"\0") else "<"
    with nodes.naming_damage(path, "IRAP binary"):
        if len(raw) < _HEADER_BYTES:
            raise Damage("it ends within its header")
        h = struct.unpack_from(order + _BINARY_HEADER, raw)
        if (h[9], h[10], h[15], h[16], h[24]) != (32, 16, 16, 28, 28):
            raise Damage("the records of its header have the wrong lengths")
        header = _Header(h[2], *h[7:9], *h[3:7], *h[11:15])
        values = _record_values(raw, order)
        nodes.require_count(len(values), math.prod(header.grid().shape))
    with np.errstate(invalid="ignore"):
        values = nodes.without_nulls(values, [_TEXT_NULL])
    return _surface(values, header, path, null, grid)


def _record_values(raw: bytes, order: str) -> Array:
    """The floats of all the records after the header."""
    parts, start = [], _HEADER_BYTES
    while start < len(raw):
        mark = raw[start : start + 4]
        length = int.from_bytes(mark, "big" if order == ">" else "little")
        end = start + 4 + length
        if len(mark) < 4 or length % 4 or raw[end : end + 4] != mark:
            raise Damage(f"the record at byte {start:,} is cut short or has the wrong length")
        parts.append(raw[start + 4 : end])
        start = end + 4
    return np.frombuffer(b"".join(parts), order + "f4").astype(np.float32)


def _surface(
    values: Array, header: _Header, path: Path, null: Nulls, survey: GridLike | None
) -> xr.Dataset:
    grid = header.grid()
    if math.dist(grid.origin, (header.x_min, header.y_min)) > nodes.TOLERANCE * min(grid.spacing):
        warn(
            f"{path.name} is rotated about ({header.x_centre:.10g}, {header.y_centre:.10g}), as "
            "its header says. Some programs rotate about the first node. Check its position."
        )
    return nodes.surface_of(values.reshape(grid.shape, order="F"), grid, path, null, survey)


def prepare_text(
    data: xr.Dataset, path: Path, overwrite: bool, variable: str | None = None
) -> Callable[[], None]:
    """Check that the text form can hold the data, and return the call that writes them."""
    surface = nodes.map_to_write(data, variable, "IRAP")
    header = _header_of(surface.grid)

    def write() -> None:
        values = surface.values().ravel(order="F")
        if (values >= _TEXT_NULL).any():
            raise InputError(
                f"{surface.name} reaches {np.nanmax(values):g}, and IRAP text takes 9999900 and "
                "above for nulls. Save it as .gri or .zmap."
            )
        single = surface.data[surface.name].dtype == np.float32
        values = np.nan_to_num(values, nan=_TEXT_NULL).astype(np.float32 if single else float)
        with whole_file(path, overwrite) as draft, draft.open("w", newline="\n") as file:
            file.write("{} {} {} {}\n{} {} {} {}\n{} {} {} {}\n".format(_MARK, *header))
            file.write("0 0 0 0 0 0 0\n")
            for start in range(0, len(values), _VALUES_IN_LINE):
                file.write(" ".join(map(str, values[start : start + _VALUES_IN_LINE])) + "\n")

    return write


def prepare_binary(
    data: xr.Dataset, path: Path, overwrite: bool, variable: str | None = None
) -> Callable[[], None]:
    """Check that the binary form can hold the data, and return the call that writes them."""
    surface = nodes.map_to_write(data, variable, "IRAP")
    h = _header_of(surface.grid)
    rounded = _Header(*np.array(h, np.float32).tolist()).grid()
    if (moved := nodes.displacement(surface.grid, rounded)) > nodes.TOLERANCE:
        warn(
            f"Binary IRAP holds positions as float32, which moves this grid by {moved:.2g} bins. "
            "Save it as .irap to keep them exact."
        )
    records = (32, _MARK, h.rows, *h[3:7], *h[1:3], 32, 16, *h[7:], 16, 28, *[0] * 7, 28)

    def write() -> None:
        values = np.nan_to_num(surface.values(), nan=_BINARY_NULL)
        length = struct.pack(">i", 4 * h.columns)
        with whole_file(path, overwrite) as draft, draft.open("wb") as file:
            file.write(struct.pack(">" + _BINARY_HEADER, *records))
            for row in values.T:
                file.write(length + row.astype(">f4").tobytes() + length)

    return write


def _header_of(grid: BinGrid) -> _Header:
    """The header for a grid. A left-handed one gets a negative y step, as xtgeo gives it."""
    (x, y), (columns, rows) = grid.origin, grid.shape
    # The longer side sets the rotation, so that a slight skew moves the nodes least.
    longer_x = columns * grid.spacing[0] > rows * grid.spacing[1]
    hand = 1 if grid.handedness == "right" else -1
    rotation = round(90 - 90 * hand - grid.azimuth - grid.skew * longer_x, 9) % 360
    x_step, y_step = (float(f"{step:.12g}") for step in (grid.spacing[0], hand * grid.spacing[1]))
    x, y = (float(f"{value:.14g}") for value in (x, y))
    limits = (x, x + (columns - 1) * x_step, y, y + (rows - 1) * y_step)
    header = _Header(rows, x_step, y_step, *limits, columns, rotation, x, y)
    if nodes.displacement(grid, header.grid()) > nodes.TOLERANCE:
        raise InputError(
            f"IRAP holds only rectangular bins, and this grid is skewed by {grid.skew:.3g} "
            "degrees. Regrid it with skew=0, or save it as a table."
        )
    return header
