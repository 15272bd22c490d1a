"""The records of a text table, and the cells of each. A quoted cell may span several lines."""

import csv
import re
from itertools import pairwise

from regrid.errors import InputError, warn
from regrid.files.tables.numbers import count_numbers

COMMENTS = ("#", "!", "%", "//", "*")
#: None stands for runs of spaces and tabs.
DELIMITERS = ("\t", ";", "|", ",", None)
#: The most characters in a line, or in the lines that quotes join.
LONGEST_LINE = 100_000
_QUOTED_OR_BARE = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
_OPENS = re.compile(r'(?<![^,;|\t ])"(?:[^"]|"")*+$')
_CLOSES = re.compile(r'(?:[^"]|"")*+"(?![^,;|\t ])')
_DITTO = re.compile(r'(?<![^,;|\t ])"(?![^,;|\t ])')


def numbered_lines(text: str, name: str) -> dict[int, str]:
    """The lines of a file by their numbers, which start at 1."""
    lines = dict(enumerate(text.replace("\u200b", "").split("\n"), 1))
    for number, line in lines.items():
        if len(line) > LONGEST_LINE:
            raise InputError(
                f"{name}, line {number} has {len(line):,} characters, and the limit is "
                f"{LONGEST_LINE:,}. Put each point on a line of its own."
            )
    return lines


def join_quoted(lines: dict[int, str], name: str) -> dict[int, str]:
    """The records, by the number of the line on which each starts."""
    records = dict(lines)
    unpaired = [number for number, line in lines.items() if line.count('"') % 2]
    for first, last in pairwise(unpaired):
        if first not in records or is_remark(lines[first]) or not _OPENS.search(lines[first]):
            continue
        parts = [lines[number] for number in range(first, last + 1)]
        record = "\n".join(parts)
        if len(record) > LONGEST_LINE or not _CLOSES.match(record, len(parts[0])):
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


def is_remark(line: str) -> bool:
    """Whether a line starts with a comment mark that stands apart, and so is part of no name."""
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
    """Whether two or more lines of a record would each be a row like it."""
    for delimiter in DELIMITERS:
        cells = split_line(record, delimiter)
        rows = [row for part in parts if len(row := part.split(delimiter)) == len(cells)]
        if sum(count_numbers(row) >= 2 for row in rows) > 1:
            return True
    return False
