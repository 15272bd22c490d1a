"""Working through an input in tiles that stay in the processor's cache.

A tile is a rectangle of input nodes, its halo, and one run of lanes. It serves the outputs whose
nearest node lies in the rectangle. They are dead where that node is dead.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from regrid.numerics.compiling import compiled
from regrid.numerics.lanes import (
    LANE_BYTES,
    aligned_empty,
    finite_bits,
    full,
    lane_count,
    load_part,
    prefetch,
    store,
    store_part,
)
from regrid.numerics.lateral.extension import Extension, extend
from regrid.numerics.lateral.mosaic import Box, Mosaic

Array = NDArray[Any]

#: The most nodes along a tile's side, halo apart.
_SIDE = 128
#: How many nodes ahead of a copy its memory is asked for.
_AHEAD = 24


class Target(NamedTuple):
    """An output as compiled code addresses it: ``width`` lanes from ``start`` in each trace."""

    memory: Array
    row_stride: int
    column_stride: int
    start: int
    width: int


class Window(NamedTuple):
    """A tile's samples. Node (row, column) of the box is number ``row * pitch + column``."""

    box: Box
    pitch: int
    buffer: Array


@dataclass
class Scratch:
    """Buffers that are used again from tile to tile, since fresh memory is slow."""

    dtype: np.dtype[Any]
    _buffers: dict[str, Array] = field(default_factory=dict)

    def nodes(self, name: str, count: int) -> Array:
        size = count * lane_count(self.dtype)
        if name not in self._buffers or len(self._buffers[name]) < size:
            self._buffers[name] = aligned_empty(size + size // 4, self.dtype)
        return self._buffers[name]


def split(box: Box, halo: int) -> Iterator[Box]:
    """Tiles of about equal size that cover a box."""
    side = max(_SIDE, 2 * halo)
    rows, columns = (
        np.linspace(low, high, -(-(high - low) // side) + 1).round().astype(int).tolist()
        for low, high in (box[:2], box[2:])
    )
    return (Box(*down, *across) for down, across in product(pairwise(rows), pairwise(columns)))


def process_tile(
    mosaic: Mosaic,
    core: Box,
    halo: int,
    rule: Extension,
    evaluate: Callable[[Window, Target], None],
    served: Callable[[], tuple[Array, ...]],
    out: Array,
    scratch: Scratch,
) -> None:
    """Have ``evaluate`` write a tile's outputs, one run of lanes after another.

    ``served`` gives those outputs' nearest input rows and columns, then their own.
    """
    lanes, served = lane_count(out.dtype), cache(served)
    memory, row_stride, column_stride = addressed(out)
    box, wide = core.grown(halo), core.grown(2 * halo).overlap(mosaic.bounds.grown(halo))
    places = None
    for start in range(0, out.shape[2], lanes):
        target = Target(memory, row_stride, column_stride, start, min(lanes, out.shape[2] - start))
        window, bits, gaps = _gather(mosaic, box, target, scratch)
        if gaps and box != wide:
            # Dead nodes in the halo are filled from live ones up to twice as far away.
            box = wide
            window, bits, gaps = _gather(mosaic, box, target, scratch)
        if not gaps or (bits[core.slices(box)] & (1 << target.width) - 1).any():
            if gaps or box.overlap(mosaic.bounds) != box:
                extend(window.buffer, bits.ravel(), *box.shape, window.pitch, 2 * halo, rule)
            evaluate(window, target)
        if gaps:
            if places is None:
                p, q, i, j = served()
                nodes = (p - box.top) * window.pitch + (q - box.left)
                places = nodes, i * row_stride + j * column_stride
            _blank(bits.ravel(), *places, target)


def addressed(array: Array, writeable: bool = True) -> tuple[Array, int, int]:
    """An array's first element and its lateral strides: one compiled type for every layout."""
    size = array.itemsize
    memory = as_strided(array, (1,), (size,), writeable=writeable)
    return memory, array.strides[0] // size, array.strides[1] // size


def _gather(mosaic: Mosaic, box: Box, run: Target, scratch: Scratch) -> tuple[Window, Array, bool]:
    """A window, the finite lanes of its nodes, and whether the input has dead samples in it."""
    rows, pitch = box.shape[0], box.shape[1] | 1
    lanes = lane_count(scratch.dtype)
    whole = (1 << lanes) - 1
    buffer = scratch.nodes("window", rows * pitch)
    nodes = buffer[: rows * pitch * lanes].reshape(rows, pitch, lanes)
    bits = np.zeros((rows, pitch), np.int64)
    inside = box.overlap(mosaic.bounds)
    down, across = inside.slices(box)
    parts = [(piece, piece.box.overlap(inside)) for piece in mosaic.pieces]
    if sum(part.area for _, part in parts) < inside.area:
        # What the mosaic lacks is too far from any output to matter.
        nodes[down, across], bits[down, across] = 0, whole
    for piece, part in parts:
        if part.area:
            source = addressed(piece.values[part.slices(piece.box)][..., run.start :], False)
            first = (part.top - box.top) * pitch + part.left - box.left
            _copy(*source, *part.shape, run.width, buffer, bits.ravel(), first, pitch)
    if inside != box:
        nodes[: down.start] = nodes[down.stop :] = np.nan
        nodes[down, : across.start] = nodes[down, across.stop :] = np.nan
    if mosaic.live is not None:
        part = mosaic.live.box.overlap(inside)
        dead = np.nonzero(~mosaic.live.values[part.slices(mosaic.live.box)])
        nodes[part.slices(box)][dead], bits[part.slices(box)][dead] = np.nan, 0
    return Window(box, pitch, buffer), bits, bool(bits[down, across].min() != whole)


@compiled
def _copy(
    source: Array,
    row_stride: int,
    column_stride: int,
    rows: int,
    columns: int,
    width: int,
    buffer: Array,
    bits: Array,
    first: int,
    pitch: int,
) -> None:
    lanes = LANE_BYTES // buffer.itemsize
    for row in range(rows):
        for column in range(columns):
            at, node = row * row_stride + column * column_stride, first + row * pitch + column
            turn = row_stride - columns * column_stride if column + _AHEAD >= columns else 0
            prefetch(source, at + _AHEAD * column_stride + turn)
            run = load_part(source, at, width)
            store(buffer, node * lanes, run)
            bits[np.uint64(node)] = finite_bits(run)


@compiled
def _blank(bits: Array, nodes: Array, traces: Array, target: Target) -> None:
    memory, width = target.memory, target.width
    for k in range(len(nodes)):
        dead, at = ~bits[nodes[k]] & (1 << width) - 1, traces[k] + target.start
        if dead == (1 << width) - 1:
            store_part(memory, at, full(memory, np.nan), width)
        elif dead:
            for lane in range(width):
                if dead >> lane & 1:
                    store_part(memory, at + lane, full(memory, np.nan), 1)
