"""Travel times from velocities: normal moveout, and tables of matching times and depths."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from regrid.arrays import Floats
from regrid.errors import InputError
from regrid.numerics.jit import compiled


def look_up(wanted: ArrayLike, keys: ArrayLike, values: ArrayLike) -> Floats:
    """Linear interpolation in a table for each trace, at ``wanted[k]``, which must not decrease.

    ``keys`` and ``values`` are indexed [row], or [trace, row]. The result is NaN outside the keys
    and beside a NaN. Where the keys fold back on themselves, the last branch counts.
    """
    tables = [np.array(table, float, order="C", ndmin=2) for table in (keys, values)]
    wanted = np.array(wanted, float)
    result = np.full((max(map(len, tables)), len(wanted)), np.nan)
    _look_up(wanted, tables[0], tables[1], result)
    return result


@compiled
def _look_up(wanted: Floats, keys: Floats, values: Floats, result: Floats) -> None:
    for trace in range(len(result)):
        key, value = keys[min(trace, len(keys) - 1)], values[min(trace, len(values) - 1)]
        row = len(key) - 2
        for k in range(len(wanted) - 1, -1, -1):
            while row >= 0 and not (key[row] <= wanted[k] and key[row] < key[row + 1]):
                row -= 1
            if row >= 0 and wanted[k] <= key[row + 1]:
                share = (wanted[k] - key[row]) / (key[row + 1] - key[row])
                result[trace, k] = value[row] + share * (value[row + 1] - value[row])


def velocities_at(wanted: Floats, knots: Floats, velocities: Floats) -> Floats:
    """Velocities that are linear between their knots, and constant beyond them."""
    return look_up(np.clip(wanted, knots[0], knots[-1]), knots, velocities)


# Normal moveout


def moveout_positions(
    time: Floats, offsets: Floats, velocities: Floats, stretch_mute: float | None, inverse: bool
) -> Floats:
    """Where each sample of a corrected trace lies on the recorded one, in samples, or the reverse.

    ``velocities`` are indexed [1 or trace, time]. A position is NaN where it is muted.
    """
    interval = time[1] - time[0]
    slowness = (1000 / velocities) ** 2
    bends = np.gradient(slowness, interval, axis=1) / 2
    stretch = np.nan if stretch_mute is None else 1.0 + stretch_mute
    arrivals = _squared_arrivals(time, np.square(offsets, dtype=float), slowness, bends, stretch)
    if inverse:
        # The squares are in proportion where the velocity is constant, even at the apex.
        arrivals = look_up(time * np.abs(time), arrivals, time**2)
    positions = np.sqrt(arrivals, out=arrivals)
    positions -= time[0]
    positions *= 1 / interval
    return positions


@compiled
def _squared_arrivals(
    time: Floats, squares: Floats, slowness: Floats, bends: Floats, stretch: float
) -> Floats:
    """t² = t0² + x² s, with s = 1 / v²; NaN where dt0/dt = t / (t0 + x² s' / 2) is too large."""
    arrivals = np.empty((len(squares), len(time)))
    for trace in range(len(squares)):
        row, square = min(trace, len(slowness) - 1), squares[trace]
        for k in range(len(time)):
            arrival = time[k] ** 2 + square * slowness[row, k]
            limit = stretch * (time[k] + square * bends[row, k])
            muted = (time[k] < 0) | (arrival > limit * abs(limit))
            arrivals[trace, k] = np.nan if muted else arrival
    return arrivals


# Time and depth


VelocityType = Literal["interval", "average", "rms"]
#: A time-depth table has about this many rows, and one more, this far out, at each end.
_TABLE_ROWS, _FAR = 1024, 1e7


def time_depth_table(
    knots: Floats, velocities: Floats, axis: str, kind: VelocityType
) -> dict[str, Floats]:
    """Matching two-way ``time`` and ``depth``, for ``velocities[trace, knot]`` along an axis."""
    rows = np.linspace(knots[0], knots[-1], max(_TABLE_ROWS - len(knots), 0))
    rows = np.unique(np.r_[-_FAR, 0, rows.round(6), knots, _FAR])
    power = 1 if axis == "time" else -1
    if kind == "average":
        other = rows * (velocities_at(rows, knots, velocities) / 2000) ** power
        sound = np.diff(other) > 0
    else:
        if kind == "rms":
            squares = np.diff(velocities_at(rows, knots, velocities) ** 2 * rows) / np.diff(rows)
        else:
            squares = velocities_at((rows[1:] + rows[:-1]) / 2, knots, velocities) ** 2
        sound = squares > 0
        other = np.cumsum(np.diff(rows) * (np.sqrt(np.abs(squares)) / 2000) ** power, axis=1)
        other = np.pad(other, ((0, 0), (1, 0)))
        other -= other[:, rows == 0]
    unsound = ~sound & ~np.isnan(other[:, 1:])
    if unsound.any():
        raise InputError(
            f"At {axis} {rows[1:][unsound.any(axis=0)][0]:g} the {kind} velocity changes so fast "
            "that no positive interval velocity matches it. Correct or smooth the velocities."
        )
    return {axis: rows[None], "depth" if axis == "time" else "time": other}
