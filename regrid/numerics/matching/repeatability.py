"""How alike two sets of traces are, by the measures of Kragh and Christie (2002)."""

import numpy as np
from scipy import fft

from regrid.arrays import Array

#: Predictability sums the correlations over this many lags on each side.
_LAGS = 10
_FEWEST_SAMPLES = 8


def repeatability(base: Array, monitor: Array) -> Array:
    """NRMS in per cent, predictability and the monitor's delay in samples, as ``[trace, 3]``.

    Only samples that are live in both count. Traces with too few, or without signal, give NaN.
    """
    live = np.isfinite(base) & np.isfinite(monitor)
    a, b = (np.where(live, traces, 0).astype(float) for traces in (base, monitor))
    length = a.shape[1]
    size = fft.next_fast_len(length + max(length // 4, _LAGS) + 1, real=True)
    one, two = fft.rfft(a, size), fft.rfft(b, size)
    near = np.arange(-min(_LAGS, length - 1), min(_LAGS, length - 1) + 1)
    aa, bb, ab = (
        fft.irfft(x, size)[:, near] for x in (one * one.conj(), two * two.conj(), two * one.conj())
    )
    norms = [np.linalg.norm(x, axis=1) for x in (a - b, a, b)]
    with np.errstate(invalid="ignore", divide="ignore"):
        nrms = 200 * norms[0] / (norms[1] + norms[2])
        predictability = np.clip((ab**2).sum(axis=1) / (aa * bb).sum(axis=1), 0, 1)
        result = np.column_stack([nrms, predictability, _delays(a, b, live, size)])
    result[live.sum(axis=1) < min(_FEWEST_SAMPLES, length)] = np.nan
    return result


def _delays(a: Array, b: Array, live: Array, size: int) -> Array:
    """The lag of each correlation's peak. The ends are tapered, as a sharp one pulls it to zero."""
    length = a.shape[1]
    first, last = live.argmax(axis=1)[:, None], length - live[:, ::-1].argmax(axis=1)[:, None]
    inside = np.minimum(np.arange(length) - first + 1, last - np.arange(length))
    taper = np.sin(np.pi / 2 * np.clip(6 * inside / (last - first + 1), 0, 1)) ** 2
    cross = fft.rfft(b * taper, size) * fft.rfft(a * taper, size).conj()
    lags, omega = fft.fftfreq(size, 1 / size), 2 * np.pi * fft.rfftfreq(size)
    near = np.abs(lags) <= max(length // 4, 1)
    delays = lags[near][fft.irfft(cross, size)[:, near].argmax(axis=1)]
    for _ in range(3):  # Newton steps on the band-limited correlation.
        turned = cross * np.exp(1j * omega * delays[:, None])
        delays = delays - np.clip(turned.imag @ omega / (turned.real @ omega**2), -0.5, 0.5)
    return np.asarray(delays)
