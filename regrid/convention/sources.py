"""Dask arrays over files, which remember the file so that a task can read just its window."""

from typing import Any, Protocol

import dask.array as da
import numpy as np

from regrid.arrays import Array
from regrid.errors import InputError


class Source(Protocol):
    """An array on disk that reads any box of slices for about the cost of the box itself."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def ndim(self) -> int: ...
    @property
    def dtype(self) -> np.dtype[Any]: ...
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


def source_key(array: da.Array) -> str | None:
    """The graph key of the source, if the array is just as :func:`lazy_array` made it."""
    key = f"original-{array.name}"
    return key if array.name.startswith(_PREFIX) and key in array.dask.layers else None
