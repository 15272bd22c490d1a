"""Velocities as users give them (a number, a function or a cube), and their units."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from regrid.arrays import Array, Floats, float_dtype
from regrid.dataset.absent import blanked, live_range, without_mutes
from regrid.dataset.axes import (
    GEOMETRY,
    LATERAL,
    MUTE_COORDS,
    has_traces,
    kind_of,
    map_units,
    vertical_dim,
)
from regrid.dataset.units import LENGTHS, SECONDS, SLIP, likely_slip, speed_units, unit_symbol
from regrid.errors import InputError, check_number, warn
from regrid.steps.extract import extract
from regrid.steps.regrid import regrid
from regrid.tasks.compute import is_lazy, load
from regrid.tasks.maps import map_blocks, map_whole_traces

#: One velocity, pairs of a time and a velocity, or an array with a vertical axis.
VelocityLike: TypeAlias = float | list[tuple[float, float]] | xr.DataArray | xr.Dataset

#: No velocity function goes deeper than this, in seconds or kilometres.
_DEEPEST = 16.0


class Velocity(NamedTuple):
    """Velocities at rising ``knots`` along ``axis``, which is the last dimension of ``values``.

    They are in ``unit`` a second, and the knots in ms or in ``unit``. None is "not stated".
    """

    axis: str
    knots: Floats
    values: xr.Variable
    unit: str | None


def read_velocity(
    velocity: VelocityLike,
    data: xr.Dataset,
    unit: str | None,
    stated: str | None = None,
    axis: str = "time",
) -> Velocity:
    """The velocities of the data's traces, in ``unit`` a second, or in their own if that is None.

    ``stated`` overrides the velocity's ``units``. Pairs are taken to lie along ``axis``.
    """
    others = {"the map": map_units(data)}
    if isinstance(velocity, xr.Dataset | xr.DataArray):
        model = _variable_of(velocity)
        others["the velocity's map"] = map_units(model)
        own = stated_speed(model["velocity"].attrs.get("units"), stated)
        field = _placed(_without_absent(model), data)
    else:
        own, field = stated_speed(None, stated), _function_of(velocity, axis)
    axis = vertical_dim(field) or axis
    knots, values, knot_unit = _in_order(field, axis)
    if axis == "depth":
        others["the velocity's depth"] = knot_unit
    if own is None:
        check_assumed_unit(unit, others)
    unit = unit or (own[0] if own else knot_unit if axis == "depth" else None)
    values = _checked(values, speed_factor(own, unit), unit)
    if knot_unit:
        sizes, wanted = (SECONDS, "ms") if axis == "time" else (LENGTHS, unit or knot_unit)
        knots = knots * (sizes[knot_unit] / sizes[wanted])
    else:
        _check_knots(Velocity(axis, knots, values, unit), data)
    if knots[0] == knots[-1]:
        knots, values = knots[0] + np.arange(2.0), values.isel({axis: [0, -1]})
    return Velocity(axis, knots, values, unit)


def constant_velocity(velocity: object, unit: str | None) -> float:
    """One velocity in ``unit`` a second. A DataArray of one value may state its ``units``."""
    own = stated_speed(getattr(velocity, "attrs", {}).get("units"), None)
    return check_number("velocity", velocity, positive=True) * speed_factor(own, unit)


def velocities_for(traces: Array, velocities: Array) -> Floats:
    """The checked velocities of a batch of traces. If all rows are equal, only one is returned."""
    _check_positive(velocities)
    lacking = np.isnan(velocities).any(axis=1)
    if np.isfinite(traces[lacking]).any():
        raise InputError(
            "The velocities are NaN at some live traces, or do not cover them. Extend or fill "
            "the velocities, or drop those traces."
        )
    alike = (velocities == velocities[0]).all()
    return np.asarray(velocities[:1] if alike else velocities, dtype=float)


def _in_order(field: xr.DataArray, axis: str) -> tuple[Floats, xr.Variable, str | None]:
    """The rising knots, the velocities with that axis last, and the knots' stated unit."""
    if axis not in field.dims:
        field = field.drop_vars(axis, errors="ignore").expand_dims({axis: [0.0]})
    if axis not in field.coords or field[axis].dtype.kind not in "iuf" or not field.size:
        raise InputError(f"The velocities have no numeric {axis} coordinates. Add them.")
    unit, known = (
        unit_symbol(field[axis].attrs.get("units")),
        SECONDS if axis == "time" else LENGTHS,
    )
    if unit and unit not in known:
        raise InputError(
            f"The velocities' {axis} is in {unit}. Set its units to one of: {', '.join(known)}."
        )
    if field[axis][0] > field[axis][-1]:
        field = field.isel({axis: slice(None, None, -1)})
    knots = field[axis].to_numpy().astype(float)
    if not (np.isfinite(knots).all() and (np.diff(knots) >= 0).all()):
        raise InputError(f"The velocities' {axis}s are {knots}. Give them in order, all finite.")
    return knots, field.variable.transpose(..., axis), unit


