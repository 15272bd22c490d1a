"""Find a table's x, y, z, inline and crossline columns, which are called its roles.

The user's ``columns`` argument comes first, then the titles, then the look of the numbers.
"""

import re
import unicodedata
from collections.abc import Mapping, Sequence

import numpy as np

from regrid.arrays import Floats
from regrid.dataset.axes import standard_unit
from regrid.errors import InputError, check_choice, suggestion, warn
from regrid.files.tables.numbers import is_number
from regrid.files.tables.rows import COMMENTS, Cells, split_line
from regrid.geometry.bingrid import BinGrid

_ROLES = ("x", "y", "z", "inline", "crossline")
_MAP = r"(?:cdp|cmp|utm|map|world|pos)?{0}(?:utm|coord|coordinate|pos|position)?"
_LONGITUDE = r"lon|long|lng|longitude"
_AXIS = r"{0}?(?:utm{1}|(?:utm)?{2}(?:ing)?){0}?"
_VERTICAL = r"twt|time|twowaytime|depth|tvd|tvdss|elevation|elev|height"
#: Patterns for each role's title, without spaces. The first pattern that matches a column wins.
_NAMES = {
    "x": (_MAP.format("x") + "|east|easting|eastings", _LONGITUDE, _AXIS.format("x", "e", "east")),
    "y": (
        _MAP.format("y") + "|north|northing|northings",
        r"lat|latitude",
        _AXIS.format("y", "n", "north"),
    ),
    "z": ("z", f"zvalue|{_VERTICAL}", f"z(?:{_VERTICAL})|z?tvdmsl"),
    "inline": (r"(?:inline|iline|il|inl)(?:no|nr|number|3d)?", "line"),
    "crossline": (r"(?:crossline|xline|xl|crl)(?:no|nr|number|3d)?", "trace"),
}
#: RMS and xtgeo give every point these three, whatever its other columns are called.
_RMS_NAMES = {"x": "x_utme", "y": "y_utmn", "z": "z_tvdss"}
#: Titles of columns that number things, and so are unlikely to be z.
_COUNTER = re.compile(
    r"(?:id|no|nr|index|fid|row|point|polyid|segment|seg|line|inline|il|xline|crossline|xl|trace|"
    r"cdp|cmp|sp|shot|shotpoint|station|well)(?:id|no|nr|number)?"
)
_UNIT = re.compile(r"(?<!\s)\s*[(\[]([^)\]]{0,200})[)\]]|[_ ](m|ft|ms|deg)$", re.I)
_REMEDY = "Name them, as in columns=['x', 'y', 'z'] or columns={'x': 1, 'y': 2, 'z': 'Depth'}."
#: Line numbers are smaller than this, and projected coordinates mostly larger.
_LARGE = 1e5
#: A table without titles that is wider than this is more likely the rows of a grid.
_WIDE = 20


def variable_name(title: str) -> str:
    """A column's title in lower case, without its unit, with underscores between its words."""
    words = unicodedata.normalize("NFKC", _UNIT.sub("", title.strip())).lower()
    return re.sub(r"\W+", "_", words).strip("_")


def unit_of(title: str) -> str | None:
    """The unit that a title gives, as in ``X (m)``, or implies."""
    if re.fullmatch(_LONGITUDE, variable_name(title)):
        return "degrees"
    match = _UNIT.search(title.strip())
    return standard_unit(match[1] or match[2]) if match else None


def is_text(title: str) -> bool:
    """Whether a title says that its column is text, whatever it looks like, as ``well(text)``."""
    return title.rstrip().endswith("(text)")


def find_titles(cells: Cells, name: str) -> list[str] | None:
    """The title of each column, if the file has any."""
    return (
        cells.titles
        or _listed_titles(cells)
        or _header_titles(cells, name)
        or _unknown_titles(cells)
        or _labels(cells)
    )


def _listed_titles(cells: Cells) -> list[str] | None:
    """Titles listed one to a line, as OpendTect and Petrel write them."""
    listed = [m for line in cells.preamble if (m := re.match(r"\s*#\s*(\d+)\s*:(.+)", line))]
    titles = [match[2].strip('" \t') for match in listed]
    if [match[1].lstrip("0") for match in listed] == [str(k + 1) for k in range(len(listed))]:
        titles = _with_name_column(titles, cells)
        if listed and len(titles) == len(cells.columns):
            return titles
    lines = [line.strip() for line in cells.preamble if not line.startswith("#")]
    if "BEGIN HEADER" not in lines or "END HEADER" not in lines:
        return None
    block = lines[lines.index("BEGIN HEADER") + 1 : lines.index("END HEADER")]
    types = r"^(?:FLOAT|DOUBLE|INT|STRING|BOOL|DATE)\s+(?=\")"
    titles = [re.sub(types, "", line).split(",")[-1].strip(' "') for line in block]
    return titles if len(titles) == len(cells.columns) else None


