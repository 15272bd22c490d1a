"""Local slopes, by Gauss-Newton steps on the residual of plane-wave destruction.

Each step solves ``C(p) u + (p' - p) C'(p) u = 0`` for p' by least squares in a moving window.
Empty bins have no weight in it, so their slopes come from the live bins round them.
"""

from collections.abc import Callable
from functools import partial
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike, NDArray

from regrid.errors import InputError
from regrid.numerics.jit import compiled
from regrid.numerics.lanes import load, store
from regrid.numerics.steering.destruction import REACH, STEEPEST, destroy
from regrid.numerics.steering.volumes import (
    RUN,
    Volume,
    as_volume,
    bridged_average,
    following,
    midway,
    silence,
)

#: The moving window. It may overwrite its argument.
Average = Callable[[Volume], Volume]


def local_slopes(
    samples: ArrayLike, axis: int = 0, *, radius: int = 5, iterations: int = 5
) -> NDArray[np.float32]:
    """The slope of the events at every sample, in samples from one trace to the next.

    Parameters
    ----------
    samples
        A section [trace, time] or a cube [inline, crossline, time], with NaN in empty bins.
    axis
        The lateral axis along which the slope is measured. It is at most 5 either way.
    radius
        Of the triangle smoothing along every axis. Raise it for noisy data.
    iterations
        The number of Gauss-Newton steps.
    """
    values = np.asarray(samples, dtype=float)
    if values.ndim not in (2, 3) or axis not in range(values.ndim - 1) or not values.size:
        raise InputError(
            f"Slopes along axis {axis} cannot be measured on an array of shape {values.shape}. "
            "Give a section or a cube with time last, and one of its other axes."
        )
    if not all(isinstance(count, Integral) and count > 0 for count in (radius, iterations)):
        raise InputError(
            f"radius is {radius!r} and iterations {iterations!r}. Give positive whole numbers."
        )
    cube = values.reshape(len(values), -1, values.shape[-1])
    known = np.isfinite(cube)
    cube = np.where(known, cube, 0)
    volume = as_volume(cube / (np.abs(cube).max() or 1), REACH)
    live = as_volume(known, REACH)
    weight = live * following(live, axis)
    weight = np.prod([np.roll(weight, lag, 2) for lag in range(-REACH, REACH + 1)], axis=0)
    slope = np.zeros_like(volume)
    for _ in range(iterations):
        slope = improved_slope(
            volume, slope, weight, axis, partial(bridged_average, radii=(radius, radius, radius))
        )
    return at_traces(slope, axis)[..., REACH : REACH + cube.shape[2]].reshape(values.shape)


def at_traces(slope: Volume, axis: int) -> Volume:
    """Slopes between pairs of traces, moved onto the traces."""
    return midway(slope, axis, back=True)


def improved_slope(
    volume: Volume, slope: Volume, weight: Volume, axis: int, average: Average
) -> Volume:
    """One step towards the p of least ``weight |C(p) u|^2``."""
    residual, change = destroy(volume, slope, axis), destroy(volume, slope, axis, 1)
    return _solved(*_normal_terms(residual, change, slope, weight), average)


def improved_slopes(
    volume: Volume,
    slopes: tuple[Volume, Volume],
    weights: tuple[Volume, Volume],
    axis: int,
    average: Average,
) -> tuple[Volume, Volume]:
    """One step for crossing events, towards the least ``w |C(p) u|^2 + v |C(q) C(p) u|^2``.

    (p, q) are the ``slopes`` and (w, v) the ``weights``. q is the slope of what p leaves, and lies
    half a trace further on. For a single event it equals p.
    """
    first, second = slopes
    residual, change = destroy(volume, first, axis), destroy(volume, first, axis, 1)
    second = improved_slope(residual, second, weights[1], axis, average)
    terms = _normal_terms(
        destroy(residual, second, axis),
        destroy(change, second, axis),
        midway(first, axis),
        weights[1],
    )
    top, bottom = _normal_terms(residual, change, first, weights[0])
    top += midway(terms[0], axis, back=True)
    bottom += midway(terms[1], axis, back=True)
    return _solved(top, bottom, average), second


def _normal_terms(
    residual: Volume, change: Volume, slope: Volume, weight: Volume
) -> tuple[Volume, Volume]:
    """The two sides of the normal equation for the new slope. They replace the first arguments."""
    _weigh(residual, change, slope, weight)
    return residual, change


@compiled
def _weigh(residual: Volume, change: Volume, slope: Volume, weight: Volume) -> None:
    for t in range(0, slope.size, RUN):
        rate = load(change, t)
        weighted = load(weight, t) * rate
        store(residual, t, weighted * (rate * load(slope, t) - load(residual, t)))
        store(change, t, weighted * rate)


def _solved(top: Volume, bottom: Volume, average: Average) -> Volume:
    top, bottom = average(top), average(bottom)
    bottom += silence(bottom)
    top /= bottom
    return np.clip(top, -STEEPEST, STEEPEST, out=top)
