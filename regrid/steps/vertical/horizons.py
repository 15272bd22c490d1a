"""A horizon as users give it, placed on the traces of a survey and in the unit of its axis."""

from typing import NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from regrid.arrays import Array, Floats, Mask
from regrid.dataset.absent import blanked, stated_mask
from regrid.dataset.axes import LATERAL, LATERAL_DIMS, carried_names, kind_of, vertical_dim
from regrid.dataset.grid_requests import frame_of
from regrid.dataset.grids import grid_of
from regrid.dataset.horizons import require_one_horizon
from regrid.dataset.quantities import quantity_of
from regrid.dataset.units import LENGTHS, SECONDS, SLIP, unit_symbol, vertical_unit
from regrid.errors import InputError, warn
from regrid.geometry.bingrid import BinGrid
from regrid.steps.extract import extract
from regrid.steps.regrid import regrid
from regrid.steps.regularize import regularize
from regrid.tasks.compute import load

#: A surface, picks, one value for each trace, or a single time or depth.
HorizonLike: TypeAlias = float | Array | xr.DataArray | xr.Dataset

_POSITIONS = ("cdp_x", "cdp_y")
#: What the name of a horizon's variable says of its domain.
_DOMAINS = {"time": "time", "twt": "time", "depth": "depth", "tvd": "depth", "tvdss": "depth"}
#: A pick lies on a trace within this share of the distance between traces.
_ON_TRACE = 0.06
#: Picks are gridded for irregular traces on no more than about this many lines each way.
_MOST_LINES = 500


class Horizon(NamedTuple):
    """The time or depth ``z`` at each trace, NaN where unknown, and whether its unit was stated."""

    z: xr.Variable
    stated: bool


def read_horizon(horizon: HorizonLike, data: xr.Dataset, units: str | None) -> Horizon:
    """The horizon on the lateral dimensions of the data. ``units`` overrides its own."""
    sizes = {dim: data.sizes[dim] for dim in LATERAL_DIMS[kind_of(data)]}
    if isinstance(horizon, xr.Dataset | xr.DataArray) and (horizon.dims or horizon.coords):
        name, surface = _as_surface(horizon)
        factor = _factor(units, surface["z"].attrs.get("units"), name, data)
        z = _placed(surface, data) if surface["z"].ndim else _as_numbers(surface["z"], sizes)
    else:
        factor = _factor(units, getattr(horizon, "attrs", {}).get("units"), "z", data)
        z = _as_numbers(horizon, sizes)
    mask = stated_mask(data)
    z = np.where(np.isfinite(z) & (mask if isinstance(mask, np.ndarray) else True), z, np.nan)
    if np.isnan(z).all():
        raise InputError(
            "The horizon has no value at any live trace. Check that it covers the survey, and "
            "that both are in the same coordinate system."
        )
    return Horizon(xr.Variable(tuple(sizes), z * (factor or 1.0)), factor is not None)


def checked_levels(
    horizon: Horizon, axis: xr.DataArray, window: tuple[float, float] | None
) -> xr.Variable:
    """The horizon's times or depths, after comparing them with the record.

    A ``window`` about the horizon must meet the record. None allows a horizon beyond it, if its
    unit is stated. Elevations, which are negative downwards, are turned over with a warning.
    """
    z, dim, unit = horizon.z, axis.dims[0], vertical_unit(axis) or "the unit of the data"
    known, top, bottom = z.values[np.isfinite(z.values)], float(axis.min()), float(axis.max())
    (above, below), slack = window or (0.0, 0.0), (bottom - top) / (axis.size - 1) / 2

    def share(levels: Floats) -> float:
        return float(np.mean((levels + below >= top - slack) & (levels + above <= bottom + slack)))

    found = (
        f"The horizon lies from {known.min():.6g} to {known.max():.6g}, and the data from "
        f"{top:g} to {bottom:g} in {dim}."
    )
    if known.max() < 0 and not share(known) and share(-known):
        warn(f"{found} It is taken for an elevation, and its sign is reversed.")
        return -z
    tiny = 0 < np.abs(known).max() < 1.5 * bottom / SLIP and share(np.abs(known) * SLIP) > 0.5
    if tiny and not horizon.stated:
        larger = "s" if dim == "time" else "km"
        raise InputError(
            f"{found} If it is in {larger}, give horizon_units='{larger}'. If it really is in "
            f"{unit}, say so in the same way."
        )
    if not share(known) and not (window is None and horizon.stated):
        raise InputError(
            f"{found} Check that it is in {dim}, and state its unit with horizon_units. "
            "The window, if any, is counted from the horizon."
        )
    if share(known) < 0.5 and not horizon.stated:
        warn(f"{found} Most of it is outside them. Check that it is in {dim}, and in {unit}.")
    return z


