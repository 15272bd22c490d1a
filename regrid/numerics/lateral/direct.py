"""Direct 2-D evaluation, for positions that no affine map describes and for short kernels.

Both functions return which outputs are live.
"""

from functools import partial

import numpy as np

from regrid.arrays import Array
from regrid.numerics.bases import Basis
from regrid.numerics.lateral.extension import SMOOTHLY
from regrid.numerics.lateral.loading import Scratch
from regrid.numerics.lateral.mosaic import Box, Mosaic
from regrid.numerics.lateral.products import at_points, on_spans, product_of
from regrid.numerics.lateral.spans import Spans, process_spans, upright
from regrid.numerics.lateral.tiles import CacheTiling, Evaluate, process_tile

#: Kernels of up to this many taps are faster here than in three passes.
SHORT = 6
#: The side of a tile that fits the last-level cache, with room for other cores.
_SIDE = 90
#: Memory gives and takes one long piece of a trace faster than several short ones.
_RUNS = 4


def transform(mosaic: Mosaic, matrix: Array, box: Box, basis: Basis, out: Array) -> Array:
    """Write the output nodes of ``box``, which lie at input indices ``matrix @ (i, j, 1)``."""
    product = product_of(basis, out.dtype)

    def evaluator(spans: Spans) -> Evaluate:
        return partial(on_spans, product, spans)

    return process_spans(*upright(mosaic, matrix), box, _tiling(basis), SMOOTHLY, evaluator, out)


def evaluate(mosaic: Mosaic, p: Array, q: Array, basis: Basis, out: Array) -> Array:
    """Write the values at input indices ``p[i, j]``, ``q[i, j]`` to ``out[i, j]``."""
    inside, tiling = mosaic.bounds.holds(p, q), _tiling(basis)
    out[~inside] = np.nan
    if not inside.any():
        return inside
    i, j = np.nonzero(inside)
    rows, columns = (np.floor(axis[inside] + 0.5).astype(np.int64) for axis in (p, q))
    tiles = np.array(list(tiling.split(Box.around(rows, columns))))
    tops, lefts = np.unique(tiles[:, 0]), np.unique(tiles[:, 2])
    owner = np.searchsorted(tops, rows, "right") * (len(lefts) + 1)
    owner += np.searchsorted(lefts, columns, "right")
    order = np.argsort(owner, kind="stable")
    product, scratch = product_of(basis, out.dtype), Scratch(out.dtype)
    for chosen in np.split(order, np.flatnonzero(np.diff(owner[order])) + 1):
        served = rows[chosen], columns[chosen], i[chosen], j[chosen]
        work = partial(at_points, product, p[served[2:]], q[served[2:]], *served[2:])
        core = Box.around(*served[:2])
        places = partial(tuple, served)
        process_tile(mosaic, core, tiling, SMOOTHLY, work, places, out, inside, scratch)
    return inside


def _tiling(basis: Basis) -> CacheTiling:
    """With the halo of a longer kernel, several runs would not fit the cache."""
    return CacheTiling(_SIDE, basis.reach + 1, _RUNS if basis.taps <= SHORT else 1)
