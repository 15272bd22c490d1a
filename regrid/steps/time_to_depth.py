"""Vertical conversion from two-way time to depth."""

from functools import partial
from typing import Literal

import xarray as xr

from regrid.arrays import Array
from regrid.errors import warn
from regrid.numerics.kernels.kernel import DEFAULT_KERNEL, KernelLike, basis_of
from regrid.numerics.transforms.traveltimes import VelocityType
from regrid.steps.vertical.arguments import in_any_layout
from regrid.steps.vertical.depth import converted_axis, prepare_conversion
from regrid.steps.vertical.traces import map_traces
from regrid.steps.vertical.velocities import FASTEST, VelocityLike
from regrid.tasks.compute import is_lazy


@in_any_layout
def time_to_depth(
    data: xr.Dataset,
    velocity: VelocityLike,
    *,
    velocity_type: VelocityType = "interval",
    velocity_axis: Literal["time", "depth"] = "time",
    velocity_units: str | None = None,
    interval: float | None = None,
    start: float | None = None,
    end: float | None = None,
    kernel: KernelLike = DEFAULT_KERNEL,
    antialias: bool = True,
) -> xr.Dataset:
    """Stretch each trace from two-way time to depth, z = ∫ v dt / 2, with z = 0 at t = 0.

    Parameters
    ----------
    data
        A cube or traces in time.
    velocity
        A number, pairs of a time in ms and a velocity, or a cube in time or depth. It is linear
        between its samples, and constant beyond them. Give a time twice for the step between two
        layers.
    velocity_type
        ``interval`` is the local velocity, ``average`` is 2 z / t, and ``rms`` is a stacking
        velocity in time, which Dix's formula turns into interval velocities.
    velocity_axis
        What the first number of each pair is. Depths are in the unit of the depth axis.
    velocity_units
        Such as ``m/s``, ``ft/s`` or ``km/s``. By default the velocity's ``units`` attribute, or
        else the depth axis's unit a second. That axis is in the map's unit if this is m or ft,
        and otherwise in the velocity's.
    interval, start, end
        The new axis. By default it holds every trace whole, and loses no frequency where the
        velocity is lowest. Unless all three are given, a lazy velocity cube is read at once.
    antialias
        Filter out what the new interval cannot hold, in traces where it is coarser than the old.
    kernel
        The interpolator.

    Returns
    -------
    xarray.Dataset
        The data with a ``depth`` axis in place of ``time``.

    Examples
    --------
    >>> import regrid
    >>> cube = regrid.synthetic.cube().isel(inline=slice(4), crossline=slice(4))
    >>> deep = cube.seismic.time_to_depth(2000, interval=5)
    >>> float(deep.depth[-1]), deep.depth.units
    (505.0, 'm')
    """
    basis_of(kernel)
    conversion, model = prepare_conversion(
        data, "time", velocity, velocity_type, velocity_axis, velocity_units
    )
    _check_milliseconds(data, conversion.samples, model.values)
    axis = converted_axis(conversion, model.values, (start, end, interval), model.unit)
    function = partial(conversion.resample, axis.values, kernel, antialias)
    return map_traces(data, function, axis, [model.values])


def _check_milliseconds(data: xr.Dataset, time: Array, velocities: xr.Variable) -> None:
    """Warn of an axis that states no unit, and has the sampling of a seismic record in seconds."""
    interval = time[1] - time[0]
    if "units" in data["time"].attrs or not (2.4e-4 < interval < 0.017 and time[-1] >= 0.1):
        return
    if is_lazy(velocities) or velocities.max() < FASTEST:
        warn(
            f"The times run to {time[-1]:g} in steps of {interval:g}, and are taken in ms. If they "
            "are in seconds, multiply them by 1000. If not, set their units to ms."
        )
