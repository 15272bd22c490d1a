"""GXF (Grid eXchange File) grids, plain or compressed.

Each ``#LABEL`` line is followed by its value. The origin is the lower left node, and the grid is
rotated anticlockwise about it. ``#SENSE`` says at which corner the values start, and which way.
"""

import math
import re
from pathlib import Path

import numpy as np
import xarray as xr

from regrid.arrays import Floats
from regrid.dataset.axes import standard_unit
from regrid.dataset.grid_requests import GridLike
from regrid.errors import warn
from regrid.files.surfaces import nodes
from regrid.files.surfaces.lattice import MOST_NODES
from regrid.files.surfaces.nodes import Damage
from regrid.files.tables.numbers import Nulls

#: For each sense: whether rows run along x, and the directions in which x and y advance.
_SENSES = {
    1: (True, 1, 1),
    -1: (False, 1, 1),
    2: (False, 1, -1),
    -2: (True, 1, -1),
    3: (True, -1, -1),
    -3: (False, -1, -1),
    4: (False, -1, 1),
    -4: (True, -1, 1),
}
#: A label is known by its first four letters.
_ENTRY = re.compile(r"(?m)^[ \t]*#([A-Za-z_]{4})\w*+\s*+((?!#).*)?")


def read(path: Path, null: Nulls, grid: GridLike | None) -> xr.Dataset:
    """Read a grid. The options are those of ``open_surface``."""

    def number(label: str, *default: str) -> float:
        return nodes.header_numbers(header.get(label[:4], default), 1, f"#{label}")[0]

    with nodes.naming_damage(path, "GXF"):
        head, *body = re.split(r"(?im)^[ \t]*#GRID\b.*", nodes.grid_text(path), maxsplit=1)
        header = {key.upper(): re.findall(r'[^\s,"]+', line) for key, line in _ENTRY.findall(head)}
        stored = nodes.node_counts(number("POINTS"), number("ROWS"))
        sense = number("SENSE", "1")
        if sense not in _SENSES:
            raise Damage(f"#SENSE is {sense:g}, and should be 1 to 4 or -1 to -4")
        along_x, x_way, y_way = _SENSES[int(sense)]
        values = _values("".join(body), header, number("GTYPE", "0"), math.prod(stored))
        values = values.reshape(stored, order="F")
        steps = number("PTSEPARATION", "1"), number("RWSEPARATION", "1")
        if not along_x:
            values, steps = values.T, steps[::-1]
        origin = number("XORIGIN", "0"), number("YORIGIN", "0")
        lattice = nodes.node_grid(origin, steps, values.shape, number("ROTATION", "0"))
    if abs(sense) != 1:
        warn(
            f"{path.name} does not start at its lower left node (#SENSE {sense:g}). Its origin is "
            "taken as that node, but GDAL takes it as the first one stored. Check its position."
        )
    units = standard_unit(next(iter(header.get("UNIT", [])), None))
    units = "ft" if units == "ftus" else units
    return nodes.surface_of(values[::x_way, ::y_way], lattice, path, null, grid, units)


def _values(body: str, header: dict[str, list[str]], digits: float, count: int) -> Floats:
    """The values in their stored order, with NaN for dummies, and with ``#TRANSFORM`` applied."""
    if digits not in range(9):
        raise Damage(f"#GTYPE is {digits:g}, and should be 0 to 8")
    if digits:
        values = _decompressed(body, int(digits), count)
    else:
        dummy = header.get("DUMM", [])[:1]
        if dummy and not re.search(r"\d", dummy[0]):
            body, dummy = body.replace(dummy[0], "nan"), []
        nulls = nodes.header_numbers(dummy, len(dummy), "#DUMMY")
        values = nodes.without_nulls(nodes.parse_values(body, count), nulls)
    scale, offset = nodes.header_numbers(header.get("TRAN", ["1", "0"]), 2, "#TRANSFORM")
    with np.errstate(over="ignore"):
        return values * scale + offset


def _decompressed(body: str, digits: int, count: int) -> Floats:
    """Decode numbers in base 90, whose digits run from ``%`` to ``~``.

    A group that starts with ``!`` is a dummy. One that starts with a quote is followed by a count
    and the value to repeat. A line that starts with ``$`` is a comment.
    """
    text = "".join(re.sub(r"(?m)^\$.*", "", body).split())
    if len(text) % digits or re.search(r'[^!"%-~]', text):
        raise Damage(f"its compressed values are not groups of {digits} digits in base 90")
    groups = np.frombuffer(text.encode(), np.uint8).reshape(-1, digits)
    values = (groups - 37.0) @ 90.0 ** np.arange(digits - 1, -1, -1)
    values[(groups < 37).any(axis=1)] = np.nan
    marks = np.flatnonzero(groups[:, 0] == ord('"'))
    if (np.diff([*marks, len(values)]) < 3).any() or np.isnan(values[marks + 1]).any():
        raise Damage("a repeat in its compressed values is incomplete")
    repeats = np.ones(len(values))
    repeats[marks + 2] = values[marks + 1]
    repeats[marks] = repeats[marks + 1] = 0
    nodes.require_count(int(repeats.sum()), count)
    if count > MOST_NODES:
        raise Damage(f"it would expand to {count:,} nodes")
    return np.repeat(values, repeats.astype(np.intp))
