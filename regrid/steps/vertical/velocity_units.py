"""The unit of a velocity: the one that it states, the one that a step needs, and likely slips."""

from collections.abc import Mapping
from typing import TypeAlias

import xarray as xr

from regrid.dataset.axes import map_units
from regrid.dataset.units import LENGTHS, SECONDS, speed_units, unit_symbol
from regrid.errors import InputError, warn

#: The units of length and of time in a velocity.
SpeedUnits: TypeAlias = tuple[str, str]

#: No rock is slower than this in metres or feet a second, and none as fast in kilometres.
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
    """What brings a velocity to ``unit`` a second. A unit that is not stated is the other's."""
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
