"""A land survey by offset-vector tiles and in five dimensions, and its stack."""

import numpy as np

from gallery.drawing import panels, show, snr
from regrid import BinGrid, synthetic

GRID = BinGrid((431000, 5811600), 90, (25, 25), (8, 40))
TIME = 1130 + 4.0 * np.arange(64)
VECTORS = [(0, 400), (400, 0), (0, -400), (-400, 0)]


def draw():
    traces = synthetic.land(GRID, TIME)
    binned = traces.seismic.bin(GRID, offset_vectors=VECTORS).amplitude[:, :, 0]
    gathers = traces.seismic.regularize(GRID, regularizer="fourier", offset_vectors=VECTORS)
    fitted, truth = (
        gathers.amplitude[:, :, 0],
        synthetic.land_cube(VECTORS[0], GRID, TIME).amplitude,
    )
    cubes = {
        "The tile round (0, 400), binned": binned,
        "In five dimensions": fitted,
        "Its error": fitted - truth.values,
        "The stack of four vectors": gathers.seismic.stack().amplitude,
    }
    figure, axes = panels(1, 4, height=3.6, sharey=True)
    for panel, (title, cube) in zip(axes, cubes.items(), strict=True):
        show(panel, cube[4], title, 1, ("crossline", ""), (0.5, 40.5, TIME[-1], TIME[0]))
    axes[0].set_ylabel("time, ms")
    scores = {"Binned": snr(binned.fillna(0), truth), "In five dimensions": snr(fitted, truth)}
    return figure, {f"{name}: SNR, dB": level for name, level in scores.items()}
