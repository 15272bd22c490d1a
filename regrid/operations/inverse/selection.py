"""Choosing pre-stack traces by offset and azimuth, and sorting them into offset classes."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from regrid.convention.datasets import carried_names, kind_of, load_geometry
from regrid.convention.masks import mask_follows_data, with_trace_mask
from regrid.errors import InputError
from regrid.geometry.bingrid import Floats
from regrid.operations.inverse.gathering import take_rows

_ENDS = ("source_x", "source_y", "receiver_x", "receiver_y")
#: Headers that describe how a trace was recorded, and mean nothing at a bin.
ACQUISITION = ("offset", "azimuth", "shot", *_ENDS)
_MOST_CLASSES = 1000


def select(
    data: xr.Dataset,
    *,
    offset: tuple[float, float] | None = None,
    azimuth: tuple[float, float] | None = None,
    reciprocal: bool = False,
) -> xr.Dataset:
    """Keep the traces within a range of offsets and a range of azimuths.

    Parameters
    ----------
    offset
        The least and the greatest offset, both included. The sign of an offset is ignored, unless
        a limit is negative.
    azimuth
        The directions from source to receiver, clockwise from the first to the second, in degrees
        from north. ``(350, 10)`` is the 20 degrees round north.
    reciprocal
        Also keep the opposite directions, as for sail lines that were shot both ways.
    """
    if kind_of(data) != "traces":
        raise InputError(
            f"select needs traces, and these data are {kind_of(data)}. Open the file with "
            "open_traces, or use xarray's sel."
        )
    if offset is None and azimuth is None:
        raise InputError("select has nothing to select by. Give offset, azimuth or both.")
    data = with_midpoints(data)
    keep = np.ones(data.sizes["trace"], bool)
    found = []
    if offset is not None:
        low, high = _limits("offset", offset)
        if low > high:
            raise InputError(f"The offsets run from {low:g} to {high:g}. Give the least first.")
        values = _offsets(data, low)
        keep &= (values >= low) & (values <= high)
        found.append(f"offsets from {np.nanmin(values):g} to {np.nanmax(values):g}")
    if azimuth is not None:
        low, high = _limits("azimuth", azimuth)
        values = _header(data, "azimuth")
        width = high - low if high >= low else (high - low) % 360
        keep &= (values - low) % (180 if reciprocal else 360) <= width
        found.append(f"azimuths from {np.nanmin(values):g} to {np.nanmax(values):g}")
    if not keep.any():
        raise InputError(
            f"No trace is selected. The data have {' and '.join(found)}. Widen the range."
        )
    rows = np.flatnonzero(keep)
    unmasked = data.drop_vars("trace_mask") if mask_follows_data(data) else data
    result = unmasked.isel(trace=rows)
    for name in data.data_vars:
        if data[name].dims[:1] == ("trace",) and data[name].chunks:
            result[name] = result[name].copy(data=take_rows(data[name].data, rows))
    return result if unmasked is data or not carried_names(result) else with_trace_mask(result)


def with_midpoints(data: xr.Dataset) -> xr.Dataset:
    """The data with any midpoint, offset or azimuth that they lack, from source and receiver."""
    if not all(name in data.variables for name in _ENDS):
        return data
    source_x, source_y, receiver_x, receiver_y = (data[name].astype(float) for name in _ENDS)
    east, north = receiver_x - source_x, receiver_y - source_y
    units = {key: value for key, value in data["source_x"].attrs.items() if key == "units"}
    derived: dict[str, tuple[Any, dict[str, Any]]] = {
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
    data: xr.Dataset, offsets: float | Sequence[float], rows: NDArray[np.intp]
) -> tuple[xr.Variable, NDArray[np.intp]]:
    """The centres of the classes, and the class of each of some traces, or -1 for none.

    ``offsets`` is the width of classes that start at a multiple of it, or a list of their edges.
    A class holds its lower edge, and the last of a list also its upper one.
    """
    data = with_midpoints(data)
    if isinstance(offsets, Real) and 0 < float(offsets) < math.inf:
        steps = _offsets(data, 0)[rows] // float(offsets)
        known = steps[np.isfinite(steps)]
        low, high = (known.min(), known.max()) if len(known) else (0, 0)
        if high - low >= _MOST_CLASSES:
            raise InputError(
                f"A width of {offsets:g} makes {high - low + 1:,.0f} offset classes. "
                f"Give a wider one, or select fewer offsets, for at most {_MOST_CLASSES}."
            )
        edges = np.arange(low, high + 2) * float(offsets)
    else:
        edges = _numbers(offsets)
        if len(edges) < 2 or not (np.isfinite(edges).all() and (np.diff(edges) > 0).all()):
            raise InputError(
                f"offsets is {offsets!r}. Give the width of a class, or the rising edges of the "
                "classes, as in [0, 500, 1000]."
            )
    values = _offsets(data, edges[0])[rows]
    inside = (values >= edges[0]) & (values <= edges[-1])
    if not inside.any():
        raise InputError(
            f"No trace falls in the offset classes, from {edges[0]:g} to {edges[-1]:g}. "
            f"The offsets run from {np.nanmin(values):g} to {np.nanmax(values):g}."
        )
    classes = np.where(inside, np.searchsorted(edges[1:-1], values, "right"), -1)
    return xr.Variable("offset", (edges[:-1] + edges[1:]) / 2, data["offset"].attrs), classes


def _offsets(data: xr.Dataset, least: float) -> Floats:
    values = _header(data, "offset")
    return values if least < 0 else np.abs(values)


def _header(data: xr.Dataset, name: str) -> Floats:
    if name in data.variables and data[name].dims in (("trace",), ("point",)):
        values = load_geometry(data[name])[0].astype(float)
        if np.isfinite(values).any():
            return values
    raise InputError(
        f"The data have no {name} for each trace. Open a pre-stack file with open_traces, or add "
        f"{name}, or {', '.join(_ENDS)}, with assign_coords."
    )


def _numbers(given: Any) -> Floats:
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        return np.empty(0)
    return values if values.ndim == 1 else np.empty(0)


def _limits(name: str, given: Any) -> Floats:
    limits = _numbers(given)
    if len(limits) != 2 or np.isnan(limits).any():
        raise InputError(f"The {name} range is {given!r}. Give its two limits, as in [0, 90].")
    return limits
