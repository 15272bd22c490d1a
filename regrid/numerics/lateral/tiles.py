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
from regrid.numerics.lateral.extension import Extension, extend
from regrid.numerics.lateral.mosaic import Box, Mosaic

Array = NDArray[Any]

#: The most nodes along a tile's side, halo apart, when it takes one buffer.
_SIDE = 150
#: How many nodes ahead of a copy its memory is asked for.
_AHEAD = 32


class Target(NamedTuple):
    """An output as compiled code addresses it: ``width`` lanes from ``start`` in each trace.

    ``streaming`` says that these are whole cache lines.
    """

    memory: Array
    row_stride: int
    column_stride: int
    start: int
    width: int
    streaming: bool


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


def split(box: Box, halo: int, buffers: int = 1) -> Iterator[Box]:
    """Tiles of about equal size that cover a box, for work that takes some buffers of that size."""
    side = max(round(_SIDE / buffers**0.5), 2 * halo)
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
    aligned = not any(n % LINE_BYTES for n in (out.ctypes.data, *out.strides[:2]))
    wide = core.grown(2 * halo).overlap(mosaic.bounds.grown(halo))
    loader, places = _Loader(mosaic, core.grown(halo), scratch), None
    for start in range(0, out.shape[2], lanes):
        width = min(lanes, out.shape[2] - start)
        target = Target(memory, row_stride, column_stride, start, width, aligned and width == lanes)
        gaps = loader.load(start, target.width)
        if gaps and loader.window.box != wide:
            # Dead nodes in the halo are filled from live ones up to twice as far away.
            loader = _Loader(mosaic, wide, scratch)
            loader.load(start, target.width)
        window, bits = loader.window, loader.bits
        box, pitch, buffer = window
        if not gaps or (bits[core.slices(box)] & (1 << target.width) - 1).any():
            if gaps or loader.outside:
                extend(buffer, bits.ravel(), *box.shape, pitch, 2 * halo, rule)
            evaluate(window, target)
        if gaps:
            if places is None:
                p, q, i, j = served()
                places = (p - box.top) * pitch + (q - box.left), i * row_stride + j * column_stride
            _blank(bits.ravel(), *places, target)


def addressed(array: Array, writeable: bool = True) -> tuple[Array, int, int]:
    """An array's first element and its lateral strides: one compiled type for every layout."""
    size = array.itemsize
    memory = as_strided(array, (1,), (size,), writeable=writeable)
    return memory, array.strides[0] // size, array.strides[1] // size


class _Loader:
    """Fills a window with one run of lanes after another. ``bits`` marks the finite lanes."""

    def __init__(self, mosaic: Mosaic, box: Box, scratch: Scratch) -> None:
        rows, pitch, lanes = box.shape[0], box.shape[1] | 1, lane_count(scratch.dtype)
        self.window = Window(box, pitch, scratch.nodes("window", rows * pitch))
        self.bits = np.zeros((rows, pitch), np.int64)
        self._nodes = self.window.buffer[: rows * pitch * lanes].reshape(rows, pitch, lanes)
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
        _, pitch, buffer = self.window
        if self._partial:
            # What the mosaic lacks is too far from any output to matter.
            nodes[down, across], bits[down, across] = 0, self._whole
        finite = self._whole
        for source, shape, first in self._copies:
            finite &= _copy(*source, *shape, start, width, buffer, bits.ravel(), first, pitch)
        if self.outside:
            nodes[: down.start] = nodes[down.stop :] = np.nan
            nodes[down, : across.start] = nodes[down, across.stop :] = np.nan
        if self._dead is not None:
            nodes[self._dead], bits[self._dead] = np.nan, 0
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
    pitch: int,
) -> int:
    """Copy a run of lanes of some traces. Returns the bits of the lanes that are always finite."""
    lanes, finite = lane_count(buffer.dtype), -1
    for row in range(rows):
        for column in range(columns):
            at = start + row * row_stride + column * column_stride
            node = first + row * pitch + column
            turn = row_stride - columns * column_stride if column + _AHEAD >= columns else 0
            prefetch(source, at + _AHEAD * column_stride + turn)
            run = load_part(source, at, width)
            store(buffer, node * lanes, run)
            bits[np.uint64(node)] = finite_bits(run)
            finite &= finite_bits(run)
    return finite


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
