"""The gain, time shift and constant phase rotation between two sets of the same traces."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from regrid.arrays import Array
from regrid.numerics.forward.axis import warp

#: The correlation is searched at this many lags a sample.
_FINER = 16
_ROUNDS = 4


class Mismatch(NamedTuple):
    """``other(t) = gain * rotate_phase(reference, phase)(t - shift)``, in samples and degrees."""

    gain: float
    shift: float
    phase: float
    correlation: float


def rotate_phase(traces: Array, degrees: float) -> Array:
    """Add a constant to the phase of every frequency: cos(w t) becomes cos(w t + phase)."""
    length, live = traces.shape[-1], np.isfinite(traces)
    size = fft.next_fast_len(length + length // 2, real=True)
    spectrum = fft.rfft(np.where(live, traces, 0), size)
    spectrum *= complex(np.exp(1j * np.radians(degrees)))
    return np.where(live, fft.irfft(spectrum, size)[..., :length], np.nan)


def measure_mismatch(reference: Array, other: Array) -> Mismatch | None:
    """Compare ``[trace, sample]`` arrays where both are live. None if they share no signal.

    The shift is at the peak of the envelope of the summed cross-correlation, and the phase is that
    of the correlation there. The gain compares power in the band that both have, so equal noise
    does not bias it. The traces are aligned and measured again, as a window biases a large shift.
    """
    length = reference.shape[1]
    size = fft.next_fast_len(2 * length, real=True)
    omega = 2 * np.pi * fft.rfftfreq(size)
    lags = fft.fftfreq(size * _FINER, 1 / size)
    shift = 0.0
    for _ in range(_ROUNDS):
        aligned = warp(other, np.arange(length)[None] + shift, "bspline7")
        window = _window(np.isfinite(reference) & np.isfinite(aligned))
        one, two = (
            fft.rfft(np.where(window > 0, x, 0) * window, size) for x in (reference, aligned)
        )
        cross = (two * one.conj()).sum(axis=0)
        cross[0] = 0
        if not cross.any():
            return None
        envelope = np.abs(fft.ifft(cross, len(lags)))
        peak = int(np.argmax(np.where(np.abs(lags) <= length / 4, envelope, 0)))
        before, at, after = envelope[[peak - 1, peak, (peak + 1) % len(lags)]]
        bend = before - 2 * at + after
        lag = lags[peak] + (
            np.clip((before - after) / (2 * bend), -1, 1) / _FINER if bend < 0 else 0
        )
        shift += float(lag)
    total = (cross * np.exp(1j * omega * lag)).sum()
    power_one, power_two = ((np.abs(x) ** 2).sum(axis=0) for x in (one, two))
    gain = np.sqrt(np.abs(cross) @ power_two / (np.abs(cross) @ power_one))
    correlation = abs(total) / np.sqrt(power_one.sum() * power_two.sum())
    return Mismatch(float(gain), shift, float(np.angle(total, deg=True)), float(correlation))


def _window(live: Array) -> Array:
    """For each trace, a cosine taper over the outer fifths of its live range."""
    length = live.shape[1]
    first, last = live.argmax(axis=1)[:, None], length - 1 - live[:, ::-1].argmax(axis=1)[:, None]
    inside = np.minimum(np.arange(length) - first, last - np.arange(length)) + 1
    return live * np.sin(np.pi / 2 * np.clip(5 * inside / (last - first + 2), 0, 1)) ** 2