def _with_name_column(titles: list[str], cells: Cells) -> list[str]:
    """Add a title for a first column of names, if the header omits it."""
    first = cells.columns[0][0]
    uncounted = len(titles) == len(cells.columns) - 1 and first.strip() and not is_number(first)
    return ["name", *titles] if uncounted and titles and _is_position_title(titles[0]) else titles


def _header_titles(cells: Cells, name: str) -> list[str] | None:
    """The titles in the lowest line above the data that names a position."""
    width, misfit = len(cells.columns), None
    filled = max(k + 1 for k, column in enumerate(cells.columns) if "".join(column).strip())
    for line in reversed(cells.preamble):
        bare = re.sub(r"^\W*(?:columns|fields)\s*:", "", line.strip(" "), flags=re.I)
        bare = bare.lstrip("".join(COMMENTS) + " ")
        for delimiter in dict.fromkeys((cells.delimiter, None, ",", ";")):
            joined = re.sub(r"(?<!\s)\s+(?=[(\[])", "", bare) if delimiter is None else bare
            titles = _with_name_column([t.strip() for t in split_line(joined, delimiter)], cells)
            placing = sum(_is_position_title(title) for title in titles)
            if placing and filled <= len(titles) <= width + titles.count(""):
                if placing > 1 or not line.lstrip().startswith(COMMENTS):
                    return [*titles, *[""] * width][:width]
            elif placing > 1 and placing >= len(titles) / 2:
                misfit = line
    if misfit:
        raise InputError(
            f"{name}: the header {misfit.strip()[:60]!r} does not name each of the {width} "
            f"columns once. {_REMEDY}"
        )
    return None


def _is_position_title(title: str) -> bool:
    word = variable_name(title).replace("_", "")
    return any(re.fullmatch("|".join(_NAMES[role]), word) for role in _NAMES if role != "z")


def _unknown_titles(cells: Cells) -> list[str] | None:
    """A row of words right above delimited data is a header, even if none of them is known."""
    if cells.delimiter is None or not cells.preamble or cells.preamble[-1].startswith(COMMENTS):
        return None
    titles = [title.strip() for title in split_line(cells.preamble[-1], cells.delimiter)]
    filled = sum(bool(title) and not is_number(title) for title in titles)
    return titles if len(titles) == len(cells.columns) and filled > 1 else None


def _labels(cells: Cells) -> list[str] | None:
    """Titles for rows such as ``INLINE : 376 XLINE : 914 x y z``, which Charisma exports."""
    row = [column[0].strip(" :").lower() for column in cells.columns]
    words = [cell for cell in row if cell]
    if len(words) < 7 or (words[0], words[2]) != ("inline", "xline"):
        return None
    titles = iter(("inline", "crossline", "x", "y", "z"))
    return [next(titles, "") if cell and cell not in ("inline", "xline") else "-" for cell in row]


def named_roles(
    titles: list[str],
    numbers: Mapping[int, Floats],
    given: Mapping[str, int | str],
    name: str,
) -> dict[str, int]:
    """The column of each role: the one that the user gives, or else the one with its title."""
    names = [variable_name(title) for title in titles]
    roles = {role: _column(role, which, names, name) for role, which in given.items()}
    if len(set(roles.values())) < len(roles):
        raise InputError(f"columns gives one column of {name} two roles. Give each its own.")
    if not given and all(names.count(word) == 1 for word in _RMS_NAMES.values()):
        plain = {role for role in _RMS_NAMES if _matching(_NAMES[role][0], names, {})}
        roles = {role: names.index(word) for role, word in _RMS_NAMES.items() if not plain}
    for role in _NAMES:
        if role not in roles and (found := _titled(role, titles, roles, name)) is not None:
            roles[role] = found
    # Beside x and y, a column called Line may hold the names of 2-D lines.
    named_lines = {"x", "y"} <= set(roles) and "inline" not in given
    if named_lines and roles.get("inline") not in numbers:
        roles.pop("inline", None)
    for pair in (("x", "y"), ("inline", "crossline")):
        if not set(pair) <= set(roles):
            roles = {role: column for role, column in roles.items() if role not in pair}
    if not {"x", "inline"} & set(roles):
        raise _ambiguous(name, f"{_quoted(titles)} do not name x and y, or inline and crossline")
    if "x" in roles and not given:
        _check_pair(titles[roles["x"]], titles[roles["y"]], name)
    if "z" not in roles:
        left = [k for k in numbers if k not in roles.values() and titles[k] != "-"]
        roles |= _only_value(left, titles, bool(given), name)
    return roles


