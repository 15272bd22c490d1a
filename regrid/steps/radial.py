"""The radial trace transform and its inverse."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from regrid.arrays import Array
from regrid.dataset.axes import GEOMETRY, MUTE_COORDS
from regrid.dataset.units import check_level
from regrid.errors import InputError, check_number, warn
from regrid.numerics.kernels.kernel import DEFAULT_KERNEL, KernelLike, basis_of
from regrid.numerics.transforms.radial import WIDEST_FAN, Fan, fan_velocities
from regrid.steps.vertical.arguments import in_any_layout, samples_of
from regrid.steps.vertical.gathers import (
    map_gathers,
    offsets_across,
    trace_gathers,
)
from regrid.steps.vertical.velocities import (
    check_moveout,
    check_speed,
    constant_velocity,
    offset_unit,
)
from regrid.tasks.compute import load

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
        Of the fastest ray, in the offsets' unit a second. The fan runs from 0 to it, on each side
        of the source that has offsets.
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
    velocity = constant_velocity(velocity, offset_unit(data))
    elapsed = fan_times(data, time, offsets, velocity, apex)
    if count is not None and not (isinstance(count, int | np.integer) and 2 <= count <= _MOST_RAYS):
        raise InputError(f"The count is {count!r}. Give a whole number from 2 to {_MOST_RAYS}.")
    rays = fan_velocities(offsets, velocity, elapsed[-1], count)
    fan = Fan(offsets, rays, elapsed, kernel)

    note: dict[str, Any] = {"apex": float(apex), "offsets": _listed(offsets)}
    if across == "offset":
        result = map_gathers(data, across, fan.forward, xr.Variable(_RAYS, rays), _RAYS)
    else:
        result = map_gathers(data, across, fan.forward, xr.Variable("trace", rays), _RAYS)
        note["headers"] = _headers(data)
        for name in {"cdp_x", "cdp_y"} & set(note["headers"]):
            centre = np.full(len(rays), load(data[name][~np.isnan(offsets)].mean())[0])
            result = result.assign_coords({name: ("trace", centre, data[name].attrs)})
    _report_lost(data, result, note.get("headers", ()))
    return result.assign_attrs(radial=note)


def fan_times(data: xr.Dataset, time: Array, offsets: Array, velocity: float, apex: float) -> Array:
    """The seconds since the apex, for a fan that is known to meet the traces."""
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


def _from_rays(data: xr.Dataset, time: Array, kernel: KernelLike) -> xr.Dataset:
    note = data.attrs.get("radial")
    if not note or _RAYS not in data.variables or data[_RAYS].size < 2:
        raise InputError(
            "The inverse needs the radial_velocity coordinate and the 'radial' attribute that "
            "radial gave the data. Keep them in memory or in Zarr; SEG-Y cannot hold them."
        )
    across, offsets = str(data[_RAYS].dims[0]), _unlisted(note["offsets"])
    fan = Fan(offsets, load(data[_RAYS])[0], (time - note["apex"]) / 1000, kernel)
    axis = xr.Variable("trace" if across == "trace" else "offset", offsets)
    result = map_gathers(data, across, fan.inverse, axis, "offset")
    for name, header in note.get("headers", {}).items():
        result.coords[name] = xr.Variable("trace", _unlisted(header["data"]), header["attrs"])
    del result.attrs["radial"]
    _report_lost(data, result, [_RAYS])
    return result


def _report_lost(data: xr.Dataset, result: xr.Dataset, noted: Iterable[str]) -> None:
    accounted = {*result.variables, *noted, *MUTE_COORDS, *GEOMETRY}
    if lost := [str(name) for name in data.variables if name not in accounted]:
        warn(
            f"Left out, as the new traces have no place for them: {', '.join(lost)}. "
            "Drop them with drop_vars to silence this."
        )


def _headers(data: xr.Dataset) -> dict[str, Any]:
    """The numbers that each trace has, in a form that attributes can hold."""
    names = [name for name in data.variables if data[name].dims == ("trace",)]
    kept = [
        name
        for name in names
        if name not in ("trace_mask", *MUTE_COORDS) and data[name].dtype.kind in "biuf"
    ]
    return {
        str(name): {"data": _listed(values), "attrs": dict(data[name].attrs)}
        for name, values in zip(kept, load(*(data[name] for name in kept)), strict=True)
    }


def _listed(values: Array) -> list[Any]:
    """Numbers for JSON, which has no NaN."""
    return [None if np.isnan(value) else value for value in values.tolist()]


def _unlisted(values: list[Any]) -> Array:
    return np.array([np.nan if value is None else value for value in values])
