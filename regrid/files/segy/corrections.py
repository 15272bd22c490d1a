"""The arguments by which a user corrects a file: ``headers`` and ``assume``."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from regrid.dataset.axes import standard_unit
from regrid.errors import InputError, check_choice
from regrid.files.segy.fields import PAIRED, Field, field_at
from regrid.files.segy.formats import FORMATS

#: A trace weighting factor beyond this is junk.
MOST_WEIGHTING = 64
_TYPES = ("int16", "uint16", "int32", "uint32", "int64", "float32", "float64", "ibm")
_NAMES = ("inline", "crossline", "offset", "scalar", *(name for pair in PAIRED for name in pair))


def chosen_fields(headers: Mapping[str, int | str] | None, size: int) -> dict[str, Field]:
    """The fields that ``headers=`` names, in trace headers of ``size`` bytes."""
    fields = {}
    for name, place in _entries("headers", headers, "{'inline': 5, 'crossline': 21}"):
        check_choice("header", name, _NAMES)
        match = re.fullmatch(r"\s*(\d{1,6})\s*(?::\s*(\w+)\s*)?", str(place))
        if match and match[2]:
            check_choice("header type", match[2], _TYPES)
        byte = int(match[1]) if match else 0
        field = Field(byte, match[2]) if match and match[2] else field_at(byte)
        if not 1 <= byte <= size - field.size + 1:
            raise InputError(
                f"The {name} header is given as {place!r}. Give its first byte, from 1 to "
                f"{size - field.size + 1}, or a byte and a type such as '17:int16'."
            )
        fields[name] = field
    for x, y in PAIRED:
        if (x in fields) != (y in fields):
            raise InputError(f"The headers name only one of {x} and {y}. Give both.")
    return fields


class Assumed(NamedTuple):
    """Values that replace what a file states."""

    format: int | None = None
    interval: float | None = None
    start: float | None = None
    scalar: float | None = None
    units: str | None = None
    weighting: int | None = None


def assumed_values(assume: Mapping[str, float | str] | None) -> Assumed:
    """The values that ``assume=`` gives."""
    values: dict[str, Any] = {}
    for name, value in _entries("assume", assume, "{'interval': 2}"):
        check_choice("assumption", name, Assumed._fields)
        if name == "units":
            values[name] = standard_unit(value)
            check_choice("unit", values[name], ("m", "ft", "degrees"))
            continue
        try:
            number = float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not math.isfinite(number) or (name == "interval" and number <= 0):
            needed = "a positive number" if name == "interval" else "a number"
            raise InputError(f"The assumed {name} is {value!r}. Give {needed}.")
        if name == "format" and number not in FORMATS:
            raise InputError(f"The assumed format is {value!r}. Use one of {list(FORMATS)}.")
        if name == "weighting" and not (number.is_integer() and abs(number) <= MOST_WEIGHTING):
            raise InputError(
                f"The assumed weighting is {value!r}. Give the whole number N for which the "
                f"samples count in units of 2^-N, from -{MOST_WEIGHTING} to {MOST_WEIGHTING}."
            )
        values[name] = int(number) if name in ("format", "weighting") else number
    return Assumed(**values)


def _entries(argument: str, given: Any, example: str) -> list[tuple[str, Any]]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{argument} is {given!r}. Give a mapping, such as {example}.")
    return [(name, value) for name, value in (given or {}).items() if value is not None]
