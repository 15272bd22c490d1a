"""Where normal moveout takes each sample."""

import numpy as np

from regrid.arrays import Floats
from regrid.numerics.jit import compiled
from regrid.numerics.transforms.tables import look_up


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
