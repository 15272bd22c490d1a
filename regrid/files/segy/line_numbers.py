"""Which bytes hold the line numbers and the coordinates of a cube.

Candidates are tried on a sample of the headers: what the user gives, what the text header declares,
the standard, the habits of known programs, and last any other fields. The first line numbers that
put some coordinates on a regular grid win.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from regrid.arrays import Array, Floats, Mask
from regrid.errors import InputError
from regrid.files.segy import fields
from regrid.files.segy.fields import Field
from regrid.files.segy.headers import Headers, SegyFile
from regrid.files.segy.positions import PositionFields, candidate_places, read_place
from regrid.geometry.bingrid import BinGrid, fit_grid

_STANDARD = (fields.INLINE, fields.CROSSLINE)
#: Byte pairs that known programs use. The rare ones count only if coordinates confirm them.
_HABITS = [(Field(a), Field(b)) for a, b in ((9, 21), (5, 21), (181, 185), (221, 225))]
_RARE = [(Field(a), Field(b)) for a, b in ((221, 21), (17, 21), (17, 25), (17, 13), (9, 13))]
_WORDS = [Field(byte) for byte in range(1, fields.HEADER_BYTES, 4)]
_MOST_WILD = 0.2
_MOST_SEARCHED = 6


class Numbering(NamedTuple):
    """The fields of the line numbers, and how they were found.

    Without an inline field the file is one inline. Without a crossline field traces are counted.
    """

    inline: Field | None
    crossline: Field | None
    reason: str

    def read(self, table: Headers) -> NDArray[np.int64]:
        """Rows of inline and crossline numbers."""
        count = len(table[fields.TRACE_CODE])
        lines = np.ones((2, count), np.int64)
        if self.inline:
            lines[0] = _bounded(table[self.inline])
        lines[1] = _bounded(table[self.crossline]) if self.crossline else np.arange(1, count + 1)
        return lines

    def unset(self, lines: NDArray[np.int64]) -> Mask:
        """Which of these traces have zeros for all the line numbers that come from a field."""
        read = [field is not None for field in self[:2]]
        return np.asarray(~lines[read].any(axis=0) & any(read))


def _bounded(numbers: Array) -> Array:
    """Line numbers whose differences cannot overflow, whatever bits a float field held."""
    if numbers.dtype.kind != "f" and numbers.itemsize <= 4:
        return numbers
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nan_to_num(numbers).clip(-(2**53), 2**53))


def detect(file: SegyFile) -> tuple[Numbering | None, PositionFields | None]:
    """The line numbers, and the coordinates that lie on their grid. Either may be missing."""
    places = candidate_places(file)
    believed: list[Numbering] = []
    seen: list[NDArray[np.int64]] = []
    for option, trusted in _candidates(file):
        believed += [option] * trusted
        lines = option.read(file.sample)
        if any(np.array_equal(lines, other) for other in seen):
            continue
        seen.append(lines)
        for place in places:
            if _fits(file, option, place, strict=option not in believed):
                return option, place
        if option in believed and (found := _searched_place(file, option)):
            return option, found
    # No coordinates confirm any candidate. Only given or standard bytes may then have duplicates.
    for option in believed:
        lines, kept = _numbered(file, option)
        lines = lines[:, kept] if kept.any() else lines
        standard = set(option[:2]) == set(_STANDARD)
        claimed = option.reason == "given" or (standard and np.ptp(lines, axis=1).all())
        if claimed or np.unique(lines, axis=1).shape[1] > 0.9 * lines.shape[1]:
            return option, None
    stated = (one for one in believed if one.reason != "data" or one[:2] == _STANDARD)
    return next(stated, None), None


def _candidates(file: SegyFile) -> Iterator[tuple[Numbering, bool]]:
    """The plausible line numbers in the sequence of trial, and whether each is believed."""
    if "inline" in file.chosen or "crossline" in file.chosen:
        yield _given(file), True
        return
    for options, believed in ((_believed(file), True), (_guessed(file), False)):
        yield from ((option, believed) for option in options if _plausible(file, option))


def fitted_grid(index: Array, positions: Floats, live: Mask, most: int) -> BinGrid | None:
    """The grid of up to ``most`` of these bins and positions, or None if they lie on none.

    The positions of dead traces are used, unless they spoil the fit.
    """
    grid = _fitted(index, positions, most)
    return grid if grid or live.all() else _fitted(index, positions * live, most)


def _fitted(index: Array, positions: Floats, most: int) -> BinGrid | None:
    usable = np.flatnonzero(positions.any(axis=0))
    if len(usable) == index.shape[1] - 1 > 0:  # One position may well be the origin.
        usable = np.arange(index.shape[1])
    if len(usable) > most:
        usable = np.random.default_rng(0).choice(usable, most, replace=False)
    shape = int(index[0].max()) + 1, int(index[1].max()) + 1
    (i, j), (x, y) = index[:, usable], positions[:, usable]
    try:
        fit = fit_grid(i, j, x, y, shape)
    except InputError:
        return None
    # A grid that is regular on the map is slightly curved in degrees.
    curved = np.abs(positions[:, usable]).max() <= 360 and max(fit.grid.spacing) < 0.02
    wild = fit.misfit > 0.5 + 0.01 * max(shape) if curved else fit.wild
    return fit.grid if wild.mean() <= _MOST_WILD else None


def line_axis(numbers: Array) -> tuple[int, int, int]:
    """The first number, the step and the count of the even axis that holds these numbers."""
    first, steps = int(numbers.min()), np.diff(numbers, prepend=numbers[0])
    step = abs(int(np.gcd.reduce(steps[np.diff(steps, prepend=0) != 0]))) or 1
    return first, step, (int(numbers.max()) - first) // step + 1


def _given(file: SegyFile) -> Numbering:
    """The user's fields. One that is left out is the standard one, if that is set."""
    inline, crossline = (
        file.chosen.get(name)
        or (field if file.sample[field].any() and field not in file.chosen.values() else None)
        for name, field in zip(("inline", "crossline"), _STANDARD, strict=True)
    )
    return Numbering(inline, crossline, "given")


