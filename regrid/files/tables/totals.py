"""Rows of totals and other statistics, which spreadsheets add to a table."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from regrid.arrays import Floats, Mask
from regrid.errors import warn
from regrid.files.tables.numbers import count_numbers, is_blank, is_number

_WORDS = (
    r"(?:grand |sub-?)?totals?|totaal|totale|totalt|sums?|summe|somme|suma|gesamt|"
    r"mean|average|avg|median|min|minimum|max|maximum|count|std|stdev|std dev"
)
_LABEL = re.compile(rf"(?:.* )?(?:{_WORDS}) ?[:.=]?", re.I)
_LEADING_LABEL = re.compile(rf"[\s\"',;|]*+(?:{_WORDS})\b", re.I)


def is_labelled_total(line: str, row: Sequence[str]) -> bool:
    """Whether a row is a word such as ``Total``, and otherwise nothing but numbers."""
    if not _LEADING_LABEL.match(line):
        return False
    words = [cell.strip() for cell in row if not is_number(cell) and not is_blank(cell)]
    return count_numbers(row) > 0 and _LABEL.fullmatch(" ".join(words)) is not None


def find_totals(columns: Sequence[Sequence[str]], numbers: Mapping[int, Floats]) -> Mask:
    """The rows that have the form of data, but whose numbers sum up the other rows.

    A label alone does not tell, since a well may be called Total or Max.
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
