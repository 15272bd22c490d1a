"""Rectangles of nodes, an input held as several of them, and look-ups of its nearest traces."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from regrid.arrays import Array, Integers, Mask
from regrid.numerics.jit import compiled
from regrid.numerics.liveness import MUTED


def nearest_nodes(p: Array, q: Array) -> tuple[Integers, Integers]:
    """The rows and columns nearest to some positions. One that is not finite gives -1."""
    rows, columns = (np.where(np.abs(k) < 2**40, np.floor(k + 0.5), -1) for k in (p, q))
    return rows.astype(np.intp), columns.astype(np.intp)


class Box(NamedTuple):
    """Rows ``top`` up to ``bottom``, and columns ``left`` up to ``right``."""

    top: int
    bottom: int
    left: int
    right: int

    @classmethod
    def around(cls, rows: Array, columns: Array) -> "Box":
        """The smallest box that holds the nodes nearest to some positions."""
        ends = np.floor(np.array([rows.min(), rows.max(), columns.min(), columns.max()]) + 0.5)
        return cls(*(int(end) for end in ends + np.array([0, 1, 0, 1])))

    @classmethod
    def of(cls, rows: slice, columns: slice) -> "Box":
        return cls(rows.start, rows.stop, columns.start, columns.stop)

    @property
    def shape(self) -> tuple[int, int]:
        return max(self.bottom - self.top, 0), max(self.right - self.left, 0)

    @property
    def area(self) -> int:
        return self.shape[0] * self.shape[1]

    def holds(self, rows: Array, columns: Array) -> Array:
        """Which positions have their nearest node in the box."""
        rows, columns = rows + 0.5, columns + 0.5
        return (
            (rows >= self.top)
            & (rows < self.bottom)
            & (columns >= self.left)
            & (columns < self.right)
        )

    def grown(self, by: int) -> "Box":
        return Box(self.top - by, self.bottom + by, self.left - by, self.right + by)

    def overlap(self, other: "Box") -> "Box":
        top, left = max(self.top, other.top), max(self.left, other.left)
        bottom, right = min(self.bottom, other.bottom), min(self.right, other.right)
        return Box(top, max(bottom, top), left, max(right, left))

    def transposed(self) -> "Box":
        return Box(self.left, self.right, self.top, self.bottom)

    def slices(self, within: "Box | None" = None) -> tuple[slice, slice]:
        """Where this box lies in an array that holds another."""
        top, left = (within.top, within.left) if within else (0, 0)
        return slice(self.top - top, self.bottom - top), slice(self.left - left, self.right - left)


class Piece(NamedTuple):
    """An array that holds a box of the input on its first two axes."""

    box: Box
    values: Array

    def transposed(self) -> "Piece":
        return Piece(self.box.transposed(), self.values.swapaxes(0, 1))


class Mosaic(NamedTuple):
    """The parts of an input that some outputs need, without being copied into one array.

    The input covers ``bounds``. Samples are floats, contiguous along their third axis. Traces are
    dead where ``live`` is False, and where they are not finite.
    """

    bounds: Box
    pieces: Sequence[Piece]
    live: Piece | None = None

    @classmethod
    def of(cls, box: Box, values: Array, live: Array | None = None) -> "Mosaic":
        """A whole input in one piece."""
        return cls(box, [Piece(box, values)], None if live is None else Piece(box, live))

    def transposed(self) -> "Mosaic":
        pieces = [piece.transposed() for piece in self.pieces]
        return Mosaic(self.bounds.transposed(), pieces, self.live and self.live.transposed())

    def samples(self, chosen: slice) -> "Mosaic":
        return self._replace(pieces=[Piece(box, part[..., chosen]) for box, part in self.pieces])


def carry_mutes(mosaic: Mosaic, rows: Integers, columns: Integers, out: Array, fill: float) -> Mask:
    """Write ``fill`` to the dead samples of ``out`` whose nearest input sample is ``MUTED``.

    Output (i, j) is nearest to the node ``rows[i, j]``, ``columns[i, j]``. Returns which outputs
    have a mute.
    """
    words = np.dtype(f"u{out.itemsize}")
    mark, word, infinity = np.array([MUTED, fill, np.inf], out.dtype).view(words)
    muted = np.zeros(rows.shape, bool)
    for values, places in nearest_traces(mosaic, rows, columns):
        source = values.view(words)
        source.flags.writeable = False
        _carry(source, places, mark, word, infinity, out.view(words), muted)
    return muted


def nearest_traces(
    mosaic: Mosaic, rows: Integers, columns: Integers
) -> Iterator[tuple[Array, Integers]]:
    """Each piece, with rows of (i, j, row, column) for the outputs whose live node it holds."""
    wanted = np.ones(rows.shape, bool)
    if mosaic.live is not None:
        box, live = mosaic.live
        held = box.holds(rows, columns)
        wanted[held] = live[rows[held] - box.top, columns[held] - box.left]
    for box, values in mosaic.pieces:
        i, j = np.nonzero(wanted & box.holds(rows, columns))
        yield values, np.column_stack([i, j, rows[i, j] - box.top, columns[i, j] - box.left])


@compiled
def _carry(
    source: Array, places: Array, mark: int, word: int, infinity: int, out: Array, muted: Array
) -> None:
    for i, j, row, column in places:
        trace, target = source[row, column], out[i, j]
        for sample in range(len(trace)):
            if trace[sample] == mark and target[sample] & infinity == infinity:
                target[sample], muted[i, j] = word, True
