"""Errors on the 1-D and 2-D chirps: figures 3.4 to 3.25 of "Forward interpolation"."""

import numpy as np

import regrid
from gallery.drawing import chirp, panels, show

PAIRS = [("nearest", "linear"), ("keys", "bspline3"), ("bspline3", "mu3"), ("sinc8", "bspline7")]


def draw():
    coarse, fine = np.linspace(0, 80, 50), np.linspace(0, 80, 500)[31:469]
    positions = fine * 49 / 80
    figure, axes = panels(3, 4, height=2.5)
    lines, planes = {}, {}
    for column, pair in zip(axes.T, PAIRS, strict=True):
        for name, panel in zip(pair, column[1:], strict=True):
            error = regrid.interpolate(chirp(coarse), positions, name) - chirp(fine)
            column[0].plot(fine, error, label=name, linewidth=1)
            lines[f"{name}: largest 1-D error"] = np.abs(error).max()

            error = chirp(coarse[:, None], coarse)
            for axis in (0, 1):
                error = regrid.interpolate(error, positions, name, axis)
            error -= chirp(fine[:, None], fine)
            planes[f"{name}: largest 2-D error"] = np.abs(error).max()
            clip = planes[f"{pair[0]}: largest 2-D error"]
            show(panel, error, f"{name}, clipped at {clip:.2g}", clip)
            panel.set(xticks=[], yticks=[], aspect=1)
        column[0].legend(loc="lower center", ncols=2, bbox_to_anchor=(0.5, 1), frameon=False)
    axes[0, 0].set_ylabel("1-D error")
    for panel in axes[1:, 0]:
        panel.set_ylabel("2-D error")
    return figure, lines | planes
