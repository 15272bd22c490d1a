"""Choosing pre-stack traces by offset and azimuth."""

from typing import Any

import numpy as np
import xarray as xr

from regrid.arrays import Floats
from regrid.convention.absent import mask_follows_data, with_trace_mask
from regrid.convention.datasets import carried_names, kind_of
from regrid.errors import InputError
from regrid.operations.inverse.acquisition import (
    as_numbers,
    header_values,
    offset_values,
    with_midpoints,
)
from regrid.operations.inverse.gathering import take_rows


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
        values = offset_values(data, low)
        keep &= (values >= low) & (values <= high)
        found.append(f"offsets from {np.nanmin(values):g} to {np.nanmax(values):g}")
    if azimuth is not None:
        low, high = _limits("azimuth", azimuth)
        values = header_values(data, "azimuth")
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


def _limits(name: str, given: Any) -> Floats:
    limits = as_numbers(given)
    if len(limits) != 2 or np.isnan(limits).any():
        raise InputError(f"The {name} range is {given!r}. Give its two limits, as in [0, 90].")
    return limits
