"""The outputs that each cache tile serves under an affine map: one span of each output row.

Output (i, j) lies at the input indices (p, q) = matrix @ (i, j, 1).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from regrid.arrays import Array, Floats, Integers, Mask
from regrid.numerics.forward.cache_tiles import (
    CacheTiling,
    Evaluate,
    Placing,
    Scratch,
    Served,
    Writer,
)
from regrid.numerics.forward.mosaic import Box, Mosaic
from regrid.numerics.jit import lean
from regrid.numerics.jobs import bands

#: An output on the border of two input bins counts as moved by this step of the output grid.
#: So the choice between them does not depend on how the input is stored.
TIE_BREAK = np.array([1e-6, 0.618e-6, 0.0])
#: A job that treats whole rows of an output takes this many.
_BAND = 64


class Spans(NamedTuple):
    """The outputs with ``low[i] <= j < high[i]``, whose nearest input nodes make up ``core``.

    ``matrix`` is for indices that count from the first output of the block being written.
    """

    matrix: Array
    low: Array
    high: Array
    core: Box

    def places(self, out: Array) -> tuple[Floats, Floats, Integers]:
        """Each output's p and q, and how many elements its trace lies from the first of ``out``."""
        count = int(self.high.sum() - self.low.sum())
        p, q, traces = np.empty(count), np.empty(count), np.empty(count, np.int64)
        down, along = (stride // out.itemsize for stride in out.strides[:2])
        _walk(self.matrix, self.low, self.high, down, along, p, q, traces)
        return p, q, traces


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
    evaluator: Callable[[Spans], Evaluate],
    out: Array,
    writer: Writer,
) -> Mask:
    """Write the output nodes of ``box`` tile by tile. Returns which of them are live."""
    local = np.array([*matrix.T[:2], matrix @ (box.top, box.left, 1)], float).T.copy()
    rounding = local + np.outer(matrix @ TIE_BREAK + 0.5, (0, 0, 1))
    borders = _Borders(rounding, box.shape)
    low, high, needed = borders.spans(mosaic.bounds)
    live = np.zeros(box.shape, bool)
    ends = list(zip(low.tolist(), high.tolist(), strict=True))
    for row, (begin, end) in enumerate(ends):
        live[row, begin:end] = True
    placing = Placing(mosaic, tiling, out, live, writer.fill, Scratch(out.dtype))

    def blank(rows: slice) -> None:
        for line, (begin, end) in zip(out[rows], ends[rows], strict=True):
            line[:begin] = line[end:] = np.nan

    def process(tile: Box) -> None:
        low, high, core = borders.spans(tile)
        if core.area:
            served = partial(_served, Spans(rounding, low, high, core), live)
            placing.process(core, evaluator(Spans(local, low, high, core)), served)

    jobs = [partial(process, tile) for tile in tiling.split(needed)]
    writer.run(jobs + [partial(blank, rows) for rows in bands(len(out), _BAND)])
    return live


class _Borders:
    """Where the output's rows cross from one input node to the next.

    Neighbouring tiles must agree on their border, so it is worked out once for both.
    """

    def __init__(self, rounding: Array, shape: tuple[int, int]) -> None:
        self._starts = rounding[:, :1] * np.arange(shape[0]) + rounding[:, 2:]
        self._steps, self._columns = rounding[:, 1], shape[1]
        self._found: dict[tuple[int, int], Integers] = {}

    def spans(self, tile: Box) -> tuple[Integers, Integers, Box]:
        """Each output row's columns whose nearest input node is in a tile, and those nodes' box."""
        (top, bottom), (left, right) = (
            [self._crossing(axis, side) for side in sides[:: -1 if self._steps[axis] < 0 else 1]]
            for axis, sides in enumerate((tile[:2], tile[2:]))
        )
        low = np.maximum(top, left)
        high = np.maximum(low, np.minimum(bottom, right))
        rows = np.flatnonzero(high > low)
        if not len(rows):
            return low, high, Box(0, 0, 0, 0)
        columns = np.array([low[rows], high[rows] - 1])
        nodes = []
        for axis, (first, stop) in enumerate((tile[:2], tile[2:])):
            ends = self._starts[axis, rows] + self._steps[axis] * columns
            least, most = (min(max(end // 1, first), stop - 1) for end in (ends.min(), ends.max()))
            nodes += [int(least), int(most) + 1]
        return low, high, Box(*nodes)

    def _crossing(self, axis: int, node: int) -> Integers:
        """Each row's first column beyond the border that lies before a node."""
        if (axis, node) not in self._found:
            start, step = self._starts[axis], self._steps[axis]
            column = np.ceil((node - start) / step) if step else (start < node) * self._columns
            self._found[axis, node] = column.clip(0, self._columns).astype(np.int64)
        return self._found[axis, node]


def _served(spans: Spans, block: Mask) -> Served:
    top, bottom, left, right = spans.core
    p, q, places = spans.places(block)
    # Truncation does for rounding down, since no node has a negative index.
    rows = p.clip(top, bottom - 1, out=p).astype(np.intp)
    return Served(places, rows, q.clip(left, right - 1, out=q).astype(np.intp))


@lean
def _walk(
    matrix: Array,
    low: Integers,
    high: Integers,
    row_stride: int,
    column_stride: int,
    p: Floats,
    q: Floats,
    traces: Integers,
) -> None:
    k = 0
    for i in range(len(low)):
        for j in range(low[i], high[i]):
            p[k] = matrix[0, 0] * i + matrix[0, 2] + matrix[0, 1] * j
            q[k] = matrix[1, 0] * i + matrix[1, 2] + matrix[1, 1] * j
            traces[k] = i * row_stride + j * column_stride
            k += 1
