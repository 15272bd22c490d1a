"""The traces of a file in their own sequence, with midpoints, offsets and azimuths."""

from typing import Any

import numpy as np

from regrid.arrays import Floats
from regrid.dataset.axes import unit_attrs
from regrid.errors import warn
from regrid.files.segy import fields
from regrid.files.segy.fields import Pair
from regrid.files.segy.headers import Headers, SegyFile
from regrid.files.segy.positions import (
    candidate_places,
    check_scalars,
    is_stuck,
    map_unit,
    read_pair,
    read_place,
    scalar_field,
    station_pairs,
)
from regrid.files.segy.reading import Geometry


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
    return Geometry(("trace",), traces, coords, table, ranges, headers, found_by)


def _unset(positions: Floats) -> Any:
    """Which positions are zero, in a survey that lies nowhere near the origin."""
    zero = ~positions.any(axis=0)
    others = positions[:, ~zero]
    if not zero.any() or not others.size:
        return np.zeros_like(zero)
    return zero & (np.hypot(*others).min() > np.hypot(*np.ptp(others, axis=1)))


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
