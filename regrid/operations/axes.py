"""One vertical axis for several surveys."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from regrid.convention.datasets import vertical_axis, vertical_dim
from regrid.errors import InputError, check_number
from regrid.numerics.bases import Basis
from regrid.operations.vertical import even_axis, resampled


def common_axis(cubes: Sequence[xr.Dataset], interval: float | None) -> xr.Variable | None:
    """A vertical axis over all the cubes' ranges, through the samples of the first."""
    cubes = [cube for cube in cubes if vertical_dim(cube)]
    if not cubes:
        return None
    dim = str(vertical_dim(cubes[0]))
    if interval is None and all(
        cube[dim].variable.equals(cubes[0][dim].variable) for cube in cubes
    ):
        return cubes[0][dim].variable
    finest = min(abs(vertical_axis(cube, "merge")[2]) for cube in cubes)
    interval = finest if interval is None else check_number("interval", interval, positive=True)
    anchor, top = float(cubes[0][dim].min()), min(float(cube[dim].min()) for cube in cubes)
    start = anchor + interval * float(np.ceil((top - anchor) / interval - 1e-4))
    end = max(float(cube[dim].max()) for cube in cubes)
    finest_axis = min((cube[dim] for cube in cubes), key=lambda axis: abs(float(axis[1] - axis[0])))
    return xr.Variable(dim, even_axis(start, end, interval, finest_axis), cubes[0][dim].attrs)


def on_axis(
    cube: xr.Dataset, axis: xr.Variable | None, basis: Basis, antialias: bool
) -> tuple[xr.Dataset, int]:
    """The cube on the part of the common axis that it covers, and where that part begins."""
    dim = vertical_dim(cube)
    if axis is None or dim is None or np.array_equal(cube[dim], axis):
        return cube, 0
    own, common = cube[dim].to_numpy(), axis.to_numpy()
    slack = abs(vertical_axis(cube, "merge")[2]) / 2 * (1 - 1e-6)
    covered = np.flatnonzero((common > own.min() - slack) & (common < own.max() + slack))
    if len(covered) == 0:
        raise InputError("A survey's vertical range holds no output sample. Give a finer interval.")
    wanted = common[covered]
    if len(own) != len(wanted) or np.abs(own - wanted).max() > 1e-6 * slack:
        interval = np.ptp(common) / (len(common) - 1) if len(common) > 1 else 2 * slack
        cube = resampled(cube, wanted, interval, basis, antialias)
    return cube, int(covered[0])
