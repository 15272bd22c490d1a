"""Plane-wave destruction: the difference between neighbouring traces along a local slope.

For a slope p, in samples from one trace to the next::

    C(p) u = sum over k of a_k(p) [u(t + k, next) - u(t - k, this)]

This is the form in Fomel's "Applications of plane-wave destruction filters". His maximally flat
taps also cut high frequencies, which would leave them without a regularizer. These seven are
fitted by least squares: a shift by p / 2 with an accurate phase and a nearly level amplitude.
"""

from collections.abc import Callable
from functools import cache, partial
from numbers import Integral

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike, NDArray

from regrid.arrays import Mask
from regrid.errors import InputError
from regrid.numerics.inverse.volumes import (
    RUN,
    Traces,
    Volume,
    as_volume,
    bridged_average,
    empty_volume,
    following,
    midway,
    silence,
)
from regrid.numerics.jit import compiled, inlined
from regrid.numerics.lanes import full, load, prefetch, store

#: The steepest slope, in samples from one trace to the next.
STEEPEST = 5.0
#: The taps reach this many samples each way.
REACH = 3
_TAPS, _POWERS = 2 * REACH + 1, 7
#: The weight of an error in amplitude, against one in phase.
_LEVELLING = 0.01
#: The filter whose response is sin(w / 2)^20: a half at 0.83 of Nyquist, and 0.001 at half of it.
_HIGH_PASS = polynomial.polypow([-0.25, 0.5, -0.25], 10).astype(np.float32)
_HALF = len(_HIGH_PASS) // 2


@cache
def tap_polynomials(derivative: int = 0) -> Volume:
    """The taps a_k(p), or a derivative with respect to p, as polynomials [tap, power]."""
    slope, frequency, lag, power = np.ix_(
        np.linspace(-STEEPEST, STEEPEST, 41),
        np.linspace(0.02, np.pi, 64),
        np.arange(-REACH, REACH + 1),
        np.arange(_POWERS),
    )
    response = np.exp(1j * frequency * (lag - slope / 2)) * (slope / STEEPEST) ** power
    # Phase matters most in the lower half of the band, and at gentle slopes, which do not alias.
    emphasis = 1 / (frequency * (1 + (frequency / 1.2) ** 6) * (1 + (slope / 2.5) ** 2))
    rows = np.stack([emphasis * response.imag, _LEVELLING * response.real])
    wanted = np.repeat([0, _LEVELLING], slope.size * frequency.size)
    fitted = np.linalg.lstsq(rows.reshape(len(wanted), -1), wanted)[0].reshape(_TAPS, _POWERS)
    table = polynomial.polyder(fitted / STEEPEST ** np.arange(_POWERS), derivative, axis=1)
    return np.ascontiguousarray(np.pad(table, ((0, 0), (0, derivative))), np.float32)


def destroy(volume: Volume, slope: Volume, axis: int, derivative: int = 0) -> Volume:
    """C(p) u between each trace and the next along an axis, or its derivative with respect to p.

    The result is stored at the first trace of each pair, and is zero at the last of a line.
    """
    result = empty_volume(volume.shape)
    np.moveaxis(result, axis, 0)[-1] = 0
    _destroy(
        volume,
        slope,
        tap_polynomials(derivative),
        (-1.0) ** derivative,
        axis,
        _scratch(3 + _TAPS, volume),
        result,
    )
    return result


def add_steered_roughness(
    volume: Volume,
    slopes: tuple[Volume, Volume],
    weight: Volume,
    shares: tuple[float, float],
    linked: Mask,
    axis: int,
    result: Volume,
) -> None:
    """Add half the gradient of ``sum weight (a |C(p) u|^2 + b |C(q) C(p) u|^2)`` to the result.

    (p, q) are the ``slopes`` and (a, b) the ``shares``. Only the pairs of traces that are
    ``linked`` take part.
    """
    table, scratch = tap_polynomials(), _scratch(7 + 3 * _TAPS, volume)
    _add_roughness(volume, *slopes, weight, *shares, linked, table, axis, scratch, result)


