"""Lazy arrays as input for a file that only one process can write, such as ZGY and netCDF.

Dask computes every block once, on any cluster, into a scratch folder beside the draft. The writer
then reads the windows that it needs, so its memory does not grow with the survey.
"""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise, product
from pathlib import Path

import numpy as np

from regrid.arrays import Array, Window, shape_of
from regrid.errors import RunError
from regrid.tasks.compute import AnyArray, LazyArray, compute
from regrid.tasks.graph import Call, Graph, Ref, call
from regrid.tasks.sources import Source, source_of


def readable(arrays: Sequence[AnyArray], folder: Path) -> list[Array | Source]:
    """The arrays in a form that gives any window at once. Some are computed into ``folder``."""
    result: list[Array | Source] = []
    work = []
    for number, array in enumerate(arrays):
        if not (isinstance(array, LazyArray) and array.ndim):
            result.append(np.asarray(array))
        elif source := source_of(array):
            result.append(source)
        else:
            result.append(blocks := _Blocks(array, folder / str(number)))
            work.append(blocks.saving(array))
    if work:
        compute(*work)
    return result


def windows(shape: Sequence[int], size: Sequence[int]) -> Iterator[Window]:
    """Windows of some size that cover an array, in C order."""
    axes = zip(shape, size, strict=True)
    return product(*([slice(at, min(at + n, end)) for at in range(0, end, n)] for end, n in axes))


class _Blocks:
    """The blocks of a lazy array, each in a file."""

    def __init__(self, array: LazyArray, stem: Path) -> None:
        self.shape, self.ndim, self.dtype = tuple(map(int, array.shape)), array.ndim, array.dtype
        self._stem = stem
        self._spans = [list(pairwise(accumulate(sizes, initial=0))) for sizes in array.chunks]

    def saving(self, array: LazyArray) -> LazyArray:
        """An array that fills the files when it is computed."""
        graph = Graph("save-block")
        graph.depend_on(array)

        def block(at: Window) -> Call:
            index = tuple(part.start for part in at)
            return call(_save, self._path(index), self._box(index), Ref((array.name, *index)))

        return graph.array([(1,) * len(spans) for spans in self._spans], bool, block)

    def __getitem__(self, window: Window) -> Array:
        result = np.empty(shape_of(window), self.dtype)
        touched = (
            [
                n
                for n, (low, high) in enumerate(spans)
                if max(low, part.start) < min(high, part.stop)
            ]
            for spans, part in zip(self._spans, window, strict=True)
        )
        for index in product(*touched):
            box = self._box(index)
            block = np.load(self._path(index), mmap_mode="r")
            result[_within(box, window)] = block[_within(window, box)]
        return result

    def _path(self, index: tuple[int, ...]) -> Path:
        return self._stem.with_name("-".join(map(str, (self._stem.name, *index))) + ".npy")

    def _box(self, index: tuple[int, ...]) -> Window:
        return tuple(slice(*spans[n]) for spans, n in zip(self._spans, index, strict=True))


def _within(box: Window, frame: Window) -> Window:
    """The part of a box that lies in a frame, counted from the frame's corner."""
    return tuple(
        slice(max(a.start, b.start) - b.start, min(a.stop, b.stop) - b.start)
        for a, b in zip(box, frame, strict=True)
    )


def _save(path: Path, box: Window, block: Array) -> Array:
    if np.shape(block) != shape_of(box):
        raise RunError(
            f"A block was computed with the shape {np.shape(block)} and declared with "
            f"{shape_of(box)}. Correct the chunks of the Dask array."
        )
    if not path.parent.is_dir():
        raise RunError(
            f"A worker cannot see {path.parent}. Write to a folder that all workers share, "
            "under the same path."
        )
    np.save(path, block)
    return np.ones((1,) * len(box), bool)
