"""Resampling and shifting along time or depth."""

import math
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks
from dask.base import tokenize
from dask.task_spec import Task

from regrid.arrays import Array, Slices
from regrid.convention.datasets import float_dtype, is_lazy, kind_of, vertical_axis
from regrid.convention.units import check_interval, check_range, check_shift
from regrid.errors import InputError, check_number
from regrid.numerics.antialias import high_cut, is_coarser
from regrid.numerics.bases import Basis, basis_named
from regrid.numerics.interpolation import warp
from regrid.numerics.kernels import DEFAULT_KERNEL, KernelLike, basis_of
from regrid.operations.chunking import SLAB, workable
from regrid.operations.statics import statics_of
from regrid.operations.traces import map_traces, map_vertical, trace_chunks
from regrid.operations.windows import tiled_array, window_task

_MOST_SAMPLES = 10**7
#: Positions this close to a sample, in samples, are on it.
_ROUNDING = 1e-6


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
    interval, start, end
        The new axis, in the unit of the old one. Each defaults to the input's.
    kernel
        The interpolator.
    antialias
        Where the interval grows, use a combined interpolator and high-cut in place of the kernel.
        It is flat to 0.75 of the new Nyquist frequency. ``nearest`` never filters, and a kernel
        whose own cutoff is at or below that frequency is used as it is.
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
    if antialias and is_coarser(ratio) and basis.taps > 1 and not cuts_enough:
        basis = high_cut(round(ratio, 9))
    axis = xr.Variable(dim, values, data[dim].attrs)
    positions = (values - first) / step
    return map_vertical(data, partial(_sampled, positions, basis), axis, positions)


def shift(
    data: xr.Dataset,
    statics: float | Array | xr.DataArray | xr.Dataset,
    *,
    kernel: KernelLike = DEFAULT_KERNEL,
) -> xr.Dataset:
    """Apply static shifts. Samples that come from outside the record are NaN.

    Parameters
    ----------
    statics
        In the unit of the vertical axis; positive moves events later. One number, or one for each
        trace: an array, or a table of points whose ``z`` is the shift of the trace at that place.
    kernel
        The interpolator.
    """
    basis = basis_of(kernel)
    dim, _, step = vertical_axis(data, "shift")
    given = statics_of(data, statics)
    check_shift(given, data[dim])
    shifts = given / step
    if shifts.ndim:
        return map_traces(data, partial(_shifted, basis), along=[shifts])
    positions = np.arange(data.sizes[dim]) - float(shifts)
    return map_vertical(data, partial(_sampled, positions, basis), positions=positions)


def _shifted(basis: Basis, traces: Array, shifts: Array) -> Array:
    return warp(traces, np.arange(traces.shape[1]) - shifts[:, None].astype(float), basis)


def _sampled(positions: Array, basis: Basis, variable: xr.Variable) -> Any:
    """Every trace at the same positions. A lazy one is done by slabs, each with its halo."""
    if basis.interpolates and np.abs(positions - positions.round()).max() < _ROUNDING:
        positions, basis = positions.round(), basis_named("nearest")
    if not is_lazy(variable):
        return _sample_block(variable.data, positions, basis)
    array, dtype = workable(variable.data), float_dtype(variable.dtype)
    size, thickness = array.shape[-1], max(array.chunks[-1])
    ratio = abs(positions[1] - positions[0]) if len(positions) > 1 else 1.0
    slab = len(positions) if thickness == size else max(round(thickness / ratio), SLAB // 2)
    # Gaps near the edge of the halo are filled from samples beyond it.
    halo = 2 * basis.reach + 2
    held = min(size, slab * ratio + 2 * halo) + slab
    chunks = [
        *trace_chunks(array, int(held) * dtype.itemsize),
        *normalize_chunks(slab, (len(positions),)),
    ]

    def make_task(key: Any, window: Slices) -> Task:
        wanted = positions[window[-1]]
        low = int(np.clip(wanted.min() - halo, 0, size - 1))
        high = int(np.clip(wanted.max() + halo + 1, low + 1, size))
        block = window_task(array, (*window[:-1], slice(low, high)))
        return Task(key, _sample_block, block, wanted, basis, low)

    name = f"resample-{tokenize(array.name, positions, basis, chunks)}"
    return tiled_array(name, chunks, dtype, make_task, [array])


def _sample_block(block: Array, positions: Array, basis: Basis, first: int = 0) -> Array:
    traces = block.reshape(-1, block.shape[-1])
    return warp(traces, positions[None] - first, basis).reshape(*block.shape[:-1], len(positions))
