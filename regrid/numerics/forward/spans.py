"""Which outputs of an affine map each tile of the input serves: a span of every output row.

Output node (i, j) lies at the input indices (p, q) = matrix @ (i, j, 1).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from regrid.arrays import Array
from regrid.numerics.forward.cache_tiles import CacheTiling, Evaluate, Scratch, process_tile
from regrid.numerics.forward.extension import Extension
from regrid.numerics.forward.mosaic import Box, Mosaic
from regrid.numerics.jit import compiled

#: An output on the border of two input bins counts as moved by this step of the output grid.
#: So the choice between them does not depend on how the input is stored.
TIE_BREAK = np.array([1e-6, 0.618e-6, 0.0])


class Spans(NamedTuple):
    """The outputs with ``low[i] <= j < high[i]``, whose nearest input nodes make up ``core``.

    ``matrix`` is for indices that count from the first output of the block being written.
    """

    matrix: Array
    low: Array
    high: Array
    core: Box


def upright(mosaic: Mosaic, matrix: Array) -> tuple[Mosaic, Array]:
    """The input, turned so that an output column crosses its rows at 45 degrees or more."""
    if abs(matrix[1, 0]) > abs(matrix[0, 0]) * (1 + 1e-6):
        return mosaic.transposed(), matrix[::-1]
    return mosaic, matrix


def process_spans(
    mosaic: Mosaic,
    matrix: Array,
    box: Box,
    tiling: CacheTiling,
    rule: Extension,
    evaluator: Callable[[Spans], Evaluate],
    out: Array,
) -> Array:
    """Write the output nodes of ``box`` tile by tile. Returns which of them are live."""
    local = np.array([*matrix.T[:2], matrix @ (box.top, box.left, 1)]).T.copy()
    rounding = local + np.outer(matrix @ TIE_BREAK + 0.5, (0, 0, 1))
    low, high, needed = _spans(rounding, mosaic.bounds, box.shape)
    live = np.zeros(box.shape, bool)
    for row, (begin, end) in enumerate(zip(low.tolist(), high.tolist(), strict=True)):
        out[row, :begin] = out[row, end:] = np.nan
        live[row, begin:end] = True
    scratch = Scratch(out.dtype)
    for tile in tiling.split(needed):
        low, high, core = _spans(rounding, tile, box.shape)
        if core.area:
            evaluate = evaluator(Spans(local, low, high, core))
            served = partial(_served, rounding, low, high, core)
            process_tile(mosaic, core, tiling, rule, evaluate, served, out, live, scratch)
    return live


def _spans(rounding: Array, tile: Box, shape: tuple[int, int]) -> tuple[Array, Array, Box]:
    """Each output row's columns whose nearest input node is in a tile, and those nodes' box."""
    low, high = np.empty((2, shape[0]), np.int64)
    ends = _find_spans(rounding, np.reshape(tile, (2, 2)), shape[1], low, high)
    return low, high, Box(*ends.ravel().tolist()).overlap(tile)


@compiled
def _find_spans(rounding: Array, tile: Array, columns: int, low: Array, high: Array) -> Array:
    ends = np.empty_like(tile)
    for axis in range(2):
        ends[axis, 0], ends[axis, 1] = tile[axis, 1], tile[axis, 0]
    for i in range(len(low)):
        begin, end = 0.0, float(columns)
        for axis in range(2):
            start, step = rounding[axis, 0] * i + rounding[axis, 2], rounding[axis, 1]
            if step != 0:
                # Neighbouring tiles must agree on their border, so both get it from one formula.
                for side in range(2):
                    border = np.ceil((tile[axis, side] - start) / step)
                    if (side == 0) == (step > 0):
                        begin = max(begin, border)
                    else:
                        end = min(end, border)
            elif not tile[axis, 0] <= start < tile[axis, 1]:
                end = 0.0
        low[i] = min(begin, columns)
        high[i] = max(low[i], end)
        for j in (low[i], high[i] - 1):
            for axis in range(2 if high[i] > low[i] else 0):
                place = rounding[axis, 0] * i + rounding[axis, 1] * j + rounding[axis, 2]
                node = min(max(int(np.floor(place)), tile[axis, 0]), tile[axis, 1] - 1)
                ends[axis, 0], ends[axis, 1] = (
                    min(ends[axis, 0], node),
                    max(ends[axis, 1], node + 1),
                )
    return ends


def _served(rounding: Array, low: Array, high: Array, core: Box) -> tuple[Array, ...]:
    counts = high - low
    i = np.repeat(np.arange(len(low)), counts)
    j = np.arange(len(i)) + np.repeat(low - (np.cumsum(counts) - counts), counts)
    p, q = (np.floor(a * i + b * j + c).astype(np.int64) for a, b, c in rounding)
    return p.clip(core.top, core.bottom - 1), q.clip(core.left, core.right - 1), i, j
