"""Applying a filter along the last axis, slab by slab, without giving up direct reading."""

from collections.abc import Callable

import numpy as np
from dask.base import tokenize

from regrid.arrays import Array, Window, float_dtype
from regrid.tasks.chunks import workable
from regrid.tasks.compute import AnyArray, LazyArray, compute_here
from regrid.tasks.graph import Call, Graph, call
from regrid.tasks.sources import Source, lazy_array, source_of
from regrid.tasks.tiling import with_halo
from regrid.tasks.windows import Reader

#: ``function(block, window, keep)``: the samples ``keep`` of the block that lies in a window.
SlabFilter = Callable[[Array, Window, slice], Array]


def map_slabs(function: SlabFilter, array: AnyArray, halo: int) -> AnyArray:
    """Apply a filter that reaches ``halo`` samples. The result has the array's shape.

    If the array comes straight from a file, a later step can still read its own windows of the
    result, so no chunks wait in memory.
    """
    if isinstance(array, LazyArray) and (source := source_of(array)):
        filtered = _Filtered(source, function, halo)
        return lazy_array(filtered, array.chunks, tokenize(array.name, function, halo))
    array = workable(array)
    if isinstance(array, LazyArray):
        graph, chunks = Graph("filter", array, function, halo), array.chunks
    else:
        rows = tuple(map(len, np.array_split(range(len(array)), min(len(array), 8))))
        graph, chunks = Graph("filter"), (rows, *((size,) for size in array.shape[1:]))
    reader = Reader(graph, array)

    def block(core: Window) -> Call:
        window, inner = with_halo(core, (*[0] * (array.ndim - 1), halo), array.shape)
        return call(function, reader.window(window), window, inner[-1])

    result = graph.array(chunks, float_dtype(array.dtype), block)
    return result if isinstance(array, LazyArray) else compute_here(result)[0]


class _Filtered:
    def __init__(self, source: Source, function: SlabFilter, halo: int) -> None:
        self._source, self._function, self._halo = source, function, halo
        self.shape, self.ndim, self.dtype = source.shape, source.ndim, float_dtype(source.dtype)

    def __getitem__(self, box: Window) -> Array:
        box = box if isinstance(box, tuple) else (box,)
        box = (*box, *[slice(None)] * (self.ndim - len(box)))
        wanted = [np.arange(size)[key] for key, size in zip(box, self.shape, strict=True)]
        if not all(index.size for index in wanted):
            return np.empty([index.size for index in wanted if index.ndim], self.dtype)
        core = tuple(slice(int(index.min()), int(index.max()) + 1) for index in wanted)
        window, inner = with_halo(core, (*[0] * (self.ndim - 1), self._halo), self.shape)
        block = self._function(self._source[window], window, inner[-1])
        # Dask folds a user's strides and single indices into the reading of a chunk.
        return block[
            tuple(slice(None, None, key.step) if isinstance(key, slice) else 0 for key in box)
        ]
