"""Finding the gathers in a Dataset, and applying a function to each."""

from collections.abc import Callable
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from regrid.arrays import Array
from regrid.convention.absent import marked, mutes_of, with_trace_mask, with_zero_mutes
from regrid.convention.datasets import carried_names, float_dtype, is_lazy, load_geometry
from regrid.errors import InputError
from regrid.numerics.transforms.radial import gather_numbers
from regrid.operations.traces import map_vertical, trace_chunks
from regrid.operations.transforms.arguments import offsets_of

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
        (shots,) = load_geometry(data["shot"])
        if np.mean(shots[1:] != shots[:-1]) <= 1 / FEWEST_TRACES:
            return gather_numbers(offsets, shots)
    return gather_numbers(offsets)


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
        array = ordered.data
        if is_lazy(array):
            array = in_whole_gathers(
                array, np.zeros(array.shape[-2], int), array.shape[-1], axis.size
            )
            array = array.map_blocks(
                work,
                chunks=(*array.chunks[:-2], (axis.size,), array.chunks[-1]),
                meta=np.empty((0,) * array.ndim, float_dtype(array.dtype)),
                token="radial",
            )
        else:
            array = work(array)
        dims = [axis.dims[0] if dim == across else dim for dim in variable.dims]
        result = xr.Variable((*ordered.dims[:-2], *axis.dims, "time"), array, variable.attrs)
        changed[key] = result.transpose(*dims)
    # Maps along the offsets, such as the fold, stay for the way back.
    rest = data.drop_vars(changed) if across == "offset" else data.drop_dims(across)
    output = rest.assign(changed)
    output = output if name in output.indexes else output.assign_coords({name: axis})
    output.attrs = dict(data.attrs)
    if not carried_names(output):
        return output
    return with_trace_mask(with_zero_mutes(output) if muted else output)


def in_whole_gathers(array: da.Array, gathers: Array, length: int, rays: int = 0) -> da.Array:
    """An array [..., across, time] in chunks that fit in memory and split no gather."""
    sizes = np.bincount(gathers)
    gather_bytes = 8 * length * (sizes.max() + rays)
    shape = (*array.shape[:-2], len(sizes), 1)
    together = max(max(array.chunks[-2]) // sizes.max(), 1)
    *outer, groups = trace_chunks(
        da.empty(shape, chunks=(*array.chunks[:-2], together, 1)), int(gather_bytes)
    )
    traces = np.add.reduceat(sizes, np.cumsum((0, *groups[:-1])))
    return array.rechunk((*outer, tuple(traces.tolist()), -1))


def each_gather(function: Callable[[Array], Array], size: int, block: Array) -> Array:
    """Apply a function to each gather [across, time] of a block; it returns ``size`` traces."""
    result = np.empty((*block.shape[:-2], size, block.shape[-1]), float_dtype(block.dtype))
    for index in np.ndindex(block.shape[:-2]):
        result[index] = function(block[index].astype(result.dtype, copy=False))
    return result
