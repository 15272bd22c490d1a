"""What the grid formats share: a surface as an array of nodes, and their values as text.

In every array here, the first axis is the file's x axis and the second its y axis. They become
``inline`` and ``crossline``. Positions are those of nodes, which are the centres of bins.
"""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from regrid.arrays import Array, Floats
from regrid.dataset.absent import stated_mask
from regrid.dataset.axes import LATERAL, carried_names, kind_of
from regrid.dataset.grid_requests import GridLike
from regrid.dataset.grids import grid_of, regular_cube
from regrid.errors import InputError, check_choice, warn
from regrid.files.decoding import decode
from regrid.files.surfaces.lattice import as_surface, node_coords
from regrid.files.tables.numbers import HUGE, Nulls, is_blank, stated_nulls
from regrid.files.tables.read import file_content
from regrid.geometry.bingrid import BinGrid
from regrid.tasks.compute import load

#: A grid is written only if the format can place every node this closely, in bins.
TOLERANCE = 0.05


class Damage(ValueError):
    """A fault in a grid file. ``naming_damage`` adds the file's name and the remedy."""


@contextmanager
def naming_damage(path: Path, format_name: str) -> Iterator[None]:
    """Turn a ``Damage`` into an error that names the file and its format."""
    try:
        yield
    except Damage as damage:
        raise InputError(
            f"{path.name} is a damaged {format_name} grid: {damage}. Export or copy it again."
        ) from None


def grid_text(path: Path) -> str:
    """The text of a grid file. Only ASCII matters in it, so its code page does not."""
    try:
        return decode(file_content(path), path.name)
    except InputError as error:
        raise Damage(str(error).split(". ")[0].replace(path.name, "it", 1)) from None


def header_numbers(words: Sequence[str], count: int, what: str) -> list[float]:
    """The first ``count`` words of a header entry, which must be finite numbers."""
    with suppress(ValueError):
        numbers = [float(_plain(word).replace(",", ".")) for word in words[:count]]
        if len(numbers) == count and all(map(math.isfinite, numbers)):
            return numbers
    found = " ".join(words[:count])[:60]
    wanted = "a number" if count == 1 else f"{count} numbers"
    raise Damage(f"{what} should be {wanted}, and is {repr(found) if found else 'missing'}")


def node_counts(*counts: float) -> tuple[int, int]:
    """The two numbers of nodes that a header gives, checked."""
    if not all(1 <= count < 2**31 and count % 1 == 0 for count in counts):
        raise Damage(f"its header gives {counts[0]:g} x {counts[1]:g} nodes")
    return int(counts[0]), int(counts[1])


def parse_values(text: str, count: int) -> Floats:
    """Exactly ``count`` numbers. The count tells decimal commas from commas between numbers."""
    text = _plain(text)
    words = text.split()
    if "," in text:
        decimal = "." not in text and len(words) == count
        words = text.replace(",", "." if decimal else " ").split()
    try:
        values = np.array(words, dtype=float)
    except ValueError:
        values = np.array([_value(word) for word in words])
    require_count(len(values), count)
    return values


def require_count(found: int, count: int) -> None:
    """Refuse a file that has more or fewer values than nodes."""
    if found != count:
        raise Damage(f"its header gives {count:,} nodes, and it holds {found:,} values")


def _plain(text: str) -> str:
    """Text with Fortran's ``1.5D+03`` spelt as Python reads it."""
    return re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", text) if "D" in text or "d" in text else text


def _value(word: str) -> float:
    try:
        return math.nan if is_blank(word) else float(word)
    except ValueError:
        raise Damage(f"the value {word[:40]!r} is not a number") from None


def without_nulls(values: Array, nulls: Iterable[float]) -> Array:
    """The values with NaN for nulls, to the precision of float32, and for 1e30 and beyond."""
    absent = ~(np.abs(values) < HUGE)
    for null in nulls:
        if abs(null) < HUGE:
            absent |= np.abs(values - null) <= 1e-7 * abs(null)
    return np.where(absent, np.nan, values)