def _matching(pattern: str, names: list[str], roles: Mapping[str, int]) -> list[int]:
    """The columns that have no role yet, and whose names fit a pattern."""
    return [
        column
        for column, word in enumerate(names)
        if re.fullmatch(pattern, word.replace("_", "")) and column not in roles.values()
    ]


def _titled(role: str, titles: list[str], roles: Mapping[str, int], name: str) -> int | None:
    """The column whose title fits a role best."""
    names = [variable_name(title) for title in titles]
    matches = [_matching(pattern, names, roles) for pattern in _NAMES[role]]
    found = next(filter(None, matches), [])
    if len(found) > 1:
        raise _ambiguous(name, f"{role} may be any of {_quoted([titles[k] for k in found])}")
    if role == "z" and not matches[0] and matches[1] and matches[2]:
        _guessed(name, f"z is {titles[found[0]]!r}, and not {titles[matches[2][0]]!r}")
    return found[0] if found else None


def _check_pair(x: str, y: str, name: str) -> None:
    """Warn where one of x and y is titled as an angle, and the other is not."""
    angles = [re.fullmatch(_NAMES[r][1], variable_name(t)) for r, t in (("x", x), ("y", y))]
    if any(angles) and not all(angles):
        _guessed(name, f"x and y are {x!r} and {y!r}, of which only one is in degrees")


def _only_value(left: list[int], titles: list[str], given: bool, name: str) -> dict[str, int]:
    """Take the only remaining numeric column as z, when no title names z."""
    if len(left) > 1 and not given:
        raise _ambiguous(name, f"z may be any of {_quoted([titles[k] for k in left])}")
    if len(left) != 1:
        return {}
    if _COUNTER.fullmatch(variable_name(titles[left[0]]).replace("_", "")):
        _guessed(name, f"z is {titles[left[0]]!r}, the only other column of numbers")
    return {"z": left[0]}


def _column(role: str, which: int | str, names: list[str], name: str) -> int:
    check_choice("column role", role, _ROLES)
    if re.fullmatch(r"\d{1,9}", str(which)) and 1 <= int(which) <= len(names):
        return int(which) - 1
    if (word := variable_name(str(which))) and word in names:
        if names.count(word) > 1:
            raise InputError(f"{name} has several columns {which!r}. Give the number of {role}.")
        return names.index(word)
    known = [*filter(None, names)] or [str(k + 1) for k in range(len(names))]
    raise InputError(f"{name} has no column {which!r} for {role}. {suggestion(which, known)}")


def unnamed_roles(
    numbers: Mapping[int, Floats], cells: Cells, grid: BinGrid | None, name: str
) -> dict[str, int]:
    """The roles in a table without titles: x y z, unless the numbers show another layout.

    If the layout is doubtful, a warning says which columns were taken.
    """
    roles = dict(zip(_layout(list(numbers.values()), grid, name), numbers, strict=False))
    if doubt := _doubt_of_z(roles, numbers, name) or _doubt_of_layout(roles, numbers, cells):
        taken = ", ".join(f"{role} is column {column + 1}" for role, column in roles.items())
        _guessed(name, f"{taken}, but {doubt}")
    return roles


def _layout(values: list[Floats], grid: BinGrid | None, name: str) -> Sequence[str]:
    """The roles of the first columns of numbers."""
    lines, large = [_like_lines(v) for v in values[:4]], [_is_large(v) for v in values[:4]]
    if len(values) > 4 and all(lines[2:4]) and _on_one_grid(values[2:4], values[:2]):
        if all(lines[:2]):
            raise _ambiguous(name, "two pairs of columns may be line numbers")
        return "x", "y", "inline", "crossline", "z"
    if len(values) > 4 and all(lines[:2]) and _on_one_grid(values[:2], values[2:4]):
        return "inline", "crossline", "x", "y", "z"
    if len(values) < 2 or (any(large[2:4]) and not any(large[:1])):
        raise _ambiguous(name, "it has no titles, and does not seem to start with x, y and z")
    if all(lines[:2]):
        return *_lines_or_map(values[0], values[1], grid, name), "z"
    return "x", "y", "z"


