"""The one reader of windows and rows, from arrays in memory, in files, or computed in chunks."""

import math
import operator
import warnings
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import pairwise, product
from typing import TypeAlias

import dask.array as da
import numpy as np
from dask.task_spec import TaskRef
from dask.utils import cached_cumsum

from regrid.arrays import Array, Chunks, Integers, Window, shape_of
from regrid.errors import InputError
from regrid.tasks.compute import AnyArray, load
from regrid.tasks.graph import Call, Graph, Ref, call
from regrid.tasks.sources import Source, reads_rows, source_key, source_of

_Index: TypeAlias = tuple[int, ...]

#: A file that reads only boxes is read in boxes of about this many samples.
_BOX_SAMPLES = 2**22
#: Skipping fewer traces than this saves less than another read costs.
_SMALL_GAP = 64
#: If its boxes would hold so many times the traces wanted, the file is read once and dealt out.
_MOST_WASTE = 16
#: A probe takes this many samples of a trace, or this many values in memory for each box.
_PROBED = 512


class Reader:
    """Makes the task arguments that stand for parts of an array.

    Tasks normally share the chunks of a lazy array, so that each is computed once. With ``direct``,
    each task reads its own part of an array that comes straight from a file. No chunk then waits
    in memory for its neighbours.
    """

    def __init__(self, graph: Graph, array: AnyArray, direct: bool = False) -> None:
        self.array, self._graph = array, graph
        self._source: Ref | None = None
        if not isinstance(array, da.Array):
            self._source = graph.hold(array)
            return
        graph.depend_on(array)
        self._name, self._chunks = array.name, array.chunks
        if direct and (key := source_key(array)):
            self._source = TaskRef(key)

    @property
    def direct(self) -> bool:
        """Whether tasks read for themselves, and do not share chunks."""
        return self._source is not None

    def window(self, window: Window) -> Call:
        """``array[window]``, for a window on all axes."""
        return call(operator.getitem, self.holding([window])(()), window)

    def holding(self, boxes: Sequence[Window]) -> Callable[[Window], Call | Ref]:
        """Makes, for a window on the remaining axes, a source that can read these boxes in it."""
        if (source := self._source) is not None:
            return lambda rest: source
        outer = dict(block for box in boxes for block in _touched(self._chunks, box))

        def blocks(rest: Window) -> Call:
            inner = _touched(self._chunks[self.array.ndim - len(rest) :], rest)
            found = [(a + b, at + on) for a, at in outer.items() for b, on in inner]
            keys = (TaskRef((self._name, *index)) for index, _ in found)
            return call(_Blocks, [origin for _, origin in found], *keys)

        return blocks

    def rows(self, rows: Integers, lateral: int) -> Callable[[Window], Call]:
        """Makes, for a window on the remaining axes, some traces as [trace, sample].

        ``rows`` are rising numbers along the first ``lateral`` axes, flattened. Only the window's
        last axis may be longer than 1. Each shared chunk gives its traces in a task of its own, so
        no task holds more than one chunk.
        """
        if self._source is not None and self._cheap_to_read(rows, lateral):
            held = self._graph.hold(rows)
            return lambda rest: call(_read_rows, self._source, held, rest)
        shares = self._shares(rows, lateral)

        def gathered(rest: Window) -> Call:
            pieces = []
            for inner, origin in _touched(self._chunks[lateral:], rest):
                for outer, share in shares:
                    chunk = TaskRef((self._name, *outer, *inner))
                    pieces.append(self._graph.add("pick", _pick, chunk, share, origin, rest))
            return call(_joined, (len(rows), math.prod(shape_of(rest))), self.array.dtype, *pieces)

        return gathered

    def _cheap_to_read(self, rows: Integers, lateral: int) -> bool:
        if not isinstance(self.array, da.Array) or lateral > 1 or reads_rows(source_of(self.array)):
            return True
        return bool(np.minimum(np.diff(rows), _SMALL_GAP).sum() <= _MOST_WASTE * len(rows))

    def _shares(self, rows: Integers, lateral: int) -> list[tuple[_Index, Ref]]:
        """For each chunk that holds some of the traces: its index, and which they are."""
        index = np.unravel_index(rows, self.array.shape[:lateral])
        edges = [np.cumsum([0, *sizes]) for sizes in self._chunks[:lateral]]
        blocks = [np.searchsorted(e, i, "right") - 1 for e, i in zip(edges, index, strict=True)]
        local = np.array([i - e[b] for i, e, b in zip(index, edges, blocks, strict=True)], np.int32)
        flat = np.ravel_multi_index(blocks, [len(ends) - 1 for ends in edges])
        order = np.argsort(flat, kind="stable").astype(np.int32)
        return [
            (
                tuple(int(block[places[0]]) for block in blocks),
                self._graph.hold((places, local[:, places])),
            )
            for places in np.split(order, np.flatnonzero(np.diff(flat[order])) + 1)
        ]


def read_rows(array: AnyArray, lateral: int, rows: Integers, rest: Window) -> Array:
    """What :meth:`Reader.rows` stands for, computed now."""
    shape = len(rows), math.prod(shape_of(rest))
    if len(rows) == 0:
        return np.empty(shape, array.dtype)
    if not isinstance(array, da.Array):
        return _read_rows(array, rows, rest)
    graph = Graph("some-traces")
    traces = Reader(graph, array, direct=True).rows(rows, lateral)(rest)
    return load(graph.array([(size,) for size in shape], array.dtype, lambda _: traces))[0]


