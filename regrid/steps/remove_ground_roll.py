"""Ground roll removed by a high-pass along rays from the source."""

from functools import partial

import numpy as np
import xarray as xr

from regrid.arrays import Array, float_dtype
from regrid.errors import InputError, check_number, warn
from regrid.numerics.kernels.kernel import DEFAULT_KERNEL, KernelLike, basis_of
from regrid.numerics.transforms.radial import FADE, Fan, fan_velocities
from regrid.steps.quantities.checks import require_amplitudes
from regrid.steps.vertical.arguments import in_any_layout, samples_of
from regrid.steps.vertical.gathers import (
    FEWEST_TRACES,
    each_gather,
    fan_times,
    offsets_across,
    trace_gathers,
)
from regrid.steps.vertical.traces import map_vertical
from regrid.steps.vertical.velocities import constant_velocity, offset_unit
from regrid.tasks.compute import AnyArray
from regrid.tasks.maps import map_whole_gathers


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
    data
        Shot gathers in time, with offsets.
    velocity
        The velocity of the fastest ground roll, in the offsets' unit a second. The filter fades
        out by 1.2 times this.
    cutoff
        Where the filter halves the amplitude, in Hz. A higher cutoff removes more of the noise
        that strays from the rays, and also more of the reflections' low frequencies.
    apex
        The time in ms at which the ground roll leaves the source.
    kernel
        The interpolator.

    Returns
    -------
    xarray.Dataset
        The filtered gathers, in the same layout.

    Examples
    --------
    >>> import regrid
    >>> trace = regrid.synthetic.cube().isel(inline=[0], crossline=[0])
    >>> gather = trace.expand_dims(offset=range(25, 425, 25), axis=2)
    >>> gather.seismic.remove_ground_roll(600, cutoff=10).amplitude.shape
    (1, 1, 16, 128)
    """
    time = samples_of(data, "time", "Ground-roll removal")
    require_amplitudes(data, "Ground-roll removal")
    basis_of(kernel)
    across, offsets = offsets_across(data, "Ground-roll removal")
    velocity = constant_velocity(velocity, offset_unit(data))
    elapsed = fan_times(data, time, offsets, velocity, apex)
    nyquist = 500 / (time[1] - time[0])
    if check_number("cutoff", cutoff, positive=True) >= nyquist or len(time) < 3:
        raise InputError(f"Give a cutoff below Nyquist, {nyquist:g} Hz, and three or more samples.")
    if cutoff * (elapsed[-1] - elapsed[0]) < 0.1:
        warn(
            f"The cutoff is {cutoff:g} Hz, whose period is over ten times the record, so almost "
            f"nothing is removed. If that is kHz, give it in Hz: {1000 * cutoff:g}."
        )
    gathers = trace_gathers(data, offsets) if across == "trace" else np.zeros(len(offsets), int)
    if np.median(np.bincount(gathers)) < FEWEST_TRACES:
        raise InputError(
            "The offsets do not rise or fall steadily, so these traces are not gathers in order. "
            "Sort them by shot, and then by offset."
        )
    function = partial(_high_pass, FADE * velocity, elapsed, cutoff, kernel)

    def apply(variable: xr.Variable) -> AnyArray:
        if across not in variable.dims:
            return variable.data
        ordered = variable.transpose(..., across, "time")
        filtered = map_whole_gathers(function, ordered.data, gathers, offsets, gathers)
        return xr.Variable(ordered.dims, filtered).transpose(*variable.dims).data

    return map_vertical(data, apply)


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
    for gather in np.unique(gathers):
        rows = np.flatnonzero((gathers == gather) & ~np.isnan(offsets))
        if len(rows) > 1:
            rays = fan_velocities(offsets[rows], fastest, elapsed[-1], None)
            function = partial(Fan(offsets[rows], rays, elapsed, kernel).high_pass, cutoff=cutoff)
            result[..., rows, :] = each_gather(function, len(rows), result[..., rows, :])
    absent = ~np.isfinite(block)
    result[absent] = np.where(np.isinf(block[absent]), np.nan, block[absent])
    return result