def node_grid(
    origin: Sequence[float], steps: Sequence[float], shape: tuple[int, int], rotation: float = 0
) -> BinGrid:
    """The grid with signed steps along axes that are turned ``rotation`` degrees anticlockwise."""
    if not all(1e-12 < abs(step) < 1e12 for step in steps) or not np.abs(origin).max() < 1e12:
        raise Damage(
            f"its header puts the nodes {steps[0]:g} by {steps[1]:g} apart, "
            f"from ({origin[0]:g}, {origin[1]:g})"
        )
    return BinGrid.from_matrix(origin, rotation_matrix(rotation) * steps, shape)


def grid_between(limits: Sequence[float], shape: tuple[int, int]) -> BinGrid:
    """The unrotated grid whose outer nodes are at (x min, x max, y min, y max)."""
    west, east, south, north = limits
    if min(shape) < 2:
        raise Damage(f"its {shape[0]} x {shape[1]} nodes are too few to give a spacing")
    steps = ((east - west) / (shape[0] - 1), (north - south) / (shape[1] - 1))
    return node_grid((west, south), steps, shape)


def rotation_matrix(degrees: float) -> Floats:
    """The matrix that turns a vector anticlockwise."""
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return np.array([[cos, -sin], [sin, cos]])


def warn_of_rotation(comments: str, path: Path) -> None:
    """Warn if the comments of a format that has no rotation state one."""
    stated = re.search(r"(?i)\brotation(?: angle)?[ \t:=]{1,40}([-+]?\d+\.?\d*)", comments)
    if stated and float(stated[1]) % 360:
        warn(
            f"A comment in {path.name} gives a rotation of {stated[1]}, but the format has none, "
            "and the grid is read unrotated. If it is rotated, export it as IRAP or as points."
        )


def surface_of(
    values: Array,
    nodes: BinGrid,
    path: Path,
    null: Nulls,
    survey: GridLike | None,
    units: str | None = None,
) -> xr.Dataset:
    """The Dataset of a grid file. ``null`` and ``survey`` are the user's ``null`` and ``grid``."""
    z = np.ascontiguousarray(without_nulls(values, stated_nulls(null) or ()))
    surface = xr.Dataset({"z": (LATERAL, z)}, node_coords(nodes, units))
    surface.encoding["source"] = str(path)
    return surface if survey is None else as_surface(surface, survey)


class Map(NamedTuple):
    """One variable of a surface, to be written."""

    data: xr.Dataset
    name: str
    grid: BinGrid

    def values(self) -> Floats:
        """Compute the values, with NaN where they are absent."""
        mask = stated_mask(self.data)
        variable = self.data.variables[self.name].transpose(*LATERAL)
        values, live = load(variable, True if mask is None else mask)
        return without_nulls(np.where(live, values.astype(float), np.nan), ())


def map_to_write(data: xr.Dataset, variable: str | None, format_name: str) -> Map:
    """Choose the one variable that a grid file holds. Points must lie on a lattice."""
    data = as_surface(data) if kind_of(data) == "points" else data
    data = regular_cube(data, f"Writing {format_name}")
    names = [str(name) for name in carried_names(data) if name in data.data_vars]
    maps = [name for name in names if data[name].ndim == 2 and data[name].dtype.kind != "c"]
    if not maps or (variable in names and variable not in maps):
        raise InputError(
            f"{format_name} holds one real value for each inline and crossline, and "
            f"{variable or 'the data'} would need more. Select one slice, or save to Zarr or SEG-Y."
        )
    if variable is not None:
        check_choice("variable", variable, maps)
    name = variable or min(maps, key=lambda name: (name != "z", name == "fold"))
    if variable is None and (left := [other for other in names if other != name]):
        warn(
            f"{format_name} holds one variable, so {name} is written and {', '.join(left)} left "
            "out. Choose with variable=, or save to Zarr to keep them all."
        )
    return Map(data, name, grid_of(data))


def displacement(grid: BinGrid, written: BinGrid) -> float:
    """The farthest that a node moves when a grid is written as another of its shape, in bins."""
    moved = np.subtract(
        grid.to_index(*written.corners[:, 2:].T), grid.to_index(*grid.corners[:, 2:].T)
    )
    return float(np.abs(moved).max())
