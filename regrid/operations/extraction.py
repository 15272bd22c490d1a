"""Traces of a cube at given points, or along a polyline."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.task_spec import Task

from regrid.arrays import Array, Floats, Slices
from regrid.convention.datasets import (
    float_dtype,
    is_lazy,
    load_geometry,
    require_positions,
    unit_attrs,
)
from regrid.convention.requests import frame_of
from regrid.convention.units import check_spacing
from regrid.errors import InputError, check_number
from regrid.geometry.lines import along_polyline, polyline_length
from regrid.numerics.antialias import refinement
from regrid.numerics.bases import Basis, basis_named
from regrid.numerics.kernels import DEFAULT_KERNEL, KernelLike, basis_of
from regrid.numerics.lateral import direct
from regrid.numerics.lateral.mosaic import Box, Mosaic, nearest_nodes
from regrid.numerics.lateral.mutes import carry_mutes
from regrid.numerics.lateral.placement import Placement
from regrid.numerics.liveness import MUTED
from regrid.operations.chunking import slab_chunks
from regrid.operations.footprints import mutes_at
from regrid.operations.mosaics import LazyInput, render, whole_mosaic
from regrid.operations.placing import Reach, place, tile_side
from regrid.operations.surveys import Survey, lateral_variables, rebuilt
from regrid.operations.windows import shape_of, tiled_array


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
    array: Any, live: Any, p: Floats, q: Floats, basis: Basis, fill: float | None = None
) -> Any:
    """``array[inline, crossline, ...]`` at fractional indices, as ``[point, ...]``.

    ``fill`` is what marked mutes give, if that is not NaN.
    """
    dtype = float_dtype(array.dtype)
    if not is_lazy(array):
        return _evaluate(
            p, q, basis, fill, array.shape[2:], dtype, whole_mosaic(array, live, dtype)
        )
    slabs = slab_chunks(array.shape[2:], array.chunks[-1])
    halo = 2 * (basis.reach + 1)
    reach = Reach(Placement.plan(array.shape[:2], np.eye(2, 3), basis, False), halo)
    side = min(
        tile_side([reach], int(np.prod([sizes[0] for sizes in slabs])) * dtype.itemsize), 128
    )
    lazy = LazyInput.of(array, live, dtype, slabs[-1][0] if slabs else 1, reach.nodes(side))
    inside = lazy.bounds.holds(p, q)
    tiles = np.where(inside, (p + 0.5) // side * array.shape[1] + (q + 0.5) // side, -1)
    order = np.argsort(tiles, kind="stable")
    chunks = [tuple(np.unique(tiles, return_counts=True)[1].tolist()), *slabs]

    def make_task(key: Any, window: Slices) -> Task:
        chosen = order[window[0]]
        tasks = lazy.tasks(p[chosen], q[chosen], halo, halo // 2) if inside[chosen[0]] else None
        mosaic = tasks and tasks(window[1:])
        return Task(
            key, _evaluate, p[chosen], q[chosen], basis, fill, shape_of(window[1:]), dtype, mosaic
        )

    name = f"extract-{tokenize(lazy.token, p, q, basis, fill, chunks)}"
    return da.take(tiled_array(name, chunks, dtype, make_task, lazy.arrays), np.argsort(order))


def _evaluate(
    p: Floats,
    q: Floats,
    basis: Basis,
    fill: float | None,
    rest: tuple[int, ...],
    dtype: np.dtype[Any],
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
        x, y = (
            axis.ravel().astype(float) for axis in load_geometry(points["cdp_x"], points["cdp_y"])
        )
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
