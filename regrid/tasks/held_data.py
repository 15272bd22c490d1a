"""Large values that a graph holds, such as the positions of traces, sent to a cluster apart.

Millions of traces would make the graph one large message, which holds up the scheduler. Each value
goes as a small task of its own instead. Unlike scattered data, that outlives the loss of a worker.
"""

from functools import partial
from typing import Any, TypeVar

import dask.array as da
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.sizeof import sizeof
from dask.task_spec import DataNode, Task

Value = TypeVar("Value")

#: Values of fewer bytes than this stay in the graph, and so do all if they are few in total.
_SMALL, _FEW = 20_000, 2_000_000


def with_data_sent(client: Any, array: da.Array) -> da.Array:
    """The same array for one computation on a client, with futures for its large values."""
    layers = dict(array.dask.layers)
    large = {
        name: {
            key: node.value
            for key, node in layer.items()
            if isinstance(node, DataNode) and sizeof(node.value) > _SMALL
        }
        for name, layer in layers.items()
        if isinstance(layer, MaterializedLayer)
    }
    if sum(sizeof(value) for values in large.values() for value in values.values()) < _FEW:
        return array
    for name, values in large.items():
        sent = {
            key: Task(key, _same, client.submit(partial(_same, value), pure=False))
            for key, value in values.items()
        }
        layers[name] = MaterializedLayer({**layers[name], **sent}) if sent else layers[name]
    graph = HighLevelGraph(layers, array.dask.dependencies)
    return da.Array(graph, array.name, array.chunks, dtype=array.dtype)


def _same(value: Value) -> Value:
    return value
