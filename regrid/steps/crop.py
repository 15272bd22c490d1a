"""The part of a survey within ranges of lines, times or depths, and within a polygon."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from regrid.arrays import Array, Floats, Integers, Mask
from regrid.dataset.absent import mask_follows_data, mask_is_known, with_known_mask, with_trace_mask
from regrid.dataset.axes import (
    LATERAL,
    LATERAL_DIMS,
    VERTICAL,
    carried_names,
    kind_of,
    require_positions,
    vertical_dim,
)
from regrid.dataset.grid_requests import frame_of, outline
from regrid.dataset.units import check_range
from regrid.errors import InputError, check_number
from regrid.geometry.polygons import in_polygon, rings_of
from regrid.tasks.compute import LazyArray, is_lazy, load
from regrid.tasks.cuts import bounding_box, cut
from regrid.tasks.sources import take_rows

#: The first and the last value to keep. None leaves an end open.
Limits = tuple[float | None, float | None]
#: For some dimensions, the rising indices to keep.
Selection = Mapping[Hashable, Integers]

#: The titles of numeric columns that tell the parts of a polygon apart.
_PART = re.compile(r"(?:poly(?:gon)?|part|ring|segment)_?(?:id|no|number|index)?")


def crop(
    data: xr.Dataset,
    *,
    inline: Limits | None = None,
    crossline: Limits | None = None,
    time: Limits | None = None,
    depth: Limits | None = None,
    polygon: list[tuple[float, float]] | Array | xr.Dataset | None = None,
) -> xr.Dataset:
    """Keep the part of a cube, traces or points that lies within all the given limits.

    No sample is changed, and only what is kept is read from a file.

    Parameters
    ----------
    data
        A cube, gathers, a surface, traces or points.
    inline, crossline
        The first and last line number, both included. None leaves an end open.
    time, depth
        The first and last time or depth, both included, in the unit of the axis.
    polygon
        Vertices (x, y) in order round an outline, a table of them, or a cube to take the outline
        of. A cube is cut to the lines that enter the polygon, and its traces outside it are dead.

    Returns
    -------
    xarray.Dataset
        Data of the same kind, with their own line numbers and coordinates.

    Examples
    --------
    >>> import regrid
    >>> cube = regrid.synthetic.cube(lazy=True)
    >>> cube.seismic.crop(inline=(120, 129), time=(100, 200)).amplitude.shape
    (10, 128, 26)
    """
    limits = {"inline": inline, "crossline": crossline, "time": time, "depth": depth}
    ranges = {name: pair for name, pair in limits.items() if pair is not None}
    if not ranges and polygon is None:
        raise InputError("crop has no limits. Give inline, crossline, time, depth or polygon.")
    lateral = LATERAL_DIMS[kind_of(data)]
    kept: dict[Hashable, Mask] = {}
    for name, pair in ranges.items():
        dim, within = _within(data, name, pair)
        kept[dim] = within & kept.get(dim, True)
    selection = {dim: np.flatnonzero(within) for dim, within in kept.items()}
    if not all(map(len, selection.values())):
        raise InputError("No trace lies on both those inlines and those crosslines. Widen them.")
    if polygon is None:
        return selected(data, selection)
    inside = _inside(data, selection, polygon)
    parts: tuple[Any, ...] = bounding_box(inside) if lateral == LATERAL else (inside,)
    for dim, part in zip(lateral, parts, strict=True):
        selection[dim] = selection.get(dim, np.arange(data.sizes[dim]))[part]
    return selected(data, selection, None if inside[parts].all() else inside[parts])


def selected(data: xr.Dataset, selection: Selection, keep: Mask | None = None) -> xr.Dataset:
    """``isel`` that keeps a known mask, and direct reading from a file.

    ``keep`` is a map of the selected part of a cube. Traces are dead where it is False.
    """
    known, follows = mask_is_known(data), mask_follows_data(data)
    data = data.drop_vars("trace_mask") if follows else data
    keys = {dim: _as_slice(indices) for dim, indices in selection.items()}
    result = data.isel(keys)
    blanked = [] if keep is None else [n for n in carried_names(data) if n in data.data_vars]
    for name, variable in data.variables.items():
        if name in blanked and (name == "fold" or variable.dtype == bool):
            result[name] = result[name].where(xr.Variable(LATERAL, keep), variable.dtype.type(0))
        elif name in blanked or (is_lazy(variable) and keys.keys() & set(variable.dims)):
            result[name] = _cut(variable, keys, keep if name in blanked else None)
    if keep is not None and not follows:
        mask = xr.Variable(LATERAL, keep)
        stated = result.variables.get("trace_mask")
        result = result.assign_coords(trace_mask=mask if stated is None else (stated > 0) & mask)
    return with_known_mask(result) if known else with_trace_mask(result) if follows else result


def _as_slice(indices: Integers) -> slice | Integers:
    first, last = int(indices[0]), int(indices[-1])
    return slice(first, last + 1) if last - first + 1 == len(indices) else indices


def _cut(
    variable: xr.Variable, keys: Mapping[Hashable, slice | Integers], keep: Mask | None
) -> xr.Variable:
    dims = variable.dims
    lists = {dim: key for dim, key in keys.items() if dim in dims and not isinstance(key, slice)}
    rows = lists.pop(dims[0]) if keep is None and dims[0] in lists else None
    variable = variable.isel(lists) if lists else variable
    variable = variable if keep is None else variable.transpose(*LATERAL, ...)
    slices = {dim: key for dim, key in keys.items() if isinstance(key, slice)}
    window = tuple(slices.get(dim, slice(0, size)) for dim, size in variable.sizes.items())
    array = cut(variable.data, window, keep)
    if rows is not None:
        array = take_rows(array, rows) if isinstance(array, LazyArray) else array[rows]
    return xr.Variable(variable.dims, array, variable.attrs).transpose(*dims)


def _within(data: xr.Dataset, name: str, pair: Limits) -> tuple[Hashable, Mask]:
    """The dimension along which a range selects, and what it keeps."""
    values = _values(data, name)
    try:
        first, last = [pair] if isinstance(pair, str) else pair
    except (TypeError, ValueError):
        raise InputError(f"The {name} range is {pair!r}. Give its first and last {name}.") from None
    first, last = (None if end is None else check_number(name, end) for end in (first, last))
    if first is not None and last is not None:
        first, last = sorted((first, last))
    if name in VERTICAL:
        check_range(first, last, data[name])
    low, high = np.nanmin(values), np.nanmax(values)
    # Times such as 0.1 * 3, or in single precision, are not quite what the user types.
    slack = 1e-3 * (high - low) / len(values) if name in VERTICAL else 0.0
    first, last = low if first is None else first, high if last is None else last
    within = (values >= first - slack) & (values <= last + slack)
    if not within.any():
        raise InputError(
            f"No {name} lies from {first:.10g} to {last:.10g}. The data have {name}s from "
            f"{low:.10g} to {high:.10g}. Give a range that holds some of them."
        )
    return data.variables[name].dims[0], within


def _values(data: xr.Dataset, name: str) -> Floats:
    """The line numbers, times or depths that a range is compared with."""
    if name in VERTICAL and (own := vertical_dim(data)) != name:
        remedy = f"Give the range as {own}, or convert them with {own}_to_{name}."
        raise InputError(f"The data have no {name} axis. {remedy if own else f'Leave {name} out.'}")
    variable = data.variables.get(name)
    if variable is None or variable.ndim != 1 or variable.dtype.kind not in "iuf":
        raise InputError(
            f"The data have no {name} numbers to crop by. Add them with assign_coords"
            + ("." if name in VERTICAL else ", name their header on opening, or give a polygon.")
        )
    if not variable.size:
        raise InputError(f"The data have no {name}s. Check the selection that made them.")
    return load(variable)[0].astype(float)


def _inside(data: xr.Dataset, selection: Selection, polygon: object) -> Mask:
    """Which of the selected traces or points lie in the polygon."""
    require_positions(data)
    rings, part = _rings(polygon, data), data[["cdp_x", "cdp_y"]]
    sizes = {dim: data.sizes[dim] for dim in LATERAL_DIMS[kind_of(data)]}
    keys = {dim: _as_slice(selection[dim]) for dim in sizes if dim in selection}
    x, y = (part.variables[name].set_dims(sizes).isel(keys) for name in ("cdp_x", "cdp_y"))
    inside = xr.apply_ufunc(
        lambda x, y: in_polygon(rings, x, y), x, y, dask="parallelized", output_dtypes=[bool]
    )
    (found,) = load(inside)
    if not found.any():
        vertices = np.vstack(rings).T
        raise InputError(
            f"No trace or point lies in the polygon. It spans {_extent(*vertices)}; "
            f"{'those lines' if keys else 'the data'} span {_extent(*load(x, y))}. "
            "Give its vertices as map coordinates (x, y), in the system of the data."
        )
    return found


def _extent(x: Floats, y: Floats) -> str:
    (west, east), (south, north) = (
        (np.fmin.reduce(axis, None), np.fmax.reduce(axis, None)) for axis in (x, y)
    )
    return f"x {west:.8g} to {east:.8g}, y {south:.8g} to {north:.8g}"


def _rings(polygon: object, data: xr.Dataset) -> list[Floats]:
    """The polygon's rings, in the coordinates of the data."""
    if not isinstance(polygon, xr.Dataset):
        try:
            x, y = np.array(polygon, dtype=float, ndmin=2).T
        except (TypeError, ValueError):
            raise InputError(
                "Give the polygon as rows of two numbers, [[x, y], [x, y], ...], or as a table."
            ) from None
        return rings_of(np.column_stack([x, y]))
    if kind_of(polygon) == "cube":
        return rings_of(np.column_stack(outline(polygon, frame_of(data))))
    require_positions(polygon)
    x, y = (axis.astype(float) for axis in load(polygon["cdp_x"], polygon["cdp_y"]))
    vertices = np.column_stack(frame_of(polygon).convert(x, y, frame_of(data)))
    return rings_of(vertices, _parts(polygon))


def _parts(polygon: xr.Dataset) -> Integers | None:
    """A number for the part that each vertex belongs to, if a column names the parts."""
    for name, column in polygon.variables.items():
        named = column.dtype.kind in "OSUT" or _PART.fullmatch(str(name).lower())
        if named and column.dims == polygon["cdp_x"].dims:
            parts = pd.factorize(load(column)[0].astype(object), use_na_sentinel=False)[0]
            # A name for each vertex tells no parts apart.
            if np.bincount(parts).min(initial=3) >= 3:
                return np.asarray(parts, np.intp)
    return None
