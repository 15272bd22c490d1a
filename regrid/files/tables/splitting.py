"""From text to columns of cells: the delimiter, and which lines are data."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from regrid.errors import InputError
from regrid.files.tables.numbers import is_blank, is_number

COMMENTS = ("#", "!", "%", "//", "*")
#: None stands for runs of spaces and tabs.
_DELIMITERS = ("\t", ";", "|", ",", None)
_QUOTED_OR_BARE = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
_EMPTY = " \t\u00a0\u200b,;|\"'"
_SAMPLED = 200


class Cells(NamedTuple):
    """The data of a table, the line of the file that each row is on, and the lines above."""

    columns: list[Sequence[str]]
    lines: list[int]
    delimiter: str | None
    preamble: list[str]


def split_line(line: str, delimiter: str | None) -> list[str]:
    """The cells of one line, without their quotes."""
    if '"' not in line:
        return line.split(delimiter)
    if delimiter is None:
        return [bare or quoted.replace('""', '"') for quoted, bare in _QUOTED_OR_BARE.findall(line)]
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return line.split(delimiter)


def split_table(text: str, name: str) -> Cells:
    """Find the rows of numbers among titles, comments, empty rows and footers."""
    lines = text.replace("\u200b", "").split("\n")
    kept = {
        number: line.partition(" #")[0].partition("\t#")[0] if _has_remark(line) else line
        for number, line in enumerate(lines, 1)
        if (bare := line.lstrip(_EMPTY)) and not (bare.startswith(COMMENTS) and _is_comment(bare))
    }
    texts = list(kept.values())
    sample = texts[:: 1 + len(texts) // _SAMPLED]
    delimiter = _delimiter(sample, name)
    width, numeric = _usual_row([split_line(line, delimiter) for line in sample])

    rows = {number: split_line(line, delimiter) for number, line in kept.items()}
    first = next(number for number, row in rows.items() if _is_data(row, numeric))
    last = next(number for number in reversed(rows) if _is_data(rows[number], numeric))
    titles = {line.strip() for number, line in kept.items() if number < first}
    data, numbers = [], []
    for number, row in rows.items():
        if not first <= number <= last and not _is_damaged(row, width, numeric, number > last):
            continue
        if titles and number > first and kept[number].strip() in titles:
            continue  # Files that were joined repeat their header.
        if len(row) != width:
            # Only a delimiter shows which cells are missing, and then only the last can be.
            if delimiter is None or len(row) <= numeric[1] or "".join(row[width:]).strip():
                raise InputError(
                    f"{name}, line {number}: {kept[number].strip()[:60]!r} has {len(row)} values, "
                    f"and the other rows have {width}. Complete the row, or start it with #."
                )
            row = [*row, *[""] * width][:width]
        data.append(row)
        numbers.append(number)
    preamble = [line for line in lines[: numbers[0] - 1] if line.strip(_EMPTY)]
    return Cells(list(zip(*data, strict=True)), numbers, delimiter, preamble)


def _is_comment(line: str) -> bool:
    """A row can also start with a spreadsheet's error, such as ``#N/A``."""
    return not is_blank(re.split(r"[,;\t]", line)[0])


def _has_remark(line: str) -> bool:
    return "#" in line and '"' not in line and re.search(r"\d\s+#\s", line) is not None


def _delimiter(sample: list[str], name: str) -> str | None:
    """The first delimiter that gives rows of two or more numbers, and leaves none joined."""

    def rows_of_numbers(delimiter: str | None) -> int:
        rows = (split_line(line, delimiter) for line in sample)
        return sum(_count(row) >= 2 and not any(map(_is_joined, row)) for row in rows)

    scores = {delimiter: rows_of_numbers(delimiter) for delimiter in _DELIMITERS}
    if not any(scores.values()):
        raise InputError(
            f"{name} has no rows of two or more numbers. A point table needs x and y, or inline "
            "and crossline, on each row, separated by commas, semicolons, tabs or spaces."
        )
    return next(mark for mark, score in scores.items() if score > 0.6 * max(scores.values()))


def _is_joined(cell: str) -> bool:
    parts = cell.split()
    return len(parts) > 1 and all(map(is_number, parts)) and not is_number(cell)


def _count(row: list[str]) -> int:
    return sum(map(is_number, row))


def _usual_row(rows: list[list[str]]) -> tuple[int, list[int]]:
    """The usual number of cells in a row of data, and which of them are usually numbers."""
    rows = [row for row in rows if _count(row) >= 2]
    widths = Counter(map(len, rows))
    width = max(
        widths, key=lambda n: (widths[n] > len(rows) / 4, n if len(rows) < 8 else widths[n])
    )
    patterns = Counter(
        tuple(k for k, cell in enumerate(row) if is_number(cell))
        for row in rows
        if len(row) == width
    )
    return width, list(patterns.most_common(1)[0][0])


def _is_data(row: list[str], numeric: list[int]) -> bool:
    cells = [row[k] if k < len(row) else "" for k in numeric]
    return _count(cells) >= 2 and all(is_number(cell) or is_blank(cell) for cell in cells)


def _is_damaged(row: list[str], width: int, numeric: list[int], below: bool) -> bool:
    """Whether a line above or below the data is too like them to be a title or a footer."""
    if all(is_number(cell) or is_blank(cell) for cell in row):
        return _count(row) >= (1 if below else 2)
    cells = [row[k] for k in numeric if k < len(row)]
    with_digits = sum(any(map(str.isdigit, cell)) for cell in cells)
    if len(row) != width:
        return _count(row) >= max(len(numeric), len(row) - 1) and is_number(row[numeric[0]])
    return _count(cells) >= max(len(numeric) - 1, 1) and with_digits >= 2