def _checked(values: xr.Variable, factor: float, unit: str | None) -> xr.Variable:
    """The velocities times a factor. Lazy ones are checked as they are read."""
    values = values if factor == 1 else values.astype(float) * factor
    return xr.Variable(values.dims, map_blocks(partial(_check_block, unit), values.data))


def _check_block(unit: str | None, velocities: Array) -> Array:
    _check_positive(velocities)
    if velocities.size:
        check_speed(float(np.fmax.reduce(velocities, axis=None)), unit)
    return velocities.astype(float_dtype(velocities.dtype), copy=False)


def _check_knots(velocity: Velocity, data: xr.Dataset) -> None:
    """Warn of times or depths that put the whole velocity function at the top, or far below."""
    axis, knots, values, unit = velocity
    dim = vertical_dim(data)
    if len(knots) < 2 or knots[-1] <= 0 or (dim != axis and is_lazy(values)):
        return
    bottom, unit = float(data[dim].max()), "ms" if axis == "time" else unit
    if dim != axis:
        bottom *= (np.fmax.reduce(values.values, axis=None) / 2000) ** (1 if dim == "time" else -1)
    too_small = knots[-1] < min(bottom / 50, _DEEPEST) and unit != "km"
    too_large = knots[knots > 0][0] > max(30 * bottom, _DEEPEST * (1 if unit == "km" else SLIP))
    if too_small or too_large:
        warn(
            f"The velocities are given down to a {axis} of {knots[-1]:g}, and the data reach "
            f"{bottom:.4g}. {likely_slip(knots[-1], unit, too_small)}"
        )


def _check_positive(velocities: Array) -> None:
    wrong = (velocities <= 0) | np.isinf(velocities)
    if wrong.any():
        raise InputError(
            f"A velocity is {velocities[wrong][0]:g}. Give positive, finite velocities, "
            "in map units a second."
        )


def _function_of(velocity: object, axis: str) -> xr.DataArray:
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
    if "units" not in chosen.attrs and speed_units(velocity.attrs.get("units")):
        chosen = chosen.assign_attrs(units=velocity.attrs["units"])
    geometry = {name: velocity[name] for name in GEOMETRY if name in velocity}
    return xr.Dataset({"velocity": chosen}, geometry, velocity.attrs)


def _without_absent(model: xr.Dataset) -> xr.Dataset:
    """The model with NaN for dead traces and infinities, and its velocities held across mutes."""
    velocity, dim = model["velocity"].variable, vertical_dim(model["velocity"])
    if dim and any(name in model.variables for name in MUTE_COORDS):
        velocity = velocity.transpose(..., dim)
        held = map_whole_traces(_held_across_mutes, velocity.data, velocity.shape[-1])
        model = model.assign(velocity=xr.Variable(velocity.dims, held, velocity.attrs))
    model = without_mutes(model)
    if has_traces(velocity):
        model = blanked(model)
    velocity = model["velocity"].variable
    model = model.assign(velocity=velocity.where(np.isfinite(velocity)))
    return model.drop_vars("trace_mask", errors="ignore")


def _held_across_mutes(traces: Array) -> Array:
    first, last = (end[:, None] for end in live_range(traces))
    count, live = traces.shape[1], first <= last
    if (live & ((first > 0) | (last < count - 1))).any():
        warn(
            "Some velocity traces begin or end with zeros, and the nearest velocity is used there. "
            "If the zeros stand for a layer, such as water, give its velocity instead."
        )
    nearest = np.clip(np.arange(count), first * live, last * live)
    return np.where(live, np.take_along_axis(traces, nearest, axis=1), np.nan)


def _placed(model: xr.Dataset, data: xr.Dataset) -> xr.DataArray:
    """The model at the data's traces: by map position if both have one, or else by label."""
    is_cube = set(LATERAL) <= set(model.dims)
    if is_cube and all(name in both for name in ("cdp_x", "cdp_y") for both in (model, data)):
        if not _same_bins(model, data):
            model = _resampled(model, data)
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
    return not any((np.abs(part) > 1e-6).any() for part in load(*differences))


