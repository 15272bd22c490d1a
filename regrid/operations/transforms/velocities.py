"""Velocities as users give them: a number, a function, or a cube."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from regrid.arrays import Array, Floats
from regrid.convention.absent import stated_mask
from regrid.convention.datasets import (
    LATERAL,
    is_lazy,
    kind_of,
    load_geometry,
    map_units,
    vertical_dim,
)
from regrid.errors import InputError, warn
from regrid.operations.extraction import extract
from regrid.operations.regridding import regrid
from regrid.operations.transforms.arguments import require_milliseconds

#: One velocity, pairs of a time and a velocity, or an array with a vertical axis.
VelocityLike: TypeAlias = float | list[tuple[float, float]] | xr.DataArray | xr.Dataset

#: No rock is slower than this in metres or feet a second, and none as fast in kilometres.
_SLOWEST = 30.0


class Velocity(NamedTuple):
    """Velocities at rising ``knots`` along ``axis``, which is the last dimension of ``values``."""

    axis: str
    knots: Floats
    values: xr.Variable


def read_velocity(velocity: VelocityLike, data: xr.Dataset, axis: str = "time") -> Velocity:
    """The velocities of the data's traces. Pairs are taken to lie along ``axis``."""
    if isinstance(velocity, xr.Dataset | xr.DataArray):
        field = _placed(_variable_of(velocity), data)
    else:
        field = _function_of(velocity, axis)
    axis = vertical_dim(field) or axis
    if axis not in field.dims:
        field = field.drop_vars(axis, errors="ignore").expand_dims({axis: [0.0]})
    if axis not in field.coords or field[axis].dtype.kind not in "iuf" or not field.size:
        raise InputError(f"The velocities have no numeric {axis} coordinates. Add them.")
    require_milliseconds(field)
    if field[axis][0] > field[axis][-1]:
        field = field.isel({axis: slice(None, None, -1)})
    knots = field[axis].to_numpy().astype(float)
    if not (np.isfinite(knots).all() and (np.diff(knots) >= 0).all()):
        raise InputError(f"The velocities' {axis}s are {knots}. Give them in order, all finite.")
    values = field.variable.transpose(..., axis)
    if not is_lazy(values):
        _check_positive(values.values)
        check_velocity_unit(np.fmax.reduce(values.values, axis=None), data)
    if knots[0] == knots[-1]:
        knots, values = knots[0] + np.arange(2.0), values.isel({axis: [0, -1]})
    return Velocity(axis, knots, values)


def velocities_for(traces: Array, velocities: Array) -> Floats:
    """A batch of velocity traces, checked; just one of them if they are all alike."""
    _check_positive(velocities)
    lacking = np.isnan(velocities).any(axis=1)
    if not np.isnan(traces[lacking]).all():
        raise InputError(
            "The velocities are NaN at some live traces, or do not cover them. Extend or fill "
            "the velocities, or drop those traces."
        )
    alike = (velocities == velocities[0]).all()
    return np.asarray(velocities[:1] if alike else velocities, dtype=float)


def check_velocity_unit(fastest: float, data: xr.Dataset) -> None:
    """Warn of velocities that look like km/s, where the map's unit is known."""
    unit = map_units(data)
    if unit in ("m", "ft") and fastest < _SLOWEST:
        warn(f"The velocity is at most {fastest:g} {unit}/s. If that is km/s, give it in {unit}/s.")


def _check_positive(velocities: Array) -> None:
    wrong = (velocities <= 0) | np.isinf(velocities)
    if wrong.any():
        raise InputError(
            f"A velocity is {velocities[wrong][0]:g}. Give positive, finite velocities, "
            "in map units a second."
        )


def _function_of(velocity: Any, axis: str) -> xr.DataArray:
    try:
        table = np.array(velocity, dtype=float)
    except (TypeError, ValueError):
        table = np.array(np.nan)
    if np.isnan(table).any() or (table.ndim and table.shape[1:] != (2,)):
        raise InputError(
            f"Cannot read the velocity {velocity!r}. Give a number, pairs such as "
            f"[[0, 1500], [2000, 2800]] of {axis} and velocity, or a cube."
        )
    return xr.DataArray(table[:, 1], {axis: table[:, 0]}) if table.ndim else xr.DataArray(table)


def _variable_of(velocity: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """The velocities as the only variable of a Dataset, which keeps its coordinate system."""
    if isinstance(velocity, xr.DataArray):
        return velocity.to_dataset(name="velocity")
    names = [name for name in ("velocity", "amplitude") if name in velocity.data_vars]
    if not names and len(velocity.data_vars) != 1:
        raise InputError(
            f"The velocity data hold the variables {list(velocity.data_vars)}. "
            "Name one of them 'velocity'."
        )
    chosen = velocity[names[0] if names else next(iter(velocity.data_vars))]
    geometry = {name: velocity[name] for name in ("cdp_x", "cdp_y") if name in velocity}
    return xr.Dataset({"velocity": chosen}, geometry, velocity.attrs)


def _placed(model: xr.Dataset, data: xr.Dataset) -> xr.DataArray:
    """The model at the data's traces: by map position if both have one, or else by label."""
    is_cube = set(LATERAL) <= set(model.dims)
    if is_cube and all(name in both for name in ("cdp_x", "cdp_y") for both in (model, data)):
        if not _same_bins(model, data):
            model = _resampled(model, data)
        elif (mask := stated_mask(model)) is not None:
            model = model.where(xr.DataArray(mask, dims=LATERAL))
        model = model.drop_vars([*LATERAL, "trace"], errors="ignore")
    field = model["velocity"]
    for dim in field.dims:
        if dim != vertical_dim(field) and dim in field.indexes and dim in data.indexes:
            absent = data.indexes[dim].difference(field.indexes[dim])
            if len(absent):
                raise InputError(
                    f"The velocities lack {len(absent)} of the data's {dim}s, first {absent[0]}. "
                    "Give them for every one, or give both cubes cdp_x and cdp_y."
                )
            if not field.indexes[dim].equals(data.indexes[dim]):
                field = field.sel({dim: data.indexes[dim]})
    return field


def _same_bins(model: xr.Dataset, data: xr.Dataset) -> bool:
    if any(model.sizes[dim] != data.sizes.get(dim) for dim in LATERAL):
        return False
    some = {dim: slice(None, None, -(-data.sizes[dim] // 32)) for dim in LATERAL}
    differences = [
        (model.variables[name] - data.variables[name]).isel(some, missing_dims="ignore")
        for name in ("cdp_x", "cdp_y")
    ]
    return not any((np.abs(part) > 1e-6).any() for part in load_geometry(*differences))


def _resampled(model: xr.Dataset, data: xr.Dataset) -> xr.Dataset:
    if is_lazy(data) and not is_lazy(model["velocity"]):
        _check_positive(model["velocity"].values)
        model = model.assign(velocity=model["velocity"].variable.chunk("auto"))
    if kind_of(data) == "traces":
        return extract(model, data, kernel="linear")
    placed = regrid(model, data, kernel="linear", antialias=False)
    return placed.sel({dim: data.indexes[dim] for dim in LATERAL if dim in data.indexes})
