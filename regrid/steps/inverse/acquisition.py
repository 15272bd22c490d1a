"""How pre-stack traces were recorded: their midpoints, offsets and azimuths."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from regrid.arrays import Floats, Integers
from regrid.dataset.axes import map_units, standard_unit
from regrid.dataset.units import SLIP, check_offsets, likely_slip
from regrid.errors import InputError
from regrid.tasks.compute import load

_ENDS = ("source_x", "source_y", "receiver_x", "receiver_y")
#: Headers that describe how a trace was recorded, and mean nothing at a bin.
ACQUISITION = ("offset", "azimuth", "shot", *_ENDS)
_MOST_CLASSES = 1000


def with_midpoints(data: xr.Dataset) -> xr.Dataset:
    """The data with any midpoint, offset or azimuth that they lack, from source and receiver."""
    if not all(name in data.variables for name in _ENDS):
        return data
    source_x, source_y, receiver_x, receiver_y = (data[name].astype(float) for name in _ENDS)
    east, north = receiver_x - source_x, receiver_y - source_y
    units = {key: value for key, value in data["source_x"].attrs.items() if key == "units"}
    derived: dict[str, tuple[Any, dict[str, str]]] = {
        "cdp_x": (source_x + east / 2, units),
        "cdp_y": (source_y + north / 2, units),
        "offset": (np.hypot(east, north), units),
        "azimuth": (np.degrees(np.arctan2(east, north)) % 360, {"units": "degrees"}),
    }
    if units.get("units") == "degrees":
        del derived["offset"], derived["azimuth"]
    return data.assign_coords(
        {
            name: (values.dims, values.data, attrs)
            for name, (values, attrs) in derived.items()
            if name not in data.variables
        }
    )


def offset_classes(
    data: xr.Dataset, offsets: float | Sequence[float], rows: Integers
) -> tuple[xr.Variable, Integers]:
    """The centres of the classes, and the class of each of some traces, or -1 for none.

    ``offsets`` is the width of classes that start at a multiple of it, or a list of their edges.
    A class holds its lower edge, and the last of a list also its upper one.
    """
    data = with_midpoints(data)
    unit = offset_unit(data)
    if isinstance(offsets, Real) and 0 < float(offsets) < math.inf:
        width, values = float(offsets), offset_values(data, 0)[rows]
        steps, farthest = values // width, float(np.fmax.reduce(values))
        known = steps[np.isfinite(steps)]
        low, high = (known.min(), known.max()) if len(known) else (0, 0)
        if high - low >= _MOST_CLASSES:
            raise InputError(
                f"A width of {offsets:g} makes {high - low + 1:,.0f} offset classes. "
                f"Give a wider one, or select fewer offsets, for at most {_MOST_CLASSES}."
                + f" {likely_slip(width, unit, too_small=True)}"
                * (width * SLIP < 2 * farthest)
            )
        # A width is rightly less than the least offset, so only its extremes show a slip.
        if width * SLIP < farthest or width > farthest:
            check_offsets("width of the offset classes", width, values, unit)
        edges = np.arange(low, high + 2) * float(offsets)
    else:
        edges = as_numbers(offsets)
        if len(edges) < 2 or not (np.isfinite(edges).all() and (np.diff(edges) > 0).all()):
            raise InputError(
                f"offsets is {offsets!r}. Give the width of a class, or the rising edges of the "
                "classes, as in [0, 500, 1000]."
            )
    values = offset_values(data, edges[0])[rows]
    inside = (values >= edges[0]) & (values <= edges[-1])
    if not inside.any():
        raise InputError(
            f"No trace falls in the offset classes, from {edges[0]:g} to {edges[-1]:g}. "
            f"The offsets run from {np.nanmin(values):g} to {np.nanmax(values):g}."
            + slip_in(edges, values, unit)
        )
    if not isinstance(offsets, Real):
        check_offsets("list of offsets", edges, values, unit)
    classes = np.where(inside, np.searchsorted(edges[1:-1], values, "right"), -1)
    return xr.Variable("offset", (edges[:-1] + edges[1:]) / 2, data["offset"].attrs), classes


def slip_in(limits: Floats, recorded: Floats, unit: str | None) -> str:
    """A sentence that suggests another unit for offset limits that select nothing, if one fits."""
    largest = float(np.abs(limits[np.isfinite(limits)]).max(initial=0))
    farthest = np.nanmax(np.abs(recorded))
    for factor in (SLIP, 1 / SLIP):
        if farthest / 30 < largest * factor < 30 * farthest:
            return " " + likely_slip(largest, unit, too_small=factor > 1)
    return ""


def offset_unit(data: xr.Dataset) -> str | None:
    """The unit of the offsets: their own, or else the map's if that is a length."""
    stated = data["offset"].attrs.get("units") if "offset" in data.variables else None
    unit = standard_unit(stated) or map_units(data)
    return None if unit == "degrees" else unit


def offset_values(data: xr.Dataset, least: float) -> Floats:
    """Each trace's offset, to compare with limits. It keeps its sign if the least is negative."""
    values = header_values(data, "offset")
    return values if least < 0 else np.abs(values)


def header_values(data: xr.Dataset, name: str) -> Floats:
    """A header that each trace must have."""
    if name in data.variables and data[name].dims in (("trace",), ("point",)):
        values = load(data[name])[0].astype(float)
        if np.isfinite(values).any():
            return values
    raise InputError(
        f"The data have no {name} for each trace. Open a pre-stack file with open_traces, or add "
        f"{name}, or {', '.join(_ENDS)}, with assign_coords."
    )


def as_numbers(given: object) -> Floats:
    """An argument as a list of numbers, which is empty if it is anything else."""
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        return np.empty(0)
    return values if values.ndim == 1 else np.empty(0)
