"""Bringing the stores of other programs, MDIO among them, to our convention."""

import base64
import struct
from typing import Any

import numpy as np
import xarray as xr

from regrid.convention.absent import stated_mask
from regrid.convention.datasets import LATERAL, carried_names, standard_unit
from regrid.errors import InputError

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_OTHER_NAMES = {
    "inline": ("iline",),
    "crossline": ("xline",),
    "time": ("twt",),
    "cdp_x": ("cdp-x",),
    "cdp_y": ("cdp-y",),
}
_MILLISECONDS = {"s": 1e3, "ms": 1.0, "us": 1e-3, "µs": 1e-3, "microseconds": 1e-3, "ns": 1e-6}


def null_value(array: Any, attrs: dict[str, Any], is_mdio: bool) -> Any:
    """The number that stands for "no value" in a zarr-python array, or None."""
    stated, fill = attrs.get("_FillValue"), array.fill_value
    if isinstance(stated, str):
        return struct.unpack("<d", base64.b64decode(stated))[0]
    if stated is not None and not isinstance(stated, list):
        return stated
    # Zero is Zarr's default fill value and a valid amplitude, so it never means "no value".
    marks_nulls = array.dtype.kind == "f" or is_mdio or array.metadata.zarr_format == 2
    return fill if marks_nulls and fill else None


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
    if set(LATERAL) <= set(data.dims) and (mask := stated_mask(data)) is not None:
        live = xr.Variable(LATERAL, mask)
        for name in set(carried_names(data)) & set(data.data_vars):
            if data[name].dtype.kind in "fc" or name == "amplitude":
                data[name] = data[name].variable.where(live)
    return data
