"""Irregular traces and points with a known truth, and stencils as matrices, for tests."""

import numpy as np
import xarray as xr
from scipy import sparse

from tests.cubes import GRID, waves

TIME = 4.0 * np.arange(9)


def random_indices(count, grid=GRID, seed=0):
    """Fractional array indices [count, 2], spread evenly over the bins of a grid."""
    return np.random.default_rng(seed).uniform(0, 1, (count, 2)) * grid.shape - 0.5


def make_traces(indices, grid=GRID, truth=waves, time=TIME, dtype=np.float32):
    x, y = grid.to_map(*np.transpose(indices))
    values = np.broadcast_to(truth(x[:, None], y[:, None], time), (len(x), len(time)))
    return xr.Dataset(
        {"amplitude": (("trace", "time"), values.astype(dtype))},
        {"time": time, "cdp_x": ("trace", x), "cdp_y": ("trace", y)},
    )


def make_points(indices, truth, grid=GRID):
    x, y = grid.to_map(*np.transpose(indices))
    return xr.Dataset({"z": ("point", truth(x, y))}, {"cdp_x": ("point", x), "cdp_y": ("point", y)})


def stencil_matrix(stencil):
    """The operator as a sparse matrix on the flattened coefficients."""
    rows, columns, width, _ = stencil.shape
    i, j, a, b = np.nonzero(stencil)
    neighbour = (i + a - width // 2) * columns + j + b - width // 2
    size = rows * columns
    return sparse.csr_array((stencil[i, j, a, b], (i * columns + j, neighbour)), (size, size))
