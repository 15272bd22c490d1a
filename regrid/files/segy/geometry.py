"""Where the traces of a file go: into the bins of a cube, or in file order with their positions."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from regrid.arrays import Array, Floats, Integers, Mask
from regrid.dataset.axes import LATERAL, unit_attrs
from regrid.errors import InputError, warn
from regrid.files.segy import fields
from regrid.files.segy.fields import Pair
from regrid.files.segy.headers import Headers, SegyFile
from regrid.files.segy.line_numbers import Numbering, detect, fitted_grid, line_axis
from regrid.files.segy.positions import (
    LINES,
    candidate_places,
    check_scalars,
    is_stuck,
    map_unit,
    read_pair,
    read_place,
    scalar_field,
    station_pairs,
)
from regrid.files.segy.ranges import LiveRanges
from regrid.files.segy.vectors import VECTOR_FIELDS, vector_labels
from regrid.geometry.bingrid import grid_from_corners
from regrid.numerics.jobs import bands

_OTHER_BYTES = "give the right bytes, as in headers={'inline': 9, 'crossline': 21}"
_AS_TRACES = "use the regularize step, or open_traces"
#: The grid is fitted to at most this many traces.
_FITTED = 4000
#: Positions are checked in batches of this many, so that a large file needs few copies of them.
_BATCH = 2**16
#: A 2-D line is at most this many times as long as the diagonal of its bounding box.
_MOST_WINDING = 4


class Geometry(NamedTuple):
    """Where the traces go. ``traces`` has their indices in the file, and -1 for the dead.

    ``headed`` also has the dead traces, whose headers are kept.
    """

    dims: tuple[str, ...]
    traces: Array
    headed: Array
    coords: dict[str, Any]
    table: Headers
    ranges: LiveRanges
    headers: dict[str, int | str]
    found_by: dict[str, str]


class NotACubeError(InputError):
    """The file is valid, but it does not have one trace for each bin of a cube."""


def cube_geometry(file: SegyFile, corners: ArrayLike | None = None) -> Geometry:
    """Find the line numbers and coordinates. Tie points in ``corners`` replace the latter."""
    tied = corners is not None
    numbering, place = detect(file)
    regular, numbering = place is not None, numbering or Numbering(None, None, "trace sequence")
    place = None if tied else place or next(iter(candidate_places(file)), None)
    if numbering.crossline is None and numbering.inline is None and place is None:
        raise _unnumbered_error(file)
    offset = file.chosen.get("offset", fields.OFFSET if file.declared.gathers else None)
    vectors = file.declared.vectors
    others = (*sum(place.pairs if place else (), ()), *(VECTOR_FIELDS if vectors else ()))
    table, ranges = file.scan([*numbering[:2], offset, scalar_field(file), *others])
    live, lines = file.live(table), numbering.read(table)
    filled = ranges.with_signal(live)
    positions = read_place(file, table, place) if place else np.zeros(lines.shape)
    if place:
        check_scalars(file, table, place, filled)

    placed = _placed(file, numbering, lines, positions, filled)
    if len(placed) < len(live):
        lines, positions = lines[:, placed], positions[:, placed]
    axes, index = _axes(file, numbering, lines, placed)
    del lines
    coords: dict[str, Any] = dict(zip(LATERAL, axes, strict=True))
    bins = list(index)
    if vectors:
        numbers, classes = np.unique(table[fields.IN_ENSEMBLE][placed], return_inverse=True)
        coords["offset_vector"] = numbers
        bins.append(classes)
    elif offset:
        coords["offset"], classes = np.unique(table[offset][placed], return_inverse=True)
        coords["offset"] = coords["offset"].astype(float)
        bins.append(classes)
    traces = _trace_map(file, coords, bins, placed, live, filled)
    dims, headed = tuple(coords), traces
    if not live.all():
        headed = np.full_like(traces, -1)
        headed[tuple(bins)] = placed
        headed = np.where(traces < 0, headed, traces)

    usable, units = map_unit(file, positions) if place else (False, None)
    centres = None
    if corners is not None:
        units = file.assumed.units or file.header.units
        centres = tied_centres(corners, *axes)
    elif usable:
        known = (index, positions, filled[placed], traces.shape[:2])
        centres = _on_grid(file, *known, units) if regular else None
        centres = centres or _along_line(file, numbering, *known)
    if centres is None or units == LINES:
        warn(
            f"{file.name} has no coordinates that lie on a grid, so it is opened in line numbers: "
            "cdp_x is the inline and cdp_y the crossline. Give tie points with "
            "corners=[[inline, crossline, x, y], ...], or the bytes of x and y with headers=."
        )
    if centres is None:
        place, units = None, LINES
        centres = tuple(np.meshgrid(*(axis.astype(float) for axis in axes), indexing="ij"))
    for name, values in zip(("cdp_x", "cdp_y"), centres, strict=True):
        coords[name] = (LATERAL, values, unit_attrs(units))
    if vectors:
        del coords["offset_vector"]
        coords |= vector_labels(file, table, placed, classes, units)

    named = {"inline": numbering.inline, "crossline": numbering.crossline, "offset": offset}
    headers = {name: field.spelling for name, field in named.items() if field}
    found_by = {
        "lines": numbering.reason,
        "coordinates": place.reason if place else "tie points" if tied else "line numbers",
    }
    headers |= place.spellings() if place else {}
    return Geometry(dims, traces, headed, coords, table, ranges, headers, found_by)


def tied_centres(corners: ArrayLike, inlines: Array, crosslines: Array) -> tuple[Floats, Floats]:
    """The positions of the bins with these line numbers, on the grid of some tie points."""
    grid = grid_from_corners(corners)
    return grid.to_map(inlines[:, None] - grid.first[0], crosslines - grid.first[1])


def _unnumbered_error(file: SegyFile) -> InputError:
    return NotACubeError(
        f"{file.name}: no trace header bytes hold inline and crossline numbers. For pre-stack or "
        f"irregular data {_AS_TRACES}. For a cube, {_OTHER_BYTES}."
    )


def _placed(
    file: SegyFile, numbering: Numbering, lines: NDArray[np.int64], positions: Floats, filled: Mask
) -> Integers:
    """The indices of the traces that have a bin. Padding with blank headers has none."""
    blank = numbering.unset(lines) & ~(filled & positions.any(axis=0))
    if blank.any() and not blank.all():
        axes = [line_axis(row[~blank]) for row in lines]
        zero = lines[:, blank.argmax()]
        # How many steps the bin that blank headers name lies outside the survey.
        beyond = max(
            max((first - number) / step, (number - first) / step - count + 1)
            for number, (first, step, count) in zip(zero, axes, strict=True)
        )
        if beyond <= 1:
            one_line = any(count == 1 for _, _, count in axes)
            blank &= ~(filled | (positions.any(axis=0) & one_line) | (beyond <= 0))
        elif (blank & filled).any():
            warn(
                f"{file.name}: {np.sum(blank & filled)} traces, from trace "
                f"{np.argmax(blank & filled) + 1}, have no line numbers or coordinates and are "
                "left out. open_traces reads every trace."
            )
    placed = np.flatnonzero(~blank | blank.all())
    if filled.any() and not filled.all():
        kept = lines if len(placed) == len(filled) else lines[:, placed]
        if _is_absurd([line_axis(row)[2] for row in kept], len(placed)) and filled[placed].any():
            return placed[filled[placed]]  # The others may have junk for line numbers.
    return placed


def _axes(
    file: SegyFile, numbering: Numbering, lines: NDArray[np.int64], placed: Integers
) -> tuple[list[NDArray[np.int64]], NDArray[np.int64]]:
    """The ascending, evenly stepped line numbers that hold every trace, and each one's indices."""
    axes = [line_axis(row) for row in lines]
    if _is_absurd([count for _, _, count in axes], len(placed)):
        spans = [
            f"{name}s {first} to {first + step * (count - 1)}"
            + (f" (byte {field.byte})" if field else "")
            for name, (first, step, count), field in zip(LATERAL, axes, numbering[:2], strict=True)
        ]
        stray = np.abs(lines - np.median(lines, axis=1, keepdims=True)).max(axis=0).argmax()
        raise NotACubeError(
            f"{file.name}: {' and '.join(spans)} make a grid of {axes[0][2]} x {axes[1][2]} bins "
            f"for only {len(placed)} traces. The farthest is trace {placed[stray] + 1}, at inline "
            f"{lines[0, stray]}, crossline {lines[1, stray]}. Repair its header, or "
            f"{_OTHER_BYTES}. For scattered traces {_AS_TRACES}."
        )
    firsts, steps, _ = np.array(axes).T[..., None]
    index = lines - firsts
    index //= steps
    return [first + step * np.arange(count) for first, step, count in axes], index


