"""The three kinds of Dataset, their axes and their units."""

from collections.abc import Hashable
from typing import Literal

import numpy as np
import xarray as xr

from regrid.errors import InputError
from regrid.tasks.sources import require_task_arrays

Kind = Literal["cube", "traces", "points"]

LATERAL = ("inline", "crossline")
#: The dimensions along which a bin may hold a gather.
GATHERS = ("offset", "offset_vector")
VERTICAL = ("time", "depth")
#: Each trace's live range between its mutes, and the numbers along the vertical axis that it uses.
MUTE_COORDS = ("first_live", "last_live", "sample_number")
#: The bytes of the SEG-Y trace headers, if they are kept.
TRACE_HEADER = "trace_header"
GEOMETRY = ("cdp_x", "cdp_y", "trace_mask", *MUTE_COORDS, TRACE_HEADER)
LATERAL_DIMS: dict[Kind, tuple[str, ...]] = {
    "cube": LATERAL,
    "traces": ("trace",),
    "points": ("point",),
}


def kind_of(data: xr.Dataset) -> Kind:
    """Whether a Dataset is a cube, traces or points."""
    if not isinstance(data, xr.Dataset):
        raise InputError(
            f"Found a {type(data).__name__} where an xarray Dataset is needed. "
            "Open a file with open_cube, open_traces or open_points."
        )
    require_task_arrays()
    for kind, dims in LATERAL_DIMS.items():
        if all(dim in data.dims for dim in dims):
            return kind
    raise InputError(
        f"The data have the dimensions {tuple(data.dims)}, and need inline and crossline, or "
        "trace, or point. Rename them; to keep a single line a cube, select it with a list, "
        "as in sel(inline=[100])."
    )


def has_traces(data: xr.Dataset | xr.Variable) -> bool:
    """Whether the data are a cube, traces or points. A line cut out with ``isel`` is none."""
    return any(set(dims) <= set(data.dims) for dims in LATERAL_DIMS.values())


def vertical_dim(data: xr.Dataset | xr.DataArray | xr.Variable) -> str | None:
    """``time`` or ``depth``, or None for maps and points."""
    return next((dim for dim in VERTICAL if dim in data.dims), None)


def vertical_axis(data: xr.Dataset, purpose: str) -> tuple[str, float, float]:
    """The name, start and interval of the evenly sampled vertical axis that ``purpose`` needs."""
    dim = vertical_dim(data)
    if dim is None or dim not in data.coords or data[dim].dtype.kind not in "iuf":
        raise InputError(
            f"{purpose} needs a time or depth dimension with numeric coordinates, and the data "
            "have none. Add one with assign_coords; time is in milliseconds."
        )
    values = data[dim].to_numpy().astype(float)
    if len(values) < 2:
        raise InputError(f"{purpose} needs two or more {dim} samples. Select a longer window.")
    interval = (values[-1] - values[0]) / (len(values) - 1)
    even = values[0] + interval * np.arange(len(values))
    if not np.abs(values - even).max() < 1e-2 * abs(interval):
        raise InputError(
            f"{purpose} needs evenly spaced {dim} samples, but their interval runs from "
            f"{np.diff(values).min():g} to {np.diff(values).max():g}. Select an even part."
        )
    return dim, float(values[0]), float(interval)


def carried_names(data: xr.Dataset) -> list[Hashable]:
    """The numeric variables on all lateral dimensions, other than the geometry."""
    lateral = set(LATERAL_DIMS[kind_of(data)])
    return [
        name
        for name, variable in data.variables.items()
        if lateral <= set(variable.dims)
        and name not in (*GEOMETRY, *lateral)
        and variable.dtype.kind in "biufc"
    ]


def main_name(data: xr.Dataset) -> Hashable:
    """The main variable, usually ``amplitude`` or ``z``. Its NaNs decide which traces are dead."""
    names, usual = carried_names(data), "z" if kind_of(data) == "points" else "amplitude"
    return max(names, key=lambda name: (name == usual, name == "amplitude", data[name].ndim))


def standard_order(variable: xr.Variable) -> xr.Variable:
    """A variable with its lateral dimensions first, and its vertical one last."""
    first = [dim for dims in LATERAL_DIMS.values() for dim in dims if dim in variable.dims]
    return variable.transpose(*first, ..., *(dim for dim in VERTICAL if dim in variable.dims))


def require_positions(data: xr.Dataset) -> None:
    """Refuse data without map coordinates."""
    missing = [name for name in ("cdp_x", "cdp_y") if name not in data.variables]
    if missing:
        raise InputError(
            f"The data have no {' or '.join(missing)}, so they cannot be placed on the map. "
            "Add the coordinates with assign_coords, or open the file with tie points."
        )


def map_units(data: xr.Dataset) -> str | None:
    """The stated unit of ``cdp_x`` and ``cdp_y``: ``m``, ``ft``, ``degrees``, or as written."""
    stated = data["cdp_x"].attrs.get("units") if "cdp_x" in data.variables else None
    return standard_unit(stated)


def standard_unit(stated: object) -> str | None:
    """One spelling for each unit."""
    if not stated:
        return None
    word = str(stated).strip().lower()
    spellings = {
        "m": ("metre", "meter"),
        "ft": ("foot", "feet"),
        "degrees": ("deg",),
        "ms": ("millisecond", "msec"),
        "s": ("sec",),
    }
    return next((unit for unit, starts in spellings.items() if word.startswith(starts)), word)


def unit_attrs(units: str | None) -> dict[str, str]:
    """The attributes of a coordinate whose unit may be unknown."""
    return {"units": units} if units else {}