def _as_surface(horizon: xr.Dataset | xr.DataArray) -> tuple[str, xr.Dataset]:
    """The name of the horizon's variable, and a Dataset in memory that has it as its only one."""
    if dim := vertical_dim(horizon):
        raise InputError(
            f"The horizon has a {dim} axis, and so is no surface. Give a map or picks, as from "
            "open_surface or open_points."
        )
    if isinstance(horizon, xr.DataArray):
        # What is computed from a map coordinate inherits its name and its unit.
        own = horizon.drop_attrs(deep=False) if horizon.name in _POSITIONS else horizon
        name, values, attrs = str(horizon.name), own.variable, {}
    else:
        require_one_horizon(horizon)
        maps = [n for n in carried_names(horizon) if n in horizon.data_vars]
        maps = [n for n in maps if n not in ("fold", "share", *LATERAL)]
        if "z" not in maps and len(maps) != 1:
            raise InputError(f"The horizon holds the variables {maps}. Name one of them 'z'.")
        chosen = "z" if "z" in maps else maps[0]
        name, values, attrs = str(chosen), horizon.variables[chosen], horizon.attrs
    if values.dtype.kind not in "iuf" or quantity_of(values) in ("class", "angle"):
        raise InputError(f"The horizon's '{name}' holds no times or depths. Give those as z.")
    names = [n for n in (*LATERAL, *_POSITIONS, "trace_mask") if n in horizon.coords]
    names += [n for n in (*LATERAL, *_POSITIONS) if n in getattr(horizon, "data_vars", ())]
    variables = {n: horizon[n].variable for n in names} | {"z": values.astype(float)}
    loaded = {
        n: xr.Variable(variable.dims, array, variable.attrs)
        for (n, variable), array in zip(variables.items(), load(*variables.values()), strict=True)
    }
    return name, xr.Dataset({"z": loaded.pop("z")}, loaded, attrs)


def _factor(argument: str | None, attribute: object, name: str, data: xr.Dataset) -> float | None:
    """The factor from the horizon's unit to that of the data's axis, or None if it states none."""
    dim = str(vertical_dim(data))
    own, wanted = unit_symbol(argument or attribute), vertical_unit(data[dim])
    domain = "time" if own in SECONDS else "depth" if own in LENGTHS else None
    if domain is None and argument is not None:
        raise InputError(f"Unknown horizon_units {argument!r}. Use ms, s, m, ft or km.")
    if domain is None and own not in (None, "unknown"):
        raise InputError(
            f"The horizon is in {attribute}, which is no unit of time or depth. Check that it is "
            "the right variable, or state its unit with horizon_units."
        )
    if (domain or _DOMAINS.get(name.lower(), dim)) != dim:
        other = "depth" if dim == "time" else "time"
        raise InputError(
            f"The horizon is in {other}{f' ({own})' if domain else ''}, and the data are in {dim}. "
            f"Convert the data with {dim}_to_{other}, or give a horizon in {dim}. If it is one, "
            "state its unit with horizon_units."
        )
    sizes = SECONDS if dim == "time" else LENGTHS
    if own not in sizes:
        return None
    return sizes[own] / sizes[wanted] if wanted in sizes else 1.0


def _as_numbers(horizon: object, sizes: dict[str, int]) -> Floats:
    shape = tuple(sizes.values())
    try:
        z = np.array("" if horizon is None else horizon, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"Cannot read the horizon {horizon!r:.60}. Give a surface, picks, or their file."
        ) from None
    if z.shape not in ((), shape):
        raise InputError(
            f"The horizon has the shape {z.shape}, and the traces {shape}. Give one value for "
            "each trace, or give both of them cdp_x and cdp_y."
        )
    return np.broadcast_to(z, shape)


def _placed(surface: xr.Dataset, data: xr.Dataset) -> Floats:
    """The horizon at the traces: by map position, or else by line number, or else by order."""
    sizes = {dim: data.sizes[dim] for dim in LATERAL_DIMS[kind_of(data)]}
    if kind_of(data) == "cube" and set(surface["z"].dims) < set(LATERAL):
        surface = surface.expand_dims([dim for dim in LATERAL if dim not in surface.dims])
    if set(surface["z"].dims) != set(LATERAL_DIMS[kind_of(surface)]):
        raise InputError(
            f"The horizon has the dimensions {surface['z'].dims}. Select one value for each place."
        )
    surface = blanked(surface).drop_vars("trace_mask", errors="ignore")
    traces = xr.Dataset({"z": (tuple(sizes), np.broadcast_to(0.0, tuple(sizes.values())))})
    traces = traces.assign_coords({n: data[n].variable for n in LATERAL if n in data.variables})
    if all(name in both.variables for name in _POSITIONS for both in (surface, data)):
        places = {name: data.variables[name] for name in _POSITIONS}
        traces = traces.assign_coords(places).assign_attrs(data.attrs)
    elif all(name in both.variables for name in LATERAL for both in (surface, data)):
        surface, traces = _on_line_numbers(surface), _on_line_numbers(traces)
    else:
        return _as_numbers(surface["z"].transpose(*sizes, ..., missing_dims="ignore"), sizes)
    x, y = load(*(traces.variables[name].set_dims(sizes) for name in _POSITIONS))
    grid = _grid_if_any(traces)
    if kind_of(surface) != "cube" or _grid_if_any(surface) is None or 1 in surface["z"].shape:
        picks = _as_picks(surface, traces)
        if (z := _picked_traces(picks, x, y)) is not None:
            return z
        surface = _gridded(picks, grid or _covering(picks))
    return _interpolated(surface, traces, grid, x, y)


