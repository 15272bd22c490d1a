"""Which column is which: from the header, from the user, or from the numbers themselves."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

import numpy as np

from regrid.arrays import Floats
from regrid.convention.datasets import standard_unit
from regrid.errors import InputError, check_choice, suggestion
from regrid.files.tables.numbers import is_number
from regrid.files.tables.splitting import COMMENTS, Cells, split_line
from regrid.geometry.bingrid import BinGrid

_ROLES = ("x", "y", "z", "inline", "crossline")
_MAP = r"(?:cdp|cmp|utm|map|world|pos)?{0}(?:utm|coord|coordinate|pos|position)?"
_LONGITUDE = r"lon|long|lng|longitude"
#: The names of each role, without spaces. The second pattern counts only if the first finds none.
_NAMES = {
    "x": (_MAP.format("x") + "|east|easting|eastings", _LONGITUDE),
    "y": (_MAP.format("y") + "|north|northing|northings", r"lat|latitude"),
    "z": ("z", r"zvalue|twt|time|twowaytime|depth|tvd|tvdss|elevation|elev|height"),
    "inline": (r"(?:inline|iline|il|inl)(?:no|nr|number|3d)?", "line"),
    "crossline": (r"(?:crossline|xline|xl|crl)(?:no|nr|number|3d)?", "trace"),
}
_UNIT = re.compile(r"\s*[(\[]([^)\]]*)[)\]]|[_ ](m|ft|ms|deg)$", re.I)
_REMEDY = "Name them, as in columns=['x', 'y', 'z'] or columns={'x': 1, 'y': 2, 'z': 'Depth'}."
#: Line numbers are smaller than this, and projected coordinates mostly larger.
_LARGE = 1e5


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


def find_titles(cells: Cells, name: str) -> list[str] | None:
    """The title of each column, if the file has any."""
    width, text = len(cells.columns), "\n".join(cells.preamble)
    listed = re.findall(r"^\s*#\s*(\d+)\s*:\s*(.+)$", text, re.M)  # OpendTect
    if [int(number) for number, _ in listed] == list(range(1, width + 1)):
        return [title.strip('" \t') for _, title in listed]
    if block := re.search(r"BEGIN HEADER\n(.*)\nEND HEADER", text, re.S):  # Petrel
        titles = [line.split(",")[-1].strip() for line in block[1].split("\n")]
        if len(titles) == width:
            return titles
    misfit = None
    for line in reversed(cells.preamble):
        bare = re.sub(r"^\W*(?:columns|fields)\s*:", "", line.strip(" "), flags=re.I)
        bare = bare.lstrip("".join(COMMENTS) + " ")
        for delimiter in (cells.delimiter, None, ",", ";"):
            joined = re.sub(r"\s+(?=[(\[])", "", bare) if delimiter is None else bare
            titles = [title.strip() for title in split_line(joined, delimiter)]
            placing = sum(_places(title) for title in titles)
            if placing and len(titles) <= width + titles.count("") and _covers(titles, cells):
                if placing > 1 or not line.lstrip().startswith(COMMENTS):
                    return [*titles, *[""] * width][:width]
            elif placing > 1 and placing >= len(titles) / 2:
                misfit = line
    if misfit:
        raise InputError(
            f"{name}: the header {misfit.strip()[:60]!r} does not name each of the {width} "
            f"columns once. {_REMEDY}"
        )
    return _unknown_titles(cells) or _labels(cells)


def _covers(titles: list[str], cells: Cells) -> bool:
    """Whether every column that holds anything has a title."""
    return not any("".join(column).strip() for column in cells.columns[len(titles) :])


def _places(title: str) -> bool:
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
    if len(words) != 7 or (words[0], words[2]) != ("inline", "xline"):
        return None
    titles = iter(("inline", "crossline", "x", "y", "z"))
    return [next(titles) if cell and cell not in ("inline", "xline") else "-" for cell in row]


def named_roles(
    titles: list[str],
    numbers: Mapping[int, Floats],
    given: Mapping[str, int | str],
    name: str,
) -> dict[str, int]:
    """The column of each role, by the user's word and else by its title."""
    names = [variable_name(title) for title in titles]
    roles = {role: _column(role, which, names, name) for role, which in given.items()}
    for role, patterns in _NAMES.items():
        for pattern in patterns:
            found = [
                column
                for column, word in enumerate(names)
                if re.fullmatch(pattern, word.replace("_", "")) and column not in roles.values()
            ]
            if role in roles or not found:
                continue
            if len(found) > 1:
                raise _ambiguous(name, f"{role} may be any of {[titles[k] for k in found]}")
            roles[role] = found[0]
    for pair in (("x", "y"), ("inline", "crossline")):
        if not set(pair) <= set(roles):
            roles = {role: column for role, column in roles.items() if role not in pair}
    if not {"x", "inline"} & set(roles):
        raise _ambiguous(name, f"{titles} do not name x and y, or inline and crossline")
    left = [column for column in numbers if column not in roles.values() and titles[column] != "-"]
    if "z" not in roles and len(left) > 1 and not given:
        raise _ambiguous(name, f"z may be any of {[titles[k] for k in left]}")
    if "z" not in roles and len(left) == 1:
        roles["z"] = left[0]
    return roles


def _column(role: str, which: int | str, names: list[str], name: str) -> int:
    check_choice("column role", role, _ROLES)
    if str(which).isdigit() and 1 <= int(which) <= len(names):
        return int(which) - 1
    if (word := variable_name(str(which))) and word in names:
        return names.index(word)
    known = [*filter(None, names)] or [str(k + 1) for k in range(len(names))]
    raise InputError(f"{name} has no column {which!r} for {role}. {suggestion(which, known)}")


def unnamed_roles(numbers: Mapping[int, Floats], grid: BinGrid | None, name: str) -> dict[str, int]:
    """The roles in a table without titles: x y z, or another layout that the numbers prove."""
    columns, values = list(numbers), list(numbers.values())
    lines = [_like_lines(column) for column in values]
    large = [bool(np.median(np.abs(np.nan_to_num(column))) > _LARGE) for column in values]
    roles: Sequence[str]
    if len(values) > 4 and all(lines[2:4]) and _on_one_grid(values[2:4], values[:2]):
        roles = ("x", "y", "inline", "crossline", "z")
        if all(lines[:2]):
            raise _ambiguous(name, "two pairs of columns may be line numbers")
    elif len(values) > 4 and all(lines[:2]) and _on_one_grid(values[:2], values[2:4]):
        roles = ("inline", "crossline", "x", "y", "z")
    elif len(values) < 2 or (any(large[2:4]) and not any(large[:1])):
        raise _ambiguous(name, "it has no titles, and does not seem to start with x, y and z")
    elif all(lines[:2]):
        roles = (*_lines_or_map(values[0], values[1], grid, name), "z")
    else:
        roles = ("x", "y", "z")
    return dict(zip(roles, columns, strict=False))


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


def _ambiguous(name: str, cause: str) -> InputError:
    return InputError(f"The columns of {name} are ambiguous: {cause}. {_REMEDY}")
