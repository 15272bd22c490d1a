"""Traces of a cube at given points, or along a polyline."""

import numpy as np
import xarray as xr

from regrid.arrays import Array, Floats
from regrid.dataset.axes import require_positions
from regrid.dataset.grid_requests import frame_of
from regrid.dataset.quantities import quantity_of
from regrid.dataset.units import check_spacing
from regrid.errors import InputError, check_number
from regrid.geometry.lines import along_polyline, polyline_length
from regrid.numerics.forward.mosaic import Box, nearest_nodes
from regrid.numerics.forward.placement import Placement
from regrid.numerics.kernels.antialias import refinement
from regrid.numerics.kernels.bases import basis_named
from regrid.numerics.kernels.kernel import DEFAULT_KERNEL, KernelLike, basis_of
from regrid.numerics.liveness import MUTED
from regrid.steps.lateral.footprint import mutes_at
from regrid.steps.lateral.placement import (
    place,
    traces_at,
)
from regrid.steps.lateral.survey import Survey, lateral_variables, rebuilt, trace_coords
from regrid.steps.quantities.bounds import placement_for
from regrid.tasks.compute import LazyArray, load


def extract(
    cube: xr.Dataset,
    points: list[tuple[float, float]] | Array | xr.Dataset,
    *,
    spacing: float | None = None,
    kernel: KernelLike = DEFAULT_KERNEL,
    antialias: bool = True,
) -> xr.Dataset:
    """Traces from a cube at any map positions, such as wells, or along an arbitrary line.

    Parameters
    ----------
    points
        Rows of (x, y), or points or traces with ``cdp_x`` and ``cdp_y``.
    spacing
        If given, the points are the vertices of a line, which gets a trace at each multiple of
        this distance. The result then has a ``distance`` coordinate.
    kernel
        The interpolator.
    antialias
        Filter along the line, if its spacing is coarser than the bins in its direction.

    Returns
    -------
    xarray.Dataset
        Traces, in the order of the points. Those outside the live bins are dead.

    Examples
    --------
    >>> import regrid
    >>> cube = regrid.synthetic.cube(time=range(0, 64, 4))
    >>> line = cube.seismic.extract([(620800, 6074300), (621100, 6074700)], spacing=10)
    >>> line.amplitude.shape, float(line.distance[-1])
    ((51, 16), 500.0)
    """
    basis, survey = basis_of(kernel), Survey.of(cube, "extract")
    x, y = _map_positions(points, survey)
    factor, distance = 1, None
    if spacing is not None:
        spacing = _checked_spacing(spacing, polyline_length(x, y), survey)
        if antialias and basis.taps > 1:
            bins, lengths = (
                np.hypot(*np.diff(survey.grid.to_index(x, y))),
                np.hypot(*np.diff([x, y])),
            )
            factor = refinement(spacing * np.max(bins[lengths > 0] / lengths[lengths > 0]))
        x, y, distance = along_polyline(x, y, spacing / factor)
    p, q = survey.grid.to_index(x, y)
    bounds = Box(0, survey.grid.shape[0], 0, survey.grid.shape[1])
    if not bounds.holds(p, q).any():
        corners = ", ".join(f"({a:.8g}, {b:.8g})" for a, b in survey.grid.corners[:, 2:])
        raise InputError(
            f"None of the points lies in the cube, whose corners are {corners}. "
            "Give map coordinates (x, y), in the cube's system."
        )
    x, y = x[::factor], y[::factor]
    variables, muted = {}, survey.mutes is not None
    fill = None if not muted else MUTED if factor > 1 else 0.0
    for name, old in lateral_variables(survey.data).items():
        quantity = quantity_of(old)
        own = basis_named("nearest") if quantity == "class" else basis
        traces = traces_at(old.data, survey.live, p, q, own, fill, quantity != "amplitude")
        if factor > 1:
            matrix = np.array([[1.0, 0, 0], [0, factor, 0]])
            thinning = Placement.plan((1, len(p)), matrix, basis_named("linear"), True)
            traces = place(
                traces[None], None, placement_for(old, thinning), (1, len(x)), muted
            ).values[0]
        variables[name] = xr.Variable(("trace", *old.dims[2:]), traces, old.attrs)
    coords = trace_coords(
        x, y, None if distance is None else distance[::factor], survey.frame.units
    )
    rows, columns = nearest_nodes(p[::factor], q[::factor])
    live = None
    if survey.known and not isinstance(survey.live, LazyArray):
        live = bounds.holds(rows, columns)
        if survey.live is not None:
            live[live] = survey.live[rows[live], columns[live]]
    mutes = mutes_at(survey.mutes, rows, columns)
    return rebuilt(survey.data, variables, coords, None, live, mutes)


def _checked_spacing(spacing: float, length: float, survey: Survey) -> float:
    spacing = check_number("spacing", spacing, positive=True)
    if spacing > 100 * length:
        raise InputError(
            f"The line is {length:g} long, and the spacing is {spacing:g}. "
            "Give the spacing in the unit of the coordinates."
        )
    check_spacing(spacing, min(survey.grid.spacing), length, survey.frame.units)
    return spacing


def _map_positions(points: object, survey: Survey) -> tuple[Floats, Floats]:
    if isinstance(points, xr.Dataset):
        require_positions(points)
        x, y = (axis.ravel().astype(float) for axis in load(points["cdp_x"], points["cdp_y"]))
        return frame_of(points).convert(x, y, survey.frame)
    try:
        x, y = np.atleast_2d(np.array(points, dtype=float)).T
    except (TypeError, ValueError):
        raise InputError("Give the points as rows of two numbers: [[x, y], [x, y], ...].") from None
    return x, y
