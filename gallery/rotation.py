"""Rotation by 18 degrees from 25 m to 20 m: figures 11 to 14 of the PRAKLA-SEISMOS brochure."""

import numpy as np

from gallery.drawing import panels, show, snr
from regrid import BinGrid, synthetic


def survey(grid):
    """The synthetic survey, widened so that 25 m bins do not alias it."""
    cube = synthetic.cube(grid)
    x, y = (cube[name].values[..., None] / 1.7 for name in ("cdp_x", "cdp_y"))
    origin = synthetic.GRID.to_map(48, 64)
    cube.amplitude[...] = synthetic.amplitude(origin[0] + x, origin[1] + y, cube.time.values)
    return cube


def centred(azimuth, spacing, size):
    corner = BinGrid((0, 0), azimuth, (spacing,) * 2, (size, size)).to_map(-size / 2, -size / 2)
    return BinGrid(tuple(map(float, corner)), azimuth, (spacing,) * 2, (size, size))


def draw():
    before, target = survey(centred(0, 25.0, 110)), centred(18, 20.0, 96)
    truth = survey(target).amplitude
    cubes = {
        name: before.seismic.regrid(target, kernel=name).amplitude
        for name in ("nearest", "smooth24", "bspline5")
    }
    figure, axes = panels(2, 3, height=3.3)
    clip, bins = float(abs(truth).max()) * 0.7, ("inline", "crossline")
    show(axes[0, 0], before.amplitude.sel(time=240), "Time slice, 25 m bins", clip, bins)
    show(axes[0, 1], cubes["smooth24"].sel(time=240), "Rotated, 20 m bins", clip, bins)
    error = cubes["smooth24"] - truth
    show(axes[0, 2], error.sel(time=240), "Its error, times 1,000", clip / 1000, bins)
    line = {"labels": ("crossline", "ms"), "extent": (0, 96, 512, 0)}
    show(axes[1, 0], cubes["nearest"][28], "New inline: nearest traces", clip, **line)
    show(axes[1, 1], cubes["smooth24"][28], "Interpolated by smooth24", clip, **line)
    show(axes[1, 2], np.asarray(error[28]), "Its error, times 1,000", clip / 1000, **line)
    return figure, {f"{name}: SNR, dB": snr(cube, truth) for name, cube in cubes.items()}
