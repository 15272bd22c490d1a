"""The values of a cube on a horizon, or their statistic in a window about it."""

import math
from functools import partial
from typing import Literal, get_args

import numpy as np
import xarray as xr

from regrid.arrays import Array, Floats
from regrid.dataset.absent import with_trace_mask
from regrid.dataset.axes import carried_names, vertical_axis
from regrid.dataset.quantities import Quantity, quantity_of
from regrid.dataset.units import check_shift
from regrid.errors import InputError, check_choice, check_number
from regrid.numerics.kernels.bases import Basis
from regrid.numerics.kernels.kernel import DEFAULT_KERNEL, KernelLike, basis_of
from regrid.numerics.liveness import is_muted, mute_mark
from regrid.numerics.neighbours import hold_along
from regrid.steps.crop import selected
from regrid.steps.quantities.bounds import warp_as
from regrid.steps.vertical.arguments import in_any_layout
from regrid.steps.vertical.horizons import HorizonLike, checked_levels, read_horizon
from regrid.steps.vertical.traces import map_traces, only_traces

Statistic = Literal["mean", "rms", "min", "max"]

#: A window may be this many times as long as the record.
_LONGEST = 30


@in_any_layout
def horizon_slice(
    data: xr.Dataset,
    horizon: HorizonLike,
    *,
    window: tuple[float, float] | None = None,
    statistic: Statistic | None = None,
    horizon_units: str | None = None,
    kernel: KernelLike = DEFAULT_KERNEL,
) -> xr.Dataset:
    """Interpolate each trace at a horizon, or take a statistic of a window about it.

    The result is NaN at dead traces, in the horizon's holes, and where it lies beyond the record.
    Only the samples between its highest and lowest points are read.

    Parameters
    ----------
    data
        A cube, gathers or traces.
    horizon
        A surface on any grid, picks, or a single time or depth. It is read at once.
    window
        The first and last time or depth from the horizon, negative above it. The window is sampled
        at the data's interval, with both ends included. Absent samples are left out.
    statistic
        What to take of the window: ``mean``, the default, ``rms``, ``min`` or ``max``. The mean of
        classes is their majority.
    horizon_units
        Such as ``ms``, ``s``, ``m`` or ``ft``. By default the horizon's ``units`` attribute, or
        else the unit of the data.
    kernel
        The interpolator along the traces.

    Returns
    -------
    xarray.Dataset
        A map such as ``amplitude(inline, crossline)``: the data without their vertical axis.

    Examples
    --------
    >>> import regrid
    >>> cube = regrid.synthetic.cube(lazy=True)
    >>> top = 350 + 0.02 * (cube.cdp_x - 620200)
    >>> cube.seismic.horizon_slice(top, window=(-12, 12), statistic="rms").amplitude.dims
    ('inline', 'crossline')
    """
    basis, (dim, first, step) = basis_of(kernel), vertical_axis(data, "horizon_slice")
    data, count = only_traces(data), data.sizes[dim]
    offsets = _offsets(window, statistic, data[dim], step)
    statistic = statistic or "mean"
    _check_statistic(data, dim, statistic)
    ends = float(offsets[0]), float(offsets[-1])
    z = checked_levels(read_horizon(horizon, data, horizon_units), data[dim], ends)
    places, halo = (z - first) / step, 2 * basis.reach + 2
    low = int(np.clip(float(places.min()) + ends[0] / step - halo, 0, count - 1))
    high = int(np.clip(float(places.max()) + ends[1] / step + halo + 1, low + 1, count))
    function = partial(_sliced, offsets / step, statistic, basis)
    part = selected(data, {dim: np.arange(low, high)})
    result = map_traces(part, function, xr.Variable(dim, [0.0]), [places - low])
    result = with_trace_mask(result.isel({dim: 0}).drop_vars(dim))
    if window is None:
        return result
    return result.assign_attrs(horizon_slice={"window": list(ends), "statistic": statistic})


def _offsets(
    window: tuple[float, float] | None, statistic: str | None, axis: xr.DataArray, step: float
) -> Floats:
    """The times or depths from the horizon at which each trace is sampled."""
    if statistic is not None:
        check_choice("statistic", statistic, get_args(Statistic))
    if window is None:
        if statistic is not None:
            raise InputError(f"The {statistic} needs a window. Give one, such as window=(-12, 12).")
        return np.zeros(1)
    if np.shape(window) != (2,):
        raise InputError(f"The window is {window!r}. Give its two ends, such as (-12, 12).")
    first, last = (check_number("window's end", end) for end in window)
    if first > last:
        raise InputError(
            f"The window runs from {first:g} to {last:g}. Give its top first, and negative if it "
            "is above the horizon, as in (-12, 12)."
        )
    if last - first > _LONGEST * step * axis.size:
        raise InputError(
            f"The window is {last - first:g} long, and the record only {step * axis.size:g}. "
            f"Give it in the unit of the {axis.dims[0]} axis."
        )
    if (reach := max(-first, last)) < step:
        check_shift(reach, axis, "window's reach")
    return np.linspace(first, last, math.ceil((last - first) / step - 1e-6) + 1, dtype=np.float64)


def _check_statistic(data: xr.Dataset, dim: str, statistic: str) -> None:
    for name in carried_names(data):
        variable, quantity = data.variables[name], quantity_of(data[name])
        if dim not in variable.dims or statistic == "mean":
            continue
        if quantity == "angle" or variable.dtype.kind == "c":
            held = "angles" if quantity == "angle" else "complex numbers"
        elif (quantity, statistic) == ("class", "rms"):
            held = "classes"
        else:
            continue
        raise InputError(f"'{name}' holds {held}, which have no {statistic}. Use the mean.")


def _sliced(
    offsets: Floats, statistic: str, basis: Basis, quantity: Quantity, traces: Array, places: Array
) -> Array:
    """One value [trace, 1] for each trace. A window that holds only mute is muted."""
    samples = warp_as(quantity, traces, places[:, None] + offsets, basis)
    if len(offsets) == 1 and statistic != "rms":
        return samples
    values = _reduced(samples, statistic).astype(samples.dtype)[:, None]
    if quantity != "amplitude" and statistic == "mean":
        middle = np.array([[(len(offsets) - 1) / 2]])
        hold_along(values, samples, middle, len(offsets), quantity == "class")
    values[np.isnan(values[:, 0]) & is_muted(samples).any(axis=1)] = mute_mark(values.dtype)
    return values


def _reduced(samples: Array, statistic: str) -> Array:
    """A statistic of the finite samples of each row, or a plain NaN if there are none."""
    live = np.isfinite(samples)
    count = live.sum(axis=1)
    if statistic in ("min", "max"):
        sign = 1 if statistic == "max" else -1
        values = sign * np.where(live, sign * samples, -np.inf).max(axis=1)
    else:
        known = np.where(live, samples, 0).astype(np.result_type(samples, float))
        values = (known**2 if statistic == "rms" else known).sum(axis=1) / np.maximum(count, 1)
    return np.where(count > 0, np.sqrt(values) if statistic == "rms" else values, np.nan)