def _doubt_of_z(roles: Mapping[str, int], numbers: Mapping[int, Floats], name: str) -> str | None:
    """A reason to doubt the z column, if any. Refuses a z that clearly numbers traces."""
    if "z" not in roles or roles["z"] == max(numbers):
        return None
    column = roles["z"]
    z, after_names = numbers[column], column - 1 not in numbers
    if after_names and _is_counter(z):
        raise _ambiguous(name, f"column {column + 1} seems to number traces, and not to be z")
    if _is_large(z):
        return "z is as large as a coordinate"
    if _like_lines(z) or _is_counter(z):
        return "z may as well be a line, trace or shotpoint number"
    return "text comes before z, and more numbers after it" if after_names else None


def _doubt_of_layout(
    roles: Mapping[str, int], numbers: Mapping[int, Floats], cells: Cells
) -> str | None:
    """A reason to doubt that each row is one point and starts with its position, if any."""
    values, more = list(numbers.values()), len(numbers) > len(roles)
    large = [_is_large(column) for column in values[:6]]
    if len(values) > _WIDE or (large == [True, True, False] * 2 and len(values) % 3 == 0):
        return "the rows may as well hold several points each, or the values of a grid"
    if large[:3] == [True, False, True] and len(roles) == 3:
        return "z is as large as a coordinate, and y is not"
    if more and len(roles) == 3 and _like_lines(values[0]) and not _like_lines(values[1]):
        return "x may as well be a point, trace or shotpoint number"
    if cells.preamble and _may_be_titles(cells.preamble[-1], cells):
        return f"{cells.preamble[-1].strip()[:60]!r} may be titles that say otherwise"
    return None


def _may_be_titles(line: str, cells: Cells) -> bool:
    """Whether a line has a word for each column. In a comment, only short words count."""
    words = line.lstrip("".join(COMMENTS) + " ").split()
    if len(words) != len(cells.columns) or not all(word[0].isalpha() for word in words):
        return False
    return not line.lstrip().startswith(COMMENTS) or all(len(word) < 3 for word in words[:2])


def _is_counter(values: Floats) -> bool:
    """Whether values mostly advance in one step through whole numbers, as shotpoints do."""
    values = values[np.isfinite(values)]
    steps = np.diff(values).round(6)
    if len(steps) < 2 or (values == values.round()).mean() < 0.1:
        return False
    usual = np.median(steps)
    return bool(usual and (steps == usual).mean() > 0.7)


def _is_large(values: Floats) -> bool:
    return bool(np.median(np.abs(np.nan_to_num(values))) > _LARGE)


def _like_lines(values: Floats) -> bool:
    values = values[np.isfinite(values)]
    return bool((values == values.round()).all() and np.abs(values).max(initial=0) < _LARGE)


def _on_one_grid(lines: list[Floats], positions: list[Floats]) -> bool:
    """Whether the line numbers are a linear function of the positions."""
    table = np.column_stack([*lines, *positions])
    table = table[np.isfinite(table).all(axis=1)]
    if len(table) < 5:
        return False
    table = table - table.mean(axis=0)
    fitted = table[:, 2:] @ np.linalg.lstsq(table[:, 2:], table[:, :2])[0]
    misfit = np.abs(fitted - table[:, :2]).max()
    return bool(misfit < min(0.75, 0.1 * np.ptp(table[:, :2], axis=0).max()))


def _lines_or_map(one: Floats, two: Floats, grid: BinGrid | None, name: str) -> tuple[str, str]:
    """Small whole numbers are line numbers if a grid is given, unless they lie on its map."""
    if grid is None:
        raise InputError(
            f"{name} has no titles, and its first two columns are small whole numbers. If they "
            "are inline and crossline, give the survey's grid with grid=. If they are "
            "coordinates, say so with columns=['x', 'y', 'z']."
        )

    def inside(i: Floats, j: Floats) -> bool:
        rows, columns = grid.shape
        return bool(np.any((i > -1) & (i < rows) & (j > -1) & (j < columns)))

    if not inside(*grid.to_index(one, two)):
        return "inline", "crossline"
    if not inside((one - grid.first[0]) / grid.step[0], (two - grid.first[1]) / grid.step[1]):
        return "x", "y"
    raise _ambiguous(name, "its first two columns fit the grid as line numbers and as coordinates")


def _quoted(titles: list[str]) -> str:
    return f"{[title[:40] for title in titles[:_WIDE]]}"


def _guessed(name: str, reading: str) -> None:
    warn(f"The columns of {name} are a guess: {reading}. {_REMEDY}")


def _ambiguous(name: str, cause: str) -> InputError:
    return InputError(f"The columns of {name} are ambiguous: {cause}. {_REMEDY}")
