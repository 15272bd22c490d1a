"""Finding the gathers in a Dataset, and applying a function to each."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from regrid.arrays import Array, float_dtype
from regrid.dataset.absent import marked, mutes_of, with_trace_mask, with_zero_mutes
from regrid.dataset.axes import carried_names
from regrid.dataset.units import check_level
from regrid.errors import InputError, check_number
from regrid.numerics.transforms.radial import WIDEST_FAN, gather_numbers
from regrid.steps.vertical.arguments import offsets_of
from regrid.steps.vertical.traces import map_vertical
from regrid.steps.vertical.velocities import check_moveout, check_speed, offset_unit
from regrid.tasks.compute import load
from regrid.tasks.maps import map_whole_gathers

FEWEST_TRACES = 4


def offsets_across(data: xr.Dataset, purpose: str) -> tuple[str, Array]:
    """The dimension that runs across a gather, and the offsets along it."""
    offsets = offsets_of(data, purpose)
    if offsets.dims not in (("offset",), ("trace",)) or offsets.count() < FEWEST_TRACES:
        raise InputError(
            f"{purpose} needs gathers of {FEWEST_TRACES} or more offsets, along an offset or a "
            f"trace dimension. These offsets have the dimensions {dict(offsets.sizes)}."
        )
    if offsets.dims == ("offset",) and len(np.unique(offsets)) < offsets.size:
        raise InputError("Some offsets repeat. Sign those of a split spread, or stack them.")
    return str(offsets.dims[0]), offsets.values


def trace_gathers(data: xr.Dataset, offsets: Array) -> Array:
    """The number of each trace's gather. Shot numbers count where the traces are sorted by them."""
    if "shot" in data.variables and data["shot"].dims == ("trace",):
        (shots,) = load(data["shot"])
        if np.mean(shots[1:] != shots[:-1]) <= 1 / FEWEST_TRACES:
            return gather_numbers(offsets, shots)
    return gather_numbers(offsets)


def fan_times(data: xr.Dataset, time: Array, offsets: Array, velocity: float, apex: float) -> Array:
    """Each sample's time after the apex, in seconds. A fan that misses the traces is refused."""
    elapsed = (time - check_number("apex", apex)) / 1000
    reach = velocity * elapsed[-1]
    nearest, farthest = np.nanmin(np.abs(offsets)), np.nanmax(np.abs(offsets))
    if not nearest < reach < WIDEST_FAN * farthest:
        raise InputError(
            f"By the end of the record the fan reaches an offset of {reach:g}, and the traces lie "
            f"from {nearest:g} to {farthest:g}. Give the apex in ms, and the velocity in the "
            "offsets' unit a second (m/s, not km/s)."
        )
    check_level("apex", float(apex), data["time"])
    check_speed(velocity, offset_unit(data))
    check_moveout(velocity, farthest, time[1] - time[0], offset_unit(data))
    return elapsed


def map_gathers(
    data: xr.Dataset,
    across: str,
    function: Callable[[Array], Array],
    axis: xr.Variable,
    name: str,
) -> xr.Dataset:
    """Replace each gather [across, time] by one along ``axis``, whose coordinate is ``name``."""
    muted = mutes_of(data) is not None
    data = map_vertical(marked(data), lambda variable: variable.data)
    work, changed = partial(each_gather, function, axis.size), {}
    for key, variable in data.data_vars.items():
        if not {across, "time"} <= set(variable.dims):
            continue
        ordered = variable.variable.transpose(..., across, "time")
        array = map_whole_gathers(
            work, ordered.data, np.zeros(ordered.shape[-2], int), traces=axis.size
        )
        dims = [axis.dims[0] if dim == across else dim for dim in variable.dims]
        result = xr.Variable((*ordered.dims[:-2], *axis.dims, "time"), array, variable.attrs)
        changed[key] = result.transpose(*dims)
    # Variables without time, such as the fold, are kept for the inverse transform.
    rest = data.drop_vars(changed) if across == "offset" else data.drop_dims(across)
    output = rest.assign(changed)
    output = output if name in output.indexes else output.assign_coords({name: axis})
    output.attrs = dict(data.attrs)
    if not carried_names(output):
        return output
    return with_trace_mask(with_zero_mutes(output) if muted else output)


def each_gather(function: Callable[[Array], Array], size: int, block: Array) -> Array:
    """Apply a function to each gather [across, time] of a block; it returns ``size`` traces."""
    result = np.empty((*block.shape[:-2], size, block.shape[-1]), float_dtype(block.dtype))
    for index in np.ndindex(block.shape[:-2]):
        result[index] = function(block[index].astype(result.dtype, copy=False))
    return result
