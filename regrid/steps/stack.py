"""The stack: the mean of the live samples over offsets, offset vectors, or the traces of a bin."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from regrid.arrays import Array, float_dtype
from regrid.dataset.absent import blanked, mutes_of, with_trace_mask, with_zero_mutes
from regrid.dataset.axes import GATHERS, LATERAL_DIMS, carried_names, kind_of, main_name
from regrid.dataset.grid_requests import GridLike
from regrid.errors import InputError
from regrid.numerics.inverse.mutes import recorded
from regrid.numerics.liveness import is_muted, mute_mark
from regrid.steps.bin import bin
from regrid.steps.inverse.acquisition import ACQUISITION
from regrid.steps.quantities.checks import require_amplitudes
from regrid.tasks.maps import any_sample, map_blocks


def stack(data: xr.Dataset, grid: GridLike | None = None) -> xr.Dataset:
    """Average NMO-corrected gathers over their offsets or offset vectors, and count the ``fold``.

    Only live samples count, so a mute or a dead trace does not dim the mean. A sample is muted
    where all its traces are. Every live trace of a gather has the same weight.

    Parameters
    ----------
    data
        A cube with an ``offset`` or ``offset_vector`` dimension, or traces.
    grid
        For traces only: the bins to stack them in, as ``bin`` does.

    Returns
    -------
    xarray.Dataset
        A cube, lazy if the input is. ``fold`` is the number of live traces in each bin, or the sum
        of the gathers' own ``fold`` if they have one.

    Examples
    --------
    >>> import regrid
    >>> cube = regrid.synthetic.cube(time=[200, 204])
    >>> int(cube.expand_dims(offset=[100, 300, 500], axis=2).seismic.stack().fold.max())
    3
    """
    dims, kind = [dim for dim in GATHERS if dim in data.dims], kind_of(data)
    require_amplitudes(data, "A stack")
    if kind != "cube" and (grid is not None or not dims):
        if grid is None:
            raise InputError(
                "Traces are stacked in the bins of a grid. Give one, as in "
                "grid={'spacing': [25, 25]}, or regularize them first."
            )
        cube = bin(data, grid)
        return stack(cube) if dims else cube
    if not carried_names(data) or not dims or not set(dims) <= set(data[main_name(data)].dims):
        raise InputError(
            "The cube has no offset or offset_vector dimension, so there is nothing to stack. "
            "Make gathers with regularize or bin, or open them with headers={'offset': 37}."
        )
    if grid is not None:
        raise InputError("These gathers are already in bins. Leave grid out, and regrid the stack.")
    muted, data = mutes_of(data) is not None, blanked(data)
    skipped = (*ACQUISITION, "fold", "distance")
    means = {
        name: _mean(data.variables[name], dims)
        for name in carried_names(data)
        if set(dims) <= set(data[name].dims) and name not in skipped
    }
    result = data.drop_dims(dims).assign(means).assign(fold=_fold(data, dims))
    result = result.drop_vars(ACQUISITION, errors="ignore")
    return with_trace_mask(with_zero_mutes(result) if muted else result)


def _mean(variable: xr.Variable, dims: list[str]) -> xr.Variable:
    variable = variable.astype(float_dtype(variable.dtype), copy=False)
    finite = xr.Variable(variable.dims, np.isfinite(variable.data))
    count = finite.sum(dims, dtype=np.int32)
    total = variable.where(finite, 0).sum(dims, skipna=False)
    flags = xr.Variable(variable.dims, map_blocks(_mute_flags, variable.data))
    mutes = flags.real.max(dims, skipna=False)
    values = map_blocks(_divided, total.data, count.data, mutes.data)
    return xr.Variable(total.dims, values, variable.attrs)


def _mute_flags(block: Array) -> Array:
    return is_muted(block).astype(block.dtype)


def _divided(total: Array, count: Array, muted: Array) -> Array:
    absent = np.where(muted > 0, mute_mark(total.dtype), np.nan)
    return np.where(count > 0, total / np.maximum(count, 1).astype(total.dtype), absent)


def _fold(data: xr.Dataset, dims: list[str]) -> xr.Variable:
    outer: list[Hashable] = [*LATERAL_DIMS[kind_of(data)], *dims]
    main = data.variables[main_name(data)].transpose(*outer, ...)
    live = xr.Variable(outer, any_sample(recorded, main.data, len(outer)))
    if "fold" in data.variables and set(data["fold"].dims) == set(outer):
        live = data.variables["fold"].where(live, 0)
    return live.sum(dims).astype(np.int32)
