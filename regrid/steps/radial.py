"""The radial trace transform and its inverse."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from regrid.arrays import Array
from regrid.dataset.axes import GEOMETRY, MUTE_COORDS
from regrid.errors import InputError, warn
from regrid.numerics.kernels.kernel import DEFAULT_KERNEL, KernelLike, basis_of
from regrid.numerics.transforms.radial import Fan, fan_velocities
from regrid.steps.quantities.checks import require_amplitudes
from regrid.steps.vertical.arguments import in_any_layout, samples_of
from regrid.steps.vertical.gathers import fan_times, map_gathers, offsets_across, trace_gathers
from regrid.steps.vertical.velocities import (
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
    data
        Gathers in time, with offsets.
    velocity
        The velocity of the fastest ray, in the offsets' unit a second. The fan runs from 0 to it,
        on each side of the source that has offsets.
    count
        The number of rays. By default they are never more than half a trace spacing apart.
    apex
        The time in ms at which the rays leave the source.
    inverse
        Go back to the offsets and the apex that are kept in ``attrs["radial"]``.
    kernel
        The interpolator.

    Returns
    -------
    xarray.Dataset
        The radial traces, or with ``inverse`` the gathers.

    Examples
    --------
    >>> import regrid
    >>> trace = regrid.synthetic.cube().isel(inline=[0], crossline=[0])
    >>> gather = trace.expand_dims(offset=range(25, 425, 25), axis=2)
    >>> gather.seismic.radial(800, count=5).radial_velocity.values
    array([  0., 200., 400., 600., 800.])
    """
    time = samples_of(data, "time", "The radial transform")
    require_amplitudes(data, "The radial transform")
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
    axis = xr.Variable(_RAYS if across == "offset" else "trace", rays)
    result = map_gathers(data, across, fan.forward, axis, _RAYS)
    if across == "trace":
        note["headers"] = _headers(data)
        for name in {"cdp_x", "cdp_y"} & set(note["headers"]):
            centre = np.full(len(rays), load(data[name][~np.isnan(offsets)].mean())[0])
            result = result.assign_coords({name: ("trace", centre, data[name].attrs)})
    _report_lost(data, result, note.get("headers", ()))
    return result.assign_attrs(radial=note)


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
    """The numeric trace headers, as lists that can be stored in attributes."""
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


def _listed(values: Array) -> list[float | None]:
    """A list for JSON, with None in place of NaN."""
    return [None if np.isnan(value) else value for value in values.tolist()]


def _unlisted(values: list[float | None]) -> Array:
    return np.array([np.nan if value is None else value for value in values])
