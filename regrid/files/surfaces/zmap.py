"""ZMAP+ grids, which cannot be rotated.

The header lies between two lines that start with ``@``. Its first entries are the field width, the
null as a number and as text, the decimal places and the first column. Then come the rows, the
columns, and the limits of the nodes. Values run down each column from the north, west first.
"""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from regrid.arrays import Floats
from regrid.dataset.axes import map_units, unit_attrs
from regrid.dataset.grid_requests import GridLike
from regrid.errors import InputError, warn
from regrid.files.atomic import whole_file
from regrid.files.surfaces import nodes
from regrid.files.surfaces.nodes import Damage
from regrid.files.tables.numbers import Nulls, is_number
from regrid.geometry.bingrid import BinGrid

#: The null that is written, and the one for a surface that has that value.
_NULL, _SPARE_NULL = -99999.0, 1e30
_WIDTH, _VALUES_IN_LINE = 20, 4


def read(path: Path, null: Nulls, grid: GridLike | None) -> xr.Dataset:
    """Read a grid. The options are those of ``open_surface``."""
    with nodes.naming_damage(path, "ZMAP+"):
        text = nodes.grid_text(path)
        comments = "\n".join(re.findall(r"(?m)^[ \t]*!.*", text))
        parts = re.split(
            r"(?m)^[ \t]*@.*\n?", re.sub(r"(?m)^(?:[ \t]*!|\+(?![\d.])).*\n?", "", text)
        )
        if len(parts) < 3 or "".join(parts[3:]).strip():
            raise Damage("it should have one header, between two lines that start with @")
        lines = [line for line in parts[1].splitlines() if line.strip()]
        fields, extent = ([w.strip() for w in line.split(",")] for line in [*lines, "", ""][:2])
        rows, columns, *limits = nodes.header_numbers(extent, 6, "the size and limits")
        shape = nodes.node_counts(columns, rows)
        lattice = nodes.grid_between(_node_limits(limits, shape, comments, path), shape)
        values = _values(parts[2], [*fields, *[""] * 4], math.prod(shape), path)
    nodes.warn_of_rotation(comments, path)
    noted = dict(re.findall(r"(?m)^! (crs|map units|z units): (.+)", comments))
    values = values.reshape(shape)[:, ::-1]
    surface = nodes.surface_of(values, lattice, path, null, grid, noted.get("map units"))
    surface["z"].attrs |= unit_attrs(noted.get("z units"))
    return surface.assign_attrs(crs=noted["crs"]) if "crs" in noted else surface


def _node_limits(
    limits: list[float], shape: tuple[int, int], comments: str, path: Path
) -> list[float]:
    """The limits of the nodes. By default, GDAL writes those of the cells around them."""
    if "Created by GDAL" not in comments:
        return limits
    warn(
        f"{path.name} was written by GDAL, so its limits are taken as the outer edges of cells. "
        "If it was written with ZMAP_PIXEL_IS_POINT, delete the comment that names GDAL."
    )
    west, east, south, north = limits
    x, y = (east - west) / shape[0] / 2, (north - south) / shape[1] / 2
    return [west + x, east - x, south + y, north - y]


def _values(body: str, fields: list[str], count: int, path: Path) -> Floats:
    """The values, which are apart or else in fields of a fixed width."""
    width, null, text_null, decimals, first = fields[:5]
    nulls = nodes.header_numbers([null], 1, "the null value") if null else []
    if is_number(text_null):
        nulls = nulls or nodes.header_numbers([text_null], 1, "the null value")
    elif text_null:
        body = body.replace(text_null, "nan".rjust(len(text_null)))
    try:
        values = nodes.parse_values(body, count)
    except Damage as damage:
        values = _fixed_width(body, width, first, count, damage)
    values = nodes.without_nulls(values, nulls)
    implied = re.fullmatch("[1-9]", decimals) and not re.search(r"[.,]", body)
    if implied and np.nan_to_num(values).any():
        warn(
            f"The values in {path.name} have no decimal points, so the {decimals} decimal places "
            "in its header are applied. If they are whole numbers, change that entry to 0."
        )
        return values / 10 ** int(decimals)
    return values


def _fixed_width(body: str, width: str, first: str, count: int, damage: Damage) -> Floats:
    """Values that fill their fields and so touch. If that fails too, ``damage`` is raised."""
    with suppress(ValueError):
        size, start = int(width), max(int(first or 1) - 1, 0)
        lines = [line[start:].rstrip() for line in body.splitlines()]
        if size > 0 and not any(len(line) % size for line in lines):
            cells = (line[k : k + size] for line in lines for k in range(0, len(line), size))
            return nodes.parse_values(" ".join(cell.strip() or "nan" for cell in cells), count)
    raise damage


def prepare(
    data: xr.Dataset, path: Path, overwrite: bool, variable: str | None = None
) -> Callable[[], None]:
    """Check that ZMAP+ can hold the data, and return the call that writes them."""
    surface = nodes.map_to_write(data, variable, "ZMAP+")
    grid = _along_map_axes(surface.grid)
    x, y = grid.corners[:, 2:].T
    notes = {
        "crs": data.attrs.get("crs"),
        "map units": map_units(data),
        "z units": surface.data[surface.name].attrs.get("units"),
    }

    def write() -> None:
        values = _from_north_west(surface.values(), grid)
        null = _SPARE_NULL if (np.abs(values - _NULL) < 1).any() else _NULL
        limits = ", ".join(f"{limit:.14g}" for limit in (x.min(), x.max(), y.min(), y.max()))
        header = [
            "! Written by seismic-regrid. The limits are those of the outer nodes.",
            *(f"! {key}: {' '.join(str(note).split())}" for key, note in notes.items() if note),
            f"@surface HEADER, GRID, {_VALUES_IN_LINE}",
            f"{_WIDTH}, {null:.4E}, , 7, 1",
            f"{values.shape[1]}, {values.shape[0]}, {limits}",
            "0.0, 0.0, 0.0",
            "@\n",
        ]
        with (
            whole_file(path, overwrite) as draft,
            draft.open("w", encoding="utf-8", errors="backslashreplace", newline="\n") as file,
        ):
            file.write("\n".join(header))
            for column in np.nan_to_num(values, nan=null):
                cells = [f"{value:{_WIDTH}.11E}" for value in column.tolist()]
                for start in range(0, len(cells), _VALUES_IN_LINE):
                    file.write("".join(cells[start : start + _VALUES_IN_LINE]) + "\n")

    return write


def _along_map_axes(grid: BinGrid) -> BinGrid:
    """The grid without a negligible rotation or skew. One that really has either is refused."""
    if min(grid.shape) < 2:
        raise InputError("ZMAP+ needs two or more lines each way. Save one line as a table.")
    square = replace(grid, azimuth=90 * round(grid.azimuth / 90), skew=0)
    if nodes.displacement(grid, square) > nodes.TOLERANCE:
        skew = f" and a skew of {grid.skew:.3g}" if grid.skew else ""
        raise InputError(
            f"ZMAP+ cannot hold a rotated grid, and this one has an azimuth of {grid.azimuth:.5g} "
            f"degrees{skew}. Regrid it to an azimuth of 0 first, or save it as .gri or .irap."
        )
    return square


def _from_north_west(values: Floats, grid: BinGrid) -> Floats:
    """The values as columns from the west, each from the north."""
    matrix = grid.matrix
    if grid.azimuth % 180:
        values, matrix = values.T, matrix[:, ::-1]
    return values[:: 1 if matrix[0, 0] > 0 else -1, :: -1 if matrix[1, 1] > 0 else 1]