def probe(array: AnyArray, boxes: int = 9) -> Array | None:
    """A few thousand values from all over an array, or None if they would have to be computed.

    A file gives them in some small boxes, of which the first is at its centre.
    """
    if isinstance(array, np.ndarray):
        count = _PROBED * boxes
        places = np.random.default_rng(0).integers(array.size or 1, size=count)
        return array.ravel() if array.size <= count else array.flat[places]
    if (source := source_of(array)) is None or not array.size:
        return None
    shares = np.random.default_rng(0).random((boxes, array.ndim))
    shares[0] = 0.5
    sides, parts = [*[3] * (array.ndim - 1), _PROBED], []
    # Any fault of the file is reported when the result is computed.
    with suppress(InputError, OSError), warnings.catch_warnings(action="ignore"):
        for place in (shares * array.shape).astype(int).tolist():
            parts.append(source[tuple(map(_within_chunk, place, sides, array.chunks))])
    return np.concatenate([part.ravel() for part in parts]) if parts else None


def _within_chunk(index: int, length: int, sizes: tuple[int, ...]) -> slice:
    """About so many indices around one, all from its own chunk."""
    edges = cached_cumsum(sizes, initial_zero=True)
    chunk = bisect_right(edges, index) - 1
    start = max(index - length // 2, edges[chunk])
    return slice(start, min(start + length, edges[chunk + 1]))


def _touched(chunks: Chunks, window: Window) -> list[tuple[_Index, _Index]]:
    """The index and the origin of each chunk that a window on the first axes touches."""
    axes = []
    for sizes, part in zip(chunks, window, strict=False):
        edges = cached_cumsum(sizes, initial_zero=True)
        blocks = range(bisect_right(edges, part.start) - 1, bisect_left(edges, part.stop))
        axes.append([(block, edges[block]) for block in blocks])
    return [(tuple(k for k, _ in cell), tuple(at for _, at in cell)) for cell in product(*axes)]


def _overlap(block: Array, origin: _Index, window: Window) -> tuple[Window, Window] | None:
    """The part of a block that lies in a window on its last axes, and where that part goes."""
    parts, places = [], []
    for size, at, wanted in zip(
        block.shape[block.ndim - len(window) :], origin, window, strict=True
    ):
        low, high = max(at, wanted.start), min(at + size, wanted.stop)
        if low >= high:
            return None
        parts.append(slice(low - at, high - at))
        places.append(slice(low - wanted.start, high - wanted.start))
    return tuple(parts), tuple(places)


class _Blocks:
    """Some chunks of an array. A window within one of them is a view, and any other a copy."""

    def __init__(self, origins: list[_Index], *blocks: Array) -> None:
        self._blocks = list(zip(blocks, origins, strict=True))

    def __getitem__(self, window: Window) -> Array:
        cuts = ((block, _overlap(block, origin, window)) for block, origin in self._blocks)
        pieces = [(block[cut[0]], cut[1]) for block, cut in cuts if cut]
        if len(pieces) == 1:
            return pieces[0][0]
        whole = np.empty(shape_of(window), pieces[0][0].dtype)
        for piece, place in pieces:
            whole[place] = piece
        return whole


def _read_rows(source: Source | Array, rows: Integers, rest: Window) -> Array:
    lateral = source.ndim - len(rest)
    if lateral == 1 and isinstance(source, np.ndarray) and rows[-1] - rows[0] == len(rows) - 1:
        return source[rows[0] : rows[-1] + 1, *rest].reshape(len(rows), -1)
    index = np.unravel_index(rows, source.shape[:lateral])
    if isinstance(source, np.ndarray) or (reads_rows(source) and lateral == 1):
        key: tuple[Integers | slice, ...] = (*index, *rest)
        return source[key].reshape(len(rows), -1)
    count = math.prod(shape_of(rest))
    per_line = count * math.prod(int(np.ptp(axis)) + 1 for axis in index[1:])
    boxes = index[0] // max(_BOX_SAMPLES // per_line, 1)
    cuts = np.flatnonzero((np.diff(index[0]) > _SMALL_GAP) | (np.diff(boxes) > 0)) + 1
    traces = np.empty((len(rows), count), source.dtype)
    for low, high in pairwise([0, *cuts, len(rows)]):
        part = [axis[low:high] for axis in index]
        box = source[*(slice(int(axis.min()), int(axis.max()) + 1) for axis in part), *rest]
        traces[low:high] = box[tuple(axis - axis.min() for axis in part)].reshape(-1, count)
    return traces


def _pick(
    chunk: Array, share: tuple[Integers, Integers], origin: _Index, rest: Window
) -> tuple[Integers, slice, Array]:
    """A chunk's share of some traces, after the rows and samples where it belongs."""
    (places, local), chunk = share, np.asarray(chunk)
    parts, samples = _overlap(chunk, origin, rest) or ((), ())
    return (
        places,
        samples[-1] if samples else slice(1),
        chunk[*local, *parts].reshape(len(places), -1),
    )


def _joined(
    shape: tuple[int, int], dtype: np.dtype[np.generic], *pieces: tuple[Integers, slice, Array]
) -> Array:
    traces = np.empty(shape, dtype)
    for places, samples, piece in pieces:
        traces[places, samples] = piece
    return traces
