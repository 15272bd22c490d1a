"""Stolt migration with 2 and with 8 taps: figure 25 of "Inverse B-spline interpolation"."""

import numpy as np
from scipy import fft

from gallery.drawing import panels, show, snr
from regrid import BinGrid, synthetic

SIZE, SPACING, INTERVAL, VELOCITY = 129, 8.0, 4.0, 2000.0


def impulses():
    """Three spikes on the diagonal of a cube, band-passed from 10 to 50 Hz."""
    grid = BinGrid((0, 0), 90, (SPACING, SPACING), (SIZE, SIZE))
    cube = synthetic.cube(grid, INTERVAL * np.arange(SIZE))
    hertz = fft.rfftfreq(8 * SIZE, INTERVAL / 1000)
    band = hertz**6 / (10**6 + hertz**6) / (1 + (hertz / 50) ** 12)
    cube.amplitude[...] = 0
    for at in (49, 74, 99):
        cube.amplitude[at, at] = np.roll(fft.irfft(band), at)[:SIZE]
    return cube


def exact_image(cube):
    """The same migration, with each mapped frequency found by a Fourier sum."""
    traces = fft.dctn(cube.amplitude.values.astype(float), axes=(0, 1))
    cutoffs = VELOCITY / 2 * INTERVAL / 1000 * np.pi * np.arange(SIZE) / (SIZE * SPACING)
    output = 2 * np.pi * fft.rfftfreq(SIZE)
    source = np.hypot(np.hypot(cutoffs[:, None], cutoffs)[..., None], output)
    spectra, delay = np.zeros(source.shape, complex), np.exp(-1j * source)
    for sample in reversed(range(SIZE)):
        spectra = spectra * delay + traces[..., sample, None]
    jacobian = np.divide(output, source, out=np.ones_like(source), where=source > 0)
    return fft.idctn(fft.irfft(spectra * jacobian * (source <= np.pi), SIZE), axes=(0, 1))


def draw():
    cube = impulses()
    exact = exact_image(cube)
    images = {
        kernel: cube.seismic.stolt(VELOCITY, padding=0, kernel=kernel).amplitude.values
        for kernel in ("linear", "bspline7")
    }
    figure, axes = panels(2, 3, sharex=True, sharey=True)
    clip, diagonal = 0.15 * np.abs(exact).max(), np.arange(SIZE)
    place = {"extent": (0, SIZE, SIZE * INTERVAL, 0)}
    for row, (kernel, image) in zip(axes, images.items(), strict=True):
        show(row[0], image[diagonal, diagonal], f"{kernel}: diagonal", clip, ("bin", "ms"), **place)
        show(row[1], image[74], "Inline through the second spike", clip, ("bin", ""), **place)
        error = (image - exact)[diagonal, diagonal]
        show(row[2], error, "Diagonal less the exact map", clip, ("bin", ""), **place)
    return figure, {
        f"{name}: image over artefacts, dB": snr(x, exact) for name, x in images.items()
    }
