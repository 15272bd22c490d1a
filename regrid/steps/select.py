"""Choosing pre-stack traces by offset and azimuth."""

import numpy as np
import xarray as xr

from regrid.arrays import Floats
from regrid.dataset.absent import (
    mask_follows_data,
    mask_is_known,
    with_known_mask,
    with_trace_mask,
)
from regrid.dataset.axes import carried_names, kind_of
from regrid.dataset.units import check_offsets
from regrid.errors import InputError, warn
from regrid.steps.inverse.acquisition import (
    as_numbers,
    header_values,
    offset_unit,
    offset_values,
    slip_in,
    with_midpoints,
)
from regrid.tasks.sources import take_rows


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

    Returns
    -------
    xarray.Dataset
        The chosen traces, in their order. They are lazy if the input is.

    Examples
    --------
    >>> import regrid
    >>> traces = regrid.synthetic.marine(time=[0, 4]).isel(trace=slice(4))
    >>> traces = traces.assign_coords(offset=("trace", [100.0, 400.0, 700.0, 1000.0]))
    >>> traces.seismic.select(offset=(300, 800)).offset.values.tolist()
    [400.0, 700.0]
    """
    if kind_of(data) != "traces":
        raise InputError(
            f"select needs traces, and these data are {kind_of(data)}. Open the file with "
            "open_traces, or use xarray's sel."
        )
    if offset is None and azimuth is None:
        raise InputError("select has nothing to select by. Give offset, azimuth or both.")
    known, data = mask_is_known(data), with_midpoints(data)
    keep = np.ones(data.sizes["trace"], bool)
    found, slip = [], ""
    if offset is not None:
        low, high = _limits("offset", offset)
        if low > high:
            raise InputError(f"The offsets run from {low:g} to {high:g}. Give the least first.")
        values = offset_values(data, low)
        keep &= (values >= low) & (values <= high)
        if keep.any():
            check_offsets("offset range", [low, high], values, offset_unit(data))
        else:
            slip = slip_in(np.array([low, high]), values, offset_unit(data))
        found.append(f"offsets from {np.nanmin(values):g} to {np.nanmax(values):g}")
    if azimuth is not None:
        low, high = _limits("azimuth", azimuth)
        _check_degrees(low, high)
        values = header_values(data, "azimuth")
        if str(data["azimuth"].attrs.get("units")).lower().startswith("rad"):
            values = np.degrees(values)
        width = high - low if high >= low else (high - low) % 360
        keep &= (values - low) % (180 if reciprocal else 360) <= width
        found.append(f"azimuths from {np.nanmin(values):g} to {np.nanmax(values):g}")
    if not keep.any():
        raise InputError(
            f"No trace is selected. The data have {' and '.join(found)}. Widen the range.{slip}"
        )
    rows = np.flatnonzero(keep)
    unmasked = data.drop_vars("trace_mask") if mask_follows_data(data) else data
    result = unmasked.isel(trace=rows)
    for name in data.data_vars:
        if data[name].dims[:1] == ("trace",) and data[name].chunks:
            result[name] = result[name].copy(data=take_rows(data[name].data, rows))
    if known:
        return with_known_mask(result)
    return result if unmasked is data or not carried_names(result) else with_trace_mask(result)


def _check_degrees(low: float, high: float) -> None:
    """Warn of azimuths within a turn in radians, unless they are round numbers of degrees."""
    if max(abs(low), abs(high)) <= 2 * np.pi + 0.02 and (low % 0.5 or high % 0.5):
        warn(
            f"The azimuths from {low:g} to {high:g} are taken for degrees. If they are in radians, "
            f"give them in degrees: {np.degrees(low):.0f} to {np.degrees(high):.0f}."
        )


def _limits(name: str, given: object) -> Floats:
    limits = as_numbers(given)
    if len(limits) != 2 or np.isnan(limits).any():
        raise InputError(f"The {name} range is {given!r}. Give its two limits, as in [0, 90].")
    return limits
