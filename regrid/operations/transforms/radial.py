"""The radial trace transform, its inverse, and the removal of ground roll."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from regrid.convention.datasets import carried_names, float_dtype, is_lazy, load_geometry
from regrid.convention.masks import with_trace_mask
from regrid.errors import InputError
from regrid.numerics.kernels import DEFAULT_KERNEL, KernelLike, basis_of
from regrid.numerics.radial import FADE, Fan, fan_velocities, gather_numbers
from regrid.operations.traces import map_vertical, trace_chunks
from regrid.operations.transforms.arguments import in_any_layout, number, offsets_of, samples_of
from regrid.operations.transforms.velocities import check_velocity_unit

Array = NDArray[Any]

_RAYS = "radial_velocity"
_FEWEST_TRACES = 4
_MOST_RAYS = 10**5


@in_any_layout
def radial(
    data: xr.Dataset,
    velocity: float | None = None,
    *,
    count: int | None = None,
    apex: float = 0.0,
    inverse: bool = False,
    kernel: KernelLike = DEFAULT_KERNEL,
) -> xr.Dataset:
    """Resample gathers along rays from the source: r(v, t) = d(v (t - apex), t).

    The data have an ``offset`` dimension, which becomes ``radial_velocity``; or they are the
    traces of one gather, which become radial traces with that coordinate. Samples beyond the
    offsets or the fan are NaN.

    Parameters
    ----------
    velocity
        Of the fastest ray, in map units a second. The fan runs from 0 to it, on each side of the
        source that has offsets.
    count
        Of rays. By default they are never farther apart than half of the traces' spacing.
    apex
        The time in ms at which the rays leave the source.
    inverse
        Go back to the offsets and the apex that were noted in ``attrs["radial"]``.
    """
    time = samples_of(data, "time", "The radial transform")
    basis_of(kernel)
    if inverse:
        return _from_rays(data, time, kernel)
    across, offsets = _offsets_across(data, "The radial transform")
    live = ~np.isnan(offsets)
    if across == "trace" and _gathers(data, offsets).any():
        raise InputError(
            "The offsets do not rise or fall steadily, so these traces are not one gather in "
            "order. Select one, and sortby('offset'); or bin them into offset classes."
        )
    elapsed = _elapsed(data, time, offsets[live], velocity, apex)
    if count is not None and not (isinstance(count, int | np.integer) and 2 <= count <= _MOST_RAYS):
        raise InputError(f"The count is {count!r}. Give a whole number from 2 to {_MOST_RAYS}.")
    rays = fan_velocities(offsets[live], float(velocity or 0), elapsed[-1], count)
    fan = Fan(offsets[live], rays, elapsed, kernel)

    note: dict[str, Any] = {"apex": float(apex), "offsets": offsets[live].tolist()}
    data = data if live.all() else data.isel({across: live})
    if across == "offset":
        result = _map_gathers(data, across, fan.forward, xr.Variable(_RAYS, rays))
    else:
        result = _map_gathers(data, across, fan.forward, xr.Variable("trace", rays), _RAYS)
        note["headers"] = _headers(data)
        for name in {"cdp_x", "cdp_y"} & set(note["headers"]):
            centre = np.full(len(rays), np.mean(note["headers"][name]["data"]))
            result = result.assign_coords({name: ("trace", centre, data[name].attrs)})
    return result.assign_attrs(radial=note)


@in_any_layout
def remove_ground_roll(
    data: xr.Dataset,
    velocity: float,
    *,
    cutoff: float = 8.0,
    apex: float = 0.0,
    kernel: KernelLike = DEFAULT_KERNEL,
) -> xr.Dataset:
    """High-pass gathers along rays from the source, where ground roll has almost no frequency.

    Only what the filter rejects is transformed back, and subtracted. So reflections suffer no
    interpolation, and samples well outside the fan keep their values. The data have an ``offset``
    dimension, or are traces, of which each run of rising or falling offsets is a gather. A change
    in a ``shot`` coordinate also starts a new one.

    Parameters
    ----------
    velocity
        Of the fastest ground roll, in map units a second. The filter fades out by 1.2 times this.
    cutoff
        Where the filter halves the amplitude, in Hz. More removes more of the noise that strays
        from the rays, and more of the reflections' low frequencies.
    apex
        The time in ms at which the ground roll leaves the source.
    """
    time = samples_of(data, "time", "Ground-roll removal")
    basis_of(kernel)
    across, offsets = _offsets_across(data, "Ground-roll removal")
    elapsed = _elapsed(data, time, offsets[~np.isnan(offsets)], velocity, apex)
    nyquist = 500 / (time[1] - time[0])
    if number("cutoff", cutoff, above=0) >= nyquist or len(time) < 3:
        raise InputError(f"Give a cutoff below Nyquist, {nyquist:g} Hz, and three or more samples.")
    gathers = _gathers(data, offsets) if across == "trace" else np.zeros(len(offsets), int)
    if np.median(np.bincount(gathers)) < _FEWEST_TRACES:
        raise InputError(
            "The offsets do not rise or fall steadily, so these traces are not gathers in order. "
            "Sort them by shot, and then by offset."
        )
    function = partial(_high_pass, FADE * velocity, elapsed, cutoff, kernel)

    def apply(variable: xr.Variable) -> Any:
        if across not in variable.dims:
            return variable.data
        ordered = variable.transpose(..., across, "time")
        array, extras = ordered.data, [offsets[:, None], gathers[:, None]]
        if not is_lazy(array):
            filtered = function(array, *extras)
        else:
            array = _in_whole_gathers(array, gathers, len(time))
            extras = [da.from_array(extra, (array.chunks[-2], 1)) for extra in extras]
            meta = np.empty((0,) * array.ndim, float_dtype(array.dtype))
            filtered = da.map_blocks(function, array, *extras, meta=meta, token="ground-roll")
        return xr.Variable(ordered.dims, filtered).transpose(*variable.dims).data

    return map_vertical(data, apply)


def _offsets_across(data: xr.Dataset, purpose: str) -> tuple[str, Array]:
    """The dimension that runs across a gather, and the offsets along it."""
    offsets = offsets_of(data, purpose)
    if offsets.dims not in (("offset",), ("trace",)) or offsets.count() < _FEWEST_TRACES:
        raise InputError(
            f"{purpose} needs gathers of {_FEWEST_TRACES} or more offsets, along an offset or a "
            f"trace dimension. These offsets have the dimensions {dict(offsets.sizes)}."
        )
    if offsets.dims == ("offset",) and len(np.unique(offsets)) < offsets.size:
        raise InputError("Some offsets repeat. Sign those of a split spread, or stack them.")
    return str(offsets.dims[0]), offsets.values


def _gathers(data: xr.Dataset, offsets: Array) -> Array:
    """The number of each trace's gather. Shot numbers count where the traces are sorted by them."""
    if "shot" in data.variables and data["shot"].dims == ("trace",):
        (shots,) = load_geometry(data["shot"])
        if np.mean(shots[1:] != shots[:-1]) <= 1 / _FEWEST_TRACES:
            return gather_numbers(offsets, shots)
    return gather_numbers(offsets)


