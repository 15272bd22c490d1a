"""Split a text table into cells, and tell its data rows from headers, comments and totals.

A record is one line, or several lines that a quoted cell joins. A marked line is one that starts
with a comment mark; it is still data if the mark belongs to a name, as in ``#2 North``.
"""

import csv
import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import compress, groupby, pairwise
from typing import NamedTuple, Self

import numpy as np

from regrid.arrays import Floats, Mask
from regrid.errors import InputError, warn
from regrid.files.tables.numbers import count_numbers, is_blank, is_number

COMMENTS = ("#", "!", "%", "//", "*")
#: None stands for runs of spaces and tabs.
_DELIMITERS = ("\t", ";", "|", ",", None)
#: The most characters in a line, or in the lines that quotes join.
_LONGEST_LINE = 100_000
_QUOTED_OR_BARE = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
_OPENS = re.compile(r'(?<![^,;|\t ])"(?:[^"]|"")*+$')
_CLOSES = re.compile(r'(?:[^"]|"")*+"(?![^,;|\t ])')
_DITTO = re.compile(r'(?<![^,;|\t ])"(?![^,;|\t ])')
#: The labels of the rows of statistics that spreadsheets add to a table.
_WORDS = (
    r"(?:grand |sub-?)?totals?|totaal|totale|totalt|sums?|summe|somme|suma|gesamt|"
    r"mean|average|avg|median|min|minimum|max|maximum|count|std|stdev|std dev"
)
_LABEL = re.compile(rf"(?:.* )?(?:{_WORDS}) ?[:.=]?", re.I)
_LEADING_LABEL = re.compile(rf"[\s\"',;|]*+(?:{_WORDS})\b", re.I)
_EMPTY = " \t\n\u00a0\u200b,;|\"'"
#: Charisma leaves no space between a label and a line number of five digits.
_TOUCHING_LABEL = re.compile(r"\b((?:INLINE|XLINE) ?:)(?=-?\d)")
_SAMPLED = 200
#: The most empty cells that short rows may be completed with.
_MOST_PADDING = 10**8

Rows = dict[int, list[str]]


class Cells(NamedTuple):
    """A table's data as columns of text.

    ``lines`` holds each row's line number, and ``preamble`` the lines above the data. ``titles``
    is set only for formats with fixed columns, such as IESX.
    """

    columns: list[Sequence[str]]
    lines: list[int]
    delimiter: str | None
    preamble: list[str]
    titles: list[str] | None = None

    def select(self, kept: Sequence[bool]) -> Self:
        """The table with only some of its rows."""
        columns: list[Sequence[str]] = [list(compress(cells, kept)) for cells in self.columns]
        return self._replace(columns=columns, lines=list(compress(self.lines, kept)))


class _Shape(NamedTuple):
    """The usual number of cells in a row of data, and which of them are usually numbers."""

    width: int
    numeric: list[int]

    def numbers(self, row: list[str]) -> list[str]:
        """The cells of a row that should be numbers."""
        return [row[k] for k in self.numeric[: bisect_left(self.numeric, len(row))]]


def split_table(lines: dict[int, str], name: str) -> Cells:
    """Find the rows of numbers among titles, comments, empty rows and footers."""
    records = {n: line for n, line in _join_quoted(lines, name).items() if line.strip(_EMPTY)}
    marked = {n: _cleaned(line) for n, line in records.items() if _is_marked(line)}
    plain = {n: _cleaned(line) for n, line in records.items() if n not in marked}
    sample = _sample(list(plain.values()), list(marked.values()))
    delimiter = _delimiter(sample, name)
    shape = _usual_shape([split_line(line, delimiter) for line in sample])

    rows = {number: split_line(line, delimiter) for number, line in plain.items()}
    if marked and shape.numeric[0] > 0:
        rows = dict(sorted((rows | _marked_names(marked, delimiter, shape, name)).items()))
    if delimiter is None and shape.width > len(shape.numeric):
        rows, shape = _with_whole_names(rows, shape)
    rows = _data_rows(rows, records, shape, name)
    _complete(rows, records, shape, delimiter, name)
    start = next(iter(rows))
    preamble = [line for number, line in records.items() if number < start]
    return Cells(list(zip(*rows.values(), strict=True)), list(rows), delimiter, preamble)


def _is_marked(line: str) -> bool:
    """Whether a line starts with a comment mark, other than that of an error such as ``#N/A``."""
    bare = line.lstrip(_EMPTY)
    return bare.startswith(COMMENTS) and not is_blank(re.split(r"[,;\t]", bare)[0])


