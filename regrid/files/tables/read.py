"""Read a text table as a Dataset of points."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from regrid.arrays import Array, Floats
from regrid.dataset.axes import GEOMETRY, LATERAL, standard_unit, unit_attrs
from regrid.dataset.grid_requests import GridLike, frame_of, resolve_grid
from regrid.dataset.grids import grid_of
from regrid.errors import InputError, check_choice, warn
from regrid.files.decoding import decode, marked_encoding
from regrid.files.tables.columns import (
    find_titles,
    is_text,
    named_roles,
    unit_of,
    unnamed_roles,
    variable_name,
)
from regrid.files.tables.iesx import is_iesx, split_iesx
from regrid.files.tables.numbers import (
    Nulls,
    decimal_mark,
    find_nulls,
    is_number,
    parse,
    stated_nulls,
)
from regrid.files.tables.rows import Cells, find_totals, numbered_lines, split_table, warn_of_totals
from regrid.geometry.bingrid import BinGrid
from regrid.geometry.crs import MapFrame

_RESERVED = (*GEOMETRY, *LATERAL, "z", "point", "trace", "time", "depth")
_SAMPLED = 2000
#: NumPy's text is as wide as its longest cell. Beyond this width, cells are Python strings.
_WIDEST_TEXT = 256

Columns = Sequence[str] | Mapping[str, int | str] | None
Variables = dict[str, xr.Variable]


def read_table(
    path: Path,
    columns: Columns,
    grid: GridLike | None,
    null: Nulls,
    decimal: str | None,
    encoding: str | None,
) -> xr.Dataset:
    """Read points. The arguments are those of ``open_points``."""
    name, raw = path.name, file_content(path)
    cells = _cells(decode(raw, name, encoding), columns, name)
    numbers, wrong = _numbers(cells, decimal, name)
    if cells.titles is None and (totals := find_totals(cells.columns, numbers)).any():
        warn_of_totals(np.compress(totals, cells.lines).tolist(), name)
        cells = cells.select((~totals).tolist())
        numbers, wrong = _numbers(cells, decimal, name)
    bins, frame = (None, MapFrame()) if grid is None else survey_grid(grid)
    nulls = stated_nulls(null)
    titles, given = _titles(cells, columns, name)
    if any(titles) or given:
        untexted = {k: values for k, values in numbers.items() if not is_text(titles[k])}
        roles = named_roles(titles, untexted, given, name)
    else:
        cleaned = {
            column: np.where(np.logical_or(*find_nulls(values, nulls, False)), np.nan, values)
            for column, values in numbers.items()
        }
        roles = unnamed_roles(cleaned, cells, bins, name)
    _require_numbers(roles, wrong, cells, name)
    numbers = {column: values for column, values in numbers.items() if column not in wrong}
    variables = _variables(cells, titles, roles, numbers, nulls, name)
    if encoding is None and marked_encoding(raw) is None:
        _warn_of_code_page(variables, name)
    points = _placed(_described(xr.Dataset(variables), cells.preamble), bins, frame, name)
    points.encoding["source"] = str(path)
    return points


def file_content(path: Path) -> bytes:
    """The bytes of a whole file."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None


def _cells(text: str, columns: Columns, name: str) -> Cells:
    """Split a file into cells. Columns given by position turn off the IESX layout."""
    lines = numbered_lines(text, name)
    by_title = isinstance(columns, Mapping) and not any(str(c).isdigit() for c in columns.values())
    if (columns is None or by_title) and is_iesx(lines):
        return split_iesx(lines, name)
    return split_table(lines, name)


def _require_numbers(
    roles: Mapping[str, int], wrong: Mapping[int, int], cells: Cells, name: str
) -> None:
    for role, column in roles.items():
        if column in wrong:
            raise InputError(
                f"{name}, line {cells.lines[wrong[column]]}: {role} is "
                f"{cells.columns[column][wrong[column]].strip()[:40]!r}, which is not a number. "
                "Correct it, or start the line with # and a space."
            )


def _variables(
    cells: Cells,
    titles: list[str],
    roles: Mapping[str, int],
    numbers: Mapping[int, Floats],
    nulls: list[float] | None,
    name: str,
) -> Variables:
    """A variable for each role, and for each other column that holds anything."""
    variables: Variables = {}
    keys, taken = {column: role for role, column in roles.items()}, set(roles)
    for column, (title, content) in enumerate(zip(titles, cells.columns, strict=True)):
        if column not in keys and (title == "-" or not "".join(content).strip()):
            continue
        key = keys.get(column) or _free_name(title, column, taken)
        taken.add(key)
        if column in keys or (column in numbers and not is_text(title)):
            values = numbers.get(column, np.full(len(content), np.nan))
            values = _without_nulls(values, nulls, key, name)
        else:
            values = _as_text(content)
        units = None if is_text(title) else unit_of(title)
        variables[key] = xr.Variable("point", values, unit_attrs(units))
    return variables


def _as_text(content: Sequence[str]) -> Array:
    """Text cells, without the apostrophe that `save` puts before spreadsheet formulas."""
    texts = [re.sub(r"^'(?='*[=+@-])", "", cell.strip()) for cell in content]
    return np.array(texts, dtype=object if max(map(len, texts)) > _WIDEST_TEXT else str)


