"""Small cubes with a known truth, for tests."""

import numpy as np
import xarray as xr

from regrid import BinGrid

#: Rotated, oblong, unevenly spaced and far from the origin.
GRID = BinGrid((620200.3, 6074300.7), 32.0, (25.0, 12.5), (44, 61), (100, 300), (1, 2))


def centres(grid):
    return grid.to_map(np.arange(grid.shape[0])[:, None], np.arange(grid.shape[1]))


def waves(x, y, t):
    """Three dipping waves, below a third of Nyquist on 25 m bins and 4 ms samples."""
    x, y = x - 620000, y - 6074000
    return (
        np.cos(0.021 * x + 0.013 * y - 0.11 * t)
        + 0.6 * np.sin(-0.009 * x + 0.028 * y + 0.19 * t)
        + 0.4 * np.cos(0.033 * x - 0.011 * y + 0.05 * t + 1)
    )


def make_cube(grid=GRID, truth=waves, time=None, dtype=np.float32):
    """A cube built by hand, as a user would."""
    time = 4.0 * np.arange(37) if time is None else np.asarray(time)
    x, y = centres(grid)
    values = np.broadcast_to(truth(x[..., None], y[..., None], time), (*grid.shape, len(time)))
    lateral = ("inline", "crossline")
    return xr.Dataset(
        {"amplitude": ((*lateral, "time"), values.astype(dtype))},
        {
            "inline": grid.inlines,
            "crossline": grid.crosslines,
            "time": time,
            "cdp_x": (lateral, x),
            "cdp_y": (lateral, y),
        },
    )


def error_db(found, truth):
    """The error's energy relative to the truth's, over the samples that are numbers."""
    found, truth = np.asarray(found, dtype=float), np.asarray(truth, dtype=float)
    live = np.isfinite(found) & np.isfinite(truth)
    assert live.any()
    return 10 * np.log10(np.sum((found - truth)[live] ** 2) / np.sum(truth[live] ** 2) + 1e-30)
