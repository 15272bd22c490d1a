"""Direct 2-D evaluation, for positions that no affine map describes and for short kernels."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from regrid.numerics.bases import Basis
from regrid.numerics.compiling import compiled
from regrid.numerics.lanes import LANE_BYTES, full, load, store_part
from regrid.numerics.lateral.extension import SMOOTHLY
from regrid.numerics.lateral.mosaic import Box, Mosaic
from regrid.numerics.lateral.tiles import Scratch, Target, Window, process_tile, split
from regrid.numerics.recursion import feedback, prefilter_columns, prefilter_line
from regrid.numerics.weighting import BATCH, PITCH, Taps, taps_for, weigh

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
    taps = taps_for(basis.table, out.dtype), taps_for(basis.table, out.dtype)
    scratch = Scratch(out.dtype)
    for chosen in np.split(order, np.flatnonzero(np.diff(owner[order])) + 1):
        served = rows[chosen], columns[chosen], i[chosen], j[chosen]
        work = partial(_evaluate, basis, taps, p[served[2:]], q[served[2:]], *served[2:])
        core = Box.around(*served[:2])
        process_tile(mosaic, core, halo, SMOOTHLY, work, partial(tuple, served), out, scratch)


def _evaluate(
    basis: Basis,
    taps: tuple[Taps, Taps],
    p: Array,
    q: Array,
    i: Array,
    j: Array,
    window: Window,
    out: Target,
) -> None:
    box, pitch, buffer = window
    poles = basis.poles.astype(buffer.dtype)
    prefilter_columns(buffer, pitch, *box.shape, feedback(basis.poles).astype(buffer.dtype))
    _tensor_product(buffer, pitch, box, poles, p, q, i, j, *taps, out)


@compiled
def _tensor_product(
    buffer: Array,
    pitch: int,
    box: Box,
    poles: Array,
    p: Array,
    q: Array,
    i: Array,
    j: Array,
    down: Taps,
    along: Taps,
    out: Target,
) -> None:
    lanes, length = LANE_BYTES // buffer.itemsize, down.table.shape[1]
    rows, columns = box.bottom - box.top, box.right - box.left
    for row in range(rows):
        prefilter_line(buffer, row * pitch, columns, poles, 8)
    for begin in range(0, len(p), BATCH):
        count = min(BATCH, len(p) - begin)
        for k in range(count):
            down.positions[k], along.positions[k] = p[begin + k] - box.top, q[begin + k] - box.left
        weigh(down, count, rows)
        weigh(along, count, columns)
        for k in range(count):
            value = full(buffer, 0)
            for row in range(length):
                node, line = (down.first[k] + row) * pitch + along.first[k], full(buffer, 0)
                for tap in range(length):
                    weight = along.weights[np.uint64(tap * PITCH + k)]
                    line += load(buffer, (node + tap) * lanes) * weight
                value += line * down.weights[row * PITCH + k]
            at = i[begin + k] * out.row_stride + j[begin + k] * out.column_stride + out.start
            store_part(out.memory, at, value, out.width)
