"""Units of length and time, and checks for arguments in the wrong one, such as seconds for ms.

Each check compares an argument with the data's own sampling, so data in seconds, kilometres or
degrees, and radar or high-resolution data, pass as any others do.
"""

import re

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from regrid.arrays import Floats
from regrid.dataset.axes import standard_unit
from regrid.errors import InputError, warn
from regrid.geometry.crs import METRES
from regrid.tasks.compute import is_lazy

#: The factor between neighbouring units.
SLIP = 1000.0
#: An interval this many times finer than the data's is probably in the wrong unit.
_FINEST = 50.0
#: So is one this many times coarser, if it leaves no more than a handful of samples.
_COARSEST = 100.0
_HANDFUL = 16
#: A range this many times as long as the record is nearly all empty.
_LONGEST = 30.0

_LARGER = {"ns": "microseconds", "us": "ms", "ms": "seconds", "m": "km", "ft": "thousands of feet"}
_SMALLER = {"s": "ms", "ms": "microseconds", "us": "ns", "km": "m", "m": "mm"}


#: The metres in each unit of length, and the seconds in each unit of time.
LENGTHS = METRES | {"kft": 304.8, "cm": 0.01, "mm": 0.001}
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_SPELLINGS = {
    r"kilomet(er|re)s?": "km",
    r"centimet(er|re)s?": "cm",
    r"millimet(er|re)s?": "mm",
    r"kilof(ee|oo)t": "kft",
    r"f|ft ?us|us ?ft|us survey f(ee|oo)t": "ft",
    r"microsec(ond)?s?|[µμ]s(ec)?|usec": "us",
    r"nanosec(ond)?s?|nsec": "ns",
}


def unit_symbol(stated: object) -> str | None:
    """The key in ``LENGTHS`` or ``SECONDS`` of a unit in any spelling. Others stay as written."""
    word = standard_unit(str(stated or "").replace("_", " "))
    spelt = (unit for pattern, unit in _SPELLINGS.items() if re.fullmatch(pattern, word or ""))
    return next(spelt, word)


def speed_units(stated: object) -> tuple[str, str] | None:
    """The units of length and time in a velocity's unit, such as ``ft/s`` or ``m s-1``."""
    text = str(stated).strip(" ()[]").lower().replace("_", " ")
    text = {"mps": "m/s", "fps": "ft/s", "kmps": "km/s", "ms-1": "m/s"}.get(text, text)
    parts = re.fullmatch(r"(.+?)(?:/| per )(.+)", text) or re.fullmatch(
        r"(.+?)[ .*·]+(\w+?)(?:(?:\^|\*\*)?-1|⁻¹)", text
    )
    if parts is None:
        return None
    length, time = map(unit_symbol, parts.groups())
    return (length, time) if length in LENGTHS and time in SECONDS else None


def vertical_unit(axis: xr.DataArray | xr.Variable) -> str | None:
    """The unit of a time or depth coordinate. A time that states none is in ms."""
    return unit_symbol(axis.attrs.get("units")) or ("ms" if "time" in axis.dims else None)


def likely_slip(value: float, unit: str | None, too_small: bool) -> str:
    """The sentence that names the unit in which a value was probably given, and the remedy."""
    meant = f"{value * SLIP if too_small else value / SLIP:g}"
    given = (_LARGER if too_small else _SMALLER).get(unit or "")
    if given:
        return f"If {value:g} is in {given}, give it in {unit}: {meant}."
    if unit:
        return f"Give it in {unit}, the unit of the data."
    slip = "km for m, or seconds for ms" if too_small else "m for km, or ms for seconds"
    return f"Give it in the unit of the data: if it is {slip}, that is {meant}."


def check_interval(
    interval: float, axis: xr.DataArray | xr.Variable, name: str = "interval"
) -> None:
    """Warn of a sample interval that is out of all proportion to that of a vertical coordinate."""
    low, high, step = _sampling(axis)
    own = "the data's own interval"
    if slip := _step_slip(name, interval, step, high - low, vertical_unit(axis), own):
        warn(slip)