def _elapsed(data: xr.Dataset, time: Array, offsets: Array, velocity: Any, apex: float) -> Array:
    """The seconds since the apex, for a fan that is known to meet the traces."""
    elapsed = (time - number("apex", apex)) / 1000
    reach = number("velocity", velocity, above=0) * elapsed[-1]
    nearest, farthest = np.abs(offsets).min(), np.abs(offsets).max()
    if not nearest < reach < 1000 * farthest:
        raise InputError(
            f"By the end of the record the fan reaches an offset of {reach:g}, and the traces lie "
            f"from {nearest:g} to {farthest:g}. Give the apex in ms, and the velocity in the "
            "offsets' unit a second."
        )
    check_velocity_unit(velocity, data)
    return elapsed


def _from_rays(data: xr.Dataset, time: Array, kernel: KernelLike) -> xr.Dataset:
    note = data.attrs.get("radial")
    if not note or _RAYS not in data.variables or data[_RAYS].size < 2:
        raise InputError(
            "The inverse needs the radial_velocity coordinate and the 'radial' attribute that "
            "radial gave the data. Keep them in memory or in Zarr; SEG-Y cannot hold them."
        )
    across, offsets = str(data[_RAYS].dims[0]), np.array(note["offsets"])
    fan = Fan(offsets, load_geometry(data[_RAYS])[0], (time - note["apex"]) / 1000, kernel)
    axis = xr.Variable("trace" if across == "trace" else "offset", offsets)
    result = _map_gathers(data, across, fan.inverse, axis, "offset")
    for name, header in note.get("headers", {}).items():
        result.coords[name] = xr.Variable("trace", header["data"], header["attrs"])
    del result.attrs["radial"]
    return result


