"""Coordinate reference systems and map units, and the conversion of positions between them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from regrid.arrays import Floats
from regrid.errors import InputError

METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048}


@dataclass(frozen=True)
class MapFrame:
    """The reference system and unit of map coordinates. Either is None if it is not stated."""

    crs: str | None = None
    units: str | None = None

    @staticmethod
    def shared(surveys: Sequence["MapFrame"], wanted: "MapFrame") -> "MapFrame":
        """The frame of an output grid, which takes what it does not state from the surveys."""
        stated = {frame.crs for frame in surveys if frame.crs}
        first = next((frame for frame in surveys if frame.crs), surveys[0])
        crs = str(wanted.crs) if wanted.crs else first.crs
        converting = crs is not None and any(not _same(crs, other) for other in stated)
        if converting and not all(frame.crs for frame in surveys):
            raise InputError(
                f"The surveys are to be converted to {crs}, but one states no coordinate system. "
                "Give each a crs."
            )
        if wanted.crs and not wanted.units and not stated:
            raise InputError(
                f"The grid is in {crs}, but the data state no coordinate system. Say which they "
                "are in, with crs= when opening them or attrs['crs'], or drop the grid's crs."
            )
        if wanted.units or not (wanted.crs and converting):
            units = [frame.units for frame in (wanted, first, *surveys) if frame.units]
            return MapFrame(crs, units[0] if units else None)
        return MapFrame(crs, _units_of(str(crs)))

    def reprojects_to(self, other: "MapFrame") -> bool:
        """Whether reaching the other frame takes more than a change of unit."""
        return bool(self.crs and other.crs and not _same(self.crs, other.crs))

    def convert(self, x: Floats, y: Floats, other: "MapFrame") -> tuple[Floats, Floats]:
        """Positions in this frame, expressed in the other."""
        if not self.reprojects_to(other):
            scale = _unit_scale(self.units, other.units)
            return (x, y) if scale == 1 else (x * scale, y * scale)
        before = _unit_scale(self.units, _units_of(str(self.crs)))
        after = _unit_scale(_units_of(str(other.crs)), other.units)
        x, y = _transformer(self.crs, other.crs).transform(x * before, y * before)
        return np.asarray(x) * after, np.asarray(y) * after


def _unit_scale(source: str | None, target: str | None) -> float:
    """The factor from one unit of length to another. It is 1 if either is not stated."""
    if source is None or target is None or source == target:
        return 1.0
    if source not in METRES or target not in METRES:
        raise InputError(
            f"Coordinates in {source} cannot be mixed with coordinates in {target}. "
            "State the crs of each, so that they can be converted."
        )
    return METRES[source] / METRES[target]


def _same(one: str, two: str) -> bool:
    return one == two or bool(_parsed(one).equals(_parsed(two), ignore_axis_order=True))


def _units_of(crs: str) -> str:
    system = _parsed(crs)
    if system.is_geographic:
        return "degrees"
    axis = system.axis_info[0]
    # The survey foot, two parts in a million longer, is "ft" too: pyproj applies the right one.
    close = (u for u, size in METRES.items() if abs(axis.unit_conversion_factor / size - 1) < 1e-4)
    return next(close, str(axis.unit_name))


def _pyproj() -> Any:
    try:
        import pyproj
    except ImportError:
        raise InputError(
            "Converting between coordinate systems needs pyproj. Install it: pip install pyproj"
        ) from None
    return pyproj


@lru_cache
def _parsed(crs: str) -> Any:
    pyproj = _pyproj()
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f"{crs!r} is not a known coordinate system. Give a code such as 'EPSG:23031', or WKT."
        ) from None


@lru_cache
def _transformer(source: str, target: str) -> Any:
    return _pyproj().Transformer.from_crs(_parsed(source), _parsed(target), always_xy=True)
