"""A folded horizon through the synthetic survey, in the forms that users give."""

import numpy as np
import xarray as xr

from regrid import BinGrid, synthetic
from tests.cubes import centres

GRID = BinGrid((620500.0, 6074400.0), 32.0, (15.0, 12.5), (40, 52), first=(101, 301))
#: Coarser, turned, and larger than the survey.
SURFACE_GRID = BinGrid((620300.0, 6073900.0), 5.0, (30.0, 35.0), (45, 40))
LATERAL = ("inline", "crossline")


def level(x, y):
    x, y = np.asarray(x) - 620500, np.asarray(y) - 6074400
    return 340 + 22 * np.cos(x / 240) * np.sin(y / 300) + 0.02 * x


def surface(grid=SURFACE_GRID, **attrs):
    x, y = centres(grid)
    coords = {"inline": grid.inlines, "crossline": grid.crosslines}
    coords |= {"cdp_x": (LATERAL, x), "cdp_y": (LATERAL, y)}
    return xr.Dataset({"z": (LATERAL, level(x, y), attrs)}, coords)


def picks(x, y):
    x, y = np.ravel(x), np.ravel(y)
    return xr.Dataset({"z": ("point", level(x, y))}, {"cdp_x": ("point", x), "cdp_y": ("point", y)})


def around(data, offsets):
    """The true amplitudes at some times from the horizon."""
    x, y = data.cdp_x.values[..., None], data.cdp_y.values[..., None]
    return synthetic.amplitude(x, y, level(x, y) + np.asarray(offsets))