def _believed(file: SegyFile) -> Iterator[Numbering]:
    """The candidates that need no confirmation: the text header's, the standard and the habits."""
    sample, declared = file.sample, file.declared.fields
    for pair in itertools.product(declared["inline"][:3], declared["crossline"][:3]):
        if pair[0] != pair[1]:
            yield Numbering(*pair, "text header")
    # Where the older fields hold the same numbers the other way round, 189 and 193 are swapped.
    swapped = np.array_equal(sample[fields.INLINE], sample[fields.ENSEMBLE]) and any(
        np.array_equal(sample[fields.CROSSLINE], sample[Field(byte)]) for byte in (5, 9)
    )
    swapped = swapped and bool(sample[fields.CROSSLINE].any())
    yield Numbering(*(_STANDARD[::-1] if swapped else _STANDARD), "data")
    for inline, crossline in _HABITS:
        if sample[inline].any():
            yield Numbering(inline, crossline, "data")
    yield Numbering(None, fields.ENSEMBLE, "data")


def _guessed(file: SegyFile) -> Iterator[Numbering]:
    """Rare habits, then any fields that repeat as line numbers do, the slower as the inline."""
    yield from (Numbering(*pair, "data") for pair in _RARE)
    found: dict[bytes, Field] = {}
    for field in _WORDS:
        values = file.sample[field]
        taken = field in (fields.OFFSET, *fields.SOURCE, *fields.RECEIVER)
        if not taken and 1 < len(np.unique(values)) < 0.8 * len(values):
            found.setdefault(values.tobytes(), field)
    words = [field for field in found.values() if np.median(np.abs(file.sample[field])) < 2**16]
    words.sort(key=lambda field: np.count_nonzero(np.diff(file.sample[field])))
    pairs = itertools.combinations(words[:_MOST_SEARCHED], 2)
    # A trace's number within its line fits as well as its crossline does.
    for pair in sorted(pairs, key=lambda pair: fields.IN_LINE_SEQUENCE in pair):
        yield Numbering(*pair, "data")


def _searched_place(file: SegyFile, numbering: Numbering) -> PositionFields | None:
    """Any two neighbouring fields with large numbers that lie on the grid."""
    if "x" in file.chosen or np.ptp(numbering.read(file.sample), axis=1).min() == 0:
        return None
    for pair in itertools.pairwise(_WORDS[_WORDS.index(fields.CDP[1]) :]):
        place = PositionFields((pair,), "data")
        sizes = np.median(np.abs(read_place(file, file.sample, place)), axis=1)
        large = sizes.min() > 1e4 and sizes.max() < 2e7
        if large and _fits(file, numbering, place, strict=True):
            return place
    return None


def _numbered(file: SegyFile, numbering: Numbering) -> tuple[NDArray[np.int64], Mask]:
    """The sample's line numbers, and which traces have them.

    Dead traces and padding often have zeros, or the numbers of another trace.
    """
    lines, live = numbering.read(file.sample), file.sample_live
    kept = live | ~numbering.unset(lines)
    if not live.all():
        order = np.lexsort((~live, *lines))
        repeats = order[1:][~np.diff(lines[:, order]).any(axis=0)]
        kept[repeats] &= live[repeats]
    return lines, kept


def _plausible(file: SegyFile, numbering: Numbering) -> bool:
    """Whether two fields vary as line numbers do."""
    lines, kept = _numbered(file, numbering)
    lines = lines[:, kept]
    count = lines.shape[1]
    if file.layout.count == 1 or not count:
        return True
    distinct = [len(np.unique(row)) for row in lines]
    if max(distinct) == 1:
        return bool(lines.any()) and numbering.reason == "text header" and file.declared.gathers
    if numbering.reason != "text header" and np.median(np.abs(lines), axis=1).max() >= 2**24:
        return False
    if min(distinct) > 2 and _along_a_line(lines, numbering):
        return False
    # A field that differs in every trace, beside one that does not, counts traces.
    return not (max(distinct) == count and 1 < min(distinct) < 0.7 * count)


def _along_a_line(lines: NDArray[np.int64], numbering: Numbering) -> bool:
    """Whether both fields only count along a 2-D line, as trace, shot and CDP numbers do."""
    inlines, crosslines = lines[:, np.lexsort(lines)].astype(float)
    if numbering.reason == "text header" or set(numbering[:2]) == set(_STANDARD):
        # A path cut through a cube has true line numbers, unless they rise in perfect step.
        across, along = inlines - inlines[0], crosslines - crosslines[0]
        return np.array_equal(across * along[-1], along * across[-1])
    steps = np.diff(inlines)
    return bool((steps >= 0).all() or (steps <= 0).all() or np.diff(crosslines).all())


def _fits(file: SegyFile, numbering: Numbering, place: PositionFields, strict: bool) -> bool:
    """Whether a place's coordinates lie on a grid. A guess must make it nearly rectangular."""
    if set(numbering[:2]) & {field for pair in place.pairs for field in pair}:
        return False
    lines, kept = _numbered(file, numbering)
    if not kept.any():
        return False
    index = np.array([(row - row.min()) / line_axis(row)[1] for row in lines[:, kept]])
    live = file.sample_live[kept]
    grid = fitted_grid(index, read_place(file, file.sample, place)[:, kept], live, most=200)
    if grid is None or not strict:
        return grid is not None
    return abs(grid.skew) < 5 and min(grid.shape) > 1
