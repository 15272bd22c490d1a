"""Telling the holes and gaps of a survey from the area outside it."""

import math
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import NDArray

from regrid.arrays import Floats, Mask, Window

#: What becomes of each trace: one of the three values below.
Status = NDArray[np.int8]
OUTSIDE, RESTORED, LIVE = 0, 1, 2
#: By default, traces are restored up to this many lines from a live one.
_USUAL_REACH = 16
#: A hole that is closed on all four sides may be this many times as wide as an open gap.
_ENCLOSED = 4


@dataclass(frozen=True, eq=False)
class Holes:
    """The rule for which dead traces to restore.

    A dead trace is inside the survey if it lies between live ones along its inline or its
    crossline, in a gap no wider than twice the reach, or between live ones both ways, in a hole.
    So corners, ragged edges and wide bays are outside. It is restored if it is also within
    ``max_gap`` of a live trace.

    Parameters
    ----------
    steps
        The ground distances between inlines and between crosslines.
    max_gap
        In the same unit. None means ``_USUAL_REACH`` lines, whatever their spacing.
    shape
        The survey's, which is as far as any gap can reach.
    """

    steps: Floats
    max_gap: float | None
    shape: tuple[int, ...]

    @property
    def reach(self) -> list[int]:
        """The farthest that a restored trace lies from a live one, in lines along each axis."""
        steps, max_gap = self._measure
        sizes = zip(steps, self.shape, strict=False)
        return [math.ceil(min(max_gap / step, size)) for step, size in sizes]

    @property
    def _measure(self) -> tuple[Floats, float]:
        return (np.ones(2), _USUAL_REACH) if self.max_gap is None else (self.steps, self.max_gap)

    @property
    def _widest(self) -> list[int]:
        return [2 * max(reach, _USUAL_REACH) for reach in self.reach]

    @property
    def halo(self) -> list[int]:
        """How far away, along each axis, traces have a say in whether a trace is restored."""
        return [(_ENCLOSED + 1) * widest + 2 for widest in self._widest]

    def restorable(self, live: Mask) -> Mask:
        """The dead traces to restore, on a map of the live ones."""
        if live.all() or not live.any():
            return np.zeros_like(live)
        widths = [_gap_widths(live, axis) for axis in (0, 1)]
        open_gap = [width <= most for width, most in zip(widths, self._widest, strict=True)]
        hole = [width <= _ENCLOSED * most for width, most in zip(widths, self._widest, strict=True)]
        inside = open_gap[0] | open_gap[1] | (hole[0] & hole[1])
        # Where a dead inline meets a dead crossline, only restored traces lie on either side.
        crossings = [_gap_widths(inside, axis) <= self._widest[axis] for axis in (0, 1)]
        inside |= crossings[0] | crossings[1]
        steps, max_gap = self._measure
        distance = scipy.ndimage.distance_transform_edt(~live, steps)
        return inside & ~live & (distance <= max_gap * (1 + 1e-6))

    def status(self, live: Mask, core: Window) -> Status:
        """What becomes of the traces in part of a map, which may have further axes of length 1."""
        panel = live.reshape(live.shape[:2])
        # A trace is restored only from the live ones that a path inside the survey leads to.
        parts, _ = scipy.ndimage.label(panel | self.restorable(panel))
        inside = np.isin(parts, np.unique(parts[panel])).reshape(live.shape)
        return np.select([live, inside], [LIVE, RESTORED], OUTSIDE)[core].astype(np.int8)


def _gap_widths(live: Mask, axis: int) -> NDArray[np.float32]:
    """The length of the run of dead traces along an axis: infinite if it reaches the edge."""
    live = np.moveaxis(live, axis, 1)
    place = np.arange(live.shape[1], dtype=np.float32)
    before = np.maximum.accumulate(np.where(live, place, -np.inf), axis=1)
    after = np.minimum.accumulate(np.where(live, place, np.inf)[:, ::-1], axis=1)[:, ::-1]
    return np.moveaxis(after - before - 1, 1, axis)