def _on_line_numbers(data: xr.Dataset) -> xr.Dataset:
    """The data with their line numbers for map positions."""
    x, y = (axis.variable.astype(float) for axis in xr.broadcast(*(data[n] for n in LATERAL)))
    return data.drop_attrs(deep=False).assign_coords(cdp_x=(x.dims, x.data), cdp_y=(y.dims, y.data))


def _grid_if_any(data: xr.Dataset) -> BinGrid | None:
    """The grid of a cube. Traces have none, and neither has a crooked line."""
    try:
        grid = grid_of(data) if kind_of(data) == "cube" else None
    except InputError:
        return None
    return grid if grid and min(grid.shape) > 1 else None


def _as_picks(surface: xr.Dataset, traces: xr.Dataset) -> xr.Dataset:
    """The horizon's values as points, in the coordinates of the traces."""
    x, y, z = (a.values.ravel() for a in xr.broadcast(*(surface[n] for n in (*_POSITIONS, "z"))))
    x, y = frame_of(surface).convert(x.astype(float), y.astype(float), frame_of(traces))
    known = np.isfinite([x, y, z]).all(axis=0)
    if not known.any():
        raise InputError("The horizon has no pick with a position and a value. Check its nulls.")
    coords = {
        name: ("point", axis[known], traces[name].attrs)
        for name, axis in zip(_POSITIONS, (x, y), strict=True)
    }
    crs = {"crs": traces.attrs["crs"]} if traces.attrs.get("crs") else {}
    return xr.Dataset({"z": ("point", z[known], surface["z"].attrs)}, coords, crs)


def _picked_traces(picks: xr.Dataset, x: Floats, y: Floats) -> Floats | None:
    """Each trace's own pick, if the horizon was picked on every trace. Its holes then stay."""
    from scipy.spatial import KDTree

    places, placed = np.column_stack([picks[n] for n in _POSITIONS]), np.isfinite(x + y)
    traces = np.column_stack([x[placed], y[placed]])
    reach = _ON_TRACE * min(_spacing(traces), _spacing(places))
    reach = reach if np.isfinite(reach) else 1e-9 * np.abs(places).max() + 1e-12
    distance, nearest = KDTree(places).query(traces, distance_upper_bound=reach)
    z = np.full(x.shape, np.nan)
    z[placed] = np.append(picks["z"], np.nan)[nearest]
    picked: Mask = np.isfinite(z)
    for axis in np.flatnonzero(np.array(z.shape) > 1):
        lines = np.moveaxis(picked, axis, 0)
        if 2 * (lines[1:] & lines[:-1]).sum() < picked.sum():
            return None
    return z if np.isfinite(distance).any() else None


def _spacing(places: Floats) -> float:
    """The usual distance from one position to the nearest other one."""
    from scipy.spatial import KDTree

    distinct = np.unique(places @ [1, 1j])
    places = np.column_stack([distinct.real, distinct.imag])
    if len(places) < 2:
        return np.inf
    return float(np.median(KDTree(places).query(places[:: len(places) // 999 + 1], [2])[0]))


def _covering(picks: xr.Dataset) -> BinGrid:
    """A grid over the picks that is finer than they are, for traces that lie on no grid."""
    places = np.column_stack([picks[name] for name in _POSITIONS])
    extent = np.ptp(places, axis=0)
    if not extent.any():
        raise InputError("The horizon has a single pick, which is on no trace. Give more picks.")
    step = max(min(_spacing(places) / 2, extent.max() / 50), extent.max() / _MOST_LINES)
    (west, south), (rows, columns) = places.min(axis=0) - 5 * step, np.ceil(extent / step) + 11
    return BinGrid((west, south), 0.0, (step, step), (int(rows), int(columns)))


def _gridded(picks: xr.Dataset, grid: BinGrid) -> xr.Dataset:
    try:
        return regularize(picks, grid)[["z"]]
    except InputError as error:
        raise InputError(f"The horizon's picks cannot be gridded on the survey. {error}") from None


def _interpolated(
    surface: xr.Dataset, traces: xr.Dataset, grid: BinGrid | None, x: Floats, y: Floats
) -> Floats:
    """A gridded horizon at the traces, which lie at (x, y) and may have a grid."""
    own = grid_of(surface)
    east, north = frame_of(traces).convert(x.astype(float), y.astype(float), frame_of(surface))
    i, j = own.to_index(east, north)
    covered = (np.minimum(i, j) >= -0.5) & (i < own.shape[0] - 0.5) & (j < own.shape[1] - 0.5)
    if not covered.any():
        return np.full(x.shape, np.nan)
    if grid is None:
        points = np.column_stack([east.ravel(), north.ravel()])
        return extract(surface, points)["z"].values.reshape(x.shape)
    lines = {dim: traces.indexes[dim] for dim in LATERAL if dim in traces.indexes}
    return regrid(surface, traces, antialias=False)["z"].sel(lines).values
