"""Write points and gridded horizons as a text table."""

import re
from collections.abc import Callable, Iterator, Sequence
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

#: The attributes of ``inline`` and ``crossline`` where they count nodes, and are no survey's lines.
NODE_NUMBERS = {"numbering": "nodes"}
_LAYOUTS = ("charisma", "opendtect")
_TITLES = {"cdp_x": "x", "cdp_y": "y"}
_ROWS_AT_ONCE = 2**14


def prepare_table(
    data: xr.Dataset,
    path: Path,
    overwrite: bool,
    variable: str | None = None,
    layout: str | None = None,
) -> Callable[[], None]:
    """Check that a text table can hold the data, and return the call that writes them."""
    names = _table_variables(data, variable)
    if layout is not None:
        check_choice("layout", layout, _LAYOUTS)
        names = _horizon_variables(data, names, layout, path)

    def write() -> None:
        if layout is None:
            lines = _plain_lines(data, _live_columns(data, names), path)
        else:
            lines = _horizon_lines(_live_columns(data, [*names, *LATERAL]), layout)
        with (
            whole_file(path, overwrite) as draft,
            draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
        ):
            file.writelines(line + "\n" for line in lines)

    return write


def _table_variables(data: xr.Dataset, variable: str | None) -> list[str]:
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


def _plain_lines(data: xr.Dataset, columns: dict[str, Array], path: Path) -> Iterator[str]:
    """A header and the rows: with commas in ``.csv``, tabs in ``.tsv``, and else spaces."""
    delimiter = {".csv": ",", ".tsv": "\t"}.get(path.suffix.lower(), " ")
    cells = [_as_cells(column, name, delimiter) for name, column in columns.items()]
    if crs := data.attrs.get("crs"):
        yield f"# crs: {' '.join(str(crs).split())}"
    yield ("# " if delimiter == " " else "") + delimiter.join(_titles(data, columns))
    yield from map(delimiter.join, _rows(cells, "NaN"))


def _horizon_variables(data: xr.Dataset, names: list[str], layout: str, path: Path) -> list[str]:
    """z and the attributes that a layout can hold. The data need line numbers."""
    if path.suffix.lower() in (".csv", ".tsv"):
        raise InputError(f"The {layout} layout is no {path.suffix} file. End the path in .dat.")
    if not all(dim in data.variables and data[dim].dtype.kind in "iuf" for dim in LATERAL):
        raise InputError(
            f"The {layout} layout needs inline and crossline numbers, and the data have none. "
            "Put them on the survey's grid with regularize, or drop layout."
        )
    if data["inline"].attrs.get("numbering") == NODE_NUMBERS["numbering"]:
        warn(
            "The line numbers only count the nodes of the surface, and will not match a survey's. "
            "Open the surface with grid= set to the survey, or regrid it to be like the survey."
        )
    names = [name for name in names if name not in LATERAL]
    numeric = [name for name in names if data[name].dtype.kind in "biuf"]
    if not numeric:
        raise InputError(f"The {layout} layout needs a z value for each pick. Drop layout.")
    kept = numeric[:1] if layout == "charisma" else numeric
    if left := [name for name in names if name not in kept]:
        warn(
            f"The {layout} layout cannot hold {', '.join(left)}, so only {', '.join(kept)} is "
            "written. Choose with variable=, or drop layout to keep them all."
        )
    return kept


def _horizon_lines(columns: dict[str, Array], layout: str) -> Iterator[str]:
    """The picks that have a z, as Petrel or OpendTect exports and imports them."""
    picked = pd.notna(list(columns.values())[2])
    x, y, *values, inline, crossline = (_as_cells(c[picked], "", " ") for c in columns.values())
    numbers = np.array([inline, crossline], dtype=float)
    if not (np.abs(numbers - numbers.round()) < 1e-3).all():
        raise InputError(
            f"The {layout} layout needs whole line numbers, and some are fractions or missing. "
            "Put the data on the survey's grid with regrid or regularize, or drop layout."
        )
    decimals = 3 if np.abs([x, y]).max(initial=0) > 360 else 9
    rows = _rows([*np.round([x, y], decimals), *numbers.round().astype(np.int64), *values], "1e30")
    if layout == "charisma":
        yield from (f"INLINE : {r[2]:>6} XLINE : {r[3]:>6} {r[0]} {r[1]} {r[4]}" for r in rows)
        return
    titles = ["X", "Y", "Inline", "Crossline", "Z", *list(columns)[3:-2]]
    yield from (f"# {k}: {' '.join(title.split())}" for k, title in enumerate(titles, 1))
    yield "#" + " -" * 10
    yield from map("\t".join, rows)


def _rows(columns: Sequence[Array], null: str) -> Iterator[tuple[str, ...]]:
    """The cells of each row as text. A block at a time is formatted, to save memory."""
    for start in range(0, len(columns[0]), _ROWS_AT_ONCE):
        block = [_printed(column[start : start + _ROWS_AT_ONCE], null) for column in columns]
        yield from zip(*block, strict=True)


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


def _printed(column: Array, null: str) -> list[str]:
    """Format each number with the fewest digits that read back exactly."""
    if column.dtype.kind == "O":
        return list(column)
    return list(np.where(np.isnan(column), null, column.astype(str)).tolist())
