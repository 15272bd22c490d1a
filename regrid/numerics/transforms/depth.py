"""Matching times and depths, from velocities of any type."""

from typing import Literal

import numpy as np

from regrid.arrays import Floats
from regrid.errors import InputError
from regrid.numerics.transforms.tables import velocities_at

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