def _is_absurd(shape: list[int], traces: int) -> bool:
    """Whether a grid has far too many bins for so few traces."""
    return math.prod(shape) > max(10**4, min(100 * traces, 10**7), 20 * traces)


def _trace_map(
    file: SegyFile,
    axes: dict[str, Array],
    bins: list[Array],
    placed: Integers,
    live: Mask,
    filled: Mask,
) -> Array:
    """The index of the live trace in each bin, or -1. An empty trace gives way to a filled one."""
    shape = [len(axis) for axis in axes.values()]
    if _is_absurd(shape, len(placed)):
        raise NotACubeError(
            f"{file.name} has {shape[-1]} different offsets, too many for gathers in "
            f"{shape[0]} x {shape[1]} bins. To sort the traces into offset classes, {_AS_TRACES}."
        )
    flat, empty = np.ravel_multi_index(bins, shape), (live & ~filled)[placed]
    traces: Array = np.full(shape, -1, np.int32 if len(live) < 2**31 else np.int64)
    traces.ravel()[flat[empty]] = placed[empty]
    chosen = slice(None) if filled.all() else filled[placed]
    flat, numbers = flat[chosen], placed[chosen]
    traces.ravel()[flat] = numbers
    if np.array_equal(traces.ravel()[flat], numbers):
        return traces
    repeated = np.ones(len(flat), bool)
    repeated[np.unique(flat, return_index=True)[1]] = False
    second = repeated.argmax()
    first = np.argmax(flat == flat[second])
    where = zip(axes.items(), np.unravel_index(flat[second], shape), strict=True)
    gathers = "" if "offset" in axes else "; regular gathers open with headers={'offset': 37}"
    raise NotACubeError(
        f"{file.name}: traces {numbers[first] + 1} and {numbers[second] + 1} are both at "
        f"{', '.join(f'{name} {axis[k]:.10g}' for (name, axis), k in where)}. For pre-stack data "
        f"{_AS_TRACES}{gathers}. If these are not the line numbers, {_OTHER_BYTES}."
    )


