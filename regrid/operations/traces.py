"""Applying a function to the whole traces of every variable that has a vertical axis."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from regrid.arrays import Array
from regrid.convention.absent import (
    marked,
    mask_is_known,
    mutes_of,
    stated_mask,
    with_known_mask,
    with_trace_mask,
    with_zero_mutes,
)
from regrid.convention.datasets import (
    LATERAL_DIMS,
    carried_names,
    float_dtype,
    is_lazy,
    kind_of,
    standard_order,
    vertical_dim,
)
from regrid.convention.memory import LARGEST_CHUNK, task_budget
from regrid.errors import InputError
from regrid.operations.chunking import smaller_chunks

#: A function is given about this many samples at a time, so that its own arrays stay in cache.
_BATCH_SAMPLES = 2**18


def map_traces(
    data: xr.Dataset,
    function: Callable[..., Array],
    axis: xr.IndexVariable | xr.Variable | None = None,
    along: Sequence[xr.DataArray | xr.Variable] = (),
) -> xr.Dataset:
    """Replace the traces by ``function(traces, *along)``, lazily if the data are lazy.

    ``function`` is picklable and takes float ``traces[n, samples]``, NaN where dead. Each item of
    ``along`` is broadcast against the traces and arrives as ``[n]``, or as ``[n, m]`` if it has a
    vertical axis, which may be one of its own. ``axis`` is the result's vertical coordinate, if
    that changes.
    """

    def apply(variable: xr.Variable) -> Any:
        others = {dim: variable.sizes[dim] for dim in variable.dims[:-1]}
        extras = [_spread(item, others) for item in along]
        length = variable.shape[-1] if axis is None else axis.size
        return map_trace_arrays(variable.data, function, length, extras)

    return map_vertical(data, apply, axis)


def map_vertical(
    data: xr.Dataset,
    apply: Callable[[xr.Variable], Any],
    axis: xr.IndexVariable | xr.Variable | None = None,
    positions: Array | None = None,
) -> xr.Dataset:
    """Replace each variable on the vertical axis by the array that ``apply`` makes of it.

    ``apply`` gets the variable with that axis last, and NaN in dead traces, and mutes marked. The
    marks that it hands on become zeros. ``positions`` are the indices at which it samples every
    trace, if it does just that. The result's mask and mutes then need no look at its samples.
    """
    old = vertical_dim(data)
    new = old if axis is None else axis.dims[0]
    lateral, mask = LATERAL_DIMS[kind_of(data)], stated_mask(data)
    mutes, known = mutes_of(data), mask_is_known(data)
    data = marked(data)
    changed: dict[Hashable, xr.Variable] = {}
    for name, variable in data.variables.items():
        if old not in variable.dims or name == old:
            continue
        if variable.dtype.kind not in "biufc":
            raise InputError(
                f"'{name}' holds {variable.dtype} along {old}, which cannot be interpolated. "
                "Drop it with drop_vars."
            )
        traces = standard_order(variable)
        if mask is not None and name in carried_names(data):
            live = mask if is_lazy(traces) or not is_lazy(mask) else np.asarray(mask)
            traces = traces.astype(float_dtype(traces.dtype), copy=False)
            traces = traces.where(xr.Variable(lateral, live))
        changed[name] = xr.Variable((*traces.dims[:-1], new), apply(traces), variable.attrs)
    coords = {name: changed.pop(name) for name in list(changed) if name in data.coords}
    output = data.drop_dims(str(old)).assign_coords(
        {new: data[old].variable if axis is None else axis}
    )
    output = output.assign(changed).assign_coords(coords)
    if not carried_names(output):
        return output
    if mutes is not None:
        output = with_zero_mutes(output, None if positions is None else mutes.resampled(positions))
    if positions is None or not known:
        return with_trace_mask(output)
    shape = [data.sizes[dim] for dim in lateral]
    return with_known_mask(output, np.ones(shape, bool) if mask is None else mask)


def map_trace_arrays(
    array: Any, function: Callable[..., Array], length: int, extras: Sequence[Any] = ()
) -> Any:
    """:func:`map_traces` for one array with its samples last, and ``length`` samples out."""
    work = partial(_in_batches, function, length)
    if not is_lazy(array):
        return work(array, *(np.asarray(extra) for extra in extras))
    dtype, outer = float_dtype(array.dtype), tuple(range(array.ndim - 1))
    samples = array.shape[-1] + length + sum(e.shape[-1] for e in extras if e.ndim == array.ndim)
    chunks = trace_chunks(array, samples * dtype.itemsize)
    arguments: list[Any] = []
    for number, item in enumerate([array, *extras]):
        own = (array.ndim + number,) * (item.ndim == array.ndim)
        pieces = [-1 if n == 1 else sizes for n, sizes in zip(item.shape, chunks, strict=False)]
        arguments += [
            da.asarray(item).rechunk(
                (*pieces, *(-1 for _ in own)), block_size_limit=_block_bytes()
            ),
            outer + own,
        ]
    return da.blockwise(
        work,
        (*outer, len(outer)),
        *arguments,
        new_axes={len(outer): length},
        concatenate=True,
        token="map-traces",
        meta=np.empty((0,) * array.ndim, dtype),
    )


def trace_chunks(array: da.Array, trace_bytes: int) -> list[tuple[int, ...]]:
    """The chunks of all axes but the last, split until a block of traces fits the memory budget."""
    return smaller_chunks([*array.chunks[:-1], (1,)], _block_bytes() // trace_bytes)[:-1]


def _block_bytes() -> int:
    return min(task_budget() // 2, LARGEST_CHUNK)


def _spread(item: xr.DataArray | xr.Variable, sizes: Mapping[Hashable, int]) -> Any:
    """An array with the traces' dimensions, of length 1 where it does not vary along them."""
    variable = item.variable if isinstance(item, xr.DataArray) else item
    own = [dim for dim in variable.dims if dim == vertical_dim(variable)]
    for dim in variable.dims:
        if dim not in own and sizes.get(dim) != variable.sizes[dim]:
            raise InputError(
                f"Values are given for {variable.sizes[dim]} steps of '{dim}', but the traces have "
                f"the dimensions {dict(sizes)}. Give one value for each trace."
            )
    return variable.set_dims([*sizes, *own]).data


def _in_batches(function: Callable[..., Array], length: int, block: Array, *extras: Array) -> Array:
    outer, dtype = block.shape[:-1], float_dtype(block.dtype)
    count = int(np.prod(outer))
    traces = block.reshape(count, block.shape[-1])
    result = np.empty((count, length), dtype)
    spread = [np.broadcast_to(extra, outer + extra.shape[len(outer) :]) for extra in extras]
    step = max(_BATCH_SAMPLES // max(length, block.shape[-1]) // 32, 1) * 32
    for start in range(0, count, step):
        stop = min(start + step, count)
        rows = np.unravel_index(np.arange(start, stop), outer) if outer and spread else None
        batch = traces[start:stop].astype(dtype, copy=False)
        result[start:stop] = function(batch, *(extra[rows] for extra in spread))
    return result.reshape(*outer, length)
