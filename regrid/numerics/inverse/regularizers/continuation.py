"""The ``continuation`` regularizer: gaps in an offset class filled from its neighbours, by AMO.

Each class is first fitted by the tension spline. Its neighbours are moved to its offset vector, and
all these estimates are averaged, each weighted by the inverse of its expected error. A spline's
error grows quickly with the distance from its traces, and a neighbour has a fixed error besides.
So a class keeps its own values among its traces, and takes its neighbours' in its gaps.
"""

from typing import ClassVar

import numpy as np
import scipy

from regrid.arrays import Array, Floats, Window
from regrid.numerics.inverse.regularizers.base import Defaults
from regrid.numerics.inverse.regularizers.tension import Tension
from regrid.numerics.liveness import is_muted

#: Beyond this many bins from a trace, a spline's error grows no more.
FARTHEST = 8
#: A neighbour's values are as uncertain as a spline's this many bins from a trace.
_NEIGHBOUR = 1.5
#: A spline's squared error grows as this power of the distance.
_GROWTH = 6


class Continuation(Tension):
    """Within one class it is the tension spline. ``regularize`` then joins the classes."""

    name = "continuation"
    defaults: ClassVar[Defaults] = {"regularize": {}}
    follows_events = True


def spline_error(steps: Floats, fold: Array, core: Window) -> Array:
    """The expected squared error in a part of a map of the fold, with a neighbour's as its unit."""
    empty = fold.reshape(fold.shape[:2]) == 0
    distance = FARTHEST if empty.all() else scipy.ndimage.distance_transform_edt(empty, steps)
    error = np.broadcast_to((np.minimum(distance, FARTHEST) / _NEIGHBOUR) ** _GROWTH, empty.shape)
    return np.asarray(scipy.ndimage.uniform_filter(error, 3).reshape(fold.shape)[core], np.float32)


def continued(own: Array, live: Array, error: Array, *neighbours: Array) -> Array:
    """The weighted mean of a class and its moved neighbours, which alternate with their errors.

    ``live`` marks the class's own live traces, whose absent samples stay as they are.
    """
    known = np.isfinite(own)
    weights = known / (error + np.float32(1e-4))
    total = np.where(known, own, 0) * weights
    blank = own
    for values, other in zip(neighbours[::2], neighbours[1::2], strict=True):
        weight = np.isfinite(values) / (1 + other)
        total, weights = total + np.where(weight > 0, values, 0) * weight, weights + weight
        blank = np.where(~live & is_muted(values), values, blank)
    wanted = (known | ~live) & (weights > 0)
    return np.where(wanted, total / np.where(wanted, weights, 1), blank).astype(own.dtype)
