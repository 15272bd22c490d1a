"""Applying the vertical corrections of a match to traces."""

import numpy as np
from scipy import fft

from regrid.arrays import Array, Floats

#: The delay of each trace is built from two short tables of this many frequencies.
_TABLE = 16
_BATCH_SAMPLES = 2**16


def padded_size(length: int, reach: int) -> int:
    """The length of the transform for traces, with room for a filter's reach at both ends."""
    return int(fft.next_fast_len(length + reach + reach // 2, real=True))


def continued(traces: Array, size: int, period: float) -> Array:
    """``traces[n, samples]`` padded with zeros to a size, and fading smoothly into NaN and padding.

    A filter that restores high frequencies would ring at a sharp edge. So each edge goes on as a
    wave of the dominant period. A reflection would add low frequencies, which a phase rotation
    spreads far into the trace.
    """
    length, live = traces.shape[1], np.isfinite(traces)
    padded = np.zeros((len(traces), size), traces.dtype)
    np.copyto(padded[:, :length], traces, where=live)
    lags, angle = np.arange(1, min(round(period), (size - length) // 2) + 1), 2 * np.pi / period
    fade = np.cos(np.pi / 2 * lags / (len(lags) + 1)) ** 2 / np.sin(angle)
    last, before = (fade * np.sin(angle * np.array([lags + 1, -lags]))).astype(traces.dtype)
    if length > 1 and live.all():
        for edge, side in ((0, -1), (length - 1, 1)):
            padded[:, edge + side * lags] = (
                last * traces[:, [edge]] + before * traces[:, [edge - side]]
            )
        return padded
    known, original = np.pad(live, ((0, 0), (0, size - length))), padded.copy()
    for side in (-1, 1):
        rows, edges = (k[:, None] for k in np.nonzero(known & ~np.roll(known, -side, axis=1)))
        outer = (edges + side * lags) % size
        values = last * original[rows, edges] + before * original[rows, (edges - side) % size]
        # Across a gap of one sample, the two sides share the estimate.
        shared = np.where(known[rows, (edges + 2 * side) % size], 0.5, 1)
        padded[rows, outer] += values * shared * np.cumprod(~known[rows, outer], axis=1)
    return padded


def corrected_traces(
    traces: Array,
    scale: Floats,
    response: Array,
    shifts: Floats,
    size: int,
    keep: slice,
    period: float,
) -> Array:
    """The part ``keep`` of ``traces[n, samples]``, scaled, filtered, and moved up by their shifts.

    ``response`` is given for a transform of ``size``. Each absent sample stays as it is, and moves
    with its trace. Samples from outside the traces are NaN.
    """
    result = np.empty((len(traces), keep.stop - keep.start), traces.dtype)
    step = max(_BATCH_SAMPLES // size, 1)
    scale, response = (
        scale.astype(traces.dtype),
        response.astype(np.result_type(traces, np.complex64)),
    )
    for start in range(0, len(traces), step):
        rows = slice(start, start + step)
        result[rows] = _corrected(traces[rows], scale, response, shifts[rows], size, keep, period)
    return result


def _corrected(
    traces: Array,
    scale: Array,
    response: Array,
    shifts: Floats,
    size: int,
    keep: slice,
    period: float,
) -> Array:
    length, whole = traces.shape[1], np.isfinite(traces.sum())
    padded = continued(traces * scale, size, period)
    spectra = fft.rfft(padded)
    if np.ptp(shifts) == 0:
        spectra *= response * _advance(shifts[:1], size, response)
    else:
        spectra *= response
        spectra *= _advance(shifts, size, response)
    result = fft.irfft(spectra, size, overwrite_x=True)[:, keep]
    moves = np.floor(shifts + 0.5).astype(int)
    for move in np.unique(moves):
        rows = np.flatnonzero(moves == move)
        low, high = (int(np.clip(end - move, keep.start, keep.stop)) for end in (0, length))
        result[rows, : low - keep.start] = result[rows, high - keep.start :] = np.nan
        if not whole:
            source, part = (
                traces[rows, low + move : high + move],
                np.s_[rows, low - keep.start : high - keep.start],
            )
            result[part] = np.where(
                np.isfinite(source), result[part], np.where(np.isinf(source), np.nan, source)
            )
    return np.asarray(result)


def _advance(shifts: Floats, size: int, like: Array) -> Array:
    """``exp(i w shift)`` for each shift and frequency, at the cost of one product each."""
    angles = (2 * np.pi / size * shifts[:, None]).astype(like.real.dtype)
    coarse, fine = (
        np.cos(turns) + 1j * np.sin(turns)
        for turns in (
            angles * steps.astype(angles.dtype)
            for steps in (np.arange(0, len(like), _TABLE), np.arange(_TABLE))
        )
    )
    return (coarse[:, :, None] * fine[:, None]).reshape(len(shifts), -1)[:, : len(like)]
