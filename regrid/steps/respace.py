"""A 2-D line resampled along its own path."""

from functools import partial

import numpy as np
import xarray as xr

from regrid.arrays import Array, Floats
from regrid.dataset.absent import marked, mutes_of, stated_mask
from regrid.dataset.axes import LATERAL, kind_of, require_positions
from regrid.dataset.grid_requests import frame_of
from regrid.dataset.units import check_spacing
from regrid.errors import InputError, check_number
from regrid.geometry.lines import distances_along, stations_of
from regrid.numerics.forward.mosaic import Box
from regrid.numerics.forward.placement import Placement
from regrid.numerics.kernels.kernel import DEFAULT_KERNEL, KernelLike, basis_of
from regrid.steps.lateral.placement import place
from regrid.steps.lateral.survey import lateral_variables, rebuilt, trace_coords
from regrid.steps.quantities.bounds import placement_for
from regrid.tasks.compute import load


def respace(
    line: xr.Dataset, spacing: float, *, kernel: KernelLike = DEFAULT_KERNEL, antialias: bool = True
) -> xr.Dataset:
    """Resample a 2-D line along its own path, which may be crooked.

    The input is traces in their order along the line, or a cube of one line. Its spacing may drift,
    and missing traces stay gaps.

    Parameters
    ----------
    spacing
        The new distance between traces.
    kernel, antialias
        As for ``regrid``.

    Returns
    -------
    xarray.Dataset
        Evenly spaced traces, with their ``distance`` along the line.

    Examples
    --------
    >>> import regrid
    >>> line = regrid.synthetic.cube(time=range(0, 64, 4)).sel(inline=[120])
    >>> line.seismic.respace(10).distance.values[:3].tolist()
    [0.0, 10.0, 20.0]
    """
    basis, spacing = basis_of(kernel), check_number("spacing", spacing, positive=True)
    line = _as_traces(line)
    line, mutes = marked(line), mutes_of(line)
    x, y = load(line["cdp_x"], line["cdp_y"])
    stations = stations_of(x.astype(float), y.astype(float))
    length, units = float(stations.distance[-1]), frame_of(line).units
    check_spacing(spacing, length / (len(stations.distance) - 1), length, units)
    distance = distances_along(length, spacing)
    locate = partial(_on_line, spacing, stations.distance)
    matrix = np.array([[1.0, 0, 0], [0, spacing / np.diff(stations.distance).mean(), 0]])
    shape = (1, len(distance))
    placement = Placement.plan((1, len(stations.trace)), matrix, basis, antialias, locate)
    rows, live, mask = np.maximum(stations.trace, 0), stations.trace >= 0, stated_mask(line)
    live = live if mask is None else live & mask[rows]
    variables = {}
    for name, old in lateral_variables(line.drop_vars("distance", errors="ignore")).items():
        placed = place(
            old.data[rows][None],
            live[None],
            placement_for(old, placement),
            shape,
            mutes is not None,
        )
        variables[name] = xr.Variable(old.dims, placed.values[0], old.attrs)
    east, north = (
        np.interp(distance, stations.distance, axis) for axis in (stations.x, stations.y)
    )
    if mutes is not None:
        nearest = placement.nearest(Box(0, 1, 0, len(distance)))[1][0]
        taken = rows[nearest.clip(0, len(rows) - 1)]
        mutes = mutes._replace(first=mutes.first[taken], last=mutes.last[taken])
    return rebuilt(line, variables, trace_coords(east, north, distance, units), None, None, mutes)


def _as_traces(line: xr.Dataset) -> xr.Dataset:
    kind = kind_of(line)
    require_positions(line)
    if kind == "traces":
        return line
    if kind == "cube":
        across, along = sorted(LATERAL, key=line.sizes.__getitem__)
        if line.sizes[across] == 1:
            line = line.drop_vars(LATERAL, errors="ignore")
            return line.isel({across: 0}).rename_dims({along: "trace"})
    raise InputError(
        "respace needs a 2-D line: traces, or a cube of one inline or crossline. "
        "Use regrid or extract for a cube, and regularize for points."
    )


def _on_line(spacing: float, stations: Floats, i: Array, j: Array) -> tuple[Floats, Floats]:
    """The station index at each new trace, continued past the ends."""
    distance, mean = j * spacing, stations[-1] / (len(stations) - 1)
    beyond = (distance - distance.clip(0, stations[-1])) / mean
    return i, np.interp(distance, stations, np.arange(len(stations))) + beyond
