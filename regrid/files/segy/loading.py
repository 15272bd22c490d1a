"""Loading a whole file in one piece.

Dask would read every chunk and then join them, which takes twice the memory and twice the time.
"""

from operator import getitem
from typing import Any

import dask.array as da
from dask.array.core import finalize
from dask.task_spec import DataNode, Task


def loading_whole(array: da.Array) -> da.Array:
    """An array from ``lazy_array`` that, computed as it is, reads straight into its result."""
    whole = da.Array(array.dask, array.name, array.chunks, meta=array._meta)
    # On this array alone. xarray refuses to compute a subclass together with plain Dask arrays.
    vars(whole)["__dask_optimize__"] = _optimize
    return whole


def _optimize(graph: Any, keys: Any, **options: Any) -> Any:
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
