"""Interpolants and their spectra: figures 3.1 to 3.26 of "Forward interpolation"."""

import numpy as np

from gallery.drawing import panels
from regrid import Kernel

GROUPS = [
    ("nearest", "linear", "keys"),
    ("keys", "bspline3", "mu3"),
    ("muir8", "sinc8", "bspline7"),
]


def draw():
    figure, axes = panels(3, 3, height=2.4, sharex="col")
    x, wide = np.linspace(-30, 30, 3001), np.linspace(0, 3, 301)
    band, numbers = np.linspace(0, 1, 1001), {}
    for row, names in zip(axes, GROUPS, strict=True):
        for name in names:
            kernel = Kernel(name)
            row[0].plot(x, kernel(x), label=name)
            row[1].plot(wide, np.abs(np.cos(np.pi * wide[:, None] * x) @ kernel(x)) * 0.02)
            gain = kernel.response(band, shift=0.7).amplitude
            row[2].plot(band, gain)
            if kernel.taps > 1:
                numbers[f"{name}: within 1 % up to, Nyquist"] = band[
                    np.argmax(abs(gain - 1) > 0.01)
                ]
        row[0].legend(loc="upper left")
        row[0].set_xlim(-5, 5)
    titles = ("Interpolant W(x)", "Its spectrum", "Discrete response at x = 0.7")
    for column, title, unit in zip(axes.T, titles, ("samples", "Nyquist", "Nyquist"), strict=True):
        column[0].set_title(title)
        column[-1].set_xlabel(unit)
    return figure, numbers
