"""Working through an input in tiles that fit the processor's cache.

A tile is a rectangle of input nodes with a halo. It is copied to a buffer a few runs of samples at
a time, and its live samples are continued into the dead ones. It serves the outputs whose nearest
node lies in the rectangle, and these are dead where that node is dead.

Under an affine map, output (i, j) lies at the input indices (p, q) = matrix @ (i, j, 1), and a
tile serves one span of each output row.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from regrid.arrays import Array, DType
from regrid.numerics.forward.extension import Extension, Nodes, extend
from regrid.numerics.forward.mosaic import Box, Mosaic
from regrid.numerics.jit import compiled
from regrid.numerics.lanes import (
    LINE_BYTES,
    aligned_empty,
    finite_bits,
    full,
    lane_count,
    load_part,
    prefetch,
    store,
    store_part,
)

#: How many nodes ahead of a copy its memory is asked for.
_AHEAD = 12


class Tile(NamedTuple):
    """A tile's samples. Node (row, column) of the box is number ``row * pitch + column``.

    Each node takes ``runs`` runs of lanes in the buffer. ``core`` is the box less its halo.
    """

    box: Box
    core: Box
    pitch: int
    runs: int
    buffer: Array


@dataclass
class Scratch:
    """Buffers that are used again from tile to tile, since fresh memory is slow."""

    dtype: DType
    _buffers: dict[str, Array] = field(default_factory=dict)

    def nodes(self, name: str, count: int) -> Array:
        size = count * lane_count(self.dtype)
        if name not in self._buffers or len(self._buffers[name]) < size:
            self._buffers[name] = aligned_empty(size + size // 4, self.dtype)
        return self._buffers[name][:size]


def addressed(array: Array, writeable: bool = True) -> tuple[Array, int, int]:
    """An array's first element and its lateral strides: one compiled type for every layout."""
    size = array.itemsize
    memory = as_strided(array, (1,), (size,), writeable=writeable)
    return memory, array.strides[0] // size, array.strides[1] // size


class Loader:
    """Fills a tile with a few runs at a time. ``bits[run, row, column]`` marks finite lanes."""

    def __init__(self, mosaic: Mosaic, box: Box, core: Box, runs: int, scratch: Scratch) -> None:
        rows, pitch, lanes = box.shape[0], box.shape[1] | 1, lane_count(scratch.dtype)
        self.tile = Tile(box, core, pitch, runs, scratch.nodes("tile", rows * pitch * runs))
        self.bits = np.zeros((runs, rows, pitch), np.int64)
        self._nodes = self.tile.buffer.reshape(rows, pitch, runs * lanes)
        self._whole = (1 << lanes) - 1
        inside = box.overlap(mosaic.bounds)
        self.outside, self._inside = inside != box, inside.slices(box)
        self._copies, missing = [], inside.area
        for piece in mosaic.pieces:
            part = piece.box.overlap(inside)
            if part.area:
                source = addressed(piece.values[part.slices(piece.box)], False)
                first = (part.top - box.top) * pitch + part.left - box.left
                self._copies.append((source, part.shape, first))
                missing -= part.area
        self._partial, self._dead = missing > 0, None
        if mosaic.live is not None:
            part = mosaic.live.box.overlap(inside)
            i, j = np.nonzero(~mosaic.live.values[part.slices(mosaic.live.box)])
            self._dead = (i + (part.top - box.top), j + (part.left - box.left)) if len(i) else None

    def load(self, start: int, width: int) -> bool:
        """Load ``width`` samples from ``start``. True if any inside the input's bounds is dead."""
        nodes, bits, (down, across) = self._nodes, self.bits, self._inside
        if self._partial:
            # What the mosaic lacks is too far from any output to matter.
            nodes[down, across], bits[:, down, across] = 0, self._whole
        finite = self._whole
        for source, shape, first in self._copies:
            finite &= _copy(*source, *shape, start, width, self.tile.buffer, bits, first)
        if self.outside:
            nodes[: down.start] = nodes[down.stop :] = np.nan
            nodes[down, : across.start] = nodes[down, across.stop :] = np.nan
        if self._dead is not None:
            nodes[self._dead], bits[:, *self._dead] = np.nan, 0
        return finite != self._whole or self._dead is not None


@compiled
def _copy(
    source: Array,
    row_stride: int,
    column_stride: int,
    rows: int,
    columns: int,
    start: int,
    width: int,
    buffer: Array,
    bits: Array,
    first: int,
) -> int:
    """Copy some runs of some traces. Returns the bits of the lanes that are always finite."""
    lanes, finite = lane_count(buffer.dtype), -1
    marks, (runs, height, pitch) = bits.reshape(-1), bits.shape
    for row in range(rows):
        for column in range(columns):
            at = start + row * row_stride + column * column_stride
            node, run = first + row * pitch + column, 0
            turn = row_stride - columns * column_stride if column + _AHEAD >= columns else 0
            while run < runs:
                if runs > 1:  # The processor finds single runs as fast by itself.
                    prefetch(source, at + run * lanes + _AHEAD * column_stride + turn)
                value = load_part(source, at + run * lanes, width - run * lanes)
                store(buffer, (node * runs + run) * lanes, value)
                marks[np.uint64(run * height * pitch + node)] = finite_bits(value)
                finite &= finite_bits(value)
                run += 1
    return finite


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
Evaluate = Callable[[Tile, Target], None]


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
        if loader is None or loader.tile.runs != runs:
            loader = Loader(mosaic, box, core, runs, scratch)
        gaps = loader.load(start, width)
        if gaps and box != wide:
            # Dead nodes in the halo are filled from live ones up to twice as far away.
            box, loader = wide, Loader(mosaic, wide, core, runs, scratch)
            loader.load(start, width)
        pitch, buffer, bits = loader.tile.pitch, loader.tile.buffer, loader.bits
        if not gaps or any(
            (marks[core.slices(box)] & (1 << target.run(run).width) - 1).any()
            for run, marks in enumerate(bits)
        ):
            if gaps or loader.outside:
                for run, marks in enumerate(bits):
                    nodes = Nodes(buffer[run * lanes :], runs * lanes, *box.shape, pitch)
                    extend(nodes, marks.ravel(), 2 * halo, rule)
            evaluate(loader.tile, target)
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
