"""Cutting a grid into tiles, and the vertical axis into slabs, that fit a task's memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from regrid.arrays import Floats, Integers
from regrid.tasks.budget import LARGEST_CHUNK, task_budget
from regrid.tasks.chunks import THINNEST, even_chunks

#: A larger tile costs more for each bin to prepare than its smaller share of halo saves.
_USUAL_SIDE, _HALOS_A_SIDE = 256, 6
#: Traces are counted in squares of this many bins a side.
_CELL = 4


@dataclass(frozen=True, eq=False)
class Tile:
    """A block of the output, and the region round it whose traces decide it.

    ``origin`` and ``shape`` give the region, which may reach outside the grid. ``core`` is the
    block within the region, and ``members`` index the traces that lie in the region.
    """

    index: tuple[int, int]
    origin: tuple[int, int]
    shape: tuple[int, int]
    core: tuple[slice, slice]
    members: Integers


@dataclass(frozen=True)
class Cost:
    """The bytes that a tile takes for each bin and each trace: once, and for each sample."""

    bin: float
    trace: float
    bin_sample: float
    trace_sample: float
    #: A tile must leave room for a slab of this many samples, halo included.
    samples: int = THINNEST


class Tiling:
    """Tiles of equal size with a halo (bins along each axis), as large as the budget allows."""

    def __init__(
        self, positions: Floats, shape: tuple[int, int], halo: tuple[int, int], cost: Cost
    ) -> None:
        self._halo, self._cost, self.budget = np.array(halo), cost, task_budget()
        bins = np.floor(positions + 0.5)
        self._near = np.flatnonzero(((bins >= -self._halo) & (bins < self._halo + shape)).all(1))
        self._bins = bins[self._near].astype(np.int32).T.copy()
        self._low = self._bins.min(axis=1, initial=0)
        self._high = np.maximum(self._bins.max(axis=1, initial=0) + 1, shape)
        cells = (self._bins - self._low[:, None]) // _CELL + 1
        table = np.zeros((self._high - self._low) // _CELL + 2, np.intp)
        np.add.at(table, tuple(cells), 1)
        self._counts = table.cumsum(axis=0).cumsum(axis=1)
        # Below this, a tile's memory is nearly all halo, and smaller ones would only take longer.
        smallest = np.maximum(self._halo, 2 * _CELL)
        side = max(_USUAL_SIDE, _HALOS_A_SIDE * max(halo))
        if np.prod(shape) <= 2 * side**2:
            side = max(shape)
        while True:
            #: The sizes of the output's blocks along inline and crossline.
            self.chunks = tuple(map(even_chunks, shape, np.maximum(side, smallest).tolist()))
            once, each = self._bytes()
            # Making what is kept takes about half as much again.
            if max(1.5 * once, once + cost.samples * each) <= self.budget or side <= smallest.min():
                break
            side = int(0.95 * side)

    def slabs(self, count: int, halo: int, itemsize: int) -> list[int]:
        """The edges of the slabs of ``count`` samples, which need a halo on each side."""
        once, each = self._bytes()
        room = max((self.budget - once) / each, self._cost.samples)
        stored = LARGEST_CHUNK / (self.chunks[0][0] * self.chunks[1][0] * itemsize)
        if count <= min(room, stored):
            return [0, count]
        most = max(int(min(room - 2 * halo, stored)) // THINNEST, 1) * THINNEST
        return [0, *accumulate(even_chunks(count, most, THINNEST))]

    def __iter__(self) -> Iterator[Tile]:
        i, j = self._bins
        for a, (top, bottom, rows) in enumerate(self._spans(0)):
            strip = np.flatnonzero((i >= top) & (i < bottom))
            across = j[strip]
            for b, (left, right, columns) in enumerate(self._spans(1)):
                members = self._near[strip[(across >= left) & (across < right)]]
                shape = (bottom - top, right - left)
                yield Tile((a, b), (top, left), shape, (rows, columns), members)

    def _spans(self, axis: int) -> list[tuple[int, int, slice]]:
        """Along one axis, where each region starts and stops, and its core within it."""
        spans = []
        for start, stop in pairwise([0, *accumulate(self.chunks[axis])]):
            low = int(max(start - self._halo[axis], self._low[axis]))
            high = int(min(stop + self._halo[axis], self._high[axis]))
            spans.append((low, high, slice(start - low, stop - low)))
        return spans

    def _bytes(self) -> tuple[float, float]:
        """What the largest tile takes once, and for each sample."""
        bins, traces = 1, self._counts
        for axis in (0, 1):
            low, high = np.array([span[:2] for span in self._spans(axis)]).T - self._low[axis]
            bins *= int((high - low).max())
            traces = traces.take(-(-high // _CELL), axis) - traces.take(low // _CELL, axis)
        cost, most = self._cost, int(traces.max())
        return (
            cost.bin * bins + cost.trace * most,
            cost.bin_sample * bins + cost.trace_sample * most,
        )
