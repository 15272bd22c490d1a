"""Truncated sincs and smooth operators: figures 1 to 6 of the PRAKLA-SEISMOS brochure."""

import numpy as np

from gallery.drawing import panels
from regrid import Kernel

BAND = np.linspace(0.001, 0.999, 999)


def truncated_sinc(taps, shift):
    """The amplitude and the delay of a sinc that is simply cut off."""
    lags = np.arange(taps) - (taps - 1) // 2 - shift
    spectrum = np.exp(-1j * np.pi * BAND[:, None] * lags) @ np.sinc(lags)
    return np.abs(spectrum), shift - np.angle(spectrum) / (np.pi * BAND)


def draw():
    figure, axes = panels(2, 3, sharex=True)
    numbers = {}
    for taps in (12, 50):
        amplitude = truncated_sinc(taps, 0.5)[0]
        axes[0, 0].plot(BAND, amplitude, label=f"{taps} taps")
        axes[0, 1].plot(BAND, truncated_sinc(taps + 1, 0.25)[1], label=f"{taps + 1} taps")
        numbers[f"truncated sinc, {taps} taps: overshoot, %"] = 100 * (amplitude.max() - 1)
    for taps in (12, 48):
        name, odd = f"smooth{taps}", f"smooth{taps + 1}"
        axes[1, 0].plot(BAND, Kernel(name).response(BAND, 0.5).amplitude, label=name)
        axes[1, 1].plot(BAND, Kernel(odd).response(BAND, 0.25).delay, label=odd)
    for name in ("smooth12", "smooth24", "smooth48", "smooth96"):
        error = 100 * (Kernel(name).response(BAND, 0.5).amplitude - 1)
        axes[0, 2].plot(BAND, error, label=name)
        numbers[f"{name}: overshoot, %"] = error.max()
    for name in ("smooth24", "smooth96"):
        amplitude = Kernel(name, cutoff=0.5).response(BAND, 0.5).amplitude
        axes[1, 2].plot(BAND, amplitude, label=name)
        numbers[f"{name}: half amplitude at, Nyquist"] = BAND[np.argmin(abs(amplitude - 0.5))]

    frames = {
        "Truncated sinc: amplitude": (0, 1.25),
        "Truncated sinc: delay for 0.25": (0, 0.35),
        "Smooth: amplitude error, %": (-2, 2),
        "Smooth: amplitude": (0, 1.25),
        "Smooth: delay for 0.25": (0, 0.35),
        "High-cut at half of Nyquist": (0, 1.25),
    }
    for panel, (title, limits) in zip(axes.flat, frames.items(), strict=True):
        panel.set(title=title, ylim=limits)
        panel.legend(loc="lower left")
    figure.supxlabel("Frequency, Nyquist")
    return figure, numbers