def _described(table: xr.Dataset, preamble: list[str]) -> xr.Dataset:
    """Add the coordinate system that `save` wrote, and the map unit in a Petrel header."""
    for line in reversed(preamble):
        if crs := re.match(r"# crs: (.+)", line):
            table.attrs["crs"] = crs[1]
        unit = re.match(r"# Unit in X and Y direction: *(m|ft|feet)\s*$", line)
        if unit and "x" in table:
            table["x"].attrs.setdefault("units", standard_unit(unit[1]))
    return table


def _numbers(
    cells: Cells, decimal: str | None, name: str
) -> tuple[dict[int, Floats], dict[int, int]]:
    """Parse the mostly numeric columns. Also gives each column's first non-numeric row."""
    stride = 1 + len(cells.lines) // _SAMPLED
    samples = [column[::stride] for column in cells.columns]
    decimal = "." if cells.titles else decimal
    decimal = decimal or decimal_mark((c for s in samples for c in s), cells.delimiter, name)
    check_choice("decimal mark", decimal, ".,")
    numbers, wrong = {}, {}
    for column, content in enumerate(cells.columns):
        values, text = parse(content, decimal)
        if text.any():
            wrong[column] = int(text.argmax())
        # A column with the other decimal mark is wrong, but is not a column of names.
        if (text.mean() <= 0.5 or all(map(is_number, content))) and "".join(content).strip():
            numbers[column] = values
    return numbers, wrong


def _titles(cells: Cells, columns: Columns, name: str) -> tuple[list[str], Mapping[str, int | str]]:
    """The title of each column, and the roles that the user gives."""
    width = len(cells.columns)
    if columns is None or isinstance(columns, Mapping):
        given = columns or {}
        try:
            return find_titles(cells, name) or [""] * width, given
        except InputError:
            if not given or not all(isinstance(which, int) for which in given.values()):
                raise
            return [""] * width, given
    if isinstance(columns, str) or not isinstance(columns, Sequence) or len(columns) > width:
        raise InputError(
            f"columns is {columns!r}, and {name} has {width} columns. Give a list of their "
            "names, such as ['x', 'y', 'z'], or a mapping such as {'z': 3}."
        )
    return [*map(str, columns), *[""] * (width - len(columns))], {}


def _without_nulls(values: Floats, stated: list[float] | None, key: str, name: str) -> Floats:
    certain, likely = find_nulls(values, stated, key in ("x", "y"))
    if likely.any():
        warn(
            f"{name}: {likely.sum()} values of {key} are {values[likely][0]:.9g}, far from all the "
            "others, and are taken as nulls. Say which values are nulls with null=[...]."
        )
    return np.where(certain | likely, np.nan, values)


def _free_name(title: str, column: int, taken: Collection[str]) -> str:
    word = variable_name(title) or "column"
    while word in taken or word in (*_RESERVED, "column", "x", "y"):
        word = f"{word}_{column + 1}"
    return word


def _warn_of_code_page(variables: Variables, name: str) -> None:
    texts = [text for v in variables.values() if v.dtype.kind in "UO" for text in v.to_numpy()]
    if odd := next((str(text) for text in (*variables, *texts) if not text.isascii()), None):
        warn(
            f"{name} is not Unicode, and is read as Windows-1252, which gives {odd!r}. "
            "If that is wrong, name the code page, as in encoding='cp1251'."
        )


def survey_grid(request: GridLike) -> tuple[BinGrid, MapFrame]:
    """The grid that a table's line numbers refer to. It must be stated in full."""
    if isinstance(request, Mapping) and not isinstance(request, xr.Dataset):
        if set(request) == {"like"}:
            return survey_grid(request["like"])
        if "corners" not in request and {"origin", "azimuth", "spacing", "shape"} - set(request):
            raise InputError(
                "The grid of a point table must be complete. Give origin, azimuth, spacing and "
                "shape; or corners; or a survey to be like."
            )
    if isinstance(request, xr.Dataset):
        return grid_of(request), frame_of(request)
    crs = request.get("crs") if isinstance(request, Mapping) else getattr(request, "crs", None)
    return resolve_grid(request, [xr.Dataset(attrs={"crs": crs})])


def _placed(table: xr.Dataset, grid: BinGrid | None, frame: MapFrame, name: str) -> xr.Dataset:
    """The table with ``cdp_x`` and ``cdp_y``, and without the rows that have no position."""
    if "x" in table:
        table = table.rename(x="cdp_x", y="cdp_y")
        table["cdp_y"].attrs = dict(table["cdp_x"].attrs)
    elif grid is None:
        raise InputError(
            f"{name} places its picks by inline and crossline. Give the survey's grid with grid=, "
            "as a BinGrid, a cube or its corners."
        )
    else:
        index = [(table[dim].data - grid.first[k]) / grid.step[k] for k, dim in enumerate(LATERAL)]
        for key, values in zip(("cdp_x", "cdp_y"), grid.to_map(*index), strict=True):
            table[key] = ("point", values, unit_attrs(frame.units))
        table.attrs |= {"crs": frame.crs} if frame.crs else {}
    known = np.isfinite(table["cdp_x"].data) & np.isfinite(table["cdp_y"].data)
    if not known.any():
        raise InputError(f"No row of {name} has a position. Check its columns and null values.")
    if not known.all():
        warn(f"{name}: {np.sum(~known)} rows have no position, and are left out.")
    coords = [key for key in ("cdp_x", "cdp_y", *LATERAL) if key in table]
    return table.set_coords(coords).isel(point=known)
