"""Working through an input in tiles that stay in the processor's cache.

A tile is a rectangle of input nodes, its halo, and a few runs of lanes. It serves the outputs whose
nearest node lies in the rectangle. They are dead where that node is dead.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from regrid.arrays import Array
from regrid.numerics.compiling import compiled
from regrid.numerics.lanes import (
    LINE_BYTES,
    full,
    lane_count,
    store_part,
)
from regrid.numerics.lateral.extension import Extension, Nodes, extend
from regrid.numerics.lateral.loading import Loader, Scratch, Window, addressed
from regrid.numerics.lateral.mosaic import Box, Mosaic


class CacheTiling(NamedTuple):
    """The most nodes along a tile's side, the halo around those, and the most runs of lanes."""

    side: int
    halo: int
    runs: int

    def split(self, box: Box) -> Iterator[Box]:
        """Tiles of about equal size that cover a box."""
        side = max(self.side, 2 * self.halo)
        rows, columns = (
            np.linspace(low, high, -(-(high - low) // side) + 1).round().astype(int).tolist()
            for low, high in (box[:2], box[2:])
        )
        return (Box(*down, *across) for down, across in product(pairwise(rows), pairwise(columns)))


class Target(NamedTuple):
    """An output as compiled code addresses it: ``width`` lanes from ``start`` in each trace.

    ``streaming`` says that these start on cache lines.
    """

    memory: Array
    row_stride: int
    column_stride: int
    start: int
    width: int
    streaming: bool

    def run(self, number: int) -> "Target":
        """One run of the lanes."""
        lanes = lane_count(self.memory.dtype)
        width = min(self.width - number * lanes, lanes)
        return self._replace(start=self.start + number * lanes, width=width)


#: Writes a tile's outputs from its samples, which it may overwrite.
Evaluate = Callable[[Window, Target], None]


def process_tile(
    mosaic: Mosaic,
    core: Box,
    tiling: CacheTiling,
    rule: Extension,
    evaluate: Evaluate,
    served: Callable[[], tuple[Array, ...]],
    out: Array,
    live: Array,
    scratch: Scratch,
) -> None:
    """Have ``evaluate`` write a tile's outputs, a few runs of lanes at a time.

    ``served`` gives those outputs' nearest input rows and columns, then their own. Those that are
    dead at every sample are set to False in ``live``.
    """
    lanes = lane_count(out.dtype)
    memory, row_stride, column_stride = addressed(out)
    aligned = not any(n % LINE_BYTES for n in (out.ctypes.data, *out.strides[:2]))
    halo, loader, places, any_whole = tiling.halo, None, None, False
    box, wide = core.grown(halo), core.grown(2 * halo).overlap(mosaic.bounds.grown(halo))
    for start in range(0, out.shape[2], tiling.runs * lanes):
        width = min(tiling.runs * lanes, out.shape[2] - start)
        target = Target(memory, row_stride, column_stride, start, width, aligned)
        runs = -(-width // lanes)
        if loader is None or loader.window.runs != runs:
            loader = Loader(mosaic, box, core, runs, scratch)
        gaps = loader.load(start, width)
        if gaps and box != wide:
            # Dead nodes in the halo are filled from live ones up to twice as far away.
            box, loader = wide, Loader(mosaic, wide, core, runs, scratch)
            loader.load(start, width)
        pitch, buffer, bits = loader.window.pitch, loader.window.buffer, loader.bits
        if not gaps or any(
            (marks[core.slices(box)] & (1 << target.run(run).width) - 1).any()
            for run, marks in enumerate(bits)
        ):
            if gaps or loader.outside:
                for run, marks in enumerate(bits):
                    nodes = Nodes(buffer[run * lanes :], runs * lanes, *box.shape, pitch)
                    extend(nodes, marks.ravel(), 2 * halo, rule)
            evaluate(loader.window, target)
        any_whole |= not gaps
        if gaps:
            if places is None:
                p, q, i, j = served()
                places = (p - box.top) * pitch + (q - box.left), i * row_stride + j * column_stride
                dead = np.ones(len(i), bool)
            for run, marks in enumerate(bits):
                _blank(marks.ravel(), *places, target.run(run), dead)
    if not any_whole:
        live[i[dead], j[dead]] = False


@compiled
def _blank(bits: Array, nodes: Array, traces: Array, target: Target, always_dead: Array) -> None:
    """Write NaN where the nearest node is dead, and keep track of the traces that always are."""
    memory, width = target.memory, target.width
    for k in range(len(nodes)):
        dead, at = ~bits[nodes[k]] & (1 << width) - 1, traces[k] + target.start
        if dead == (1 << width) - 1:
            store_part(memory, at, full(memory, np.nan), width)
            continue
        always_dead[k] = False
        for lane in range(width if dead else 0):
            if dead >> lane & 1:
                store_part(memory, at + lane, full(memory, np.nan), 1)