def _on_grid(
    file: SegyFile,
    index: Array,
    positions: Floats,
    live: Mask,
    shape: tuple[int, ...],
    units: str | None,
) -> tuple[Floats, Floats] | None:
    """Each bin's position: from its header if that lies in the bin, else from the fitted grid."""
    grid = fitted_grid(index, positions, live, _FITTED)
    if grid is None:
        return None
    batches, misfit = bands(len(live), _BATCH), np.empty(len(live), np.float32)
    for some in batches:
        misfit[some] = np.abs(grid.to_index(*positions[:, some]) - index[:, some]).max(axis=0)
    sound = misfit <= 0.5 + (0.01 * max(shape) if units == "degrees" else 0)
    if 1 in shape:
        # Outliers jump off a straight line and back, while a crooked line leaves it gradually.
        known = np.flatnonzero(positions.any(axis=0))
        jumps = np.abs(np.diff(misfit[known[np.argsort(index.sum(axis=0)[known])]])) > 2
        if np.count_nonzero(~sound[known]) > 2 * np.count_nonzero(jumps):
            return None
    if wild := np.count_nonzero(live & ~sound):
        warn(
            f"{file.name}: {wild} live traces have coordinates outside their own bin, or none. "
            "They are placed by their line numbers."
        )
    x, y = grid.to_map(np.arange(shape[0])[:, None], np.arange(shape[1]))
    for some in batches:
        bins = (index[0, some] * shape[1] + index[1, some])[sound[some]]
        x.ravel()[bins], y.ravel()[bins] = (row[sound[some]] for row in positions[:, some])
    return x, y


def _along_line(
    file: SegyFile,
    numbering: Numbering,
    index: Array,
    positions: Floats,
    live: Mask,
    shape: tuple[int, ...],
) -> tuple[Floats, Floats] | None:
    """The positions of a crooked 2-D line as they are. Missing ones are interpolated."""
    known = positions.any(axis=0)
    along, first = np.unique(index.sum(axis=0)[known], return_index=True)
    path = positions[:, known][:, first]
    if 1 in shape and len(along) > 1 and (extent := np.hypot(*np.ptp(path, axis=1))):
        length = np.median(np.hypot(*np.diff(path)) / np.diff(along)) * np.ptp(along)
        if length <= _MOST_WINDING * extent:
            x, y = (np.interp(np.arange(max(shape)), along, row).reshape(shape) for row in path)
            return x, y
        if numbering.reason != "given":
            raise _unnumbered_error(file)
    if numbering.reason == "trace sequence":
        raise _unnumbered_error(file)
    return None