def add_nyquist_roughness(
    volume: Volume, links: tuple[Volume, Volume], traces: Traces, result: Volume
) -> None:
    """Add half the gradient of ``sum link |u(next) - u(this)|^2``, near the Nyquist frequency only.

    No filter can shift that frequency by half a sample, so C(p) is blind to it at odd slopes.
    ``links`` [i, j] weigh the pairs along each axis. Only some ``traces`` are added to.
    """
    _add_nyquist(volume, *links, traces, _HIGH_PASS, _scratch(1, volume), result)


def _scratch(rows: int, volume: Volume) -> Volume:
    """Rows for the kernels to keep traces and taps in, with a run of zeros on each side."""
    scratch = empty_volume((rows, volume.shape[2] + 2 * RUN))
    scratch[:] = 0
    return scratch


@inlined
def _copy(source: Volume, start: int, length: int, scratch: Volume, row: int) -> None:
    for t in range(0, length, RUN):
        store(scratch, row + t, load(source, start + t))


@inlined
def _evaluate(
    table: Volume, slope: Volume, start: int, length: int, scratch: Volume, taps: int, parity: float
) -> None:
    """Opposite taps are each other's at the opposite slope, times a ``parity``."""
    for t in range(0, length, RUN):
        p = load(slope, start + t)
        square = p * p
        for k in range(REACH + 1):
            even = ((table[k, 6] * square + table[k, 4]) * square + table[k, 2]) * square + table[
                k, 0
            ]
            odd = ((table[k, 5] * square + table[k, 3]) * square + table[k, 1]) * p
            store(scratch, taps + (_TAPS - 1 - k) * scratch.shape[1] + t, parity * (even - odd))
            store(scratch, taps + k * scratch.shape[1] + t, even + odd)


@inlined
def _subtract(scratch: Volume, taps: int, this: int, after: int, length: int, row: int) -> None:
    for t in range(0, length, RUN):
        total = full(scratch, 0)
        for k in range(_TAPS):
            step = load(scratch, after + t + k - REACH) - load(scratch, this + t - k + REACH)
            total += load(scratch, taps + k * scratch.shape[1] + t) * step
        store(scratch, row + t, total)


@inlined
def _spread(
    scratch: Volume, taps: int, row: int, length: int, target: Volume, this: int, after: int
) -> None:
    """Add the adjoint of :func:`_subtract` to two traces of a target."""
    for t in range(0, length, RUN):
        near, far = load(target, this + t), load(target, after + t)
        for k in range(_TAPS):
            at = t + k - REACH
            value = load(scratch, row + at)
            near -= load(scratch, taps + k * scratch.shape[1] + at) * value
            far += load(scratch, taps + (_TAPS - 1 - k) * scratch.shape[1] + at) * value
        store(target, this + t, near)
        store(target, after + t, far)


@compiled
def _destroy(
    source: Volume,
    slope: Volume,
    table: Volume,
    parity: float,
    axis: int,
    scratch: Volume,
    result: Volume,
) -> None:
    rows, columns, length = source.shape
    stride, width = length if axis else columns * length, length + 2 * RUN
    this, after, residual, taps = RUN, RUN + width, RUN + 2 * width, RUN + 3 * width
    for i in range(rows - 1 + axis):
        for j in range(columns - axis):
            start = (i * columns + j) * length
            _copy(source, start, length, scratch, this)
            _copy(source, start + stride, length, scratch, after)
            _evaluate(table, slope, start, length, scratch, taps, parity)
            _subtract(scratch, taps, this, after, length, residual)
            _copy(scratch, residual, length, result, start)


