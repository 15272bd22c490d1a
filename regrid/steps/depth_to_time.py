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

    The arguments are those of ``time_to_depth``, and the same velocity undoes it. A velocity that
    states no unit is in the depth axis's unit a second, whatever the map's unit is.
    """
    basis_of(kernel)
    conversion, model = prepare_conversion(
        data, "depth", velocity, velocity_type, velocity_axis, velocity_units
    )
    axis = converted_axis(conversion, model.values, (start, end, interval), "ms")
    function = partial(conversion.resample, axis.values, kernel, antialias)
    return map_traces(data, function, axis, [model.values])