def _cleaned(line: str) -> str:
    """Strip a trailing comment, and put a space between Charisma's labels and their numbers."""
    if "XLINE" in line:
        line = _TOUCHING_LABEL.sub(r"\1 ", line)
    if "#" not in line or '"' in line:
        return line
    numbers = re.search(r"\d[\s,;|][^\d#]*+\d", line)
    remark = numbers and re.compile(r"\d\s+#\s").search(line, numbers.end() - 1)
    return line[: remark.start() + 1] if remark else line


def _sample(plain: list[str], marked: list[str]) -> list[str]:
    """Sample lines from the whole file. Marked lines are used only if no others hold numbers."""
    sample = plain[:: 1 + len(plain) // _SAMPLED]
    if any(count_numbers(split_line(line, mark)) >= 2 for line in sample for mark in _DELIMITERS):
        return sample
    named = [line for line in marked if not _is_remark(line)]
    named = named[:: 1 + len(named) // _SAMPLED]
    # Two numbers without a header may as well be a row of x, y and z that is commented out.
    least = 2 if plain else 3
    return [
        line
        for line in named
        if any(count_numbers(split_line(line, mark)) >= least for mark in _DELIMITERS)
    ]


def _marked_names(marked: dict[int, str], delimiter: str | None, shape: _Shape, name: str) -> Rows:
    """The marked lines that are data rows, because the mark is part of a name."""
    rows = {number: split_line(line, delimiter) for number, line in marked.items()}
    rows = {n: row for n, row in rows.items() if len(row) == shape.width and _is_data(row, shape)}
    remarks = [n for n in rows if _is_remark(marked[n].lstrip(",;|"))]
    if odd := [n for n in remarks if not marked[n].lstrip(",;| ").startswith("#")]:
        warn(
            f"{name}, line {odd[0]} is skipped as a comment, but has the form of a row. If it is "
            "one, put its name in quotes. If not, start it with # and a space."
        )
    for number in remarks:
        del rows[number]
    if odd := [n for n in rows if re.match(r"\s*(?:[#!%]+|//)[^\W\d]", marked[n])]:
        warn(
            f"{name}, line {odd[0]} is read as a row with the name {rows[odd[0]][0][:40]!r}. If it "
            "is a comment, start it with # and a space. If not, put the name in quotes."
        )
    return rows


def _with_whole_names(rows: Rows, shape: _Shape) -> tuple[Rows, _Shape]:
    """Join adjacent words into one cell, if names such as Top Chalk make the rows ragged."""
    model = next((r for r in rows.values() if len(r) == shape.width and _is_data(r, shape)), None)
    ragged = [row for row in rows.values() if len(row) != shape.width]
    if model is None or not ragged:
        return rows, shape
    model = _words_joined(model)
    joined = _Shape(len(model), [k for k, cell in enumerate(model) if is_number(cell)])
    alike = [r for r in map(_words_joined, ragged) if len(r) == len(model) and _is_data(r, joined)]
    # A single such line may be a title with a date, unless its numbers are like the data's.
    if len(alike) > 1 or any(_digits(row, joined) == _digits(model, joined) for row in alike):
        return {number: _words_joined(row) for number, row in rows.items()}, joined
    return rows, shape


def _words_joined(row: list[str]) -> list[str]:
    runs = groupby(row, key=lambda cell: not is_number(cell) and not is_blank(cell))
    return [cell for words, run in runs for cell in ([" ".join(run)] if words else run)]


def _digits(row: list[str], shape: _Shape) -> list[int]:
    """How long the whole parts of the first two numbers are."""
    return [len(re.split("[.,]", cell)[0]) for cell in shape.numbers(row)[:2]]


def _data_rows(rows: Rows, records: dict[int, str], shape: _Shape, name: str) -> Rows:
    """The rows without the titles, repeated headers, totals and footers."""
    first = next((number for number, row in rows.items() if _is_data(row, shape)), None)
    if first is None:
        raise _no_rows(name)
    totals = {
        number
        for number, row in rows.items()
        if number > first
        and _is_labelled_total(records[number], row)
        and not (len(row) == shape.width and _is_data(row, shape))
    }
    warn_of_totals(sorted(totals), name)
    last = next(n for n in reversed(rows) if n not in totals and _is_data(rows[n], shape))
    titles = {records[number].strip() for number in rows if number < first}
    return {
        number: row
        for number, row in rows.items()
        if (first <= number <= last or _is_damaged(row, shape, number > last))
        and number not in totals
        # Files that were joined repeat their header.
        and not (titles and number > first and records[number].strip() in titles)
    }


def _complete(
    rows: Rows, records: dict[int, str], shape: _Shape, delimiter: str | None, name: str
) -> None:
    """Pad short rows with empty cells. In space-separated text a short row is an error."""
    width, padding = shape.width, 0
    for number, row in rows.items():
        if len(row) == width:
            continue
        padding += width - len(row)
        too_short = len(row) <= shape.numeric[1] or padding > _MOST_PADDING
        if delimiter is None or too_short or "".join(row[width:]).strip():
            raise InputError(
                f"{name}, line {number}: {records[number].strip()[:60]!r} has {len(row)} values, "
                f"and the other rows have {width}. Complete the row, or start it with # and a "
                "space."
            )
        rows[number] = [*row, *[""] * (width - len(row))][:width]


def _no_rows(name: str) -> InputError:
    return InputError(
        f"{name} has no rows of two or more numbers. A point table needs x and y, or inline "
        "and crossline, on each row, separated by commas, semicolons, tabs or spaces."
    )


def _delimiter(sample: list[str], name: str) -> str | None:
    """The first delimiter that splits most lines into two or more separate numbers."""

    def rows_of_numbers(delimiter: str | None) -> int:
        rows = (split_line(line, delimiter) for line in sample)
        return sum(count_numbers(row) >= 2 and not any(map(_is_joined, row)) for row in rows)

    scores = {delimiter: rows_of_numbers(delimiter) for delimiter in _DELIMITERS}
    if not any(scores.values()):
        raise _no_rows(name)
    return next(mark for mark, score in scores.items() if score > 0.6 * max(scores.values()))


def _is_joined(cell: str) -> bool:
    parts = cell.split()
    return len(parts) > 1 and all(map(is_number, parts)) and not is_number(cell)


def _usual_shape(rows: list[list[str]]) -> _Shape:
    rows = [row for row in rows if count_numbers(row) >= 2]
    widths = Counter(map(len, rows))
    width = max(
        widths, key=lambda n: (widths[n] > len(rows) / 4, n if len(rows) < 8 else widths[n])
    )
    patterns = Counter(
        tuple(k for k, cell in enumerate(row) if is_number(cell))
        for row in rows
        if len(row) == width
    )
    return _Shape(width, list(patterns.most_common(1)[0][0]))


def _is_data(row: list[str], shape: _Shape) -> bool:
    cells = shape.numbers(row)
    return count_numbers(cells) >= 2 and all(is_number(cell) or is_blank(cell) for cell in cells)


def _is_damaged(row: list[str], shape: _Shape, below: bool) -> bool:
    """Whether a line above or below the data is a damaged row, and not a title or footer."""
    if all(is_number(cell) or is_blank(cell) for cell in row):
        return count_numbers(row) >= (1 if below else 2)
    cells, (width, numeric) = shape.numbers(row), shape
    with_digits = sum(any(map(str.isdigit, cell)) for cell in cells)
    if len(row) != width:
        mostly_numbers = count_numbers(row) >= max(len(numeric), len(row) - 1)
        return mostly_numbers and (not cells or is_number(cells[0]))
    return count_numbers(cells) >= max(len(numeric) - 1, 1) and with_digits >= 2


def numbered_lines(text: str, name: str) -> dict[int, str]:
    """The lines of a file by their numbers, which start at 1."""
    lines = dict(enumerate(text.replace("\u200b", "").split("\n"), 1))
    for number, line in lines.items():
        if len(line) > _LONGEST_LINE:
            raise InputError(
                f"{name}, line {number} has {len(line):,} characters, and the limit is "
                f"{_LONGEST_LINE:,}. Put each point on a line of its own."
            )
    return lines


def _join_quoted(lines: dict[int, str], name: str) -> dict[int, str]:
    """The records, by the number of the line on which each starts."""
    records = dict(lines)
    unpaired = [number for number, line in lines.items() if line.count('"') % 2]
    for first, last in pairwise(unpaired):
        if first not in records or _is_remark(lines[first]) or not _OPENS.search(lines[first]):
            continue
        parts = [lines[number] for number in range(first, last + 1)]
        record = "\n".join(parts)
        if len(record) > _LONGEST_LINE or not _CLOSES.match(record, len(parts[0])):
            continue
        if _holds_rows(record, parts):
            if _DITTO.search(parts[-1]):
                continue
            warn(
                f"{name}: quotes make one row of lines {first} to {last}, which look like "
                f"several. If they are, remove the stray quote from line {first}."
            )
        records[first] = record
        for number in range(first + 1, last + 1):
            del records[number]
    return records


def _is_remark(line: str) -> bool:
    """Whether a line starts with a comment mark and a space, and so is certainly a comment."""
    return re.match(r"\s*(?:[#!%*]+|//+)\s", line) is not None


def split_line(line: str, delimiter: str | None) -> list[str]:
    """The cells of one record, without their quotes."""
    if '"' not in line:
        return line.split(delimiter)
    if delimiter is None:
        return [bare or quoted.replace('""', '"') for quoted, bare in _QUOTED_OR_BARE.findall(line)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return line.split(delimiter)
    unclosed = line.count('"') % 2 and delimiter in cells[-1] and not line.rstrip().endswith('"')
    return line.split(delimiter) if unclosed else cells


def _holds_rows(record: str, parts: list[str]) -> bool:
    """Whether a quoted record looks like several rows that a stray quote has joined."""
    for delimiter in _DELIMITERS:
        cells = split_line(record, delimiter)
        rows = [row for part in parts if len(row := part.split(delimiter)) == len(cells)]
        if sum(count_numbers(row) >= 2 for row in rows) > 1:
            return True
    return False


def _is_labelled_total(line: str, row: Sequence[str]) -> bool:
    """Whether a row is a word such as ``Total``, and otherwise nothing but numbers."""
    if not _LEADING_LABEL.match(line):
        return False
    words = [cell.strip() for cell in row if not is_number(cell) and not is_blank(cell)]
    return count_numbers(row) > 0 and _LABEL.fullmatch(" ".join(words)) is not None


def find_totals(columns: Sequence[Sequence[str]], numbers: Mapping[int, Floats]) -> Mask:
    """Find the rows that look like data but hold statistics of the other rows.

    The label is not enough, since a well may be called Total or Max.
    """
    totals = np.zeros(len(columns[0]), bool)
    for column, cells in enumerate(columns):
        if column not in numbers and (labels := set(filter(_is_label, set(cells)))):
            totals |= [cell in labels for cell in cells]
    if totals.all() or not numbers:
        return np.zeros_like(totals)
    table = np.column_stack(list(numbers.values()))
    table[~(np.abs(table) < 1e29)] = np.nan
    data = np.flatnonzero(~totals)
    if totals.any():
        totals[totals] = _are_statistics(table[totals], table[data])
    if len(data) > 2:
        totals[data[-1]] = _is_sum(table[data[-1]], table[data[:-1]])
    return totals


def warn_of_totals(lines: Sequence[int], name: str) -> None:
    """Say which lines are left out as totals."""
    if len(lines):
        more = f" and {len(lines) - 1} more" if len(lines) > 1 else ""
        warn(
            f"{name}, line {lines[0]}{more}: a row of totals or statistics is no point, and is "
            "left out. Delete it to be rid of this warning."
        )


def _is_label(cell: str) -> bool:
    return _LABEL.fullmatch(cell.strip()) is not None


def _are_statistics(rows: Floats, data: Floats) -> Mask:
    """For each row, whether most of its numbers are statistics of the data, or far from them."""
    votes, voters = np.zeros(len(rows)), np.zeros(len(rows))
    for values, column in zip(rows.T, data.T, strict=True):
        known = column[np.isfinite(column)]
        if len(known) and np.ptp(known):
            usual = (np.sum, np.mean, np.median, np.min, np.max)
            matches = [_agree(values, statistic(known)) for statistic in usual]
            votes += np.any(matches, axis=0) | _far(values, known)
            voters += np.isfinite(values)
    return votes > voters / 2


def _is_sum(row: Floats, data: Floats) -> bool:
    """Whether a row, in any language or without a label, holds the sums of two columns."""
    sums = 0
    for value, column in zip(row, data.T, strict=True):
        known = column[np.isfinite(column)]
        sums += len(known) > 1 and bool(_agree(value, known.sum()) and _far(value, known))
    return sums >= 2 and sums > np.isfinite(row).sum() / 2


def _agree(values: Floats, statistic: float) -> Mask:
    """Whether values equal a statistic, but for rounding."""
    rounding = min(0.51, 1e-3 * abs(statistic)) + 1e-7 * abs(statistic)
    return np.abs(values - statistic) <= rounding


def _far(values: Floats, known: Floats) -> Mask:
    reach = max(np.ptp(known), 0.4 * np.abs(known).max())
    return np.asarray((values < known.min() - reach) | (values > known.max() + reach))
