"""Offset classes joined by azimuth moveout, for ``regularizer="continuation"``."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from regrid.arrays import Floats
from regrid.dataset.absent import marked, mutes_of, with_zero_mutes
from regrid.errors import InputError
from regrid.numerics.inverse.mutes import recorded
from regrid.numerics.inverse.regularizers.continuation import FARTHEST, continued, spline_error
from regrid.numerics.transforms.amo import AzimuthMoveout
from regrid.steps.amo import moved_cube, positive_times
from regrid.steps.inverse.offset_vectors import recorded_vectors, require_lengths
from regrid.steps.inverse.scatter import Scatter
from regrid.steps.quantities.checks import require_amplitudes
from regrid.tasks.compute import AnyArray
from regrid.tasks.maps import any_sample, map_blocks
from regrid.tasks.tiling import Cost, map_tiles

#: The neighbours of an offset class, and of an offset-vector tile.
_NEIGHBOURS = {"offset": 2, "offset_vector": 4}


def class_vectors(data: xr.Dataset, parts: Sequence[Scatter]) -> Floats:
    """The mean offset vector of each class, or NaN. Opposite vectors count as the same."""
    if len(parts) < 2:
        raise InputError(
            "continuation fills each offset class from its neighbours. Give offsets or "
            "offset_vectors, for two classes or more."
        )
    require_lengths(parts[0].frame.units)
    require_amplitudes(data, "continuation")
    positive_times(data)
    means = np.full(len(parts), np.nan, complex)
    for k, part in enumerate(parts):
        squares = (recorded_vectors(data, part, "continuation") @ [1, 1j]) ** 2
        if np.isfinite(squares).any():
            means[k] = np.sqrt(np.nanmean(squares))
    return np.column_stack([means.real, means.imag])


def joined_classes(
    cube: xr.Dataset, fold: xr.Variable, scatter: Scatter, vectors: Floats
) -> xr.Dataset:
    """The cubes of all classes, each with its gaps filled from the classes nearest to it."""
    dim, time, steps = str(fold.dims[2]), positive_times(cube), np.hypot(*scatter.metric)
    rows, columns = (np.ceil(FARTHEST / steps).astype(int) + 1).tolist()
    cost = Cost(bin=64, bin_sample=8, samples=1)
    errors = map_tiles(
        partial(spline_error, steps),
        [fold.data[..., None]],
        (rows, columns, 0),
        cost,
        label="gaps",
        dtype=np.float32,
    )
    muted, cube = mutes_of(cube) is not None, marked(cube.drop_vars("trace_mask", errors="ignore"))

    def joined(array: AnyArray, k: int) -> xr.Variable:
        apart = np.minimum(*(np.hypot(*(vectors + sign * vectors[k]).T) for sign in (1, -1)))
        nearest = [n for n in np.argsort(apart) if n != k and np.isfinite(apart[n])]
        others: list[AnyArray] = []
        for n in nearest[: _NEIGHBOURS[dim]]:
            operator = AzimuthMoveout(time, scatter.grid.matrix, vectors[n], vectors[k])
            others += [moved_cube(array[:, :, n], operator), errors[:, :, n]]
        own = array[:, :, k]
        live = any_sample(recorded, own, 2)[..., None]
        values = map_blocks(continued, own, live, errors[:, :, k], *others)
        return xr.Variable((*fold.dims[:2], "time"), values)

    for name in scatter.names:
        if (old := cube.variables[name]).dims == (*fold.dims, "time"):
            classes = xr.Variable.concat([joined(old.data, k) for k in range(len(vectors))], dim)
            cube[name] = old.copy(data=classes.transpose(*old.dims).data)
    return with_zero_mutes(cube) if muted else cube
