"""Applying the vertical corrections of a match: a gain, a filter, and a shift for each trace."""

import numpy as np
from scipy import fft

from regrid.arrays import Array, Floats
from regrid.numerics.jit import compiled, inlined, lean
from regrid.numerics.lanes import full, lane_count, load, store_part
from regrid.numerics.liveness import read_only

#: A filter is tabulated at this many steps of shift within a sample, and is linear between them.
_STEPS = 64


def shifted_filters(frequencies: Floats, response: Array, reach: int) -> Floats:
    """The taps ``[step, 2 reach + 1]`` of a filter that also moves traces by -0.5 to 0.5 samples.

    ``frequencies`` are in cycles a sample. The outer third of the taps is tapered.
    """
    size, lags = fft.next_fast_len(8 * reach, real=True), np.arange(reach, -reach - 1, -1)
    own, shifts = fft.rfftfreq(size), np.linspace(-0.5, 0.5, _STEPS + 1)[:, None]
    spectra = np.interp(own, frequencies, response) * np.exp(2j * np.pi * own * shifts)
    taper = np.sin(np.pi / 2 * np.clip(3 * (1 - np.abs(lags) / reach), 0, 1)) ** 2
    return np.asarray(fft.irfft(spectra, size)[:, lags] * taper)


def corrected_traces(
    traces: Array, scale: Floats, filters: Floats, shifts: Floats, keep: slice, period: float
) -> Array:
    """The part ``keep`` of ``traces[n, samples]``, scaled, filtered, and moved up by their shifts.

    ``filters`` come from :func:`shifted_filters`. Each absent sample stays as it is, and moves with
    its trace. Samples from outside the traces are NaN.
    """
    reach, dtype = filters.shape[1] // 2, traces.dtype
    result = np.empty((len(traces), keep.stop - keep.start), dtype)
    scale, filters, waves = (
        np.ascontiguousarray(table, dtype) for table in (scale, filters, _waves(period, reach))
    )
    _correct(read_only(traces), scale, filters, waves, read_only(shifts), keep.start, result)
    return result


def continued(traces: Array, size: int, period: float) -> Array:
    """``traces[n, samples]`` padded for an FFT, and fading smoothly into NaN and the padding."""
    margin, dtype = (size - traces.shape[1]) // 2, traces.dtype
    padded, ones = np.empty((len(traces), size), dtype), np.ones(traces.shape[1], dtype)
    _continue_all(read_only(traces), ones, _waves(period, margin).astype(dtype), margin, padded)
    return np.roll(padded, -margin, axis=1)


def _waves(period: float, most: int) -> Floats:
    """The weights ``[2, lag]`` of a trace's last two samples that continue it as a fading wave.

    A filter that restores high frequencies would ring at a sharp edge. Mirroring would add low
    frequencies, which a phase rotation spreads far into the trace.
    """
    lags, angle = np.arange(1, min(round(period), most) + 1), 2 * np.pi / period
    fade = np.cos(np.pi / 2 * lags / (len(lags) + 1)) ** 2 / np.sin(angle)
    return np.asarray(fade * np.sin(angle * np.array([lags + 1, -lags])))


@compiled
def _correct(
    traces: Array,
    scale: Array,
    filters: Array,
    waves: Array,
    shifts: Floats,
    first: int,
    out: Array,
) -> None:
    length, count, width, lanes = (
        traces.shape[1],
        out.shape[1],
        filters.shape[1],
        lane_count(out.dtype),
    )
    line, taps = np.empty(length + width + lanes, out.dtype), np.empty(width, out.dtype)
    for trace in range(len(traces)):
        whole = _continue(traces, trace, scale, waves, width // 2, line)
        move = int(np.floor(shifts[trace] + 0.5))
        place = (shifts[trace] + 0.5 - move) * _STEPS
        step = min(int(place), _STEPS - 1)
        share = out.dtype.type(place - step)
        for tap in range(width):
            taps[tap] = filters[step, tap] + share * (filters[step + 1, tap] - filters[step, tap])
        # Output k comes from the sample start + k, which exists from k = low up to high.
        start = first + move
        low, high = min(max(-start, 0), count), min(max(length - start, 0), count)
        out[trace, :low] = out[trace, high:] = np.nan
        for k in range(low, high, lanes):
            total = full(out, 0)
            for tap in range(width):
                total += load(line, start + k + tap) * taps[tap]
            store_part(out, trace * count + k, total, high - k)
        for k in range(high if whole else low, high):
            sample = traces[trace, start + k]
            if not np.isfinite(sample):
                out[trace, k] = sample if np.isnan(sample) else sample - sample


@compiled
def _continue_all(traces: Array, scale: Array, waves: Array, margin: int, out: Array) -> None:
    for trace in range(len(traces)):
        _continue(traces, trace, scale, waves, margin, out[trace])


@lean
def _continue(
    traces: Array, trace: int, scale: Array, waves: Array, margin: int, line: Array
) -> bool:
    """Put a scaled trace in ``line[margin:]``, continued past its edges. True if all is live."""
    length, live = traces.shape[1], 0
    line[:] = 0
    for k in range(length):
        finite = abs(traces[trace, k]) < np.inf
        line[np.uint64(margin + k)] = traces[trace, k] * scale[k] if finite else 0
        live += finite
    # A whole trace has edges only at its ends.
    for edge in range(0, length if live else 0, max(length - 1, 1) if live == length else 1):
        for side in (-1, 1):
            if not _is_live(traces, trace, edge) or _is_live(traces, trace, edge + side):
                continue
            last = line[margin + edge]
            before = line[margin + edge - side] if _is_live(traces, trace, edge - side) else 0
            # Across a gap of one sample, the two sides share the estimate.
            share = 0.5 if _is_live(traces, trace, edge + 2 * side) else 1.0
            for lag in range(waves.shape[1]):
                at = edge + side * (lag + 1)
                if _is_live(traces, trace, at):
                    break
                line[margin + at] += share * (waves[0, lag] * last + waves[1, lag] * before)
    return live == length


@inlined
def _is_live(traces: Array, trace: int, sample: int) -> bool:
    return bool(0 <= sample < traces.shape[1] and abs(traces[trace, sample]) < np.inf)