def check_range(start: float | None, end: float | None, axis: xr.DataArray | xr.Variable) -> None:
    """Refuse a range that misses a vertical coordinate, and warn of one in another unit.

    None stands for an end that the user did not give.
    """
    (low, high, step), unit = _sampling(axis), vertical_unit(axis)
    first, last = low if start is None else start, high if end is None else end
    asked = f"A {axis.dims[0]} range from {first:g} to {last:g}"
    held = f"the data, which run from {low:g} to {_amount(high, unit)}"
    if first > last or first > high + step / 2 or last < low - step / 2:
        raise InputError(f"{asked} holds none of {held}. {range_remedy(start, end, axis)}")
    if last - first > _LONGEST * (high - low + step) and max(-first, last) > _LONGEST * abs(high):
        slip = likely_slip(max(first, last, key=abs), unit, too_small=False)
        warn(f"{asked} lies almost wholly outside {held}. {slip}")
    elif end and (first != last or end < step) and 0 < end < max(step, 1.5 * high / SLIP):
        warn(f"{asked} keeps almost nothing of {held}. {likely_slip(end, unit, too_small=True)}")
    elif start and low < start * SLIP < high and (start < step / 10 or start < low - step):
        slip = likely_slip(start, unit, too_small=True)
        warn(f"{asked} cuts nothing off the top of {held}. {slip}")


def range_remedy(start: float | None, end: float | None, axis: xr.DataArray | xr.Variable) -> str:
    """The remedy for a range that misses a coordinate. It names a wrong unit that explains it."""
    low, high, step = _sampling(axis)
    slips = (
        likely_slip(value, vertical_unit(axis), too_small)
        for value in (end, start)
        for too_small, factor in ((True, SLIP), (False, 1 / SLIP))
        if value and low + step <= value * factor <= 1.5 * high
    )
    return next(slips, "Check start and end, and their unit.")


def check_level(name: str, level: float, axis: xr.DataArray | xr.Variable) -> None:
    """Warn of a time or depth that is next to zero, and would lie in the data in a larger unit."""
    (low, high, step), unit = _sampling(axis), vertical_unit(axis)
    early = abs(level) < step / 2 or 0 < level < low / _FINEST
    if early and step <= abs(level) * SLIP <= high:
        warn(
            f"The {name} is {_amount(level, unit)}, and the data run to {_amount(high, unit)}. "
            + likely_slip(level, unit, too_small=True)
        )


def check_shift(
    shifts: ArrayLike | xr.Variable, axis: xr.DataArray | xr.Variable, name: str = "static shift"
) -> None:
    """Warn of vertical shifts that move nothing, and refuse those that move everything off.

    ``shifts`` is a number or an array, in the unit of the coordinate. A lazy one is not read.
    """
    if is_lazy(shifts) or not (sizes := _magnitudes(shifts)).size:
        return
    (low, high, step), unit = _sampling(axis), vertical_unit(axis)
    largest, record = float(sizes.max()), high - low + step / 2
    subject = f"The {name} is {'at most ' if sizes.size > 1 else ''}{_amount(largest, unit)}"
    if np.size(shifts) == 1 and largest > record:
        raise InputError(
            f"A {name} of {_amount(largest, unit)} moves every sample off the record. "
            + likely_slip(largest, unit, too_small=False)
        )
    if np.median(sizes) > record:
        slip = likely_slip(largest, unit, too_small=False)
        warn(f"{subject}, and moves most traces off the record. {slip}")
    elif step / 10 < largest * SLIP < record and largest < 0.1 and _too_fine(largest, step, unit):
        slip = likely_slip(largest, unit, too_small=True)
        warn(f"{subject}, which is 1/{step / largest:.0f} of a sample. {slip}")


