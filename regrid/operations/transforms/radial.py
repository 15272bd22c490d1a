"""The radial trace transform, its inverse, and the removal of ground roll."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from regrid.convention.datasets import float_dtype, is_lazy, load_geometry
from regrid.errors import InputError, check_number
from regrid.numerics.kernels import DEFAULT_KERNEL, KernelLike, basis_of
from regrid.numerics.radial import FADE, WIDEST_FAN, Fan, fan_velocities
from regrid.operations.traces import map_vertical
from regrid.operations.transforms.arguments import in_any_layout, samples_of
from regrid.operations.transforms.gathers import (
    FEWEST_TRACES,
    each_gather,
    in_whole_gathers,
    map_gathers,
    offsets_across,
    trace_gathers,
)
from regrid.operations.transforms.velocities import check_velocity_unit

Array = NDArray[Any]

_RAYS = "radial_velocity"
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
    across, offsets = offsets_across(data, "The radial transform")
    if across == "trace" and trace_gathers(data, offsets).any():
        raise InputError(
            "The offsets do not rise or fall steadily, so these traces are not one gather in "
            "order. Select one, and sortby('offset'); or bin them into offset classes."
        )
    elapsed = _elapsed(data, time, offsets, velocity, apex)
    if count is not None and not (isinstance(count, int | np.integer) and 2 <= count <= _MOST_RAYS):
        raise InputError(f"The count is {count!r}. Give a whole number from 2 to {_MOST_RAYS}.")
    rays = fan_velocities(offsets, float(velocity or 0), elapsed[-1], count)
    fan = Fan(offsets, rays, elapsed, kernel)

    note: dict[str, Any] = {"apex": float(apex), "offsets": _listed(offsets)}
    if across == "offset":
        result = map_gathers(data, across, fan.forward, xr.Variable(_RAYS, rays), _RAYS)
    else:
        result = map_gathers(data, across, fan.forward, xr.Variable("trace", rays), _RAYS)
        note["headers"] = _headers(data)
        for name in {"cdp_x", "cdp_y"} & set(note["headers"]):
            centre = np.full(len(rays), load_geometry(data[name][~np.isnan(offsets)].mean())[0])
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
    across, offsets = offsets_across(data, "Ground-roll removal")
    elapsed = _elapsed(data, time, offsets, velocity, apex)
    nyquist = 500 / (time[1] - time[0])
    if check_number("cutoff", cutoff, positive=True) >= nyquist or len(time) < 3:
        raise InputError(f"Give a cutoff below Nyquist, {nyquist:g} Hz, and three or more samples.")
    gathers = trace_gathers(data, offsets) if across == "trace" else np.zeros(len(offsets), int)
    if np.median(np.bincount(gathers)) < FEWEST_TRACES:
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
            array = in_whole_gathers(array, gathers, len(time))
            extras = [da.from_array(extra, (array.chunks[-2], 1)) for extra in extras]
            meta = np.empty((0,) * array.ndim, float_dtype(array.dtype))
            filtered = da.map_blocks(function, array, *extras, meta=meta, token="ground-roll")
        return xr.Variable(ordered.dims, filtered).transpose(*variable.dims).data

    return map_vertical(data, apply)


def _elapsed(data: xr.Dataset, time: Array, offsets: Array, velocity: Any, apex: float) -> Array:
    """The seconds since the apex, for a fan that is known to meet the traces."""
    elapsed = (time - check_number("apex", apex)) / 1000
    reach = check_number("velocity", velocity, positive=True) * elapsed[-1]
    nearest, farthest = np.nanmin(np.abs(offsets)), np.nanmax(np.abs(offsets))
    if not nearest < reach < WIDEST_FAN * farthest:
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
    across, offsets = str(data[_RAYS].dims[0]), _unlisted(note["offsets"])
    fan = Fan(offsets, load_geometry(data[_RAYS])[0], (time - note["apex"]) / 1000, kernel)
    axis = xr.Variable("trace" if across == "trace" else "offset", offsets)
    result = map_gathers(data, across, fan.inverse, axis, "offset")
    for name, header in note.get("headers", {}).items():
        result.coords[name] = xr.Variable("trace", _unlisted(header["data"]), header["attrs"])
    del result.attrs["radial"]
    return result


def _headers(data: xr.Dataset) -> dict[str, Any]:
    """The numbers that each trace has, in a form that attributes can hold."""
    names = [name for name in data.variables if data[name].dims == ("trace",)]
    kept = [name for name in names if name != "trace_mask" and data[name].dtype.kind in "biuf"]
    return {
        str(name): {"data": _listed(values), "attrs": dict(data[name].attrs)}
        for name, values in zip(kept, load_geometry(*(data[name] for name in kept)), strict=True)
    }


def _listed(values: Array) -> list[Any]:
    """Numbers for JSON, which has no NaN."""
    return [None if np.isnan(value) else value for value in values.tolist()]


def _unlisted(values: list[Any]) -> Array:
    return np.array([np.nan if value is None else value for value in values])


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
            result[..., rows, :] = each_gather(function, len(rows), result[..., rows, :])
    return result
