"""Applying a function to the whole traces of every variable that has a vertical axis."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial

import numpy as np
import xarray as xr

from regrid.arrays import Array, Floats, Window, float_dtype
from regrid.dataset.absent import (
    blanked,
    mask_is_known,
    mutes_of,
    stated_mask,
    with_known_mask,
    with_trace_mask,
    with_zero_mutes,
)
from regrid.dataset.axes import (
    GEOMETRY,
    LATERAL_DIMS,
    carried_names,
    kind_of,
    standard_order,
    vertical_dim,
)
from regrid.dataset.quantities import Quantity, quantity_of
from regrid.errors import InputError, warn
from regrid.numerics.jobs import Runner, in_turn
from regrid.numerics.kernels.bases import Basis, basis_named
from regrid.steps.quantities.bounds import warp_as
from regrid.tasks.chunks import SLAB, regular_chunks, trace_chunks, workable
from regrid.tasks.compute import AnyArray, LazyArray, run_here
from regrid.tasks.graph import Call, Graph, call
from regrid.tasks.maps import map_whole_traces
from regrid.tasks.windows import Reader

#: Positions this close to a sample, in samples, are on it.
_ROUNDING = 1e-6


def map_traces(
    data: xr.Dataset,
    function: Callable[..., Array],
    axis: xr.Variable | None = None,
    along: Sequence[xr.DataArray | xr.Variable] = (),
) -> xr.Dataset:
    """Replace the traces by ``function(quantity, traces, *along)``, lazily if the data are lazy.

    ``function`` is picklable and takes float ``traces[n, samples]``, NaN where dead. Each item of
    ``along`` is broadcast against the traces and arrives as ``[n]``, or as ``[n, m]`` if it has a
    vertical axis, which may be one of its own. ``axis`` is the result's vertical coordinate, if
    that changes.
    """

    def apply(variable: xr.Variable) -> AnyArray:
        others = {dim: variable.sizes[dim] for dim in variable.dims[:-1]}
        extras = [_spread(item, others) for item in along]
        length = variable.shape[-1] if axis is None else axis.size
        own = partial(function, quantity_of(variable))
        return map_whole_traces(own, variable.data, length, extras)

    return map_vertical(data, apply, axis)


def map_vertical(
    data: xr.Dataset,
    apply: Callable[[xr.Variable], AnyArray],
    axis: xr.Variable | None = None,
    positions: Array | None = None,
) -> xr.Dataset:
    """Replace each variable on the vertical axis by the array that ``apply`` makes of it.

    ``apply`` gets the variable with that axis last, NaN in dead traces, and the mute mark in muted
    samples. Marks in its result become zeros again. If it only interpolates every trace at the same
    indices, give them as ``positions``: the result's mask and mutes are then known without
    computing its samples.
    """
    old = vertical_dim(data)
    new = old if axis is None else axis.dims[0]
    lateral, mask = LATERAL_DIMS[kind_of(data)], stated_mask(data)
    mutes, known = mutes_of(data), mask_is_known(data)
    data = blanked(data)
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
        changed[name] = xr.Variable((*traces.dims[:-1], new), apply(traces), variable.attrs)
    coords = {name: changed.pop(name) for name in list(changed) if name in data.coords}
    output = data.drop_dims(str(old)).assign_coords(
        {new: data[old].variable if axis is None else axis}
    )
    output = output.assign(changed).assign_coords(coords)
    if not carried_names(output):
        return output
    if mutes is not None:
        mutes = None if positions is None else mutes.resampled(positions)
        output = with_zero_mutes(output, mutes, in_place=True)
    if positions is None or not known:
        return with_trace_mask(output)
    shape = [data.sizes[dim] for dim in lateral]
    return with_known_mask(output, np.ones(shape, bool) if mask is None else mask)


def sample_vertically(
    data: xr.Dataset,
    positions: Floats,
    basis: Basis,
    axis: xr.Variable | None = None,
    width: float = 1.0,
) -> xr.Dataset:
    """Interpolate every trace at the same evenly spaced, fractional indices.

    Each result stands for ``width`` samples, if the basis is a high-cut for that many.
    """
    if basis.interpolates and np.abs(positions - positions.round()).max() < _ROUNDING:
        positions, basis = positions.round(), basis_named("nearest")
    return map_vertical(data, partial(_sampled, positions, basis, width), axis, positions)


def _sampled(positions: Floats, basis: Basis, width: float, variable: xr.Variable) -> AnyArray:
    """Interpolate one variable. A lazy one is read in slabs, each with its halo."""
    array, dtype = workable(variable.data), float_dtype(variable.dtype)
    sample = partial(_sample_block, quantity_of(variable), basis, width)
    if not isinstance(array, LazyArray):
        return sample(array, positions, run_here)
    size, thickness = array.shape[-1], max(array.chunks[-1])
    ratio = abs(positions[1] - positions[0]) if len(positions) > 1 else 1.0
    slab = len(positions) if thickness == size else max(round(thickness / ratio), SLAB // 2)
    # Gaps near the edge of the halo are filled from samples beyond it.
    halo = 2 * basis.reach + 2
    held = int(min(size, slab * ratio + 2 * halo)) + slab
    lateral = trace_chunks(array.chunks[:-1], held * dtype.itemsize)
    chunks = [*lateral, regular_chunks(len(positions), slab)]
    graph = Graph("resample", array, positions, sample, chunks)
    reader = Reader(graph, array)

    def block(window: Window) -> Call:
        wanted = positions[window[-1]]
        low = int(np.clip(wanted.min() - halo, 0, size - 1))
        high = int(np.clip(wanted.max() + halo + 1, low + 1, size))
        traces = reader.window((*window[:-1], slice(low, high)))
        return call(sample, traces, wanted - low)

    return graph.array(chunks, dtype, block)


def _sample_block(
    quantity: Quantity,
    basis: Basis,
    width: float,
    block: Array,
    positions: Floats,
    run: Runner = in_turn,
) -> Array:
    traces = block.reshape(-1, block.shape[-1])
    traces = warp_as(quantity, traces, positions[None], basis, width, run)
    return traces.reshape(*block.shape[:-1], len(positions))


def only_traces(data: xr.Dataset) -> xr.Dataset:
    """The data without the variables that vary with time or depth, but are not given by trace."""
    dim, lateral = vertical_dim(data), set(LATERAL_DIMS[kind_of(data)])
    along = [
        n for n, each in data.variables.items() if dim in each.dims and n not in (dim, *GEOMETRY)
    ]
    lost = [str(name) for name in along if not lateral <= set(data[name].dims)]
    if len(lost) == len(along) or not all(data[name].size for name in along):
        raise InputError(
            f"The data have no traces along {dim}. Check the selection that made them."
        )
    if lost:
        warn(
            f"Left out, as they are not given for each trace: {', '.join(lost)}. "
            "Drop them with drop_vars to silence this."
        )
    return data.drop_vars(lost) if lost else data


def _spread(item: xr.DataArray | xr.Variable, sizes: Mapping[Hashable, int]) -> AnyArray:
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
