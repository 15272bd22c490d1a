"""Points and gridded horizons as text."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from regrid.convention.absent import stated_mask
from regrid.convention.datasets import (
    GEOMETRY,
    LATERAL,
    LATERAL_DIMS,
    kind_of,
    load_geometry,
    require_positions,
)
from regrid.errors import InputError, check_choice, warn
from regrid.files.replacing import whole_file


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
    if left := [name for name in names if name not in flat]:
        warn(
            f"A text table cannot hold {', '.join(left)}, so only {', '.join(flat)} is written. "
            "Choose with variable=, or save to Zarr to keep them all."
        )
    extras = [
        str(name)
        for name, coordinate in data.coords.items()
        if set(coordinate.dims) == lateral and name not in (*GEOMETRY, *lateral)
    ]
    return sorted(flat, key=lambda name: name != "z") + extras


def write_table(data: xr.Dataset, names: list[str], path: Path, overwrite: bool) -> None:
    """Write a row for each point or live bin: with commas to ``.csv``, and else with spaces."""
    sizes = {dim: data.sizes[dim] for dim in LATERAL_DIMS[kind_of(data)]}
    names = ["cdp_x", "cdp_y", *names]
    mask = stated_mask(data)
    arrays = [data.variables[name].set_dims(sizes).data for name in names]
    live, *columns = (
        array.ravel() for array in load_geometry(True if mask is None else mask, *arrays)
    )
    live = live & np.isfinite(columns[0]) & np.isfinite(columns[1])
    if tuple(sizes) == LATERAL and len(columns) > 2:
        live &= pd.notna(columns[2])
    titles = [_title(name, data[name].attrs.get("units")) for name in names]
    table = pd.DataFrame({k: _as_cells(column[live]) for k, column in enumerate(columns)})
    delimiter = {".csv": ",", ".tsv": "\t"}.get(path.suffix.lower(), " ")
    with (
        whole_file(path, overwrite) as draft,
        draft.open("w", encoding="utf-8", newline="") as file,
    ):
        if crs := data.attrs.get("crs"):
            file.write(f"# crs: {' '.join(str(crs).split())}\n")
        file.write(("# " if delimiter == " " else "") + delimiter.join(titles) + "\n")
        table.to_csv(
            file, sep=delimiter, na_rep="NaN", header=False, index=False, lineterminator="\n"
        )


def _title(name: str, units: object) -> str:
    word = {"cdp_x": "x", "cdp_y": "y"}.get(name) or re.sub(r"\W+", "_", name)
    return f"{word}({re.sub(r'[^a-zA-Z0-9/%]+', '_', str(units))})" if units else word


def _as_cells(column: np.ndarray) -> np.ndarray:
    """Text stays on its line, and a spreadsheet does not take it for a formula."""
    if column.dtype.kind in "iuf":
        return column
    if column.dtype.kind == "b":
        return column.astype(np.int8)
    cells = (" ".join(str(cell).split()) or "-" for cell in column)
    return np.array([re.sub(r"^(?=[=+@-].)", "'", cell) for cell in cells], dtype=object)