def trace_geometry(file: SegyFile) -> Geometry:
    """Every trace of the file, with what its header says of its position."""
    place, stations = next(iter(candidate_places(file)), None), station_pairs(file)
    offset = file.chosen.get("offset", fields.OFFSET)
    pairs = (*stations, *(place.pairs if place else ()))
    table, ranges = file.scan([offset, fields.RECORD, scalar_field(file), *sum(pairs, ())])
    live = file.live(table)
    traces, live = np.where(live, np.arange(len(live)), -1), ranges.with_signal(live)
    coords: dict[str, Any] = {}
    headers: dict[str, int | str] = {}
    usable, units = False, file.header.units
    if place:
        positions = read_place(file, table, place)
        check_scalars(file, table, place, live)
        usable, units = map_unit(file, positions)
    else:
        warn(
            f"{file.name} has no coordinates in the usual bytes, so its traces have no cdp_x and "
            "cdp_y. Give the bytes with headers={'x': ..., 'y': ...}, or use assign_coords."
        )
    if place and usable:
        positions[:, _unset(positions)] = np.nan
        if lost := np.count_nonzero(live & np.isnan(positions[0])):
            warn(f"{file.name}: {lost} live traces have no coordinates. Their cdp_x is NaN.")
        if is_stuck(file, place, np.nan_to_num(positions[:, live])):
            x, y = np.nanmax(positions[:, live], axis=1)
            warn(
                f"{file.name}: all traces are at x {x:.10g}, y {y:.10g} (byte "
                f"{place.pairs[0][0].byte}). If these are not their coordinates, give the bytes "
                "with headers={'x': ..., 'y': ...}, or use assign_coords."
            )
        for name, values in zip(("cdp_x", "cdp_y"), positions, strict=True):
            coords[name] = ("trace", values, unit_attrs(units))
        headers = place.spellings()

    offsets = table[offset].astype(float)
    # Many programs write 1 for the offset of stacked data.
    stated = "offset" in file.chosen or np.abs(offsets).max() > 1
    if stated:
        headers["offset"] = offset.spelling
    spread = _spread(file, table, stations, units) if usable and stations else None
    if spread is not None:
        distance = np.hypot(*spread)
        # The positions give the offset more finely than its own field, which holds whole numbers.
        finer = np.abs(distance - np.abs(offsets)) <= 1 if stated else np.True_
        if units != "degrees" and "offset" not in file.chosen:
            offsets, stated = np.where(finer, np.copysign(distance, offsets), offsets), True
        coords["azimuth"] = ("trace", np.degrees(np.arctan2(*spread)) % 360, {"units": "degrees"})
    if stated:
        length_units = file.header.units if units == "degrees" else units
        coords["offset"] = ("trace", offsets, unit_attrs(length_units))
    # Stacked data keep their inline number in these bytes.
    if np.ptp(table[fields.RECORD]) and (stated or not place):
        coords["shot"] = ("trace", table[fields.RECORD])
    found_by = {"coordinates": place.reason} if place and usable else {}
    return Geometry(
        ("trace",), traces, np.arange(len(traces)), coords, table, ranges, headers, found_by
    )


def _unset(positions: Floats) -> Mask:
    """Which positions are missing: zeros, unless the survey lies around the origin."""
    zero = ~positions.any(axis=0)
    others = positions[:, ~zero]
    if not zero.any() or not others.size:
        return np.zeros_like(zero)
    return np.asarray(zero & (np.hypot(*others).min() > np.hypot(*np.ptp(others, axis=1))))


def _spread(
    file: SegyFile, table: Headers, stations: tuple[Pair, ...], units: str | None
) -> Floats | None:
    """The vector from each source to its receiver, or None if they always coincide."""
    source, receiver = (read_pair(file, table, pair) for pair in stations)
    spread = receiver - source
    spread[:, _unset(source) | _unset(receiver)] = np.nan
    if units == "degrees":
        spread[0] *= np.cos(np.radians(source[1]))
    return spread if np.nan_to_num(spread).any() else None
