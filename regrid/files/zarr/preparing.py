"""From any Dataset to one that Zarr can hold and plain xarray reads back."""

import math
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from regrid.dataset.axes import standard_unit
from regrid.errors import InputError, warn
from regrid.files.zarr.foreign import unpacked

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
            f"The variable {name} has the type {variable.dtype}, which a store cannot hold. "
            "Convert it with astype, or leave it out with drop_vars."
        )
    elif name == "time":
        # xarray would turn "milliseconds" into time spans.
        variable.attrs["units"] = standard_unit(variable.attrs.get("units")) or "ms"
    return variable


def _text(value: Any) -> str:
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
            warn(f"The variable {name!r} is stored as {safe!r}, since its name becomes a folder's.")
    return data.rename(renamed)