def _headers(data: xr.Dataset) -> dict[str, Any]:
    """The numbers that each trace has, in a form that attributes can hold."""
    names = [name for name in data.variables if data[name].dims == ("trace",)]
    kept = [name for name in names if name != "trace_mask" and data[name].dtype.kind in "biuf"]
    return {
        str(name): {"data": values.tolist(), "attrs": dict(data[name].attrs)}
        for name, values in zip(kept, load_geometry(*(data[name] for name in kept)), strict=True)
    }


def _map_gathers(
    data: xr.Dataset,
    across: str,
    function: Callable[[Array], Array],
    axis: xr.Variable,
    name: str = _RAYS,
) -> xr.Dataset:
    """Replace each gather [across, time] by one along ``axis``, whose coordinate is ``name``."""
    data = map_vertical(data, lambda variable: variable.data)
    work, changed = partial(_each_gather, function, axis.size), {}
    for key, variable in data.data_vars.items():
        if not {across, "time"} <= set(variable.dims):
            continue
        ordered = variable.variable.transpose(..., across, "time")
        array = ordered.data
        if is_lazy(array):
            array = _in_whole_gathers(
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
    return with_trace_mask(output) if carried_names(output) else output


def _in_whole_gathers(array: da.Array, gathers: Array, length: int, rays: int = 0) -> da.Array:
    """An array [..., across, time] in chunks that fit in memory and split no gather."""
    sizes = np.bincount(gathers)
    gather_bytes = 8 * length * (sizes.max() + rays)
    shape = (*array.shape[:-2], len(sizes), 1)
    together = max(max(array.chunks[-2]) // sizes.max(), 1)
    *outer, groups = trace_chunks(
        da.empty(shape, chunks=(*array.chunks[:-2], together, 1)), gather_bytes
    )
    traces = np.add.reduceat(sizes, np.cumsum((0, *groups[:-1])))
    return array.rechunk((*outer, tuple(traces.tolist()), -1))


def _each_gather(function: Callable[[Array], Array], size: int, block: Array) -> Array:
    result = np.empty((*block.shape[:-2], size, block.shape[-1]), float_dtype(block.dtype))
    for index in np.ndindex(block.shape[:-2]):
        result[index] = function(block[index].astype(result.dtype, copy=False))
    return result


def _high_pass(
    fastest: float,
    elapsed: Array,
    cutoff: float,
    kernel: KernelLike,
    block: Array,
    offsets: Array,
    gathers: Array,
) -> Array:
    result = block.astype(float_dtype(block.dtype))
    offsets, gathers = offsets.ravel(), gathers.ravel()
    for gather in np.unique(gathers):
        rows = np.flatnonzero((gathers == gather) & ~np.isnan(offsets))
        if len(rows) > 1:
            rays = fan_velocities(offsets[rows], fastest, elapsed[-1], None)
            function = partial(Fan(offsets[rows], rays, elapsed, kernel).high_pass, cutoff=cutoff)
            result[..., rows, :] = _each_gather(function, len(rows), result[..., rows, :])
    return result
