"""Static shifts along time or depth."""

from functools import partial

import numpy as np
import xarray as xr

from regrid.arrays import Array
from regrid.dataset.absent import stated_mask
from regrid.dataset.axes import (
    LATERAL_DIMS,
    carried_names,
    kind_of,
    require_positions,
    vertical_axis,
    vertical_dim,
)
from regrid.dataset.grid_requests import frame_of
from regrid.dataset.quantities import Quantity
from regrid.dataset.units import check_shift
from regrid.errors import InputError, check_number
from regrid.numerics.kernels.bases import Basis
from regrid.numerics.kernels.kernel import DEFAULT_KERNEL, KernelLike, basis_of
from regrid.steps.quantities.bounds import warp_as
from regrid.steps.vertical.traces import map_traces, sample_vertically
from regrid.tasks.compute import load


def shift(
    data: xr.Dataset,
    statics: float | Array | xr.DataArray | xr.Dataset,
    *,
    kernel: KernelLike = DEFAULT_KERNEL,
) -> xr.Dataset:
    """Apply static shifts. Samples that come from outside the record are NaN.

    Parameters
    ----------
    data
        A cube or traces.
    statics
        In the unit of the vertical axis; positive moves events later. One number, or one for each
        trace: an array, or a table of points whose ``z`` is the shift of the trace at that place.
    kernel
        The interpolator.

    Returns
    -------
    xarray.Dataset
        The shifted traces, on the same axis.

    Examples
    --------
    >>> import regrid
    >>> cube = regrid.synthetic.cube().isel(inline=slice(4), crossline=slice(4))
    >>> later = cube.seismic.shift(8)
    >>> bool((later.amplitude.sel(time=108) == cube.amplitude.sel(time=100)).all())
    True
    """
    basis = basis_of(kernel)
    dim, _, step = vertical_axis(data, "shift")
    given = _statics_of(data, statics)
    check_shift(given, data[dim])
    shifts = given / step
    if shifts.ndim:
        return map_traces(data, partial(_shifted, basis), along=[shifts])
    positions = np.arange(data.sizes[dim], dtype=np.float64) - float(shifts)
    return sample_vertically(data, positions, basis)


def _shifted(basis: Basis, quantity: Quantity, traces: Array, shifts: Array) -> Array:
    positions = np.arange(traces.shape[1]) - shifts[:, None].astype(float)
    return warp_as(quantity, traces, positions, basis)


def _statics_of(
    data: xr.Dataset, statics: float | Array | xr.DataArray | xr.Dataset
) -> xr.Variable:
    """A scalar, or a variable on some of the traces' dimensions."""
    lateral = LATERAL_DIMS[kind_of(data)]
    if isinstance(statics, xr.Dataset):
        if kind_of(statics) == "points":
            return _from_points(data, statics)
        maps = [name for name in carried_names(statics) if name in statics.data_vars]
        if len(maps) != 1:
            raise InputError(f"The statics hold the variables {maps}. Give exactly one.")
        statics = statics[maps[0]]
    if np.ndim(statics) == 0:
        return xr.Variable((), check_number("static shift", statics))
    if not isinstance(statics, xr.DataArray):
        shape = tuple(data.sizes[dim] for dim in lateral)
        if np.shape(statics) != shape:
            raise InputError(
                f"The statics have the shape {np.shape(statics)}, and the traces {shape}. "
                "Give one shift for each trace."
            )
        return xr.Variable(lateral, np.asarray(statics, dtype=float))
    if vertical_dim(statics):
        raise InputError("The statics vary with time or depth. Give one shift for each trace.")
    if "inline" in statics.coords and statics["inline"].attrs.get("numbering") == "nodes":
        # A grid file's line numbers only count its nodes, so it is matched by position.
        nodes = statics.to_dataset(name="z").stack(point=statics.dims, create_index=False)
        return _from_points(data, nodes)
    labels = {
        dim: data[dim].to_numpy()
        for dim, index in statics.indexes.items()
        if dim in data.indexes and not index.equals(data.indexes[dim])
    }
    try:
        return statics.sel(labels).variable
    except KeyError:
        raise InputError(
            f"The statics do not cover every {' and '.join(map(str, labels))} of the data. "
            "Give one shift for each trace, or regrid the statics first."
        ) from None


def _from_points(data: xr.Dataset, points: xr.Dataset) -> xr.Variable:
    """Each trace's shift, from the nearest point within half a trace spacing."""
    from scipy.spatial import KDTree

    require_positions(data)
    require_positions(points)
    if "z" not in points:
        raise InputError("The table of statics has no z. Give the columns x, y and z.")
    lateral, mask = LATERAL_DIMS[kind_of(data)], stated_mask(data)
    sizes = {dim: data.sizes[dim] for dim in lateral}
    x, y = load(*(data.variables[name].set_dims(sizes) for name in ("cdp_x", "cdp_y")))
    east, north, z, live = load(
        points["cdp_x"], points["cdp_y"], points["z"], True if mask is None else mask
    )
    given = np.column_stack(frame_of(points).convert(east, north, frame_of(data)))
    usable = np.isfinite(given).all(axis=1) & np.isfinite(z)
    live = live & np.isfinite(x) & np.isfinite(y)
    traces = np.column_stack([x[live], y[live]])
    places = np.unique(traces, axis=0)
    tolerance = np.median(KDTree(places).query(places, k=2)[0][:, 1]) / 2
    distance, nearest = KDTree(given[usable]).query(traces)
    missing = ~(distance < tolerance)
    if missing.any():
        east, north = traces[missing][0]
        raise InputError(
            f"{missing.sum()} live traces have no static, the first at x {east:.10g}, "
            f"y {north:.10g}. Give a point at each trace, or grid the table with regularize first."
        )
    shifts = np.zeros(x.shape)
    shifts[live] = z[usable][nearest]
    return xr.Variable(lateral, shifts)
