"""A DataArray as the Dataset that steps take, and a step's result as a DataArray again."""

import logging
from collections.abc import Hashable, Mapping

import xarray as xr

from regrid.dataset.axes import main_name, vertical_dim


def as_dataset(data: xr.Dataset | xr.DataArray, name: Hashable = None) -> xr.Dataset:
    """A DataArray as the main variable of a Dataset. Anything else is returned as it is.

    Its ``crs`` and the steps' reports, which are mappings, become attributes of the Dataset.
    """
    if not isinstance(data, xr.DataArray):
        return data
    shared = {k: v for k, v in data.attrs.items() if k == "crs" or isinstance(v, Mapping)}
    variable = data.variable.to_base_variable()
    variable.attrs = {key: value for key, value in data.attrs.items() if key not in shared}
    return xr.Dataset({name or name_of(data): variable}, data.coords, shared)


def name_of(array: xr.DataArray) -> Hashable:
    """A DataArray's name in a Dataset: its own, unless it has none or a coordinate has it too."""
    if array.name is not None and array.name not in (*array.coords, *array.dims):
        return array.name
    return "amplitude" if vertical_dim(array) or "z" in array.coords else "z"


def as_data_array(result: xr.Dataset, given: xr.DataArray) -> xr.DataArray:
    """The variable that a step made of ``given``, with the attributes of the whole result.

    Variables that the step added, such as ``fold``, become coordinates if their dimensions allow.
    """
    kept = name_of(given) in result.data_vars
    name = name_of(given) if kept else main_name(result)
    dims = set(result[name].dims)
    added = [key for key in result.data_vars if key != name]
    if lost := [str(key) for key in added if not set(result[key].dims) <= dims]:
        logging.getLogger("regrid").info(
            "A DataArray cannot hold %s. Use a Dataset to keep it.", ", ".join(lost)
        )
    array = result.set_coords(added)[name].copy(deep=False)
    array.attrs = result.attrs | array.attrs
    array.name = given.name if kept else name
    return array
