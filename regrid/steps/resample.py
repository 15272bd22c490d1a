"""Resampling along time or depth."""

import math

import numpy as np
import xarray as xr

from regrid.arrays import Array
from regrid.dataset.axes import kind_of, vertical_axis
from regrid.dataset.units import check_interval, check_range
from regrid.errors import InputError, check_number
from regrid.numerics.kernels.antialias import high_cut, is_coarser
from regrid.numerics.kernels.bases import Basis
from regrid.numerics.kernels.kernel import DEFAULT_KERNEL, KernelLike, basis_of
from regrid.steps.vertical.traces import sample_vertically

_MOST_SAMPLES = 10**7


def resample(
    data: xr.Dataset,
    interval: float | None = None,
    *,
    start: float | None = None,
    end: float | None = None,
    kernel: KernelLike = DEFAULT_KERNEL,
    antialias: bool = True,
) -> xr.Dataset:
    """Resample along time or depth. Samples more than half an interval outside the input are NaN.

    Parameters
    ----------
    data
        A cube or traces.
    interval, start, end
        The new axis, in the unit of the old one. Each defaults to the input's.
    kernel
        The interpolator.
    antialias
        Where the interval grows, use a combined interpolator and high-cut in place of the kernel.
        It is flat to 0.75 of the new Nyquist frequency. ``nearest`` never filters, and a kernel
        whose own cutoff is at or below that frequency is used as it is.

    Returns
    -------
    xarray.Dataset
        The data on the new axis.

    Examples
    --------
    >>> import regrid
    >>> cube = regrid.synthetic.cube().isel(inline=slice(4), crossline=slice(4))
    >>> cube.seismic.resample(2, start=100, end=108).time.values
    array([100., 102., 104., 106., 108.])
    """
    basis = basis_of(kernel)
    kind_of(data)
    dim, first, step = vertical_axis(data, "resample")
    low, high = sorted((first, first + step * (data.sizes[dim] - 1)))
    interval = abs(step) if interval is None else check_number("interval", interval, positive=True)
    start = None if start is None else check_number("start", start)
    end = None if end is None else check_number("end", end)
    check_range(start, end, data[dim])
    start, end = low if start is None else start, high if end is None else end
    values = even_axis(start, end, interval, data[dim])
    return resampled(data, values, interval, basis, antialias)


def even_axis(start: float, end: float, interval: float, old: xr.DataArray) -> Array:
    """The values of a new vertical axis, to replace an old one."""
    if (steps := (end - start) / interval) >= _MOST_SAMPLES:
        own = abs(float(old[1] - old[0]))
        raise InputError(
            f"An interval of {interval:g} makes {steps + 1:,.0f} samples a trace. Give it in the "
            f"unit of the {old.dims[0]} axis, whose own interval is {own:g}."
        )
    check_interval(interval, old)
    return np.round(start + interval * np.arange(math.floor(steps + 1e-4) + 1), 9)


def resampled(
    data: xr.Dataset, values: Array, interval: float, basis: Basis, antialias: bool
) -> xr.Dataset:
    """The data on a vertical axis with these values, which lie ``interval`` apart."""
    dim, first, step = vertical_axis(data, "resample")
    ratio = interval / abs(step)
    cuts_enough = not basis.interpolates and abs(basis.spectrum(1 / ratio, 0.0)) < 0.51
    coarser = antialias and is_coarser(ratio) and basis.taps > 1
    if coarser and not cuts_enough:
        basis = high_cut(round(ratio, 9))
    axis = xr.Variable(dim, values, data[dim].attrs)
    return sample_vertically(data, (values - first) / step, basis, axis, ratio if coarser else 1.0)
