"""Which traces are live."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from regrid.arrays import Array, Floats, Mask
from regrid.convention.datasets import (
    LATERAL_DIMS,
    carried_names,
    is_lazy,
    kind_of,
    load_geometry,
    main_name,
    require_positions,
)
from regrid.errors import InputError
from regrid.numerics.liveness import any_number

_DERIVED = "live-traces-"
#: From this many samples, a scan that stops at a trace's first number repays its start-up.
_COMPILED_FROM = 2**20


def live_traces(block: Array, lateral: int = 2) -> Mask:
    """True where any sample is a number. The first ``lateral`` axes index the traces."""
    traces = block.reshape(*block.shape[:lateral], -1)
    if traces.dtype != np.float32 or traces.size < _COMPILED_FROM or not traces.flags.carray:
        return np.asarray(~np.isnan(traces).all(axis=-1))
    return any_number(traces.reshape(-1, traces.shape[-1])).reshape(traces.shape[:-1])


def with_trace_mask(data: xr.Dataset) -> xr.Dataset:
    """The data with a ``trace_mask`` that follows the main variable.

    On lazy data the mask is lazy, and computing it computes that variable.
    """
    lateral = LATERAL_DIMS[kind_of(data)]
    array = data.variables[main_name(data)].transpose(*lateral, ...).data
    count, others = len(lateral), tuple(range(len(lateral), array.ndim))
    if not is_lazy(array):
        return data.assign_coords(trace_mask=(lateral, live_traces(array, count)))
    chunks = (*array.chunks[:count], *((1,) * array.numblocks[axis] for axis in others))
    parts = array.map_blocks(
        _live_part, count, chunks=chunks, meta=np.empty((0,) * array.ndim, bool)
    )
    mask = da.map_blocks(
        np.asarray, parts.any(axis=others), name=_DERIVED + tokenize(array.name), dtype=bool
    )
    return data.assign_coords(trace_mask=(lateral, mask))


def mask_follows_data(data: xr.Dataset) -> bool:
    """Whether ``trace_mask`` is the lazy one of :func:`with_trace_mask`, for today's variable.

    Such a mask says nothing that the NaNs do not, so there is no need to compute it.
    """
    if "trace_mask" not in data.variables or not is_lazy(data.variables["trace_mask"]):
        return False
    if not carried_names(data):
        return False
    source = data.variables[main_name(data)]
    return is_lazy(source) and (
        data.variables["trace_mask"].data.name == _DERIVED + tokenize(source.data.name)
    )


def stated_mask(data: xr.Dataset) -> Any:
    """``trace_mask`` as a NumPy or Dask array in lateral order, or None if it rules nothing out.

    A trace is dead where this is False, and also where all its samples are NaN.
    """
    if "trace_mask" not in data.variables or mask_follows_data(data):
        return None
    lateral = LATERAL_DIMS[kind_of(data)]
    variable = data.variables["trace_mask"]
    others = [dim for dim in variable.dims if dim not in lateral]
    if variable.dtype != bool:
        variable = variable > 0
    if others:
        variable = variable.any(others)
    mask = variable.set_dims({dim: data.sizes[dim] for dim in lateral}).data
    return None if not is_lazy(mask) and mask.all() else mask


def live_positions(data: xr.Dataset) -> tuple[Floats, Floats]:
    """x and y of the traces or points that have them, and are not stated to be dead."""
    require_positions(data)
    mask = stated_mask(data)
    x, y, live = load_geometry(data["cdp_x"], data["cdp_y"], True if mask is None else mask)
    usable = np.isfinite(x) & np.isfinite(y) & live
    if not usable.any():
        raise InputError("No live trace or point has coordinates. Check cdp_x and cdp_y.")
    return x[usable].astype(float), y[usable].astype(float)


def _live_part(block: Array, lateral: int) -> Mask:
    return live_traces(block, lateral)[(...,) + (None,) * (block.ndim - lateral)]
