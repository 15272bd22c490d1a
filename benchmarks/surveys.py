"""The grids and cubes that the benchmarks of forward interpolation share."""

from dataclasses import replace

import numpy as np
import xarray as xr

from regrid import BinGrid
from regrid.dataset.grids import grid_coords


def turned_grids(size, new_size):
    """A square of 25 m bins, and one of 20 m bins turned by 18 degrees about the same centre."""
    source = BinGrid((620000, 6074000), 0, (25, 25), (size, size))
    target = BinGrid(source.to_map(size / 2, size / 2), 18, (20, 20), (new_size, new_size))
    return source, replace(target, origin=target.to_map(-new_size / 2, -new_size / 2))


def index_map(source, target):
    """The 2 x 3 matrix from the target's indices to the source's."""
    ends = np.array(source.to_index(*target.to_map([0, 1, 0], [0, 0, 1])))
    return np.column_stack([ends[:, 1:] - ends[:, :1], ends[:, 0]])


def waves(p, q, count):
    """For each of some slices, a plane wave at input indices; the last is at 0.7 of Nyquist."""
    wavenumber, direction = 0.7 * np.pi * np.arange(1, count + 1) / count, 2.4 * np.arange(count)
    phase = p[..., None] * (wavenumber * np.cos(direction)) + q[..., None] * (
        wavenumber * np.sin(direction)
    )
    return np.cos(phase).astype(np.float32)


def wave_cube(grid, count):
    values = np.stack(
        [waves(np.array(i), np.arange(grid.shape[1]), count) for i in range(grid.shape[0])]
    )
    return as_cube(values, grid)


def as_cube(values, grid):
    lazy = not isinstance(values, np.ndarray)
    coords = grid_coords(grid, "m", lazy) | {"time": 4.0 * np.arange(values.shape[2])}
    return xr.Dataset({"amplitude": (("inline", "crossline", "time"), values)}, coords)
