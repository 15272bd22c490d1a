"""Working through an input in tiles that fit the processor's cache.

A tile is a rectangle of input nodes with a halo. It is copied to a buffer a few runs of samples at
a time, and its live samples are continued into the dead ones. It serves the outputs whose nearest
node lies in the rectangle, and these are dead where that node is dead.
"""

import threading
from collections.abc import Callable, Iterator
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from regrid.arrays import Array, DType, Integers, Mask
from regrid.numerics.forward.extension import extend, pad
from regrid.numerics.forward.mosaic import Box, Mosaic
from regrid.numerics.jit import lean
from regrid.numerics.jobs import Runner, bands, in_turn
from regrid.numerics.lanes import (
    LINE_BYTES,
    aligned_empty,
    equal_bits,
    finite_bits,
    full,
    lane_count,
    load_part,
    prefetch,
    store,
    where_bits,
    zero_bits,
)
from regrid.numerics.liveness import MUTED, lanes_outside

#: How many nodes ahead of a copy its memory is asked for.
_AHEAD = 12


class Writer(NamedTuple):
    """What to write where the nearest input sample is muted, and how to run the jobs.

    Without a ``fill``, muted samples are dead like any others.
    """

    fill: float | None = None
    run: Runner = in_turn


PLAIN = Writer()


