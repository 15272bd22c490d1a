"""Rechunking through scratch files, where Dask's threads would hold much of an array in memory.

Tasks write the old chunks, a barrier follows, and tasks read the new chunks. The files have no
names and belong to the results of those tasks. So each computation has its own data, and the system
frees the space when Dask drops the results, or when the process dies.
"""

import math
import os
import tempfile
import threading
import weakref
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping, MutableMapping, Sequence
from functools import cached_property
from itertools import accumulate, pairwise, product
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.array.core import normalize_chunks
from dask.base import get_scheduler, named_schedulers, tokenize
from dask.callbacks import Callback
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import Alias, Task, TaskRef

from regrid.arrays import Array, Chunks, DType, Window, shape_of
from regrid.errors import RunError
from regrid.tasks.budget import current_client, task_budget

#: A rechunking that must hold more than this many task budgets at once goes through files.
_MOST_BUDGETS = 2

Index = tuple[int, ...]


def rechunked(
    array: da.Array, chunks: Sequence[tuple[int, ...] | int | str], limit: int | None = None
) -> da.Array:
    """``array.rechunk(chunks)``, in bounded memory. An "auto" chunk has at most ``limit`` bytes."""
    new = normalize_chunks(tuple(chunks), array.shape, limit, array.dtype, array.chunks)
    if not _needs_scratch(array, new):
        return array.rechunk(new, block_size_limit=limit)
    Callback.active.add((None, None, None, None, _close_after_failure))
    name = "rechunk-scratch-" + tokenize(array.name, new)
    layers = {**array.dask.layers, name: _Rechunking(name, array, new, limit)}
    needs = {**array.dask.dependencies, name: set(array.__dask_layers__())}
    return da.Array(HighLevelGraph(layers, needs), name, new, meta=array)


def _needs_scratch(array: da.Array, chunks: Chunks) -> bool:
    sides = [(max(old), max(new)) for old, new in zip(array.chunks, chunks, strict=True)]
    # Chunks that are only split, or only joined, never wait for others.
    crossed = any(old < new for old, new in sides) and any(old > new for old, new in sides)
    held = math.prod(map(max, sides)) * array.itemsize
    plain = type(array._meta) is np.ndarray and array.dtype.kind in "biufc"
    return crossed and plain and held > _MOST_BUDGETS * task_budget() and _scratch_serves()


def _scratch_serves() -> bool:
    """Whether tasks will run in this process, and the user has not chosen how Dask rechunks."""
    if current_client() or dask.config.get("array.rechunk.method", None):
        return False
    return dask.config.get("scheduler", None) is None or (
        get_scheduler() is not named_schedulers.get("processes")
    )


class _Rechunking(Layer):
    """Tasks that use scratch files, or Dask's own if a cluster has come since the step was made."""

    def __init__(self, name: str, array: da.Array, chunks: Chunks, limit: int | None) -> None:
        super().__init__()
        self._name, self._array, self._chunks, self._limit = name, array, chunks, limit

    def is_materialized(self) -> bool:
        return False

    def get_output_keys(self) -> set[Any]:
        return {(self._name, *index) for index in np.ndindex(*map(len, self._chunks))}

    def cull(self, keys: set[Any], all_hlg_keys: Any) -> Any:
        return MaterializedLayer(self._tasks).cull(keys, all_hlg_keys)

    def __getitem__(self, key: Any) -> Any:
        return self._tasks[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._tasks)

    def __len__(self) -> int:
        return len(self._tasks)

    def __reduce__(self) -> tuple[Any, ...]:
        return MaterializedLayer, (self._in_memory, self.annotations)

    @property
    def _tasks(self) -> dict[Any, Any]:
        return self._through_files if _scratch_serves() else self._in_memory

    @cached_property
    def _in_memory(self) -> dict[Any, Any]:
        made = self._array.rechunk(self._chunks, block_size_limit=self._limit, method="tasks")
        tasks = {key: Alias(key, (made.name, *key[1:])) for key in self.get_output_keys()}
        for name in made.dask.layers.keys() - self._array.dask.layers.keys():
            tasks.update(made.dask.layers[name])
        return tasks

    @cached_property
    def _through_files(self) -> dict[Any, Any]:
        name, tasks = self._name, []
        layout = _Layout(name, self._array.chunks, self._chunks)
        for number, (old, new) in enumerate(layout.groups()):
            writes = [
                Task((f"write-{name}", *at), layout.write, at, TaskRef((self._array.name, *at)))
                for at in old
            ]
            barrier = Task((f"barrier-{name}", number), _barrier, *(one.ref() for one in writes))
            tasks += [*writes, barrier]
            for at in new:
                # Dask's threads first run what became ready last. With only the barrier to wait
                # for, all reads would run before the other inputs of the tasks that use them.
                turn = Task((f"turn-{name}", *at), int)
                tasks += [turn, Task((name, *at), layout.read, at, barrier.ref(), turn.ref())]
        return {task.key: task for task in tasks}


