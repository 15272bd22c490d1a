"""Parts of arrays, for which no more is read or computed than is kept."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize

from regrid.arrays import Array, Mask, Window, float_dtype, shape_of
from regrid.tasks.compute import AnyArray
from regrid.tasks.graph import Call, Graph, call
from regrid.tasks.sources import MappedSource, Source, lazy_array, reads_rows, source_of
from regrid.tasks.windows import Reader


def cut(array: AnyArray, window: Window, keep: Mask | None = None) -> AnyArray:
    """``array[window]``. Tasks can still read it straight from its file, if they could before.

    ``keep`` is a map on the window's first two axes. Where it is False, the result is NaN.
    """
    part = array[window]
    guide = None if keep is None else keep[(..., *[None] * (array.ndim - 2))]
    if not isinstance(part, da.Array):
        return part if guide is None else _blanked(part, guide)
    if guide is None and part.shape == array.shape:
        return array
    dtype = float_dtype(part.dtype)
    if (source := source_of(array)) is not None:
        source = _CutSource(source, window, keep)
        source = source if guide is None else MappedSource(source, _blanked, [guide], dtype)
        return lazy_array(source, part.chunks, tokenize(part.name, keep))
    if guide is None:
        return part
    graph = Graph("cut", part, keep)
    reader, blank = Reader(graph, part), partial(np.full, fill_value=np.nan, dtype=dtype)

    def block(box: Window) -> Call:
        if not guide[box[:2]].any():
            return call(blank, shape_of(box))
        return call(_blanked, reader.window(box), guide[box[:2]])

    return graph.array(part.chunks, dtype, block)


def _blanked(block: Array, keep: Mask) -> Array:
    return np.where(keep, block.astype(float_dtype(block.dtype), copy=False), np.nan)


class _CutSource:
    """A window of a source. Traces that are not to be kept may read as zeros."""

    def __init__(self, source: Source, window: Window, keep: Mask | None) -> None:
        self._source, self._window, self._keep = source, window, keep
        self.shape, self.ndim, self.dtype = shape_of(window), source.ndim, source.dtype
        self.reads_rows = reads_rows(source)

    def __getitem__(self, box: Any) -> Array:
        box = box if isinstance(box, tuple) else (box,)
        box += (slice(None),) * (self.ndim - len(box))
        keys = [_moved(key, part) for key, part in zip(box, self._window, strict=True)]
        plain = all(isinstance(key, slice) and key.step == 1 for key in keys)
        if self._keep is None or not plain or (keep := self._keep[box[:2]]).all():
            return self._source[tuple(keys)]
        block = np.zeros(shape_of(keys), self.dtype)
        top, left = keys[0].start, keys[1].start
        for rows, columns in _boxes(keep, by_row=self.reads_rows):
            wanted = (
                slice(top + rows.start, top + rows.stop),
                slice(left + columns.start, left + columns.stop),
            )
            block[rows, columns] = self._source[*wanted, *keys[2:]]
        return block


def _moved(key: Any, part: slice) -> Any:
    """An index into a part of an axis, as an index into the whole axis."""
    indices = range(part.start, part.stop)
    if not isinstance(key, slice):
        return np.asarray(key) % len(indices) + part.start if np.ndim(key) else indices[key]
    chosen = indices[key]
    if not chosen:
        return slice(0, 0, 1)
    return slice(chosen.start, None if chosen.stop < 0 else chosen.stop, chosen.step)


def _boxes(keep: Mask, by_row: bool) -> list[tuple[slice, slice]]:
    """Boxes that hold all that is kept: the runs of each row, or else a single one."""
    if by_row:
        rows, edges = np.nonzero(np.diff(keep, prepend=False, append=False))
        runs = zip(rows[::2].tolist(), edges[::2].tolist(), edges[1::2].tolist(), strict=True)
        return [(slice(row, row + 1), slice(start, stop)) for row, start, stop in runs]
    return [bounding_box(keep)] if keep.any() else []


def bounding_box(keep: Mask) -> tuple[slice, slice]:
    """The smallest box that holds all that is True in a map."""
    rows, columns = (np.flatnonzero(keep.any(axis=axis)).tolist() for axis in (1, 0))
    return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