def check_spacing(
    spacing: float, typical: float, extent: float, unit: str | None, name: str = "spacing"
) -> None:
    """Warn of a new trace spacing that is out of all proportion to the data's.

    ``typical`` is the distance between the data's traces, and ``extent`` that across all of them.
    """
    if slip := spacing_slip(spacing, typical, extent, unit, name):
        warn(slip)


def spacing_slip(
    spacing: float, typical: float, extent: float, unit: str | None, name: str = "spacing"
) -> str | None:
    """The message of :func:`check_spacing`, or None if the spacing is sound."""
    return _step_slip(name, spacing, typical, extent, unit, "the distance between the traces")


def check_distance(name: str, distance: float, typical: float, unit: str | None) -> None:
    """Warn of a taper, a gap or a smoothing length that is given in km for m, or the reverse.

    ``typical`` is the distance between bins or traces. Zero and infinity pass. So does any long
    distance on a map in metres or feet, since that is a usual way to ask for no limit.
    """
    if not (0 < distance < np.inf and typical > 0):
        return
    subject, bins = f"The {name} is {_amount(distance, unit)}", _amount(typical, unit)
    if typical / SLIP < distance < typical / 10 and unit not in ("km", "degrees"):
        slip = likely_slip(distance, unit, too_small=True)
        warn(f"{subject}, a small part of the {bins} between traces. {slip}")
    elif unit in ("km", "degrees") and distance / typical >= SLIP and distance < 1e5:
        slip = likely_slip(distance, unit, too_small=False)
        warn(f"{subject}, and traces are only {bins} apart. {slip}")


def check_offsets(name: str, offsets: ArrayLike, recorded: ArrayLike, unit: str | None) -> None:
    """Warn of offsets, such as a range or the edges of classes, that are far from those recorded.

    Zero and infinity say nothing of the unit, and are passed over.
    """
    wanted, known = _magnitudes(offsets), _magnitudes(recorded)
    if not (wanted.size and known.size):
        return
    largest, farthest = float(wanted.max()), float(known.max())
    found = (
        f"The {name} reaches {_amount(largest, unit)}, "
        f"and the recorded offsets reach {_amount(farthest, unit)}."
    )
    if largest * SLIP < 2 * farthest or (largest < known.min() and largest < farthest / _FINEST):
        warn(f"{found} {likely_slip(largest, unit, too_small=True)}")
    elif wanted.min() > _LONGEST * farthest and (unit == "km" or wanted.size > 1):
        warn(f"{found} {likely_slip(largest, unit, too_small=False)}")


def _step_slip(
    name: str, step: float, own: float, extent: float, unit: str | None, what: str
) -> str | None:
    if not (own > 0 and step > 0):
        return None
    subject, usual = f"The {name} is {_amount(step, unit)}", f"{what}, {_amount(own, unit)}"
    if _too_fine(step, own, unit):
        slip = likely_slip(step, unit, too_small=True)
        return f"{subject}, which is 1/{own / step:.0f} of {usual}. {slip}"
    if step >= _COARSEST * own and step * _HANDFUL > extent:
        slip = likely_slip(step, unit, too_small=False)
        return f"{subject}, which is {step / own:.0f} times {usual}. {slip}"
    return None


def _too_fine(step: float, own: float, unit: str | None) -> bool:
    """A sparse velocity model may be sampled far more finely, but not in steps far below 1."""
    return step * _FINEST < own and step < 1 and unit not in ("s", "km", "degrees")


def _sampling(axis: xr.DataArray | xr.Variable) -> tuple[float, float, float]:
    """The least and greatest values of a coordinate, and its mean interval."""
    low, high = float(axis.min()), float(axis.max())
    return low, high, (high - low) / max(axis.size - 1, 1)


def _magnitudes(values: ArrayLike | xr.Variable) -> Floats:
    """The sizes of the values that are finite and not zero."""
    sizes = np.abs(np.asarray(values, dtype=float)).ravel()
    return sizes[np.isfinite(sizes) & (sizes > 0)]


def _amount(value: float, unit: str | None) -> str:
    return f"{value:g} {unit}" if unit else f"{value:g}"