class _File:
    """A nameless file that one thread appends to, and any thread reads."""

    _open: ClassVar[MutableMapping[object, "_File"]] = weakref.WeakValueDictionary()

    def __init__(self, folder: str) -> None:
        Path(folder).mkdir(parents=True, exist_ok=True)
        self._file = tempfile.TemporaryFile(buffering=0, prefix="regrid-", dir=folder)  # noqa: SIM115
        self._lock = threading.Lock()
        self.size = 0
        weakref.finalize(self, self._file.close)

    @classmethod
    def of_thread(cls, name: str, folder: str) -> "_File":
        """This thread's file for one rechunking. A file each keeps writers from waiting."""
        key = name, folder, os.getpid(), threading.current_thread()
        file = cls._open.get(key)
        if file is None or file._file.closed:
            file = cls._open[key] = cls(folder)
        return file

    def append(self, values: Array) -> None:
        rest = np.ascontiguousarray(values).reshape(-1).view(np.uint8).data
        with self._lock:
            self._file.seek(self.size)
            while rest:
                rest = rest[self._file.write(rest) :]
            self.size += values.nbytes

    def read(self, start: int, shape: Index, dtype: DType) -> Array:
        values = np.empty(shape, dtype)
        rest = values.reshape(-1).view(np.uint8).data
        with self._lock:
            self._file.seek(start)
            while rest:
                if not (count := self._file.readinto(rest)):
                    raise RunError("A scratch file ends too early. Check its disk, and run again.")
                rest = rest[count:]
        return values

    def close(self) -> None:
        with self._lock:
            self._file.close()


class _Written(NamedTuple):
    """Where an old chunk lies: in pieces, one for each new chunk that it meets, in C order."""

    at: Index
    file: _File
    start: int
    dtype: DType


class _Barrier(dict[Index, _Written]):
    """The old chunks of a group, once all are written."""


def _barrier(*chunks: _Written) -> _Barrier:
    return _Barrier((chunk.at, chunk) for chunk in chunks)


def _close_after_failure(graph: object, state: Mapping[str, Any], failed: bool) -> None:
    """Free the space at once. A traceback keeps Dask's results, in a notebook for a long time."""
    for result in state.get("cache", {}).values() if failed else ():
        for chunk in result.values() if isinstance(result, _Barrier) else [result]:
            if isinstance(chunk, _Written):
                chunk.file.close()


class _Layout:
    """How the old chunks of an array are cut into pieces, and joined into the new ones."""

    def __init__(self, name: str, old: Chunks, new: Chunks) -> None:
        self._name, self._sent = name, False
        self._old, self._new = (
            [list(accumulate(sizes, initial=0)) for sizes in chunks] for chunks in (old, new)
        )

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_sent": True}

    def groups(self) -> Iterator[tuple[list[Index], list[Index]]]:
        """The old and the new chunks of each part of the array that needs no other part."""
        axes = []
        for old, new in zip(self._old, self._new, strict=True):
            shared = sorted(set(old) & set(new))[:-1]
            firsts = [(bisect_left(old, edge), bisect_left(new, edge)) for edge in shared]
            ends = pairwise([*firsts, (len(old) - 1, len(new) - 1)])
            axes.append([tuple(map(range, first, last)) for first, last in ends])
        for group in product(*axes):
            olds, news = zip(*group, strict=True)
            yield list(product(*olds)), list(product(*news))

    def write(self, index: Index, block: Array) -> _Written:
        """Append an old chunk to this thread's file."""
        box, block = _box(self._old, index), np.asarray(block)
        self._check(block, shape_of(box))
        folder = os.fspath(dask.config.get("temporary-directory", None) or tempfile.gettempdir())
        try:
            file = _File.of_thread(self._name, folder)
            start = file.size
            for _, piece, _ in _overlaps(box, self._new):
                file.append(block[piece])
        except OSError as error:
            size = math.prod(edges[-1] for edges in self._old) * block.itemsize
            raise RunError(
                f"Cannot write {size / 1e6:,.0f} MB of scratch files in {folder}: "
                f"{error.strerror or error}. Make room there, or give another folder in the Dask "
                "setting temporary-directory (the environment variable DASK_TEMPORARY_DIRECTORY)."
            ) from error
        return _Written(index, file, start, block.dtype)

    def read(self, index: Index, written: _Barrier, turn: object) -> Array:
        """Join a new chunk from its pieces."""
        box = _box(self._new, index)
        block = np.empty(shape_of(box), np.result_type(*{one.dtype for one in written.values()}))
        for old, place, piece in _overlaps(box, self._old):
            _, file, start, dtype = written[old]
            before = _elements_before(piece, shape_of(_box(self._old, old)))
            block[place] = file.read(start + before * dtype.itemsize, shape_of(piece), dtype)
        return block

    def _check(self, block: Array, shape: Index) -> None:
        if self._sent:
            raise RunError(
                "This result was planned for threads, with scratch files, and is being computed "
                "in other processes. Make the client or scheduler the current one, or set the "
                "Dask setting array.rechunk.method to 'tasks'."
            )
        if block.shape != shape:
            raise RunError(
                f"A block was computed with the shape {block.shape} and declared with {shape}. "
                "Correct the chunks of the Dask array."
            )


def _box(edges: Sequence[list[int]], index: Index) -> Window:
    return tuple(slice(axis[at], axis[at + 1]) for axis, at in zip(edges, index, strict=True))


def _overlaps(box: Window, edges: Sequence[list[int]]) -> Iterator[tuple[Index, Window, Window]]:
    """Each chunk that meets a box, and their overlap as a window of the box and of the chunk."""
    axes = []
    for span, axis in zip(box, edges, strict=True):
        found = []
        for at in range(bisect_right(axis, span.start) - 1, bisect_left(axis, span.stop)):
            low, high = max(span.start, axis[at]), min(span.stop, axis[at + 1])
            found.append((at, *(slice(low - zero, high - zero) for zero in (span.start, axis[at]))))
        axes.append(found)
    for overlap in product(*axes):
        index, in_box, in_chunk = zip(*overlap, strict=True)
        yield index, in_box, in_chunk


def _elements_before(piece: Window, shape: Index) -> int:
    """The size of all the pieces of a chunk that are written before this one."""
    sides = shape_of(piece)
    return sum(
        math.prod(sides[:axis]) * span.start * math.prod(shape[axis + 1 :])
        for axis, span in enumerate(piece)
    )