class CacheTiling(NamedTuple):
    """How a method wants its tiles.

    ``side`` is the most nodes along a tile without its ``halo``, and ``runs`` the most runs of
    lanes. A tile with dead samples takes the ``wide`` halo, and has ``layers`` of them filled. The
    rest are set to zero, unless the method ``skips_dead`` samples by itself.
    """

    side: int
    halo: int
    runs: int
    wide: int
    layers: int
    skips_dead: bool

    def split(self, box: Box) -> Iterator[Box]:
        """Tiles of about equal size that cover a box."""
        side = max(self.side, 2 * self.halo)
        rows, columns = (
            np.linspace(low, high, -(-(high - low) // side) + 1).round().astype(int).tolist()
            for low, high in (box[:2], box[2:])
        )
        return (Box(*down, *across) for down, across in product(pairwise(rows), pairwise(columns)))


class Tile(NamedTuple):
    """A tile's samples. Node (row, column) of the box is number ``row * pitch + column``.

    Each node takes ``runs`` runs of lanes in the buffer. ``core`` is the box less its halo.
    ``unfilled`` says that dead samples are left in it.
    """

    box: Box
    core: Box
    pitch: int
    runs: int
    buffer: Array
    unfilled: bool = False


class Gaps(NamedTuple):
    """Which samples of a tile's outputs are live, and which of the others get ``fill``.

    ``live[nodes[k], run]`` has a bit for each lane of output k, and so has ``muted``. ``nodes`` is
    empty if all are live.
    """

    nodes: Integers
    live: Array
    muted: Array
    fill: float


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


#: Writes a tile's outputs from its samples, which it may overwrite.
Evaluate = Callable[[Tile, Gaps, Target], None]


class Scratch(threading.local):
    """Each thread's buffers, which are used again from tile to tile since fresh memory is slow."""

    def __init__(self, dtype: DType) -> None:
        self.dtype = dtype
        self._buffers: dict[str, Array] = {}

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


def offsets(array: Array, i: Integers, j: Integers) -> Integers:
    """How many elements some traces lie from an array's first."""
    return i * (array.strides[0] // array.itemsize) + j * (array.strides[1] // array.itemsize)


class _Loader:
    """Fills a tile with a few runs at a time, and notes which samples are live or muted."""

    def __init__(
        self, mosaic: Mosaic, core: Box, tiling: CacheTiling, runs: int, scratch: Scratch
    ) -> None:
        self._mosaic, self._core, self._tiling, self.runs = mosaic, core, tiling, runs
        self.box = core.grown(tiling.wide).overlap(mosaic.bounds.grown(tiling.halo))
        rows, self.pitch, lanes = (
            self.box.shape[0],
            self.box.shape[1] | 1,
            lane_count(scratch.dtype),
        )
        self._buffer = scratch.nodes("tile", (rows * self.pitch + 1) * runs)
        self._nodes = self._buffer[: -runs * lanes].reshape(rows, self.pitch, runs * lanes)
        # A node's bits fill whole words of 64, which is how ``extend`` reads them.
        slots = -(-runs * lanes // 64) * 64 // lanes
        self.live, self.muted = np.zeros((2, rows, self.pitch, slots), f"u{lanes // 8}")
        self._ranges = mosaic.ranges(self.box)

    def load(self, start: int, width: int) -> bool:
        """Load ``width`` samples from ``start``. True if any inside the input's bounds is dead."""
        box = self._core.grown(self._tiling.halo)
        if not self._load(box, start, width):
            return False
        # Dead nodes in the halo are filled from live ones beyond it.
        for part in self.box.without(box):
            self._load(part, start, width)
        return True

    def _load(self, box: Box, start: int, width: int) -> bool:
        inside, whole = box.overlap(self._mosaic.bounds), (1 << lane_count(self._buffer.dtype)) - 1
        parts = [(piece, piece.box.overlap(inside)) for piece in self._mosaic.pieces]
        if sum(part.area for _, part in parts) < inside.area:
            # What the mosaic lacks is too far from any output to matter.
            where = inside.slices(self.box)
            self._nodes[where], self.live[*where, : self.runs] = 0, whole
        finite, room = whole, (self._buffer, self.runs, self.live, self.muted)
        for piece, part in parts:
            if part.area:
                source = addressed(piece.values[part.slices(piece.box)], False)
                place = part.top - self.box.top, part.left - self.box.left, *part.shape
                arguments = *source, *place, start, width, self._ranges, *room
                finite &= _copy(*arguments)
        return finite != whole

    def tile(self, gaps: bool) -> Tile:
        """The loaded samples, continued into dead nodes and past the input's edges."""
        tiling, box = self._tiling, self.box if gaps else self._core.grown(self._tiling.halo)
        inside, stride = box.overlap(self._mosaic.bounds), self._nodes.shape[2]
        unfilled = False
        if gaps:
            live = self.live[inside.slices(self.box)].view(np.int64)
            fill = tiling.layers, not tiling.skips_dead
            unfilled = extend(self._from(inside), self.pitch, stride, live, *fill)
            # Once all are filled, the outer nodes have served their purpose.
            box = box if unfilled else self._core.grown(tiling.halo)
            inside = box.overlap(inside)
        if inside != box:
            pad(self._nodes[box.slices(self.box)], *inside.slices(box))
        return Tile(box, self._core, self.pitch, self.runs, self._from(box), unfilled)

    def _from(self, box: Box) -> Array:
        node = (box.top - self.box.top) * self.pitch + box.left - self.box.left
        return self._buffer[node * self._nodes.shape[2] :]

    def any_of(self, bits: Array, width: int) -> Mask:
        """Which nodes of the core have a bit set among the first ``width``."""
        words = bits[self._core.slices(self.box)].view(np.uint64)
        found = np.zeros(self._core.shape, bool)
        for word, first in enumerate(range(0, width, 64)):
            found |= words[..., word] & np.uint64((1 << min(width - first, 64)) - 1) != 0
        return found


@lean
def _copy(
    source: Array,
    row_stride: int,
    column_stride: int,
    top: int,
    left: int,
    rows: int,
    columns: int,
    start: int,
    width: int,
    ranges: Array,
    buffer: Array,
    runs: int,
    live: Array,
    muted: Array,
) -> int:
    """Copy some runs of some traces. Returns the bits of the lanes that are always live."""
    lanes, always, pitch = lane_count(buffer.dtype), -1, live.shape[1]
    for row in range(rows):
        for column in range(columns):
            i, j = np.uint64(top + row), np.uint64(left + column)
            at = start + row * row_stride + column * column_stride
            to = ((top + row) * pitch + left + column) * runs * lanes
            turn = row_stride - columns * column_stride if column + _AHEAD >= columns else 0
            first, stop = 0, start + width
            if len(ranges):
                first, stop = ranges[i, j, 0], ranges[i, j, 1]
            run = 0
            while run < runs:
                lane = run * lanes
                if runs > 1:  # The processor finds single runs as fast by itself.
                    prefetch(source, at + lane + _AHEAD * column_stride + turn)
                value, marks = full(buffer, np.nan), 0
                if first >= 0:
                    value = load_part(source, at + lane, width - lane)
                bits = finite_bits(value)
                if bits != (1 << lanes) - 1:
                    marks = equal_bits(value, MUTED)
                before, after = first - start - lane, stop - start - lane
                if before > 0 or (after < lanes and after < width - lane):
                    marks |= lanes_outside(before, after, lanes) & zero_bits(value)
                    bits &= ~marks
                    value = where_bits(bits, value, np.nan)
                store(buffer, to + lane, value)
                live[i, j, np.uint64(run)], muted[i, j, np.uint64(run)] = bits, marks
                always &= bits
                run += 1
    return always


class Served(NamedTuple):
    """A tile's outputs, by their flat index in the block, and their nearest input nodes."""

    places: Integers
    rows: Integers
    columns: Integers


class Placing(NamedTuple):
    """What the tiles of one output share. They set ``live`` to False at traces that are dead."""

    mosaic: Mosaic
    tiling: CacheTiling
    out: Array
    live: Mask
    fill: float | None
    scratch: Scratch

    def process(self, core: Box, evaluate: Evaluate, served: Callable[[], Served]) -> None:
        """Have ``evaluate`` write a tile's outputs, a few runs of lanes at a time."""
        out, lanes, loader, outputs = self.out, lane_count(self.out.dtype), None, None
        aligned = not any(n % LINE_BYTES for n in (out.ctypes.data, *out.strides[:2]))
        held = np.zeros(core.shape, bool)
        for samples in bands(out.shape[2], self.tiling.runs * lanes):
            width = samples.stop - samples.start
            runs, nodes = -(-width // lanes), np.empty(0, np.intp)
            if loader is None or loader.runs != runs:
                loader = _Loader(self.mosaic, core, self.tiling, runs, self.scratch)
            gaps = loader.load(samples.start, width)
            live = loader.any_of(loader.live, width) if gaps else np.True_
            held |= live
            if gaps:
                outputs = outputs or served()
                nodes = outputs.rows * loader.pitch
                nodes += outputs.columns
                nodes -= loader.box.top * loader.pitch + loader.box.left
                if self.fill is not None and not held.all():
                    held |= loader.any_of(loader.muted, width)
            # A tile with nothing live is left empty, and only has its dead outputs written.
            tile = (
                loader.tile(gaps) if live.any() else Tile(core, core, 0, 0, np.empty(0, out.dtype))
            )
            bits, mutes = (one.reshape(-1, one.shape[2]) for one in (loader.live, loader.muted))
            fill = np.nan if self.fill is None else self.fill
            target = Target(*addressed(out), samples.start, width, aligned)
            evaluate(tile, Gaps(nodes, bits, mutes, fill), target)
        if outputs is not None and not held.all():
            index = (outputs.rows - core.top) * core.shape[1] + (outputs.columns - core.left)
            dead = ~held.take(index)
            self.live.flat[outputs.places[dead]] = False
