"""Readers of three simple, unrotated text grids: CPS-3, ESRI ASCII and Surfer.

The options of each reader are those of ``open_surface``.
"""

import math
import re
from pathlib import Path

import xarray as xr

from regrid.dataset.grid_requests import GridLike
from regrid.files.surfaces import nodes
from regrid.files.surfaces.nodes import Damage
from regrid.files.tables.numbers import Nulls

_CPS3_HEADER = re.compile(r"(?im)^[ \t]*(?:FS[A-Z]{4}\b|->|!).*")
_ESRI_HEADER = re.compile(
    r"(?im)^[ \t]*(n(?:col|row)s|[xy]ll(?:corner|cent(?:er|re))|cellsize|d[xy]|nodata_value)\b(.*)"
)
_ESRI_NULL = "-9999"


def read_cps3(path: Path, null: Nulls, grid: GridLike | None) -> xr.Dataset:
    """Read CPS-3. Its limits are nodes, and values run down each column from the north."""
    with nodes.naming_damage(path, "CPS-3"):
        text = nodes.grid_text(path)
        lines = _CPS3_HEADER.findall(text)
        header = {words[0].upper(): words[1:] for words in map(str.split, lines)}
        rows, columns = nodes.header_numbers(header.get("FSNROW", []), 2, "FSNROW")
        shape = nodes.node_counts(columns, rows)
        limits = nodes.header_numbers(header.get("FSLIMI", []), 4, "FSLIMI")
        lattice = nodes.grid_between(limits, shape)
        steps = lattice.spacing
        stated = (
            nodes.header_numbers(header["FSXINC"], 2, "FSXINC") if "FSXINC" in header else steps
        )
        if any(abs(a - abs(b)) * n > a / 2 for a, b, n in zip(steps, stated, shape, strict=True)):
            raise Damage(
                f"FSLIMI and FSNROW give a spacing of {steps[0]:g} by {steps[1]:g}, and FSXINC "
                f"gives {stated[0]:g} by {stated[1]:g}"
            )
        marker = re.sub(r'"[^"]*"', "name", " ".join(header.get("FSASCI", []))).split()[4:5]
        nulls = nodes.header_numbers(marker, len(marker), "the null value")
        values = nodes.parse_values(_CPS3_HEADER.sub("", text), math.prod(shape))
    nodes.warn_of_rotation("\n".join(lines), path)
    values = nodes.without_nulls(values, nulls).reshape(shape)[:, ::-1]
    return nodes.surface_of(values, lattice, path, null, grid)


def read_esri(path: Path, null: Nulls, grid: GridLike | None) -> xr.Dataset:
    """Read ESRI ASCII. Values are at cell centres, and run along each row, northernmost first."""

    def number(*keys: str) -> float:
        words: list[str] = next((header[key] for key in keys if key in header), [])
        return nodes.header_numbers(words, 1, keys[0])[0]

    def first_centre(axis: str, step: float) -> float:
        half = step / 2 if f"{axis}llcorner" in header else 0
        return number(f"{axis}llcorner", f"{axis}llcenter", f"{axis}llcentre") + half

    with nodes.naming_damage(path, "ESRI ASCII"):
        text = nodes.grid_text(path)
        header = {key.lower(): value.split() for key, value in _ESRI_HEADER.findall(text)}
        shape = nodes.node_counts(number("ncols"), number("nrows"))
        steps = number("cellsize", "dx"), number("cellsize", "dy")
        if min(steps) <= 0:
            raise Damage(f"its cell size is {min(steps):g}")
        origin = first_centre("x", steps[0]), first_centre("y", steps[1])
        lattice = nodes.node_grid(origin, steps, shape)
        nulls = nodes.parse_values(
            " ".join(header.get("nodata_value", [_ESRI_NULL])[:1]) or "nan", 1
        )
        values = nodes.parse_values(_ESRI_HEADER.sub("", text), math.prod(shape))
    values = nodes.without_nulls(values, nulls).reshape(shape, order="F")[:, ::-1]
    return nodes.surface_of(values, lattice, path, null, grid)


def read_surfer(path: Path, null: Nulls, grid: GridLike | None) -> xr.Dataset:
    """Read Surfer text. Its limits are nodes, and values run along each row, southernmost first.

    Its null, 1.70141e38, is beyond 1e30 and so needs no rule of its own.
    """
    with nodes.naming_damage(path, "Surfer text"):
        words = nodes.grid_text(path).split(maxsplit=9)
        columns, rows, *limits = nodes.header_numbers(words[1:], 6, "the size and limits")
        shape = nodes.node_counts(columns, rows)
        lattice = nodes.grid_between(limits, shape)
        values = nodes.parse_values("".join(words[9:]), math.prod(shape))
    return nodes.surface_of(values.reshape(shape, order="F"), lattice, path, null, grid)