def _resampled(model: xr.Dataset, data: xr.Dataset) -> xr.Dataset:
    if is_lazy(data) and not is_lazy(model["velocity"]):
        _check_positive(model["velocity"].values)
        model = model.assign(velocity=model["velocity"].variable.chunk("auto"))
    if kind_of(data) == "traces":
        return extract(model, data, kernel="linear")
    placed = regrid(model, data, kernel="linear", antialias=False)
    return placed.sel({dim: data.indexes[dim] for dim in LATERAL if dim in data.indexes})


# Units of velocity


#: The units of length and of time in a velocity.
SpeedUnits: TypeAlias = tuple[str, str]

#: Every rock velocity is above this in m/s or ft/s, and below it in km/s.
_SLOWEST = 30.0
#: No rock is faster than this in feet a second. Radar waves are, in any unit.
FASTEST = 3e4
#: No offset or depth is longer than this in kilometres.
_LONGEST = 50.0
_EXAMPLES = "m/s, ft/s or km/s"


def length_unit(stated: object) -> str | None:
    """A stated unit, if it is one of length."""
    unit = unit_symbol(stated)
    return unit if unit in LENGTHS else None


def offset_unit(data: xr.Dataset) -> str | None:
    """The unit of the offsets: their own, or else the map's."""
    return length_unit(data["offset"].attrs.get("units")) or length_unit(map_units(data))


def stated_speed(attribute: object, argument: str | None) -> SpeedUnits | None:
    """A velocity's units, from ``velocity_units`` or else from its ``units`` attribute."""
    if argument is not None:
        if (units := speed_units(argument)) is None:
            raise InputError(f"Unknown velocity_units {argument!r}. Use {_EXAMPLES}.")
        return units
    if (units := speed_units(attribute)) or str(attribute or "").lower() in ("", "unknown"):
        return units
    if speed_units("/".join(str(attribute).split("/")[::-1])):
        raise InputError(
            f"The velocity is in {attribute}, which is a slowness. Give its reciprocal, "
            f"in {_EXAMPLES}."
        )
    warn(
        f"The velocity's units are {attribute!r}, which is no unit of speed, so it is taken in "
        f"the data's unit of length a second. Set its units to {_EXAMPLES}."
    )
    return None


def speed_factor(own: SpeedUnits | None, unit: str | None) -> float:
    """The factor that converts a velocity to ``unit`` a second, or 1 if it states no units."""
    if own is None:
        return 1.0
    return LENGTHS[own[0]] / LENGTHS[unit or own[0]] / SECONDS[own[1]]


def check_assumed_unit(unit: str | None, others: Mapping[str, str | None]) -> None:
    """Say which unit a velocity that states none is taken in, if the data offer several."""
    differing = [name for name, other in others.items() if length_unit(other) not in (None, unit)]
    if unit and differing:
        warn(
            f"The velocity states no unit, and is taken in {unit}/s, although {differing[0]} is in "
            f"{others[differing[0]]}. State it with velocity_units, or as a units attribute."
        )


def check_speed(fastest: float, unit: str | None) -> None:
    """Warn of velocities that look like km/s for m/s, or the reverse."""
    if unit in ("m", "ft") and fastest < _SLOWEST:
        warn(f"The velocity is below {_SLOWEST:g} {unit}/s. If it is in km/s, give it in {unit}/s.")
    elif unit == "km" and _SLOWEST < fastest < FASTEST:
        warn(f"The velocity is above {_SLOWEST:g} km/s. If it is in m/s, give it in km/s.")


def check_kilometres(farthest: float, what: str) -> None:
    """Refuse a velocity in km/s for lengths that state no unit, and are too long to be in km."""
    if farthest > _LONGEST:
        raise InputError(
            f"The velocity is in km/s, and the {what} reach {farthest:g} and state no unit. "
            "Set their units attribute, or give the velocity in their unit a second."
        )


def check_moveout(fastest: float, farthest: float, interval: float, unit: str | None) -> None:
    """Warn where a velocity and the offsets seem to be in units that are a thousand apart.

    ``interval`` is that of the samples, in ms. Stated units are left to :func:`check_speed`.
    """
    found = f"The velocity reaches {fastest:g}, and the offsets {farthest:g}."
    if unit is None and fastest < _SLOWEST and farthest > _LONGEST:
        warn(f"{found} If that is km/s and m, give the velocity in m/s.")
    elif unit != "km" and farthest < _LONGEST and 1000 * farthest / fastest < interval:
        warn(f"{found} Nothing moves by a sample. If the offsets are in km, give them in m.")
