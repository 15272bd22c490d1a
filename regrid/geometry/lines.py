"""Positions along 2-D lines."""

from typing import NamedTuple

import numpy as np

from regrid.arrays import Floats, Integers
from regrid.errors import InputError

_MOST_TRACES = 10**7
#: A step along a line may differ from a whole number of usual steps by this part of one.
_UNEVEN = 0.35
#: Stations this close to an even spacing, in steps, are taken to be even but for rounding.
_ROUNDING = 0.06


class Stations(NamedTuple):
    """Nearly even positions along a line, and the index of the trace at each, or -1 if none."""

    x: Floats
    y: Floats
    distance: Floats
    trace: Integers


def distances_along(length: float, spacing: float) -> Floats:
    """The multiples of a spacing that lie on a line."""
    if length > _MOST_TRACES * spacing:
        raise InputError(
            f"The line is {length:g} long, with traces {spacing:g} apart. "
            "Give the spacing in the unit of the coordinates."
        )
    return np.arange(int(length / spacing + 1e-6) + 1, dtype=float) * spacing


def polyline_length(x: Floats, y: Floats) -> float:
    """The length of a line through some vertices."""
    length = float(_path_length(x, y)[-1])
    if not 0 < length < np.inf:
        raise InputError("The line has no length. Give two or more different, finite vertices.")
    return length


def along_polyline(x: Floats, y: Floats, spacing: float) -> tuple[Floats, Floats, Floats]:
    """Positions at even distances along a line through some vertices, and those distances."""
    reached, distance = _path_length(x, y), distances_along(polyline_length(x, y), spacing)
    return np.interp(distance, reached, x), np.interp(distance, reached, y), distance


def stations_of(x: Floats, y: Floats) -> Stations:
    """The stations of a line whose traces are in order. Some may be missing or have no position."""
    placed = np.isfinite(x) & np.isfinite(y)
    unset = (x == 0) & (y == 0)
    known = np.flatnonzero(placed & ~unset if unset.sum() > 1 else placed)
    reached = _path_length(x[known], y[known])
    if reached[-1] == 0:
        raise InputError("The line has no length. It needs two traces at different positions.")
    steps = np.diff(reached)
    usual = np.median(steps)
    if usual > 0:
        usual = steps[np.abs(steps - usual) <= usual / 2].mean()
    counts = np.maximum(np.round(steps / usual), 1) if usual > 0 else np.ones(len(steps))
    legs = np.diff([x[known], y[known]])
    backwards = np.r_[
        False, (legs[:, 1:] * legs[:, :-1]).sum(axis=0) < -0.9 * steps[1:] * steps[:-1]
    ]
    uneven = (np.abs(steps - counts * usual) >= _UNEVEN * usual) | backwards
    if uneven.any() or counts.sum() > 100 * len(known):
        at = int(np.argmax(uneven if uneven.any() else steps))
        raise InputError(
            f"Traces {known[at] + 1} and {known[at + 1] + 1} are {steps[at]:.4g} apart"
            f"{', going back' if backwards[at] else ''}, where the usual step is {usual:.4g}. "
            "Sort the traces along the line; for irregular or pre-stack traces use regularize."
        )
    index = np.r_[0, np.cumsum(counts)].astype(np.intp)
    trace = np.full(index[-1] + 1, -1)
    trace[index] = known
    every = np.arange(len(trace))
    east, north = (np.interp(every, index, axis[known]) for axis in (x, y))
    straight = np.linspace((east[0], north[0]), (east[-1], north[-1]), len(every)).T
    if np.hypot(east - straight[0], north - straight[1]).max() < _ROUNDING * usual:
        east, north = straight
    return Stations(east, north, _path_length(east, north), trace)


def _path_length(x: Floats, y: Floats) -> Floats:
    return np.r_[0.0, np.cumsum(np.hypot(np.diff(x), np.diff(y)))]
