"""A second vintage of a cube, made with known differences and without the package's own steps."""

import numpy as np
from scipy import fft, ndimage

from regrid import BinGrid
from tests.cubes import centres, make_cube


def folded(i, j, t):
    """Reflectors whose folds and dips change with depth, at any indices and times in ms."""
    random, total = np.random.default_rng(7), 0
    for time in np.arange(-40, t.max() + 60, 23.0):
        fold = (8 + time / 40) * np.sin(i / 11 + time / 300) * np.cos(j / 14 - time / 500)
        arrival = time + random.uniform(-8, 8) + fold + 0.3 * np.sin(time / 170) * (i - j / 2)
        phase = np.minimum((np.pi * 0.03 * (t - arrival)) ** 2, 60)
        total = total + random.normal() * (1 - 2 * phase) * np.exp(-phase)
    return total


def as_cube(values, grid=None):
    grid = grid or BinGrid((620200.0, 6074300.0), 32.0, (25.0, 25.0), values.shape[:2])
    return make_cube(grid, lambda x, y, t: values, 4.0 * np.arange(values.shape[2]))


def sampled(cube, grid, move=(0, 0)):
    """A cube's values on another grid, moved by some of its own bins; NaN outside."""
    own, values = cube.seismic.grid, cube.amplitude.values.astype(float)
    i, j = np.array(own.to_index(*centres(grid))) - np.reshape(move, (2, 1, 1))
    slices = [
        ndimage.map_coordinates(s, [i, j], order=5, mode="mirror")
        for s in values.transpose(2, 0, 1)
    ]
    inside = (np.minimum(i, j) > -0.5) & (i < own.shape[0] - 0.5) & (j < own.shape[1] - 0.5)
    return np.where(inside[..., None], np.dstack(slices), np.nan)


def vintage(
    cube, grid=None, move=(0.6, -1.4), delay=7.0, phase=40.0, band=True, growth=3.0, noise=0.1
):
    """The cube as another contractor would have delivered it. ``delay`` may be a map, in ms."""
    grid = grid or cube.seismic.grid
    values = sampled(cube, grid, move)
    length, live = values.shape[2], np.isfinite(values)
    hertz = fft.rfftfreq(2 * length, 0.004)
    shape = (
        np.exp(-((hertz / 45) ** 2)) * (1 + 0.5 * np.sin(hertz / 9))
        if band is True
        else band(hertz)
        if band
        else 1
    )
    turn = np.exp(
        1j * (np.radians(phase) - 2e-3 * np.pi * hertz * np.reshape(delay, (*np.shape(delay), 1)))
    )
    signal = fft.irfft(fft.rfft(np.nan_to_num(values), 2 * length) * shape * turn)[..., :length]
    signal *= np.linspace(1, growth, length)
    hiss = np.random.default_rng(1).normal(size=values.shape)
    hiss = fft.irfft(fft.rfft(hiss, 2 * length) * (shape if band is True else 1))[..., :length]
    return as_cube(
        np.where(live, signal + noise * signal[live].std() / hiss.std() * hiss, np.nan), grid
    )


def snr(found, truth):
    """In dB, over the samples that are numbers, 20 samples from the ends."""
    found, truth = (np.asarray(x, float)[..., 20:-20] for x in (found, truth))
    live = np.isfinite(found + truth)
    assert live.mean() > 0.3
    return 10 * np.log10((truth[live] ** 2).sum() / ((found - truth)[live] ** 2).sum())
