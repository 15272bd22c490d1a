"""Vertical conversion from depth to two-way time."""

from functools import partial
from typing import Literal

import xarray as xr

from regrid.numerics.kernels.kernel import DEFAULT_KERNEL, KernelLike, basis_of
from regrid.numerics.transforms.traveltimes import VelocityType
from regrid.steps.vertical.arguments import in_any_layout
from regrid.steps.vertical.depth import converted_axis, prepare_conversion
from regrid.steps.vertical.traces import map_traces
from regrid.steps.vertical.velocities import VelocityLike


@in_any_layout
def depth_to_time(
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
    """Stretch each trace from depth to two-way time, in ms.

    The same velocity undoes ``time_to_depth``.

    Parameters
    ----------
    data
        A cube or traces in depth.
    velocity
        A number, pairs of a time in ms and a velocity, or a cube in time or depth.
    velocity_type
        ``interval``, ``average`` or ``rms``, as for ``time_to_depth``.
    velocity_axis
        What the first number of each pair is. Depths are in the unit of the depth axis.
    velocity_units
        Such as ``m/s``, ``ft/s`` or ``km/s``. By default the velocity's ``units`` attribute, or
        else the depth axis's unit a second, whatever the map's unit is.
    interval, start, end
        The new axis, in ms. By default it holds every trace whole, and loses no frequency.
    kernel
        The interpolator.
    antialias
        Filter out what the new interval cannot hold, in traces where it is coarser than the old.

    Returns
    -------
    xarray.Dataset
        The data with a ``time`` axis in place of ``depth``.

    Examples
    --------
    >>> import regrid
    >>> cube = regrid.synthetic.cube().isel(inline=slice(4), crossline=slice(4))
    >>> deep = cube.seismic.time_to_depth(2000)
    >>> float(deep.seismic.depth_to_time(2000, interval=4).time[-1])
    508.0
    """
    basis_of(kernel)
    conversion, model = prepare_conversion(
        data, "depth", velocity, velocity_type, velocity_axis, velocity_units
    )
    axis = converted_axis(conversion, model.values, (start, end, interval), "ms")
    function = partial(conversion.resample, axis.values, kernel, antialias)
    return map_traces(data, function, axis, [model.values])
