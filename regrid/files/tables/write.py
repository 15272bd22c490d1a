"""Write points and gridded horizons as a text table."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from regrid.arrays import Array, Mask
from regrid.dataset.absent import stated_mask
from regrid.dataset.axes import GEOMETRY, LATERAL, LATERAL_DIMS, kind_of, require_positions
from regrid.errors import InputError, check_choice, warn
from regrid.files.atomic import whole_file
from regrid.files.tables.numbers import is_blank, is_number
from regrid.tasks.compute import load

_TITLES = {"cdp_x": "x", "cdp_y": "y"}
_ROWS_AT_ONCE = 2**14


def table_variables(data: xr.Dataset, variable: str | None) -> list[str]:
    """The variables that become columns after x and y, with ``z`` first."""
    lateral = set(LATERAL_DIMS[kind_of(data)])
    require_positions(data)
    names = [str(name) for name in data.data_vars if name not in GEOMETRY]
    flat = [name for name in names if set(data[name].dims) <= lateral]
    if (names and not flat) or (variable in names and variable not in flat):
        raise InputError(
            f"A text table has one row for each position, and {variable or names[0]} has the "
            f"dimensions {data[variable or names[0]].dims}. Select one slice, or save to Zarr or "
            "SEG-Y."
        )
    if variable is not None:
        check_choice("variable", variable, flat)
        return [variable]
    extras = [str(name) for name in data.coords if _describes_positions(data, str(name), lateral)]
    flat_extras = [name for name in extras if set(data[name].dims) <= lateral]
    if left := [name for name in (*names, *extras) if name not in (*flat, *flat_extras)]:
        warn(
            f"A text table cannot hold {', '.join(left)}, so only "
            f"{', '.join([*flat, *flat_extras]) or 'the position'} is written. "
            "Choose with variable=, or save to Zarr to keep them all."
        )
    return sorted(flat, key=lambda name: name != "z") + flat_extras


def _describes_positions(data: xr.Dataset, name: str, lateral: set[str]) -> bool:
    """Whether a lateral coordinate is something other than a position or a line number."""
    if name in lateral:
        return data[name].dtype.kind not in "iuf" and not _is_stacked(data, name)
    return name not in GEOMETRY and bool(lateral & set(data[name].dims))


def _is_stacked(data: xr.Dataset, name: str) -> bool:
    """The levels of a stacked index are coordinates of their own."""
    return isinstance(data.indexes.get(name), pd.MultiIndex)


def write_table(data: xr.Dataset, names: list[str], path: Path, overwrite: bool) -> None:
    """Write a row for each point or live bin: with commas to ``.csv``, and else with spaces."""
    columns = _live_columns(data, names)
    delimiter = {".csv": ",", ".tsv": "\t"}.get(path.suffix.lower(), " ")
    titles = _titles(data, columns)
    cells = [_as_cells(column, name, delimiter) for name, column in columns.items()]
    with (
        whole_file(path, overwrite) as draft,
        draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        if crs := data.attrs.get("crs"):
            file.write(f"# crs: {' '.join(str(crs).split())}\n")
        file.write(("# " if delimiter == " " else "") + delimiter.join(titles) + "\n")
        for start in range(0, len(cells[0]), _ROWS_AT_ONCE):
            block = [_printed(column[start : start + _ROWS_AT_ONCE]) for column in cells]
            file.writelines(delimiter.join(row) + "\n" for row in zip(*block, strict=True))


def _live_columns(data: xr.Dataset, names: list[str]) -> dict[str, Array]:
    """x, y and the variables, with a row for each live position, and NaN for infinities."""
    sizes = {dim: data.sizes[dim] for dim in LATERAL_DIMS[kind_of(data)]}
    keys, mask = ["cdp_x", "cdp_y", *names], stated_mask(data)
    arrays = [data.variables[key].to_base_variable().set_dims(sizes).data for key in keys]
    live, *loaded = (a.ravel() for a in load(True if mask is None else mask, *arrays))
    columns = {
        key: np.where(np.isinf(column), np.nan, column) if column.dtype.kind in "fc" else column
        for key, column in zip(keys, loaded, strict=True)
    }
    placed = np.isfinite(columns["cdp_x"]) & np.isfinite(columns["cdp_y"])
    if tuple(sizes) == LATERAL and names:
        others = [name for name in names[1:] if name in data.data_vars and data[name].ndim == 2]
        live = live & _any_value(columns[names[0]], [columns[name] for name in others])
    if lost := np.sum(live & ~placed):
        warn(f"{lost} points have no position, and are not written. Save to Zarr to keep them.")
    return {key: column[live & placed] for key, column in columns.items()}


def _any_value(first: Array, others: list[Array]) -> Mask:
    """The bins where the first variable has a value, or another float variable is nonzero."""
    surfaces = [np.nan_to_num(column) != 0 for column in others if column.dtype.kind == "f"]
    return np.asarray(np.any([pd.notna(first), *surfaces], axis=0))


def _titles(data: xr.Dataset, columns: dict[str, Array]) -> list[str]:
    """One word for each column, with its unit, or with "text" if it might pass for numbers."""
    titles, taken = [], set()
    for number, (name, column) in enumerate(columns.items(), 1):
        word = _TITLES.get(name) or re.sub(r"\W+", "_", name) or "column"
        word = f"{word}_{number}" if word.lower() in taken else word
        taken.add(word.lower())
        units = "text" if _looks_numeric(column) else data[name].attrs.get("units")
        titles.append(f"{word}({re.sub(r'[^a-zA-Z0-9/%]+', '_', str(units))})" if units else word)
    return titles


def _looks_numeric(column: Array) -> bool:
    """Whether a column is text, such as 007, that a reader would take for numbers."""
    if column.dtype.kind not in "USTO" or not any(isinstance(c, str | bytes) for c in column):
        return False
    return all(is_number(text) or is_blank(text) for text in map(_text, column))


def _text(cell: object) -> str:
    if isinstance(cell, bytes):
        return cell.decode("utf-8", "backslashreplace")
    return "" if pd.isna(cell) is True else str(cell)  # type: ignore[call-overload]


def _as_cells(column: Array, name: str, delimiter: str) -> Array:
    """Leave numbers as they are. Quote text, and escape what would be a spreadsheet formula."""
    if column.dtype.kind in "iuf":
        return column
    if column.dtype.kind == "b":
        return column.astype(np.int8)
    texts = [re.sub(r"\r\n?", "\n", _text(cell).replace("\0", " ")).strip() for cell in column]
    if delimiter == " " and any("\n" in text for text in texts):
        warn(f"The line breaks in {name} are written as spaces. Save to .csv to keep them.")
        texts = [text.replace("\n", " ") for text in texts]
    escaped = (re.sub(r"^(?='+[=+@-]|[=+@-].)", "'", text, flags=re.S) for text in texts)
    return np.array([_quoted(text, delimiter) for text in escaped], dtype=object)


def _quoted(text: str, delimiter: str) -> str:
    special = r'[\s"#,;|]|^$' if delimiter == " " else r'[\t\n"#,;|]'
    return '"' + text.replace('"', '""') + '"' if re.search(special, text) else text


def _printed(column: Array) -> list[str]:
    """Format each number with the fewest digits that read back exactly."""
    if column.dtype.kind == "O":
        return list(column)
    return list(np.where(np.isnan(column), "NaN", column.astype(str)).tolist())
