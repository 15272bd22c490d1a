"""Interpolation by hyperbolas: equations 3.26 to 3.39 of "Forward interpolation"."""

import numpy as np

import regrid
from gallery.drawing import panels, ricker, show, snr

TIME, LINE = 4.0 * np.arange(150), 8.0 * np.arange(101)


def draw():
    section = np.zeros((len(LINE), len(TIME)))
    for x, t0 in ((250, 150), (550, 260), (380, 400)):
        arrival = np.hypot(t0, LINE[:, None] - x)
        section += t0 / arrival * ricker(TIME - arrival, 16)
    kept, withheld = section[::2], section[1::2]
    restored = {"Linear": regrid.interpolate(kept, np.arange(50) + 0.5, "linear", axis=0)}
    for name, iterations in (("Hyperbolas", 0), ("With 20 iterations", 20)):
        restored[name] = regrid.theory.imaging_interpolate(
            kept, LINE[::2], LINE[1::2], interval=4, velocity=2000, iterations=iterations
        )
    figure, axes = panels(1, 4, height=3.4, sharey=True)
    extent = (0, LINE[-1], TIME[-1], 0)
    show(axes[0], withheld, "Every other trace, withheld", 1, ("m", "ms"), extent)
    for panel, (name, traces) in zip(axes[1:], restored.items(), strict=True):
        show(panel, traces - withheld, f"{name}: error, times 5", 0.2, ("m", ""), extent)
    return figure, {f"{name}: SNR, dB": snr(x, withheld) for name, x in restored.items()}
