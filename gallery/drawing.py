"""What the figures share: their layout, their test signals and their file format."""

from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from PIL import Image


def panels(rows, columns, height=2.9, **options):
    """A figure as wide as a page, and its axes."""
    figure = Figure((11, rows * height), dpi=80, layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def show(axes, samples, title, clip, labels=("", ""), extent=None):
    """Samples [across, down] in grey, with NaN in blue."""
    axes.set_facecolor("lightsteelblue")
    style = {"cmap": "gray", "aspect": "auto", "interpolation": "nearest"}
    axes.imshow(np.asarray(samples).T, vmin=-clip, vmax=clip, extent=extent, **style)
    axes.set(xlabel=labels[0], ylabel=labels[1])
    axes.set_title(title, fontsize=11)


def save(figure, path: Path):
    """Write a PNG with a small palette."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    greys = [[level] * 3 for level in (*range(0, 240, 14), 255)]
    inks = 255 * to_rgba_array(["C0", "C1", "C2", "C3"])[:, :3]
    tints = [255 + share * (ink - 255) for ink in inks for share in (0.3, 0.65, 1)]
    palette = Image.new("P", (1, 1))
    palette.putpalette(np.array([*greys, *tints, (176, 196, 222)], np.uint8).tobytes())
    picture.quantize(palette=palette, dither=Image.Dither.NONE).save(path, optimize=True)


def chirp(*coordinates):
    """Fomel's test signal on [0, 80] along each axis."""
    square = sum((axis - 40) ** 2 for axis in coordinates) / 400
    return 0.5 * np.cos(8 * square) * np.exp(-square)


def ricker(time, frequency):
    """Ricker's wavelet, for times in ms and a peak frequency in Hz."""
    square = (np.pi * frequency * time / 1000) ** 2
    return (1 - 2 * square) * np.exp(-square)


def snr(found, truth):
    """Signal-to-noise ratio in dB, over the samples that are numbers."""
    error = np.asarray(found, dtype=float) - np.asarray(truth)
    return 10 * np.log10(np.sum(np.asarray(truth)[~np.isnan(error)] ** 2) / np.nansum(error**2))
