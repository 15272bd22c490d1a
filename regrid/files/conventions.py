"""Between our Datasets and files of named arrays, which are Zarr and netCDF.

Reading gives the arrays of other programs, MDIO among them, our names, units and null values.
Writing gives every variable a name and a type that plain xarray reads back.
"""

import logging
import math
import re
from collections.abc import Hashable
from typing import Any

import dask
import numpy as np
import xarray as xr

from regrid.dataset.absent import Zeros, absent_report, stated_mask, with_trace_mask, with_zeros
from regrid.dataset.axes import GEOMETRY, LATERAL, carried_names, kind_of, standard_unit
from regrid.errors import InputError, warn
from regrid.files.attributes import SOFTWARE, restored_attrs
from regrid.files.zeros import PADDING

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_OTHER_NAMES = {
    "inline": ("iline",),
    "crossline": ("xline",),
    "time": ("twt",),
    "cdp_x": ("cdp-x",),
    "cdp_y": ("cdp-y",),
}
MILLISECONDS = {"s": 1e3, "ms": 1.0, "us": 1e-3, "µs": 1e-3, "microseconds": 1e-3, "ns": 1e-6}
#: Geometry of more traces than this stays lazy.
_EAGER_TRACES = 2**23


# Reading


def survey_from(variables: dict[str, xr.Variable], attrs: dict[str, Any], name: str) -> xr.Dataset:
    """The cube, traces or points that the arrays of the file ``name`` make up."""
    ours = attrs.get("software") == SOFTWARE
    if ours:
        attrs = restored_attrs(attrs)
        for variable in variables.values():
            variable.attrs = restored_attrs(variable.attrs)
    try:
        data = _with_our_names(_decoded(variables, attrs))
        kind = kind_of(data)
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None
    geometry = [key for key in GEOMETRY if key in data.variables]
    data = data.set_coords(geometry)
    for key in geometry:
        if data[key].size <= _EAGER_TRACES:
            with dask.config.set(scheduler="synchronous"):
                data.coords[key] = data.variables[key].as_numpy()
    data = data if ours else _conformed(data)
    if kind == "cube" and "trace_mask" not in geometry and carried_names(data):
        return with_trace_mask(data)
    return data


def under_zeros(data: xr.Dataset, zeros: Zeros) -> xr.Dataset:
    """Opened data under the option ``zeros``. ``auto`` keeps the mask and mutes that are stored."""
    data = with_zeros(data, zeros)
    if zeros == "data" and data.attrs.pop(PADDING, None):
        data = with_trace_mask(data)
    return log_absent(data)


def log_absent(data: xr.Dataset) -> xr.Dataset:
    """Log the share of padding and mutes in opened data, and return the data."""
    counted = (
        data.assign_attrs(segy={"padding": data.attrs[PADDING]}) if PADDING in data.attrs else data
    )
    if report := absent_report(counted):
        logging.getLogger("regrid").info("%s", report)
    return data


def _decoded(variables: dict[str, xr.Variable], attrs: dict[str, Any]) -> xr.Dataset:
    """A Dataset with the coordinates, dates and flags that xarray's attributes describe."""
    spans = {
        name: str(variable.attrs.get("dtype")).startswith("timedelta")
        for name, variable in variables.items()
    }
    data = xr.Dataset(variables, attrs=attrs)
    return xr.decode_cf(data, mask_and_scale=False, decode_timedelta=spans).drop_encoding()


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


def _with_our_names(data: xr.Dataset) -> xr.Dataset:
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


def _conformed(data: xr.Dataset) -> xr.Dataset:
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
        elif scale := MILLISECONDS.get(standard_unit(time.attrs.get("units")) or "ms"):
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


# Writing


#: What cannot stand in the name of a folder on some system, or means something to Zarr.
_UNSAFE = re.compile(r'[\x00-\x1f/\\:*?"<>|\[\]]|^\.|[. ]$|(?<=^zarr)\.(?=json$)|^$')


def storable(data: xr.Dataset) -> xr.Dataset:
    """The data with safe names, units, plain types and no encoding inherited from a file."""
    stacked = [dim for dim in data.dims if dim in data.indexes and data.indexes[dim].nlevels > 1]
    data = _with_safe_names(data.reset_index(stacked).drop_encoding())
    variables = {name: _plain(name, variable) for name, variable in data.variables.items()}
    coords = {name: variables.pop(name) for name in data.coords}
    return xr.Dataset(variables, xr.Coordinates(coords, indexes={}), data.attrs)


def _plain(name: Hashable, variable: xr.Variable) -> xr.Variable:
    variable = unpacked(variable.to_base_variable().copy(deep=False))
    kind = variable.dtype.kind
    if name == "time" and kind == "m":
        variable = variable.copy(data=variable.to_numpy() / np.timedelta64(1, "ms"))
        variable.attrs["units"] = "ms"
    elif kind in "mM":
        variable = xr.conventions.encode_cf_variable(variable.compute())
    elif kind in "OSUT":
        text = np.frompyfunc(_text, 1, 1)(variable.to_numpy())
        variable = xr.Variable(variable.dims, np.asarray(text, object), variable.attrs)
    elif not isinstance(variable.dtype, np.dtype):
        variable = xr.Variable(variable.dims, variable.to_numpy(), variable.attrs)
    elif kind == "V" or variable.dtype.itemsize > {"f": 8, "c": 16}.get(kind, math.inf):
        raise InputError(
            f"The variable {name} has the type {variable.dtype}, which cannot be stored. "
            "Convert it with astype, or leave it out with drop_vars."
        )
    elif name == "time":
        # xarray would turn "milliseconds" into time spans.
        variable.attrs["units"] = standard_unit(variable.attrs.get("units")) or "ms"
    return variable


def _text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode("latin-1")
    return "" if value is None or value != value else str(value)


def _with_safe_names(data: xr.Dataset) -> xr.Dataset:
    renamed: dict[Hashable, str] = {}
    taken: set[str] = set()
    for name in sorted(data.variables, key=lambda name: bool(_UNSAFE.search(str(name)))):
        safe = _UNSAFE.sub("_", str(name))
        if name in data.coords and name not in data.dims:
            safe = re.sub(r"\s", "_", safe)
        # Some disks do not tell capitals from small letters.
        while safe.lower() in taken:
            safe += "_"
        taken.add(safe.lower())
        if safe != name:
            renamed[name] = safe
            warn(f"The variable {name!r} is stored as {safe!r}, which is safe in any file.")
    return data.rename(renamed)
