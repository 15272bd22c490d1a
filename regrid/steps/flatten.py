"""Flattening on a horizon, and its inverse."""

import math
from functools import partial

import numpy as np
import xarray as xr

from regrid.arrays import Array
from regrid.dataset.axes import vertical_axis
from regrid.dataset.quantities import Quantity
from regrid.errors import InputError, check_number, warn
from regrid.numerics.kernels.bases import Basis
from regrid.numerics.kernels.kernel import DEFAULT_KERNEL, KernelLike, basis_of
from regrid.steps.quantities.bounds import warp_as
from regrid.steps.vertical.arguments import in_any_layout
from regrid.steps.vertical.horizons import HorizonLike, checked_levels, read_horizon
from regrid.steps.vertical.traces import map_traces, only_traces

#: Values of a horizon that lie this many records from its median are taken for nulls.
_FARTHEST = 10


@in_any_layout
def flatten(
    data: xr.Dataset,
    horizon: HorizonLike,
    *,
    datum: float | None = None,
    inverse: bool = False,
    horizon_units: str | None = None,
    kernel: KernelLike = DEFAULT_KERNEL,
) -> xr.Dataset:
    """Shift each trace so that a horizon becomes flat, at a time or depth of zero.

    The new axis has the old interval, and is long enough to hold every trace whole. The old one is
    kept in ``attrs["flatten"]``, and the inverse restores it. Traces in the horizon's holes become
    dead, and samples from beyond the record are NaN.

    Parameters
    ----------
    data
        A cube, gathers or traces.
    horizon
        A surface on any grid, or picks. It is read at once.
    datum
        The time or depth at which the horizon comes to lie, if not zero. The inverse needs it
        again only if the attributes were lost, as they are in SEG-Y.
    inverse
        Put the structure of the horizon back.
    horizon_units
        Such as ``ms``, ``s``, ``m`` or ``ft``. By default the horizon's ``units`` attribute, or
        else the unit of the data.
    kernel
        The interpolator along the traces.

    Returns
    -------
    xarray.Dataset
        The flattened data, or with ``inverse`` the restored ones.

    Examples
    --------
    >>> import regrid
    >>> cube = regrid.synthetic.cube(lazy=True)
    >>> top = 350 + 0.02 * (cube.cdp_x - 620200)
    >>> flat = cube.seismic.flatten(top)
    >>> float(flat.time[0]), float(flat.seismic.flatten(top, inverse=True).time[0])
    (-392.0, 0.0)
    """
    basis, (dim, first, step) = basis_of(kernel), vertical_axis(data, "flatten")
    data, last = only_traces(data), float(data[dim][-1])
    attrs = dict(data.attrs)
    record = attrs.pop("flatten", None) if inverse else None
    if record and dim not in record:
        raise InputError(f"The data were not flattened in {dim}. Convert them back first.")
    if datum is None:
        datum = record["datum"] if record else 0.0
    datum = check_number("datum", datum)
    placed = read_horizon(horizon, data, horizon_units)
    if record:
        start, end = record[dim]
        values = start + step * np.arange(math.floor((end - start) / step + 1e-3) + 1)
        shifts = datum - checked_levels(placed, _like(data[dim], values), None)
        attrs |= {"flatten": record["earlier"]} if "earlier" in record else {}
    elif inverse:
        # The record that the data came from is unknown, but it cannot have held negative times.
        usual = _like(data[dim], np.arange(0, np.nanmax(np.abs(placed.z)) + last - first, step))
        shifts = _without_nulls(datum - checked_levels(placed, usual, None), last - first)
        values = _holding(first, last, step, shifts, 0.0)
    else:
        shifts = _without_nulls(checked_levels(placed, data[dim], None) - datum, last - first)
        values = _holding(first, last, step, shifts, datum)
        earlier = {"earlier": attrs["flatten"]} if "flatten" in attrs else {}
        attrs["flatten"] = {"datum": datum, dim: [first, last], **earlier}
    function = partial(_shifted, (values - first) / step, basis)
    axis = xr.Variable(dim, values.round(9), data[dim].attrs)
    result = map_traces(data, function, axis, [shifts / step])
    result.attrs = attrs
    return result


def _like(axis: xr.DataArray, values: Array) -> xr.DataArray:
    return xr.DataArray(values, dims=axis.dims, attrs=axis.attrs)


def _without_nulls(shifts: xr.Variable, length: float) -> xr.Variable:
    """The shifts, with NaN for those so far from the rest that the new axis would be empty."""
    wild = abs(shifts - np.nanmedian(shifts)) > max(_FARTHEST * length, 2 * abs(shifts.median()))
    if wild.any():
        warn(
            f"At {int(wild.sum())} traces the horizon lies far from the rest of it, so they become "
            "dead. If those values are nulls, say so with null= when opening it."
        )
    return shifts.where(~wild)


def _holding(first: float, last: float, step: float, shifts: xr.Variable, anchor: float) -> Array:
    """An axis through ``anchor`` that holds every trace after it has moved up by its shift."""
    top = math.floor((first - float(shifts.max()) - anchor) / step + 1e-6)
    bottom = math.ceil((last - float(shifts.min()) - anchor) / step - 1e-6)
    return anchor + step * np.arange(top, bottom + 1)


def _shifted(
    places: Array, basis: Basis, quantity: Quantity, traces: Array, shifts: Array
) -> Array:
    return warp_as(quantity, traces, places + shifts[:, None], basis)