@compiled
def _add_roughness(
    source: Volume,
    first: Volume,
    second: Volume,
    weight: Volume,
    gradient: float,
    curvature: float,
    linked: Mask,
    table: Volume,
    axis: int,
    scratch: Volume,
    result: Volume,
) -> None:
    """Sweep each line once. A pair's adjoint waits for one step, until the next pair is known."""
    rows, columns, length = source.shape
    lines, places = (rows, columns) if axis else (columns, rows)
    stride, width = length if axis else columns * length, length + 2 * RUN
    this, after, bend = RUN, RUN + width, RUN + 2 * width
    second_taps = RUN + 3 * width
    # A pair has a residual, a weighted residual and its taps.
    pair = second_taps + _TAPS * width
    earlier = pair + (2 + _TAPS) * width
    for line in range(lines):
        waiting = False
        for place in range(places):
            i, j = (line, place) if axis else (place, line)
            start = (i * columns + j) * length
            present = place < places - 1 and linked[i, j]
            if present:
                if not waiting:
                    _copy(source, start, length, scratch, this)
                _copy(source, start + stride, length, scratch, after)
                _evaluate(table, first, start, length, scratch, pair + 2 * width, 1.0)
                _subtract(scratch, pair + 2 * width, this, after, length, pair)
                for t in range(0, length, RUN):
                    weighted = gradient * load(weight, start + t) * load(scratch, pair + t)
                    store(scratch, pair + width + t, weighted)
                    # The processor does not foresee strides as long as an inline.
                    ahead = start + stride + t
                    prefetch(source, ahead + stride)
                    prefetch(first, ahead)
                    prefetch(second, ahead)
                    prefetch(weight, ahead)
                    prefetch(result, ahead)
            before = start - stride
            if present and waiting:
                _evaluate(table, second, before, length, scratch, second_taps, 1.0)
                _subtract(scratch, second_taps, earlier, pair, length, bend)
                for t in range(0, length, RUN):
                    weighted = curvature * load(weight, before + t) * load(scratch, bend + t)
                    store(scratch, bend + t, weighted)
                _spread(scratch, second_taps, bend, length, scratch, earlier + width, pair + width)
            if waiting:
                _spread(
                    scratch, earlier + 2 * width, earlier + width, length, result, before, start
                )
            this, after, pair, earlier, waiting = after, this, earlier, pair, present


@compiled
def _add_nyquist(
    source: Volume,
    along_i: Volume,
    along_j: Volume,
    traces: Traces,
    taps: Volume,
    scratch: Volume,
    result: Volume,
) -> None:
    rows, columns, length = source.shape
    for trace in traces:
        i, j, start = trace // columns, trace % columns, trace * length
        neighbours = (
            (along_i[i, j], columns if i < rows - 1 else 0),
            (along_j[i, j], 1 if j < columns - 1 else 0),
            (along_i[i - 1, j], -columns if i else 0),
            (along_j[i, j - 1], -1 if j else 0),
        )
        for t in range(0, length, RUN):
            own, total = load(source, start + t), full(source, 0)
            for link, step in neighbours:
                total += link * (own - load(source, start + step * length + t))
            store(scratch, RUN + t, total)
        for t in range(0, length, RUN):
            at = RUN + t - _HALF
            total = taps[_HALF] * load(scratch, at + _HALF)
            for k in range(_HALF):
                total += taps[k] * (load(scratch, at + k) + load(scratch, at + 2 * _HALF - k))
            store(result, start + t, load(result, start + t) + total)


# Local slopes come from Gauss-Newton steps. Each solves C(p) u + (p' - p) C'(p) u = 0 for p' by
# least squares in a moving window. Empty bins have no weight, and take the slopes round them.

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

    Returns
    -------
    numpy.ndarray
        The slopes, in the shape of the samples.

    Examples
    --------
    >>> import numpy as np
    >>> import regrid.theory
    >>> section = np.sin(0.5 * (np.arange(64) - 0.8 * np.arange(20)[:, None]))
    >>> round(float(regrid.theory.local_slopes(section)[10, 32]), 1)
    0.8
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
