"""Dask arrays over files, which remember the file so that a task can read just its window.

This is the one module that relies on how Dask names and lays out its own graph layers.
"""

from collections.abc import Callable, Sequence
from operator import getitem
from typing import Any, Protocol

import dask.array as da
import numpy as np
from dask.array.core import finalize, normalize_chunks
from dask.base import tokenize
from dask.task_spec import DataNode, Task
from numpy.typing import DTypeLike

from regrid.arrays import Array, Chunks, DType, Integers
from regrid.errors import InputError


class Source(Protocol):
    """An array on disk that reads any box of slices for about the cost of the box itself."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def ndim(self) -> int: ...
    @property
    def dtype(self) -> DType: ...
    def __getitem__(self, box: Any) -> Array: ...


_PREFIX = "read-file-"


def require_task_arrays() -> None:
    """Refuse Dask's experimental array expressions, which cannot hold the graphs built here."""
    if da.Array.__module__ != "dask.array.core":
        raise InputError(
            "The Dask setting array.query-planning is on, and seismic-regrid cannot work with it. "
            "Set it to False before Python imports dask.array, for example with the environment "
            "variable DASK_ARRAY__QUERY_PLANNING=False."
        )


def lazy_array(source: Source, chunks: Any, token: str) -> da.Array:
    """A Dask array over a source, which is stored once in the graph. ``token`` identifies it."""
    require_task_arrays()
    meta = np.empty((0,) * source.ndim, source.dtype)
    return da.from_array(source, chunks, name=_PREFIX + token, fancy=False, meta=meta)


def source_tiles(source: Source, split: Sequence[bool], most: int) -> tuple[tuple[int, ...], ...]:
    """Chunks of at most so many bytes, which divide only the axes marked in ``split``."""
    wanted = tuple("auto" if divided else -1 for divided in split)
    return tuple(normalize_chunks(wanted, source.shape, most, source.dtype))


def tiled_array(source: Source, chunks: Chunks, identity: object) -> da.Array:
    """A :func:`lazy_array` that is read in one piece if it is computed just as it is.

    Dask would read every chunk and then join them, which takes twice the memory and twice the time.
    ``identity`` is all that the source's values depend on.
    """
    array = lazy_array(source, chunks, tokenize(identity, chunks))
    # On this array alone. xarray refuses to compute a subclass together with plain Dask arrays.
    vars(array)["__dask_optimize__"] = _read_in_one_piece
    return array


def _read_in_one_piece(graph: Any, keys: Any, **options: Any) -> Any:
    """Replace a graph of just the source, its chunks and their joining. Leave others to Dask."""
    layers = getattr(graph, "layers", {})
    sources = [name for name in layers if name.startswith("original-")]
    key = keys[0] if isinstance(keys, list) and len(keys) == 1 else None
    if len(layers) == 3 and len(sources) == 1 and isinstance(key, str) and key in layers:
        source = layers[sources[0]][sources[0]]
        if getattr(layers[key][key], "func", None) is finalize:
            held = source if isinstance(source, DataNode) else DataNode(None, source)
            return {key: Task(key, getitem, held, ())}
    return da.Array.__dask_optimize__(graph, keys, **options)


def source_key(array: object) -> str | None:
    """The graph key of the source, if the array is just as :func:`lazy_array` made it."""
    if not (isinstance(array, da.Array) and array.name.startswith(_PREFIX)):
        return None
    key = f"original-{array.name}"
    return key if key in array.dask.layers else None


def source_of(array: object) -> Source | None:
    """The source itself, for such an array."""
    key = source_key(array)
    return array.dask.layers[key][key] if key and isinstance(array, da.Array) else None


def needs_file(array: object) -> bool:
    """Whether computing an array reads one of the files that this package opened."""
    prefixes = (_PREFIX, "read-chunks-")
    return isinstance(array, da.Array) and any(n.startswith(prefixes) for n in array.dask.layers)


def reads_rows(source: object) -> bool:
    """Whether a source's first axis can be indexed by an array, for the cost of just those rows."""
    return getattr(source, "reads_rows", False)


def is_rearranged(array: da.Array, origin: str) -> bool:
    """Whether an array is the one named ``origin``, perhaps sliced, rechunked or transposed."""
    name = array.name
    while name != origin and name.startswith(("getitem-", "rechunk-", "transpose-")):
        if len(inputs := array.dask.dependencies.get(name, ())) != 1:
            return False
        (name,) = inputs
    return bool(name == origin)


def take_rows(array: da.Array, rows: Integers) -> da.Array:
    """``array[rows]``. Traces that tasks could read straight from their file stay so."""
    source = source_of(array)
    if source is None or not reads_rows(source):
        return array[rows]
    chunks = (array.chunksize[0], *array.chunks[1:])
    return lazy_array(_ChosenRows(source, rows), chunks, tokenize(array.name, rows))


class _ChosenRows:
    reads_rows = True

    def __init__(self, source: Source, rows: Integers) -> None:
        self._source, self._rows = source, rows
        self.shape, self.ndim, self.dtype = (
            (len(rows), *source.shape[1:]),
            source.ndim,
            source.dtype,
        )

    def __getitem__(self, box: Any) -> Array:
        return self._source[self._rows[box[0]], *box[1:]]


class MappedSource:
    """A source whose blocks pass through ``function(block, *guides)``. The guides broadcast."""

    def __init__(
        self, source: Source, function: Callable[..., Array], guides: list[Array], dtype: DTypeLike
    ) -> None:
        self._source, self._function, self._guides = source, function, guides
        self.shape, self.ndim, self.dtype = source.shape, source.ndim, np.dtype(dtype)
        self.reads_rows = reads_rows(source)

    def __getitem__(self, box: Any) -> Array:
        box = box if isinstance(box, tuple) else (box,)
        whole = [slice(None) if isinstance(key, slice) or np.ndim(key) else 0 for key in box]
        parts = []
        for guide in self._guides:
            keys = zip(box, whole, guide.shape, self.shape, strict=False)
            parts.append(guide[tuple(key if n == size else rest for key, rest, n, size in keys)])
        return self._function(self._source[box], *parts)
