"""Copying a tile of the input to a buffer, and noting which of its samples are dead."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from regrid.arrays import Array
from regrid.numerics.compiling import compiled
from regrid.numerics.lanes import aligned_empty, finite_bits, lane_count, load_part, prefetch, store
from regrid.numerics.lateral.mosaic import Box, Mosaic

#: How many nodes ahead of a copy its memory is asked for.
_AHEAD = 12


class Window(NamedTuple):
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

    dtype: np.dtype[Any]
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
    """Fills a window with a few runs at a time. ``bits[run, row, column]`` marks finite lanes."""

    def __init__(self, mosaic: Mosaic, box: Box, core: Box, runs: int, scratch: Scratch) -> None:
        rows, pitch, lanes = box.shape[0], box.shape[1] | 1, lane_count(scratch.dtype)
        self.window = Window(box, core, pitch, runs, scratch.nodes("window", rows * pitch * runs))
        self.bits = np.zeros((runs, rows, pitch), np.int64)
        self._nodes = self.window.buffer.reshape(rows, pitch, runs * lanes)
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
            finite &= _copy(*source, *shape, start, width, self.window.buffer, bits, first)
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
