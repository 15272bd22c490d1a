"""The bin grid of a cube, and the coordinates of a cube on a bin grid."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from regrid.arrays import Floats, Mask, Window
from regrid.dataset.absent import stated_mask
from regrid.dataset.axes import LATERAL, kind_of, map_units, require_positions, unit_attrs
from regrid.errors import InputError, warn
from regrid.geometry.bingrid import BinGrid, Fit, fit_grid
from regrid.tasks.chunks import regular_chunks
from regrid.tasks.compute import AnyArray, is_lazy, load
from regrid.tasks.graph import Graph, call

#: A grid is fitted to at most this many lines each way, unless they hold too few live traces.
_FIT_LINES = 64
#: Above this many bins, the coordinates of a lazy cube are lazy too.
EAGER_BINS = 10**6
_MOST_WILD = 0.2


def regular_cube(cube: xr.Dataset, purpose: str) -> xr.Dataset:
    """The cube with evenly numbered lines: those missing or out of order are put in place."""
    kind = kind_of(cube)
    if kind != "cube":
        raise InputError(
            f"{purpose} needs a cube with inline and crossline dimensions, and these are {kind}. "
            "Put them on a grid with regularize or bin."
        )
    for dim in LATERAL:
        if cube.sizes[dim] == 0:
            raise InputError(f"The cube has no {dim}s. Check the selection that made it.")
        lines = _line_numbers(cube, dim)
        if len(lines) < 2 or (np.ptp(np.diff(lines)) < 1e-3 * abs(lines[1] - lines[0])):
            continue
        gaps = np.diff(np.sort(lines))
        if gaps.min() == 0 or (lines != lines.round()).any():
            raise InputError(
                f"The {dim} numbers repeat, or are uneven fractions. "
                f"Give each {dim} its own whole number."
            )
        step = np.gcd.reduce(gaps.astype(np.int64))
        whole = np.arange(lines.min(), lines.max() + step / 2, step).astype(cube[dim].dtype)
        if len(whole) > 1000 * len(lines):
            raise InputError(
                f"The {len(lines)} {dim} numbers are spread over {len(whole)} lines. "
                "Drop the stray ones, or number the lines again."
            )
        cube = cube.reindex({dim: whole}, fill_value={"trace_mask": False})
    return cube


def grid_of(cube: xr.Dataset) -> BinGrid:
    """The bin grid of a cube, fitted to the coordinates of its live traces."""
    return fit_of(cube).grid


def fit_of(cube: xr.Dataset) -> Fit:
    """The bin grid of a cube, and how far its traces lie from their bin centres."""
    cube = regular_cube(cube, "A bin grid")
    require_positions(cube)
    mask = stated_mask(cube)
    try:
        # A lazy mask can cost as much as the whole cube, and good coordinates do not need it.
        fit = _fit(cube, None if is_lazy(mask) else mask)
        settled = not fit.wild.any()
    except InputError:
        if mask is None:
            raise
        settled = False
    if not settled and mask is not None:
        fit = _fit(cube, mask)
    wild = fit.wild.mean()
    if wild > _MOST_WILD:
        raise InputError(
            f"The coordinates are not on a regular grid: {wild:.0%} of the traces lie outside "
            "their own bin. Use regularize for irregular traces, and respace for a crooked line."
        )
    if wild:
        warn(
            f"About {100 * wild:.2g} % of the traces have coordinates outside their own bin. "
            "They are placed by their line numbers."
        )
    return fit


def grid_coords(
    grid: BinGrid, units: str | None, lazy: bool = False, like: object = None
) -> dict[str, Any]:
    """``inline``, ``crossline``, ``cdp_x`` and ``cdp_y`` for a cube on a grid.

    ``like`` is the grid as the user asked for it. If that was a cube, its own coordinates
    are returned, since xarray drops any that differ when two cubes are subtracted.
    """
    if isinstance(like, Mapping) and not isinstance(like, xr.Dataset):
        like = like.get("like")
    if isinstance(like, xr.Dataset) and map_units(like) in (None, units):
        return _coords_of(regular_cube(like, "A bin grid"), grid, units, lazy)
    x: AnyArray
    y: AnyArray
    if lazy and grid.shape[0] * grid.shape[1] > EAGER_BINS:
        graph = Graph("bin-centres", repr(grid))
        chunks = [regular_chunks(size, 1024) for size in grid.shape]
        x, y = (
            graph.array(chunks, float, partial(call, _positions, grid, axis)) for axis in (0, 1)
        )
    else:
        x, y = grid.to_map(np.arange(grid.shape[0])[:, None], np.arange(grid.shape[1]))
    attrs = unit_attrs(units)
    return {
        "inline": grid.inlines,
        "crossline": grid.crosslines,
        "cdp_x": (LATERAL, x, attrs),
        "cdp_y": (LATERAL, y, attrs),
    }


def _coords_of(cube: xr.Dataset, grid: BinGrid, units: str | None, lazy: bool) -> dict[str, Any]:
    coords: dict[str, Any] = {"inline": grid.inlines, "crossline": grid.crosslines}
    coords |= {dim: cube.variables[dim] for dim in LATERAL if dim in cube.coords}
    for name in ("cdp_x", "cdp_y"):
        variable = cube.variables[name]
        values = variable.set_dims(dict(zip(LATERAL, grid.shape, strict=True))).data
        values = values if lazy and is_lazy(values) else load(values)[0].astype(float)
        coords[name] = (LATERAL, values, variable.attrs | unit_attrs(units))
    return coords


def _positions(grid: BinGrid, axis: int, window: Window) -> Floats:
    return grid.to_map(*np.ogrid[window])[axis]


def _line_numbers(cube: xr.Dataset, dim: str) -> Floats:
    if dim in cube.coords and cube[dim].dtype.kind in "iuf":
        return cube[dim].to_numpy().astype(float)
    return np.arange(1.0, cube.sizes[dim] + 1)


def _fit(cube: xr.Dataset, mask: AnyArray | None) -> Fit:
    sizes = {dim: cube.sizes[dim] for dim in LATERAL}
    shape = (sizes["inline"], sizes["crossline"])
    arrays = []
    for name in ("cdp_x", "cdp_y"):
        variable = cube.variables[name]
        if not set(variable.dims) <= set(LATERAL):
            raise InputError(
                f"{name} has the dimensions {variable.dims}. Give one position for each bin."
            )
        arrays.append(variable.set_dims(sizes).data)
    if mask is not None:
        arrays.append(mask)
    for strides in ([-(-n // _FIT_LINES) for n in shape], [1, 1]):
        x, y, *live = load(*(array[:: strides[0], :: strides[1]] for array in arrays))
        usable = np.isfinite(x) & np.isfinite(y)
        unset = (x == 0) & (y == 0)
        if unset.sum() > 1:
            usable &= ~unset
        # Where too few traces are live to fix the grid, the dead ones' coordinates help.
        if live and _spans_plane(usable & live[0]):
            usable &= live[0]
        if strides == [1, 1] or (usable.sum() > 200 and _spans_plane(usable)):
            break
    i, j = np.nonzero(usable)
    numbers = [_line_numbers(cube, dim) for dim in LATERAL]
    return fit_grid(
        i * strides[0],
        j * strides[1],
        x[usable],
        y[usable],
        shape,
        first=tuple(lines[0] for lines in numbers),
        step=tuple(round(np.diff(lines).mean(), 9) if len(lines) > 1 else 1 for lines in numbers),
        crs=cube.attrs.get("crs"),
    )


def _spans_plane(chosen: Mask) -> bool:
    index = np.argwhere(chosen)
    needed = sum(n > 1 for n in chosen.shape)
    return len(index) > 0 and np.linalg.matrix_rank(index - index[0]) >= needed
