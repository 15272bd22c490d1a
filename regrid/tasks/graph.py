"""The one builder of Dask graphs."""

import uuid
from collections.abc import Callable
from itertools import pairwise, product
from typing import TypeAlias

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task, TaskRef
from dask.utils import cached_cumsum
from numpy.typing import DTypeLike

from regrid.arrays import Chunks, Window

#: A function with its arguments. As an argument of another call, it runs within that task.
Call: TypeAlias = Task
#: An argument that stands for a result which several tasks share.
Ref: TypeAlias = TaskRef


def call(function: Callable[..., object], *arguments: object) -> Call:
    """A call to be made later. Arguments may be values, other calls and references."""
    return Task(None, function, *arguments)


class Graph:
    """The tasks of one step: the blocks of its arrays, and the work and data that they share.

    Parameters
    ----------
    label
        Names the tasks on Dask's dashboard.
    identity
        All that the results depend on, so that a resumed job finds the same tasks. Give none if
        the input is in memory, since hashing it would take long.
    """

    def __init__(self, label: str, *identity: object) -> None:
        self._label = label
        self._token = tokenize(*identity) if identity else uuid.uuid4().hex
        self._shared: dict[object, Task | DataNode] = {}
        self._inputs: dict[str, da.Array] = {}
        self._arrays = 0

    def depend_on(self, array: da.Array) -> None:
        """Let tasks refer to the blocks of an array, and to its file."""
        self._inputs[array.name] = array

    def hold(self, value: object) -> Ref:
        """Put a value in the graph once, for any number of tasks."""
        key = (self._name("data"), len(self._shared))
        self._shared[key] = DataNode(key, value)
        return TaskRef(key)

    def add(self, part: str, function: Callable[..., object], *arguments: object) -> Ref:
        """Add a task of its own, whose result other tasks can share."""
        key = (self._name(part), len(self._shared))
        self._shared[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def array(self, chunks: Chunks, dtype: DTypeLike, block: Callable[[Window], Call]) -> da.Array:
        """An array whose block in each window is the result of ``block(window)``."""
        name = self._name(f"part{self._arrays}" if self._arrays else "")
        self._arrays += 1
        spans = [
            list(enumerate(slice(*ends) for ends in pairwise(cached_cumsum(sizes, True))))
            for sizes in chunks
        ]
        blocks = {}
        for cell in product(*spans):
            index, window = zip(*cell, strict=True)
            made = block(window)
            blocks[name, *index] = Task((name, *index), made.func, *made.args)
        inputs = HighLevelGraph.merge(*(array.dask for array in self._inputs.values()))
        layers = {**inputs.layers, name: MaterializedLayer(blocks)}
        needs = {**inputs.dependencies, name: set(self._inputs)}
        if self._shared:
            shared = self._name("shared")
            layers[shared], needs[shared] = MaterializedLayer(self._shared), set(self._inputs)
            needs[name].add(shared)
        meta = np.empty((0,) * len(chunks), dtype)
        return da.Array(HighLevelGraph(layers, needs), name, tuple(chunks), meta=meta)

    def _name(self, part: str) -> str:
        return "-".join(filter(None, (self._label, part, self._token)))
