"""From tasks for tiles and slabs to a cube."""

import logging
import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Task, TaskRef

from regrid.convention.cubes import grid_coords
from regrid.convention.datasets import LATERAL, float_dtype, is_lazy
from regrid.convention.masks import with_trace_mask
from regrid.operations.inverse.gathering import Gatherer, Rows
from regrid.operations.inverse.scatter import Scatter
from regrid.operations.inverse.selection import offset_classes
from regrid.operations.inverse.tiling import Tile, Tiling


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
        self._rows: dict[tuple[int, int], Rows] = {}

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


def as_cube(scatter: Scatter, variables: Mapping[Hashable, xr.Variable]) -> xr.Dataset:
    """Gridded variables with all that else describes them, computed unless the input is lazy."""
    data, lazy = scatter.data, scatter.lazy
    if not lazy:
        # The input is already here, so it is not sent to a cluster.
        serial = dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded")
        arrays = [variable.data for variable in variables.values()]
        arrays = dask.compute(*arrays, scheduler="synchronous" if serial else "threads")
        variables = {
            name: variable.copy(data=array)
            for (name, variable), array in zip(variables.items(), arrays, strict=True)
        }
    lateral = [name for name, each in data.variables.items() if set(each.dims) & {*scatter.lateral}]
    stale = [*lateral, *LATERAL, "cdp_x", "cdp_y", "trace_mask", "offset"]
    if "offset" in data.dims:
        stale.remove("offset")
    cube = data.drop_vars(stale, errors="ignore").assign(variables)
    for name in scatter.names:
        cube[name].attrs = dict(data[name].attrs)
    cube = cube.set_coords([name for name in scatter.names if name in data.coords])
    cube = cube.assign_coords(grid_coords(scatter.grid, scatter.frame.units, lazy))
    cube.encoding = {}
    return cube.assign_attrs({"crs": scatter.frame.crs} if scatter.frame.crs else {})


def by_offset(
    data: xr.Dataset, scatter: Scatter, offsets: float | Sequence[float] | None
) -> tuple[xr.Variable | None, list[Scatter]]:
    """The centres of the offset classes and the traces of each; without classes, all as one."""
    if offsets is None:
        return None, [scatter]
    centres, classes = offset_classes(data, offsets, scatter.rows)
    return centres, [scatter.subset(classes == k) for k in range(centres.size)]


def grid_each(
    parts: Sequence[Scatter], centres: xr.Variable | None, grid: Callable[[Scatter], xr.Dataset]
) -> xr.Dataset:
    """Each offset class put on the grid, joined along ``offset``. Complex data go as two parts."""
    cubes = [_grid_complex(part, grid) for part in parts]
    if centres is None:
        return cubes[0]
    gridded = [
        name
        for name, variable in cubes[0].variables.items()
        if variable.dims[:2] == LATERAL and name not in ("cdp_x", "cdp_y")
    ]
    joined = {
        name: xr.Variable.concat([cube.variables[name] for cube in cubes], "offset").transpose(
            *LATERAL, "offset", ...
        )
        for name in gridded
    }
    return cubes[0].assign(joined).assign_coords(offset=centres)


def reported(cube: xr.Dataset, data: xr.Dataset, step: str, report: dict[str, Any]) -> xr.Dataset:
    """The finished cube, with its mask and a report that names any variable it has lost."""
    lost = [str(name) for name in data.data_vars if name not in cube.variables]
    report = report | ({"not_gridded": " ".join(lost)} if lost else {})
    log_report(step, report)
    return with_trace_mask(cube.assign_attrs({step: report}))


def log_report(step: str, report: Mapping[str, Any]) -> None:
    """Log the plain entries of a step's report on one line."""
    phrases = [
        f"{key} {value:.4g}" if isinstance(value, float) else f"{key} {value}"
        for key, value in report.items()
        if isinstance(value, str | int | float) and value is not False
    ]
    logging.getLogger("regrid").info("%s: %s", step, ", ".join(phrases))


def _grid_complex(scatter: Scatter, grid: Callable[[Scatter], xr.Dataset]) -> xr.Dataset:
    data = scatter.data
    pairs = {name: f"{name}.imag" for name in scatter.names if data[name].dtype.kind == "c"}
    split = {name: data.variables[name].real for name in pairs}
    split |= {other: data.variables[name].imag for name, other in pairs.items()}
    cube = grid(replace(scatter, data=data.assign(split)))
    for name, other in pairs.items():
        cube[name] = cube[name].copy(data=cube[name].data + 1j * cube[other].data)
    return cube.drop_vars(pairs.values())


def _part(result: Sequence[Any], part: int, shape: tuple[int, ...], dtype: Any) -> Any:
    return np.ascontiguousarray(result[part], dtype).reshape(shape)
