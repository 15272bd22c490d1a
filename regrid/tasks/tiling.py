"""The one tiling: lateral tiles with halos, and slabs of samples, that fit a task's memory."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from regrid.arrays import Array, Floats, Integers, Window, float_dtype
from regrid.tasks.budget import LARGEST_CHUNK, task_budget
from regrid.tasks.chunks import THINNEST, even_chunks, workable
from regrid.tasks.compute import AnyArray, compute_here, is_lazy
from regrid.tasks.graph import Call, Graph, call
from regrid.tasks.windows import Reader

#: A larger tile costs more for each bin to prepare than its smaller share of halo saves.
_USUAL_SIDE, _HALOS_A_SIDE = 256, 6
#: Scattered traces are counted in squares of this many bins a side.
_CELL = 4


def tile_side(task_bytes: Callable[[int], float], largest: int, smallest: int) -> int:
    """The side of the largest tile whose task keeps to the memory budget."""
    side, budget = largest, task_budget()
    while side > smallest and task_bytes(side) > budget:
        side = side * 19 // 20
    return max(side, smallest)


def with_halo(core: Window, halo: tuple[int, ...], shape: tuple[int, ...]) -> tuple[Window, Window]:
    """A window widened by a halo within an array, and the place of the window in that."""
    wide = tuple(
        slice(max(part.start - reach, 0), min(part.stop + reach, size))
        for part, reach, size in zip(core, halo, shape, strict=True)
    )
    pairs = zip(core, wide, strict=True)
    return wide, tuple(slice(part.start - w.start, part.stop - w.start) for part, w in pairs)


class Cost(NamedTuple):
    """The bytes that a task takes for each bin of its tile and halo: once, and for each sample.

    ``trace`` and ``trace_sample`` are the same for each scattered trace. A tile leaves room for a
    slab of ``samples`` samples, halo included.
    """

    bin: float
    bin_sample: float
    trace: float = 0
    trace_sample: float = 0
    samples: int = THINNEST


@dataclass(frozen=True, eq=False)
class Tile:
    """A block of the output, and the region round it whose traces decide it.

    ``origin`` and ``shape`` give the region, which may reach outside the grid. ``core`` is the
    block within the region, and ``members`` index the scattered traces that lie in the region.
    """

    origin: tuple[int, int]
    shape: tuple[int, int]
    core: tuple[slice, slice]
    members: Integers

    @property
    def corner(self) -> tuple[int, int]:
        """The first bin of the block, in the output."""
        return self.origin[0] + self.core[0].start, self.origin[1] + self.core[1].start


class Tiling:
    """Tiles of equal size, as large as the budget allows.

    Parameters
    ----------
    shape, halo
        The bins of the grid, and those that a tile needs round it, along each axis.
    positions
        The fractional indices [trace, 2] of any scattered traces, which may lie off the grid.
    multiple
        Tiles start at multiples of this many bins.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        halo: tuple[int, int],
        cost: Cost,
        positions: Floats | None = None,
        multiple: int = 1,
    ) -> None:
        self._shape, self._halo, self._cost, self._multiple = shape, np.array(halo), cost, multiple
        bins = np.empty((0, 2)) if positions is None else np.floor(positions + 0.5)
        self._near = np.flatnonzero(((bins >= -self._halo) & (bins < self._halo + shape)).all(1))
        self._bins = bins[self._near].astype(np.int32).T.copy()
        self._low = self._bins.min(axis=1, initial=0)
        self._high = np.maximum(self._bins.max(axis=1, initial=0) + 1, shape)
        table = np.zeros((self._high - self._low) // _CELL + 2, np.intp)
        np.add.at(table, tuple((self._bins - self._low[:, None]) // _CELL + 1), 1)
        self._counts = table.cumsum(axis=0).cumsum(axis=1)
        # Below this, a tile's memory is nearly all halo, and smaller ones would only take longer.
        self._smallest = np.maximum(self._halo, 2 * _CELL)
        usual = max(_USUAL_SIDE, _HALOS_A_SIDE * max(halo))
        largest = max(shape) if np.prod(shape) <= 2 * usual**2 else usual
        self._side = tile_side(self._task_bytes, largest, int(self._smallest.min()))
        #: The sizes of the output's blocks along inline and crossline.
        self.chunks = self._chunks(self._side)

    def slabs(
        self, count: int, halo: int, itemsize: int, multiple: int = THINNEST
    ) -> tuple[int, ...]:
        """The sizes of the slabs of ``count`` samples, which need a halo on each side."""
        once, each = self._bytes(self._side)
        # Where even the smallest tile is over the budget, a slab is still no less than half core.
        thinnest = min(self._cost.samples, max(4 * halo, THINNEST))
        room = max((task_budget() - once) / each, thinnest)
        stored = LARGEST_CHUNK / (self.chunks[0][0] * self.chunks[1][0] * itemsize)
        if count <= min(room, stored):
            return (count,)
        most = max(int(min(room - 2 * halo, stored)) // multiple, 1) * multiple
        return even_chunks(count, most, multiple)

    def __iter__(self) -> Iterator[Tile]:
        i, j = self._bins
        for top, bottom, rows in self._spans(0, self.chunks[0]):
            strip = np.flatnonzero((i >= top) & (i < bottom))
            across = j[strip]
            for left, right, columns in self._spans(1, self.chunks[1]):
                members = self._near[strip[(across >= left) & (across < right)]]
                yield Tile((top, left), (bottom - top, right - left), (rows, columns), members)

    def _chunks(self, side: int) -> list[tuple[int, ...]]:
        sides = np.maximum(side, self._smallest).tolist()
        return [
            even_chunks(n, most, self._multiple) for n, most in zip(self._shape, sides, strict=True)
        ]

    def _spans(self, axis: int, sizes: tuple[int, ...]) -> list[tuple[int, int, slice]]:
        """Along one axis, where each region starts and stops, and its core within it."""
        spans = []
        for start, stop in pairwise([0, *accumulate(sizes)]):
            low = int(max(start - self._halo[axis], self._low[axis]))
            high = int(min(stop + self._halo[axis], self._high[axis]))
            spans.append((low, high, slice(start - low, stop - low)))
        return spans

    def _task_bytes(self, side: int) -> float:
        once, each = self._bytes(side)
        # Making what is kept takes about half as much again.
        return max(1.5 * once, once + self._cost.samples * each)

    def _bytes(self, side: int) -> tuple[float, float]:
        """What the largest tile takes once, and for each sample."""
        bins, traces = 1, self._counts
        for axis, sizes in enumerate(self._chunks(side)):
            low, high = (
                np.array([span[:2] for span in self._spans(axis, sizes)]).T - self._low[axis]
            )
            bins *= int((high - low).max())
            traces = traces.take(-(-high // _CELL), axis) - traces.take(low // _CELL, axis)
        cost, most = self._cost, int(traces.max())
        return (
            cost.bin * bins + cost.trace * most,
            cost.bin_sample * bins + cost.trace_sample * most,
        )


def map_tiles(
    function: Callable[..., Array],
    arrays: Sequence[AnyArray],
    halo: tuple[int, int, int],
    cost: Cost,
    *,
    label: str,
    dtype: DTypeLike | None = None,
    multiple: tuple[int, int] = (1, THINNEST),
    widest_halo: tuple[int, int] | None = None,
) -> AnyArray:
    """Apply ``function(*windows, core)`` to each tile and slab of ``[i, j, ..., sample]``.

    The function gets each array's window with its halo, and returns the result for the part
    ``core`` of the first. The other arrays may lack its last axes. Middle axes, such as offset,
    come one index at a time. The result is lazy if any array is.

    Parameters
    ----------
    halo
        The inlines, crosslines and samples that the function needs on each side.
    cost
        Its memory, from which the tiles and slabs are sized.
    multiple
        Tiles and slabs start at multiples of these.
    widest_halo
        A wider lateral halo to hand over, if the function seldom works on all of it.
    """
    main, lazy = arrays[0], any(map(is_lazy, arrays))
    kind = np.dtype(float_dtype(main.dtype) if dtype is None else dtype)
    tiling = Tiling((main.shape[0], main.shape[1]), halo[:2], cost, multiple=multiple[0])
    slabs = tiling.slabs(main.shape[-1], halo[2], kind.itemsize, multiple[1])
    chunks = [*tiling.chunks, *((1,) * size for size in main.shape[2:-1]), slabs]
    reach = (*(widest_halo or halo[:2]), *[0] * (main.ndim - 3), halo[2])
    graph = Graph(label, function, arrays, chunks, reach) if lazy else Graph(label)
    readers = [Reader(graph, array) for array in (workable(main), *arrays[1:])]

    def block(core: Window) -> Call:
        window, inner = with_halo(core, reach, main.shape)
        return call(function, *(one.window(window[: one.array.ndim]) for one in readers), inner)

    result = graph.array(chunks, kind, block)
    return result if lazy else compute_here(result)[0]
