"""Parse numbers with either decimal mark and grouped thousands, and find null values."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from regrid.arrays import Floats, Mask
from regrid.errors import InputError

Nulls = float | Sequence[float] | None

_BLANKS = {"", "-", "--", "?", "na", "n/a", "#n/a", "nan", "null", "none", "undef", "undefined"}
_BLANKS |= {"#value!", "#div/0!", "#ref!", "#num!", "#nv", "1.#inf", "1.#qnan", "-1.#ind"}
_BLANKS |= {"inf", "+inf", "-inf", "infinity", "+infinity", "-infinity", "-nan", "-1.#inf"}
_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "d": "e", "D": "e"})
#: OpendTect writes 1e30, and others the largest float.
HUGE = 9.9e29
_USUAL_NULL = -999.25
#: These are nulls in some files, and depths in others.
_NINES = (999.0, 999.25, 999.99, 9999.0, 9999.25, 9999.99, 99999.0, 999999.0, 9999900.0, 9999999.0)


def _pattern(decimal: str) -> re.Pattern[str]:
    point, group = re.escape(decimal), rf"[{',' if decimal == '.' else '.'}'\s]"
    whole = rf"(?:[1-9]\d{{0,2}}(?:{group}\d{{3}})+|\d+)"
    return re.compile(rf"[+-]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?")


_NUMBER = {decimal: _pattern(decimal) for decimal in ".,"}


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return any(pattern.fullmatch(_plain(cell)) for pattern in _NUMBER.values())


def count_numbers(cells: Iterable[str]) -> int:
    """How many of the cells are numbers."""
    return sum(map(is_number, cells))


def is_blank(cell: str) -> bool:
    """Whether a cell is empty, or a word for a missing value such as ``N/A``."""
    return cell.strip().lower() in _BLANKS


def decimal_mark(cells: Iterable[str], delimiter: str | None, name: str) -> str:
    """Find the decimal mark. Refuses cells such as ``1,234`` if no other cell settles it."""
    votes, doubtful = {".": 0, ",": 0}, None
    for cell in map(_plain, cells):
        readings = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
        if len(readings) == 1:
            votes[readings[0]] += 1
        elif readings and "," in cell:
            doubtful = cell
    if any(votes.values()) or doubtful is None:
        return max(votes, key=votes.__getitem__)
    if delimiter == ";":
        return ","
    raise InputError(
        f"{name}: the comma in {doubtful!r} may mark decimals or thousands. "
        "Say which is the decimal mark, with decimal=',' or decimal='.'."
    )


def parse(cells: Sequence[str], decimal: str) -> tuple[Floats, Mask]:
    """The cells as numbers, and which of them are neither numbers nor blank."""
    joined = "\n".join(cells)
    if "_" not in joined and (decimal == "." or "." not in joined):
        with suppress(ValueError):
            plain = cells if decimal == "." else joined.replace(",", ".").split("\n")
            if len(plain) == len(cells):
                return np.array(plain, dtype=float), np.zeros(len(cells), bool)
    values, wrong = np.full(len(cells), np.nan), np.zeros(len(cells), bool)
    grouping = re.compile(rf"[{',' if decimal == '.' else '.'}'\s]")
    for row, cell in enumerate(map(_plain, cells)):
        if _NUMBER[decimal].fullmatch(cell):
            values[row] = float(grouping.sub("", cell).replace(",", "."))
        else:
            wrong[row] = not is_blank(cells[row])
    return values, wrong


def stated_nulls(null: Nulls) -> list[float] | None:
    """The user's ``null`` argument as a list."""
    try:
        return None if null is None else [float(value) for value in np.atleast_1d(null)]
    except (TypeError, ValueError):
        raise InputError(f"null is {null!r}. Give a number, or a list of numbers.") from None


def find_nulls(values: Floats, stated: Sequence[float] | None, position: bool) -> tuple[Mask, Mask]:
    """Masks of the certain nulls, and of likely ones: values such as -9999 far from the rest."""
    certain = ~(np.abs(values) < HUGE)
    if stated is not None:
        return certain | np.isin(values, stated), np.zeros_like(certain)
    if not position:
        certain |= values == _USUAL_NULL
    nines = np.isin(np.abs(values), _NINES) & ~certain
    others = values[~certain & ~nines]
    if not nines.any() or len(others) < 2:
        return certain, np.zeros_like(certain)
    low, high = others.min(), others.max()
    reach = max(high - low, 0.1 * abs(high))
    return certain, nines & ((values < low - reach) | (values > high + reach))


def _plain(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).strip().translate(_SIGNS)
