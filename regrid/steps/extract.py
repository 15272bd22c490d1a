"""Traces of a cube at given points, or along a polyline."""

import math
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from regrid.arrays import Array, DType, Floats, Window, float_dtype, shape_of
from regrid.dataset.axes import require_positions, unit_attrs
from regrid.dataset.grid_requests import frame_of
from regrid.dataset.units import check_spacing
from regrid.errors import InputError, check_number
from regrid.geometry.lines import along_polyline, polyline_length
from regrid.numerics.forward import direct
from regrid.numerics.forward.mosaic import Box, Mosaic, carry_mutes, nearest_nodes
from regrid.numerics.forward.placement import Placement
from regrid.numerics.kernels.antialias import refinement
from regrid.numerics.kernels.bases import Basis, basis_named
from regrid.numerics.kernels.kernel import DEFAULT_KERNEL, KernelLike, basis_of
from regrid.numerics.liveness import MUTED
from regrid.steps.lateral.footprint import mutes_at
from regrid.steps.lateral.placement import (
    MosaicReader,
    Reach,
    output_side,
    place,
    render,
    whole_mosaic,
)
from regrid.steps.lateral.survey import Survey, lateral_variables, rebuilt
from regrid.tasks.budget import task_budget
from regrid.tasks.chunks import slab_chunks
from regrid.tasks.compute import AnyArray, LazyArray, is_lazy, load
from regrid.tasks.graph import Call, Graph, call

#: Points are evaluated in groups that lie within a square of at most this many bins a side.
_LARGEST_SIDE = 128


def extract(
    cube: xr.Dataset,
    points: list[tuple[float, float]] | Array | xr.Dataset,
    *,
    spacing: float | None = None,
    kernel: KernelLike = DEFAULT_KERNEL,
    antialias: bool = True,
) -> xr.Dataset:
    """Traces from a cube at any map positions, such as wells, or along an arbitrary line.

    Traces outside the live bins are NaN.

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
    """
    basis, survey = basis_of(kernel), Survey.of(cube, "extract")
    x, y = _map_positions(points, survey)
    factor, distance = 1, None
    if spacing is not None:
        spacing = check_number("spacing", spacing, positive=True)
        length = polyline_length(x, y)
        if spacing > 100 * length:
            raise InputError(
                f"The line is {length:g} long, and the spacing is {spacing:g}. "
                "Give the spacing in the unit of the coordinates."
            )
        check_spacing(spacing, min(survey.grid.spacing), length, survey.frame.units)
        if antialias and basis.taps > 1:
            bins, lengths = (
                np.hypot(*np.diff(survey.grid.to_index(x, y))),
                np.hypot(*np.diff([x, y])),
            )
            factor = refinement(
                spacing * np.max(bins[lengths > 0] / lengths[lengths > 0], initial=0)
            )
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
        traces = traces_at(old.data, survey.live, p, q, basis, fill)
        if factor > 1:
            matrix = np.array([[1.0, 0, 0], [0, factor, 0]])
            thinning = Placement.plan((1, len(p)), matrix, basis_named("linear"), True)
            traces = place(traces[None], None, thinning, (1, len(x)), muted).values[0]
        variables[name] = xr.Variable(("trace", *old.dims[2:]), traces, old.attrs)
    coords = trace_coords(
        x, y, None if distance is None else distance[::factor], survey.frame.units
    )
    rows, columns = nearest_nodes(p[::factor], q[::factor])
    live = None
    if survey.known and not is_lazy(survey.live):
        live = bounds.holds(rows, columns)
        if survey.live is not None:
            live[live] = survey.live[rows[live], columns[live]]
    mutes = mutes_at(survey.mutes, rows, columns)
    return rebuilt(survey.data, variables, coords, None, live, mutes)


def traces_at(
    array: AnyArray,
    live: AnyArray | None,
    p: Floats,
    q: Floats,
    basis: Basis,
    fill: float | None = None,
) -> AnyArray:
    """``array[inline, crossline, ...]`` at fractional indices, as ``[point, ...]``.

    ``fill`` is what marked mutes give, if that is not NaN.
    """
    dtype = float_dtype(array.dtype)
    evaluate = partial(_evaluate, basis, fill, dtype)
    if not isinstance(array, LazyArray):
        return evaluate(p, q, array.shape[2:], whole_mosaic(array, live, dtype))
    slabs, halo = slab_chunks(array.shape[2:], array.chunks[-1]), 2 * (basis.reach + 1)
    reach = Reach(Placement.plan(array.shape[:2], np.eye(2, 3), basis, False), halo, halo // 2)
    trace_bytes = math.prod(sizes[0] for sizes in slabs) * dtype.itemsize
    side = min(output_side([reach], trace_bytes), _LARGEST_SIDE)
    inside = reach.placement.bounds.holds(p, q)
    tiles = np.where(inside, (p + 0.5) // side * array.shape[1] + (q + 0.5) // side, -1)
    order = np.argsort(tiles, kind="stable")
    chunks = [tuple(np.unique(tiles, return_counts=True)[1].tolist()), *slabs]
    graph = Graph("extract", array, live, p, q, basis, fill, chunks, task_budget())
    mosaics = MosaicReader(graph, array, live, dtype, slabs, reach, side)

    def block(window: Window) -> Call:
        chosen, slab = order[window[0]], window[1:]
        mosaic = mosaics.around(p[chosen], q[chosen]) if inside[chosen[0]] else None
        return call(evaluate, p[chosen], q[chosen], shape_of(slab), mosaic and mosaic(slab))

    return graph.array(chunks, dtype, block)[np.argsort(order)]


def _evaluate(
    basis: Basis,
    fill: float | None,
    dtype: DType,
    p: Floats,
    q: Floats,
    rest: tuple[int, ...],
    mosaic: Mosaic | None,
) -> Array:
    def write(mosaic: Mosaic, out: Array) -> None:
        direct.evaluate(mosaic, p[None], q[None], basis, out)
        if fill is not None:
            carry_mutes(mosaic, *nearest_nodes(p[None], q[None]), out, fill)

    return render(write, (1, len(p), *rest), dtype, mosaic)[0]


def _map_positions(points: Any, survey: Survey) -> tuple[Floats, Floats]:
    if isinstance(points, xr.Dataset):
        require_positions(points)
        x, y = (axis.ravel().astype(float) for axis in load(points["cdp_x"], points["cdp_y"]))
        return frame_of(points).convert(x, y, survey.frame)
    try:
        x, y = np.atleast_2d(np.array(points, dtype=float)).T
    except (TypeError, ValueError):
        raise InputError("Give the points as rows of two numbers: [[x, y], [x, y], ...].") from None
    return x, y


def trace_coords(
    x: Floats, y: Floats, distance: Floats | None, units: str | None
) -> dict[str, Any]:
    columns = {"cdp_x": x, "cdp_y": y} | ({} if distance is None else {"distance": distance})
    return {name: ("trace", value, unit_attrs(units)) for name, value in columns.items()}
