"""Dask tasks that collect given traces, from input in any order and any chunks."""

import math
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef

from regrid.arrays import Array, Integers, Window, shape_of
from regrid.steps.inverse.windows import cuts_of
from regrid.tasks.compute import is_lazy, load
from regrid.tasks.sources import reads_rows, source_key, source_of

#: A file that reads only boxes is read in boxes of about this many samples.
_BOX_SAMPLES = 2**22
#: Skipping fewer traces than this saves less than another read costs.
_SMALL_GAP = 64
#: If its boxes would hold so many times the traces wanted, the file is read once and dealt out.
_MOST_WASTE = 16


class Gatherer:
    """Makes tasks that return ``array[traces, *leading, start:stop]`` as [trace, time].

    The traces are numbered along the first ``lateral`` axes, flattened. An array in memory or in a
    file is read by the task that needs it. From any other, each chunk's share is cut by a task of
    its own, so that no task holds more than one chunk. What such tasks refer to goes in ``graph``.
    """

    def __init__(self, array: Any, lateral: int, graph: dict[Any, Any], label: str) -> None:
        self.array, self.lateral = array, lateral
        self._graph, self._label = graph, label
        self._shares: dict[Any, list[tuple[tuple[int, ...], Any]] | None] = {}
        if is_lazy(array):
            self._source = source_key(array)
        else:
            self._source = f"traces-{label}"
            graph[self._source] = DataNode(self._source, array)

    def task(
        self, key: Any, rows: Integers, leading: tuple[int, ...], start: int, stop: int
    ) -> Task:
        """The task for some rising trace numbers, which the graph keeps under ``key``."""
        if key not in self._shares:
            self._shares[key] = None if self._reads_directly(rows) else self._deal(key, rows)
        shares = self._shares[key]
        window = _window(self.array, self.lateral, leading, slice(start, stop))
        if shares is None:
            self._graph.setdefault(key, DataNode(key, rows))
            return Task(None, _read, TaskRef(str(self._source)), TaskRef(key), window)
        pieces = []
        for block, part, place in cuts_of(self.array.chunks[self.lateral :], window):
            at = place[-1].start if place else 0
            for chunk, share in shares:
                name = (f"pick-{self._label}", *share[1:], *leading, start, stop, at)
                whole = TaskRef((self.array.name, *chunk, *block))
                self._graph[name] = Task(name, _pick, whole, TaskRef(share), part, at)
                pieces.append(TaskRef(name))
        return Task(None, _assemble, (len(rows), stop - start), self.array.dtype, List(*pieces))

    def _reads_directly(self, rows: Integers) -> bool:
        if self._source is None:
            return False
        if not is_lazy(self.array) or self.lateral > 1 or reads_rows(source_of(self.array)):
            return True
        return np.minimum(np.diff(rows), _SMALL_GAP).sum() <= _MOST_WASTE * len(rows)

    def _deal(self, key: Any, rows: Integers) -> list[tuple[tuple[int, ...], Any]]:
        """For each chunk that holds some of the traces: its index, and the key that says which."""
        index = np.unravel_index(rows, self.array.shape[: self.lateral])
        edges = [np.cumsum([0, *sizes]) for sizes in self.array.chunks[: self.lateral]]
        blocks = [np.searchsorted(e, i, "right") - 1 for e, i in zip(edges, index, strict=True)]
        local = np.array([i - e[b] for i, e, b in zip(index, edges, blocks, strict=True)], np.int32)
        flat = np.ravel_multi_index(blocks, self.array.numblocks[: self.lateral])
        order = np.argsort(flat, kind="stable").astype(np.int32)
        shares = []
        for places in np.split(order, np.flatnonzero(np.diff(flat[order])) + 1):
            chunk = tuple(int(block[places[0]]) for block in blocks)
            name = (f"share-{self._label}", *key[1:], *chunk)
            self._graph[name] = DataNode(name, (places, local[:, places]))
            shares.append((chunk, name))
        return shares


def read_traces(array: Any, lateral: int, rows: Integers, samples: slice) -> Array:
    """Some traces [trace, time], computed now, from the middle of any axes before the last."""
    start, stop, step = samples.indices(array.shape[-1] if array.ndim > lateral else 1)
    leading = tuple(size // 2 for size in array.shape[lateral:-1])
    if len(rows) == 0:
        return np.empty((0, len(range(start, stop, step))), array.dtype)
    if not is_lazy(array):
        return _read(array, rows, _window(array, lateral, leading, samples))
    name = f"some-traces-{tokenize(array.name, rows, start, stop)}"
    graph: dict[Any, Any] = {}
    task = Gatherer(array, lateral, graph, name).task((f"rows-{name}",), rows, leading, start, stop)
    graph[name, 0, 0] = Task((name, 0, 0), np.asarray, task)
    layers = HighLevelGraph.from_collections(name, graph, [array])
    chunks = ((len(rows),), (stop - start,))
    return load(da.Array(layers, name, chunks, array.dtype))[0][:, ::step]


def _window(array: Any, lateral: int, leading: tuple[int, ...], samples: slice) -> Window:
    return (*(slice(index, index + 1) for index in leading), samples)[: array.ndim - lateral]


def _read(source: Any, rows: Integers, window: Window) -> Array:
    lateral = source.ndim - len(window)
    if lateral == 1 and isinstance(source, np.ndarray) and rows[-1] - rows[0] == len(rows) - 1:
        return source[(slice(rows[0], rows[-1] + 1), *window)].reshape(len(rows), -1)
    index = np.unravel_index(rows, source.shape[:lateral])
    if isinstance(source, np.ndarray):
        picked: Any = (*index, *window)
        return source[picked].reshape(len(rows), -1)
    if getattr(source, "reads_rows", False) and lateral == 1:
        return source[(rows, *window)].reshape(len(rows), -1)
    count = math.prod(shape_of(window))
    per_line = count * math.prod(int(np.ptp(axis)) + 1 for axis in index[1:])
    boxes = index[0] // max(_BOX_SAMPLES // per_line, 1)
    cuts = np.flatnonzero((np.diff(index[0]) > _SMALL_GAP) | (np.diff(boxes) > 0)) + 1
    traces = np.empty((len(rows), count), source.dtype)
    for low, high in pairwise([0, *cuts, len(rows)]):
        part = [axis[low:high] for axis in index]
        box = source[(*(slice(int(axis.min()), int(axis.max()) + 1) for axis in part), *window)]
        traces[low:high] = box[tuple(axis - axis.min() for axis in part)].reshape(-1, count)
    return traces


def _pick(chunk: Array, share: tuple[Integers, Integers], window: Window, at: int) -> Any:
    places, local = share
    return places, at, np.asarray(chunk)[(*local, *window)].reshape(len(places), -1)


def _assemble(shape: tuple[int, int], dtype: np.dtype[Any], pieces: list[Any]) -> Array:
    traces = np.empty(shape, dtype)
    for places, at, piece in pieces:
        traces[places, at : at + piece.shape[1]] = piece
    return traces
