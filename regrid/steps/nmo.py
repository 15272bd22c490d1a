"""Normal moveout and its inverse."""

from functools import partial

import numpy as np
import xarray as xr

from regrid.arrays import Array
from regrid.dataset.axes import vertical_dim
from regrid.dataset.quantities import Quantity
from regrid.errors import InputError, check_number
from regrid.numerics.kernels.kernel import DEFAULT_KERNEL, KernelLike, basis_of
from regrid.numerics.transforms.traveltimes import moveout_positions, velocities_at
from regrid.steps.quantities.bounds import stretch_as
from regrid.steps.vertical.arguments import (
    check_share,
    in_any_layout,
    offsets_of,
    samples_of,
)
from regrid.steps.vertical.traces import map_traces
from regrid.steps.vertical.velocities import (
    VelocityLike,
    check_kilometres,
    check_moveout,
    offset_unit,
    read_velocity,
    velocities_for,
)
from regrid.tasks.compute import is_lazy


@in_any_layout
def nmo(
    data: xr.Dataset,
    velocity: VelocityLike,
    *,
    velocity_units: str | None = None,
    stretch_mute: float | None = 0.5,
    inverse: bool = False,
    kernel: KernelLike = DEFAULT_KERNEL,
) -> xr.Dataset:
    """Flatten reflections: the sample at t = sqrt(t0² + offset² / v(t0)²) moves to t0.

    Samples that are muted, or were not recorded, become NaN. So ``regularize`` and ``bin`` leave
    them out, where zeros would dim their neighbours.

    Parameters
    ----------
    data
        Gathers or traces in time, with an ``offset`` coordinate.
    velocity
        The stacking velocity: a number, pairs of t0 in ms and velocity, or a cube. It is linear
        between its times, and constant beyond them.
    velocity_units
        Such as ``m/s``, ``ft/s`` or ``km/s``. By default the velocity's ``units`` attribute, or
        else the offsets' unit a second.
    stretch_mute
        Mute where a wavelet grows longer by more than this share, dt0/dt - 1. Less keeps higher
        frequencies and fewer far offsets. None mutes nothing.
    inverse
        Put the moveout back, with the same velocity and mute.
    kernel
        The interpolator.

    Returns
    -------
    xarray.Dataset
        The corrected traces, on the same axis.

    Examples
    --------
    >>> import regrid
    >>> trace = regrid.synthetic.cube().isel(inline=[0], crossline=[0])
    >>> gather = trace.expand_dims(offset=range(25, 425, 25), axis=2)
    >>> flat = gather.seismic.nmo([(0, 1500), (500, 2200)])
    >>> bool(flat.amplitude.sel(offset=400, time=40).isnull().all())  # muted
    True
    """
    time, offsets = samples_of(data, "time", "NMO"), offsets_of(data, "NMO")
    basis_of(kernel)
    if stretch_mute is not None:
        stretch_mute = check_number("stretch_mute", stretch_mute, positive=True)
        check_share("stretch_mute", stretch_mute)
    if isinstance(velocity, xr.Dataset | xr.DataArray) and vertical_dim(velocity) == "depth":
        raise InputError("NMO needs velocities in time, and these are in depth. Convert them.")
    stated, farthest = offset_unit(data), float(abs(offsets).fillna(0).max())
    _, knots, values, unit = read_velocity(velocity, data, stated, velocity_units)
    if stated is None and unit == "km":
        check_kilometres(farthest, "offsets")
    if not is_lazy(values) and offsets.notnull().any():
        nearest = abs(offsets).min().values.reshape(1)
        fastest = velocities_at(time, knots, values.max(values.dims[:-1]).values)
        if not (moveout_positions(time, nearest, fastest, stretch_mute, False) < len(time)).any():
            raise InputError(
                f"At velocities up to {fastest.max():g}, nothing reaches the nearest offset, "
                f"{nearest[0]:g}, unmuted in the {time[-1]:g} ms recorded. Give velocities in the "
                "offsets' unit a second (m/s, not km/s) and times in ms, or raise stretch_mute."
            )
        check_moveout(fastest.max(), farthest, time[1] - time[0], unit)
    function = partial(_correct, time, knots, stretch_mute, inverse, kernel)
    return map_traces(data, function, along=[offsets, values])


def _correct(
    time: Array,
    knots: Array,
    stretch_mute: float | None,
    inverse: bool,
    kernel: KernelLike,
    quantity: Quantity,
    traces: Array,
    offsets: Array,
    velocities: Array,
) -> Array:
    if np.isfinite(traces[np.isnan(offsets)]).any():
        raise InputError("Some live traces have an offset of NaN. Correct it, or drop them.")
    velocities = velocities_at(time, knots, velocities_for(traces, velocities))
    positions = moveout_positions(time, offsets, velocities, stretch_mute, inverse)
    return stretch_as(positions, kernel, quantity, traces)
