"""Direct 2-D evaluation, for positions that no affine map describes and for short kernels."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from regrid.numerics.bases import Basis
from regrid.numerics.lateral.extension import SMOOTHLY
from regrid.numerics.lateral.mosaic import Box, Mosaic
from regrid.numerics.lateral.products import at_points, product_of
from regrid.numerics.lateral.tiles import Scratch, process_tile, split

Array = NDArray[Any]


def evaluate(mosaic: Mosaic, p: Array, q: Array, basis: Basis, out: Array) -> None:
    """Write the values at input indices ``p[i, j]``, ``q[i, j]`` to ``out[i, j]``."""
    inside, halo = mosaic.bounds.holds(p, q), basis.reach + 1
    out[~inside] = np.nan
    if not inside.any():
        return
    i, j = np.nonzero(inside)
    rows, columns = (np.floor(axis[inside] + 0.5).astype(np.int64) for axis in (p, q))
    tiles = np.array(list(split(Box.around(rows, columns), halo)))
    tops, lefts = np.unique(tiles[:, 0]), np.unique(tiles[:, 2])
    owner = np.searchsorted(tops, rows, "right") * (len(lefts) + 1)
    owner += np.searchsorted(lefts, columns, "right")
    order = np.argsort(owner, kind="stable")
    product, scratch = product_of(basis, out.dtype), Scratch(out.dtype)
    for chosen in np.split(order, np.flatnonzero(np.diff(owner[order])) + 1):
        served = rows[chosen], columns[chosen], i[chosen], j[chosen]
        work = partial(at_points, product, p[served[2:]], q[served[2:]], *served[2:])
        core = Box.around(*served[:2])
        process_tile(mosaic, core, halo, SMOOTHLY, work, partial(tuple, served), out, scratch)
