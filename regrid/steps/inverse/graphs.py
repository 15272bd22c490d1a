"""The Dask graph of an operation that works tile by tile and slab by slab."""

import uuid
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Task, TaskRef

from regrid.arrays import Integers, float_dtype
from regrid.dataset.axes import LATERAL
from regrid.steps.inverse.gathering import Gatherer
from regrid.steps.inverse.scatter import Scatter
from regrid.steps.inverse.tiling import Tile, Tiling
from regrid.tasks.compute import is_lazy


@dataclass(frozen=True)
class Slab:
    """Samples ``start`` to ``stop`` of the last axis, at one index of the axes before it."""

    leading: tuple[int, ...]
    number: int
    start: int
    stop: int


class TileGraph:
    """The Dask graph of one operation on a scatter, with a result for each tile and slab."""

    def __init__(self, scatter: Scatter, tiling: Tiling, label: str, *settings: Any) -> None:
        self.scatter, self.tiling, self.tiles = scatter, tiling, list(tiling)
        self.tasks: dict[Any, Any] = {}
        self._label = label
        arrays = {name: scatter.variable(name).data for name in scatter.names}
        self._token = uuid.uuid4().hex
        if scatter.lazy:
            arrays = {name: da.asarray(array) for name, array in arrays.items()}
            geometry = (scatter.rows, scatter.positions, scatter.weights, repr(scatter.grid))
            inputs = [(str(name), array.name) for name, array in arrays.items()]
            plan = (tiling.chunks, tiling.budget)
            self._token = tokenize(inputs, geometry, scatter.unit, plan, repr(settings))
        self._gatherers = {
            name: Gatherer(array, len(scatter.lateral), self.tasks, self.name(f"input{number}"))
            for number, (name, array) in enumerate(arrays.items())
        }
        self._rows: dict[tuple[int, int], Integers] = {}

    def name(self, part: str) -> str:
        """The name of a group of tasks."""
        return f"{self._label}-{part}-{self._token}"

    def add(self, part: str, index: tuple[Any, ...], function: Any, *arguments: Any) -> TaskRef:
        """Add a task, and return the argument that stands for its result."""
        key = (self.name(part), *index)
        self.tasks[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def length(self, name: Hashable) -> int:
        """The size of a variable's last axis, or 1 if it has only lateral ones."""
        return self._other_shape(name)[-1] if self._other_shape(name) else 1

    def slabs(self, name: Hashable, halo: int = 0) -> list[Slab]:
        """The slabs that make up a variable."""
        itemsize = float_dtype(self._gatherers[name].array.dtype).itemsize
        edges = self.tiling.slabs(self.length(name), halo, itemsize)
        return [
            Slab(leading, number, start, stop)
            for leading in np.ndindex(self._other_shape(name)[:-1])
            for number, (start, stop) in enumerate(pairwise(edges))
        ]

    def gather(self, name: Hashable, tile: Tile, slab: Slab) -> Task:
        """An argument that stands for the samples [trace, time] of a tile's members."""
        if tile.index not in self._rows:
            self._rows[tile.index] = self.scatter.rows[tile.members]
        key, rows = (self.name("rows"), *tile.index), self._rows[tile.index]
        return self._gatherers[name].task(key, rows, slab.leading, slab.start, slab.stop)

    def variable(
        self,
        results: Mapping[tuple[tuple[int, int], Slab], TaskRef],
        part: int,
        like: Hashable | None,
        slabs: Sequence[Slab],
        dtype: Any,
        fill: float = np.nan,
    ) -> xr.Variable:
        """The array made of one part of each result [i, j, time], shaped like a variable or a map.

        Tiles without a result hold ``fill``.
        """
        other = (
            () if like is None else self.scatter.variable(like).dims[len(self.scatter.lateral) :]
        )
        sizes = tuple({slab.number: slab.stop - slab.start for slab in slabs}.values())
        leading = [(1,) * self.scatter.data.sizes[dim] for dim in other[:-1]]
        chunks = (*self.tiling.chunks, *leading, sizes)[: 2 + len(other)]
        name = self.name(f"output{tokenize(str(like), part, str(dtype))[:6]}")
        layer = {}
        for tile in self.tiles:
            for slab in slabs:
                index = (*tile.index, *slab.leading, slab.number)[: len(chunks)]
                shape = tuple(sizes[k] for sizes, k in zip(chunks, index, strict=True))
                key, result = (name, *index), results.get((tile.index, slab))
                if result is None:
                    layer[key] = Task(key, np.full, shape, fill, dtype)
                else:
                    layer[key] = Task(key, _part, result, part, shape, dtype)
        inputs = [each.array for each in self._gatherers.values() if is_lazy(each.array)]
        shared = self.name("tasks")
        graph = HighLevelGraph.from_collections(shared, self.tasks, inputs)
        layers = {**graph.layers, name: MaterializedLayer(layer)}
        graph = HighLevelGraph(layers, {**graph.dependencies, name: {shared}})
        meta = np.empty((0,) * len(chunks), dtype)
        return xr.Variable((*LATERAL, *other), da.Array(graph, name, chunks, meta=meta))

    def _other_shape(self, name: Hashable) -> tuple[int, ...]:
        return self._gatherers[name].array.shape[len(self.scatter.lateral) :]


def _part(result: Sequence[Any], part: int, shape: tuple[int, ...], dtype: Any) -> Any:
    return np.ascontiguousarray(result[part], dtype).reshape(shape)
