"""IESX (GeoQuest card image 7) horizons, on 2-D lines and on 3-D surveys.

Each profile is a line that names the horizon and its units, a line of snapping parameters, the
picks in fixed columns, and ``EOD``. Wide numbers touch their neighbours.
"""

import re
from itertools import pairwise

from regrid.errors import InputError, warn
from regrid.files.tables.numbers import is_number
from regrid.files.tables.rows import COMMENTS, Cells

_PROFILE = re.compile(r"\s*+PROFILE (.{0,200}?)TYPE\s*\d")
_UNITS = re.compile(r"\.i[fu]df\s+(m|ft)\s+(ms|s|m|ft)\b", re.I)
#: Where x, y, segment, symbol, z, shotpoint, CDP, trace and amplitude begin and end.
_EDGES = (0, 16, 32, 35, 38, 47, 57, 67, 72, 86)
_PLAIN_NUMBER = re.compile(r" *[+-]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?")
#: The largest float means "no value". Written without an exponent, it overflows its field.
_OVERFLOW = re.compile(r"3402823\d{32}\.\d\d")
_TITLES = (
    *("x", "y", "z", "horizon", "segment", "amplitude"),
    *("inline", "crossline", "survey", "line name", "shotpoint", "cdp"),
)


def is_iesx(lines: dict[int, str]) -> bool:
    """Whether the first thing in a file, after any comments, is the header of a profile."""
    content = (line for line in lines.values() if not _is_skipped(line))
    first, second = next(content, ""), next(content, "")
    return bool(_PROFILE.match(first)) and ("df" in first or "SNAPPING" in second)


def split_iesx(lines: dict[int, str], name: str) -> Cells:
    """The picks of all profiles, each with the name of its horizon."""
    rows, numbers, units = [], [], set()
    horizon, ended = "", True
    for number, line in lines.items():
        if profile := _PROFILE.match(line):
            horizon, ended = profile[1].strip(), False
            units |= {stated.groups() for stated in _UNITS.finditer(line.lower())}
        elif line.strip().startswith("EOD"):
            ended = True
        elif not _is_skipped(line) and not line.lstrip().startswith("SNAPPING"):
            rows.append(_pick(line, horizon, f"{name}, line {number}"))
            numbers.append(number)
    if not rows:
        raise InputError(f"{name} is an IESX file without picks. Export the horizon again.")
    if not ended and numbers[-1] == len(lines):
        warn(f"{name} ends within a line and has no EOD, so it may be cut short. Check its end.")
    return Cells(list(zip(*rows, strict=True)), numbers, None, [], _titles(units, name))


def _is_skipped(line: str) -> bool:
    return not line.strip() or line.lstrip().startswith(COMMENTS)


def _pick(line: str, horizon: str, place: str) -> tuple[str, ...]:
    """The cells of one pick, in the order of ``_TITLES``."""
    fields, rest = _fields(_OVERFLOW.sub("     1e30", line))
    x, y, segment, symbol, z, shotpoint, cdp, _, amplitude = fields
    if not (all(map(is_number, (x, y, z))) and (segment + symbol).isdigit()):
        raise InputError(
            f"{place}: {line.strip()[:60]!r} is not an IESX pick, which starts with x, y, segment, "
            "symbol and z. Correct it, or start the line with #."
        )
    common = (x, y, z, horizon, segment, "" if amplitude.upper().endswith("E+38") else amplitude)
    if cube := re.match(r"[I3]\s*(-?\d+)(?:\s+(.*))?$", rest):
        return (*common, cube[1], cdp, cube[2] or "", "", "", "")
    return (*common, "", "", "", re.sub(r"^2(\s+|$)", "", rest), shotpoint, cdp)


def _fields(line: str) -> tuple[list[str], str]:
    """The nine numbers and the rest of a line: by their columns, or else by the spaces between."""
    fixed = [line[start:end] for start, end in pairwise(_EDGES)]
    filled = [*fixed[:5], *(field for field in fixed[5:] if field.strip())]
    if all(map(_PLAIN_NUMBER.fullmatch, filled)) and not line[_EDGES[-1] :][:1].strip():
        return [field.strip() for field in fixed], line[_EDGES[-1] :].strip()
    words = line.split()
    count = next((k for k, word in enumerate(words[:8]) if not is_number(word)), 8)
    # The amplitude may be blank. The 2 that marks a 2-D line is then no amplitude.
    if count == 8 and len(words) > 8 and "." in words[8] and is_number(words[8]):
        count = 9
    return [*words[:count], *[""] * 9][:9], " ".join(words[count:])


def _titles(units: set[tuple[str, ...]], name: str) -> list[str]:
    """The titles of the columns, with the units that all profiles state."""
    lateral, vertical = ({pair[k] for pair in units} for k in (0, 1))
    if len(lateral) > 1:
        raise InputError(f"{name} has profiles in m and in ft. Export them in one unit.")
    if len(vertical) > 1:
        warn(
            f"{name} has profiles in {' and '.join(sorted(vertical))}, so z is given no unit. "
            "Export times and depths to separate files."
        )
    stated = {"x": lateral, "y": lateral, "z": vertical, "survey": {"text"}, "line name": {"text"}}
    stated["horizon"] = {"text"}
    return [
        f"{title} ({min(stated[title])})" if len(stated.get(title, ())) == 1 else title
        for title in _TITLES
    ]
