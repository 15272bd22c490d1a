"""Bringing the stores of other programs, MDIO among them, to our convention."""

import base64
import struct
from contextlib import suppress
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from regrid.dataset.absent import stated_mask
from regrid.dataset.axes import LATERAL, carried_names, standard_unit
from regrid.errors import InputError
from regrid.files.segy.fields import DEAD, DUMMY

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_OTHER_NAMES = {
    "inline": ("iline",),
    "crossline": ("xline",),
    "time": ("twt",),
    "cdp_x": ("cdp-x",),
    "cdp_y": ("cdp-y",),
}
_TRACE_CODE = "trace_id_code"
_MILLISECONDS = {"s": 1e3, "ms": 1.0, "us": 1e-3, "µs": 1e-3, "microseconds": 1e-3, "ns": 1e-6}


def null_value(array: Any, attrs: dict[str, Any], is_mdio: bool) -> Any:
    """The number that stands for "no value" in a zarr-python array, or None.

    As for xarray, that is the attribute ``_FillValue``, or in format 2 the array's fill value. In
    format 3 the fill value is only what unwritten chunks hold, except that MDIO marks nulls by it.
    """
    stated, fill = attrs.get("_FillValue"), array.fill_value
    if isinstance(stated, list):
        stated = stated[0] if len(stated) == 1 else None
    if isinstance(stated, str):
        return _spelt_number(stated)
    if stated is not None:
        return stated
    if is_mdio:
        return fill or None
    return fill if array.metadata.zarr_format == 2 else None


def _spelt_number(text: str) -> float | None:
    """A number in digits, or in the base 64 that xarray writes. None if the text is neither."""
    with suppress(ValueError):
        return float(text)
    with suppress(ValueError, struct.error):
        return float(struct.unpack("<d", base64.b64decode(text))[0])
    return None


def is_packed(attrs: dict[str, Any]) -> bool:
    """Whether an array's attributes say that its numbers are to be scaled."""
    return "scale_factor" in attrs or "add_offset" in attrs


def unpacked(variable: xr.Variable) -> xr.Variable:
    """A variable with its null values as NaN, and any scale and offset applied."""
    attrs = dict(variable.attrs)
    packing = {key: attrs.pop(key) for key in _PACKING if key in attrs}
    if not packing:
        return variable
    packing = {key: value for key, value in packing.items() if np.all(value == value)}
    data = variable.data
    if packing and variable.dtype.kind in "iuf":
        packed = xr.Dataset({"packed": (variable.dims, data, packing)})
        data = xr.decode_cf(packed, decode_times=False, decode_timedelta=False)["packed"].data
        if variable.dtype.itemsize <= 2:
            data = data.astype(np.float32)
    return xr.Variable(variable.dims, data, attrs)


def is_mdio(attrs: dict[str, Any], path: object) -> bool:
    """Whether a store's attributes are those of MDIO 1. Earlier versions are refused."""
    if "api_version" in attrs and "dimension" in attrs:
        raise InputError(
            f"{path} is an MDIO store older than version 1. Export it as SEG-Y with the MDIO "
            "release that wrote it, and open that."
        )
    return "apiVersion" in attrs


def live_by_trace_code(headers: Any) -> da.Array | None:
    """False where MDIO's array of SEG-Y headers calls a trace dead. None if it has no such field.

    MDIO's own ``trace_mask`` is True for every trace that the file held.
    """
    if _TRACE_CODE not in (np.dtype(headers.dtype).names or ()):
        return None
    codes = da.from_array(headers, headers.chunks, name=False)[_TRACE_CODE]
    return (codes != DEAD) & (codes != DUMMY)


def with_our_names(data: xr.Dataset) -> xr.Dataset:
    """The data with our names for the axes, the positions and the samples."""
    present = {*data.variables, *data.dims}
    for ours, others in _OTHER_NAMES.items():
        found = [name for name in others if name in present]
        if found and ours not in present:
            data = data.rename({found[0]: ours})
    if "cdp" in data.dims and "trace" not in present and not set(LATERAL) & set(data.dims):
        data = data.rename_dims(cdp="trace").drop_indexes("cdp", errors="ignore")
    details = data.attrs.get("attributes")
    main = details.get("defaultVariableName") if isinstance(details, dict) else None
    if main in data.data_vars and "amplitude" not in present:
        data = data.rename({main: "amplitude"})
    return data


def conformed(data: xr.Dataset) -> xr.Dataset:
    """The data with units as we state them, time in milliseconds, and dead traces as NaN."""
    for variable in data.variables.values():
        # MDIO's statistics would be wrong after any operation.
        variable.attrs.pop("statsV1", None)
        stated = variable.attrs.pop("unitsV1", None)
        if isinstance(stated, dict) and len(stated) == 1:
            variable.attrs.setdefault("units", *stated.values())
    if "time" in data.coords and data["time"].dtype.kind in "iufm":
        time, attrs = data["time"].variable, data["time"].attrs | {"units": "ms"}
        if time.dtype.kind == "m":
            data = data.assign_coords(time=(time.dims, time.data / np.timedelta64(1, "ms"), attrs))
        elif scale := _MILLISECONDS.get(standard_unit(time.attrs.get("units")) or "ms"):
            values = time.data if scale == 1 else np.round(scale * time.data.astype(float), 6)
            data = data.assign_coords(time=(time.dims, values, attrs))
    return _with_dead_as_nan(data) if set(LATERAL) <= set(data.dims) else data


def _with_dead_as_nan(data: xr.Dataset) -> xr.Dataset:
    if "trace_mask" not in data.variables:
        return data
    # In gathers the mask may tell of each trace, where the usual one tells of each bin.
    of_traces, of_bins = data.variables["trace_mask"] > 0, stated_mask(data)
    for name in set(carried_names(data)) & set(data.data_vars):
        variable = data.variables[name]
        if variable.dtype.kind not in "fc" and name != "amplitude":
            continue
        if set(LATERAL) < set(of_traces.dims) <= set(variable.dims):
            data[name] = variable.where(of_traces)
        elif of_bins is not None:
            data[name] = variable.where(xr.Variable(LATERAL, of_bins))
    return data
