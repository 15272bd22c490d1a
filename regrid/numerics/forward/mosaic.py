"""Rectangles of nodes, an input held as several of them, and look-ups of its nearest traces."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from regrid.arrays import Array, Integers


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

    def without(self, inner: "Box") -> list["Box"]:
        """Four boxes that make up the frame around a box within this one."""
        return [
            self._replace(bottom=inner.top),
            inner._replace(left=self.left, right=inner.left),
            inner._replace(left=inner.right, right=self.right),
            self._replace(top=inner.bottom),
        ]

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
    dead where ``live`` is False, and where they are not finite. Samples are muted where they are
    ``MUTED``, and where they are zeros outside the range (first, stop) in ``mutes[row, column]``.
    """

    bounds: Box
    pieces: Sequence[Piece]
    live: Piece | None = None
    mutes: Piece | None = None

    @classmethod
    def of(cls, box: Box, values: Array, live: Array | None = None) -> "Mosaic":
        """A whole input in one piece."""
        return cls(box, [Piece(box, values)], None if live is None else Piece(box, live))

    def transposed(self) -> "Mosaic":
        pieces = [piece.transposed() for piece in self.pieces]
        live, mutes = (piece and piece.transposed() for piece in (self.live, self.mutes))
        return Mosaic(self.bounds.transposed(), pieces, live, mutes)

    def samples(self, chosen: slice) -> "Mosaic":
        pieces, mutes = [Piece(box, part[..., chosen]) for box, part in self.pieces], self.mutes
        if mutes and chosen.start:
            mutes = Piece(mutes.box, np.maximum(mutes.values - chosen.start, 0))
        return self._replace(pieces=pieces, mutes=mutes)

    def ranges(self, box: Box) -> Array:
        """``mutes`` for the nodes of a box, with a first sample of -1 where ``live`` is False.

        The array is empty if neither is stated.
        """
        if self.live is None and self.mutes is None:
            return np.empty((0, 0, 2), np.int32)
        unmuted = np.array([0, np.iinfo(np.int32).max], np.int32)
        ranges = np.full((*box.shape, 1), unmuted.view(np.int64)[0]).view(np.int32)
        if self.mutes is not None:
            part = self.mutes.box.overlap(box)
            ranges[part.slices(box)] = self.mutes.values[part.slices(self.mutes.box)]
        if self.live is not None:
            part = self.live.box.overlap(box)
            ranges[*part.slices(box), 0][~self.live.values[part.slices(self.live.box)]] = -1
        return ranges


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
