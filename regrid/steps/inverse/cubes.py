"""From scattered traces to a cube, as ``bin`` and ``regularize`` both make it.

That takes a graph with a task for each tile and slab, the coordinates and mutes of the result,
the joining of offset classes, and the report.
"""

import logging
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import scipy
import xarray as xr
from numpy.typing import DTypeLike

from regrid.arrays import Array, Integers, Window, float_dtype, shape_of
from regrid.dataset.absent import Mutes, with_known_mask, with_trace_mask, with_zero_mutes
from regrid.dataset.axes import GEOMETRY, LATERAL
from regrid.dataset.grids import grid_coords
from regrid.errors import InputError, warn
from regrid.numerics.inverse.mutes import nearest_live
from regrid.steps.inverse.acquisition import offset_classes
from regrid.steps.inverse.offset_vectors import OffsetVectors
from regrid.steps.inverse.scatter import Scatter, WeightsLike, consumed_names
from regrid.tasks.budget import task_budget
from regrid.tasks.compute import as_lazy, compute_here, is_lazy, load
from regrid.tasks.graph import Call, Graph, Ref, call
from regrid.tasks.sources import source_key
from regrid.tasks.tiling import Tile, Tiling
from regrid.tasks.windows import Reader

#: The coordinates along the dimension of offset classes, or of offset vectors.
Labels = Mapping[Hashable, xr.Variable]


class ScatterGraph(Graph):
    """The tasks that put a scatter on its grid, with a result for each tile and slab.

    A slab is a window on the axes after the lateral ones. A map has one, which is empty.
    """

    def __init__(self, scatter: Scatter, tiling: Tiling, label: str, *settings: object) -> None:
        arrays = {name: scatter.variable(name).data for name in scatter.names}
        if scatter.lazy:
            geometry = (scatter.rows, scatter.positions, scatter.weights, repr(scatter.grid))
            plan = (scatter.unit, tiling.chunks, task_budget())
            arrays = {name: as_lazy(array) for name, array in arrays.items()}
            super().__init__(label, list(arrays.items()), geometry, plan, repr(settings))
        else:
            super().__init__(label)
        self.scatter, self.tiling = scatter, tiling
        #: The tiles that hold traces.
        self.tiles = [tile for tile in tiling if len(tile.members)]
        self._readers = {name: Reader(self, array, direct=True) for name, array in arrays.items()}

    def slabs(self, name: Hashable, halo: int = 0) -> list[Window]:
        """The slabs that make up a variable. They are one index wide on all axes but the last."""
        array = self._readers[name].array
        shape = array.shape[len(self.scatter.lateral) :]
        if not shape:
            return [()]
        sizes = self.tiling.slabs(shape[-1], halo, float_dtype(array.dtype).itemsize)
        return [
            (*(slice(k, k + 1) for k in index), slice(*ends))
            for index in np.ndindex(shape[:-1])
            for ends in pairwise([0, *accumulate(sizes)])
        ]

    def traces(self, name: Hashable, members: Integers) -> Callable[[Window], Call]:
        """Makes, for a slab, the argument that stands for some traces [trace, time]."""
        return self._readers[name].rows(self.scatter.rows[members], len(self.scatter.lateral))

    def variable(
        self,
        results: Mapping[Tile, Sequence[Ref]],
        dtype: DTypeLike,
        like: Hashable | None = None,
        slabs: Sequence[Window] = ((),),
        part: int = 0,
        fill: float = np.nan,
    ) -> xr.Variable:
        """One part of the result for each tile and slab, shaped like a variable, or else as a map.

        Tiles without a result hold ``fill``.
        """
        dims = () if like is None else self.scatter.variable(like).dims[len(self.scatter.lateral) :]
        axes = (
            {span.start: span.stop - span.start for span in a} for a in zip(*slabs, strict=True)
        )
        chunks = [*self.tiling.chunks, *(tuple(sizes.values()) for sizes in axes)]
        made = {
            (*tile.corner, *(span.start for span in slab)): result
            for tile, column in results.items()
            for slab, result in zip(slabs, column, strict=True)
        }

        def block(window: Window) -> Call:
            result = made.get(tuple(span.start for span in window))
            if result is None:
                return call(np.full, shape_of(window), fill, dtype)
            return call(_part, result, part, shape_of(window), dtype)

        return xr.Variable((*LATERAL, *dims), self.array(chunks, dtype, block))


def _part(result: Sequence[Array], part: int, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    return np.ascontiguousarray(result[part], dtype).reshape(shape)


def as_cube(
    scatter: Scatter,
    variables: Mapping[Hashable, xr.Variable],
    mutes: Mutes | None,
    mask: xr.Variable | None,
) -> xr.Dataset:
    """Gridded variables with all that else describes them, computed unless the input is lazy.

    ``mutes`` and ``mask`` are given where they follow from the geometry.
    """
    data, lazy = scatter.data, scatter.lazy
    if not lazy:
        arrays = compute_here(*(variable.data for variable in variables.values()))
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
    coords = grid_coords(scatter.grid, scatter.frame.units, lazy, like=scatter.request)
    cube = cube.assign_coords(coords | ({} if mask is None else {"trace_mask": mask}))
    if scatter.mutes is not None:
        cube = with_zero_mutes(cube, mutes)
    cube.encoding = {}
    return cube.assign_attrs({"crs": scatter.frame.crs} if scatter.frame.crs else {})


def by_offset(
    data: xr.Dataset,
    scatter: Scatter,
    offsets: float | Sequence[float] | None,
    vectors: OffsetVectors | None = None,
) -> tuple[Labels | None, list[Scatter]]:
    """The labels of the offset classes or tiles, and the traces of each; or else all as one."""
    if vectors is not None:
        if offsets is not None:
            raise InputError("Both offsets and offset_vectors are given. Give one of them.")
        return vectors.coords, vectors.tiles()
    if offsets is None:
        return None, [scatter]
    centres, classes = offset_classes(data, offsets, scatter.rows)
    return {"offset": centres}, [scatter.subset(classes == k) for k in range(centres.size)]


def grid_each(
    parts: Sequence[Scatter], labels: Labels | None, grid: Callable[[Scatter], xr.Dataset]
) -> xr.Dataset:
    """Each offset class put on the grid, and all joined. Complex data go as two parts."""
    cubes = [_grid_complex(part, grid) for part in parts]
    if labels is None:
        return cubes[0]
    (dim,) = labels["offset"].dims
    gridded = [
        name
        for name, variable in cubes[0].variables.items()
        if variable.dims[:2] == LATERAL and name not in ("cdp_x", "cdp_y")
    ]
    joined = {
        name: xr.Variable.concat([cube.variables[name] for cube in cubes], dim).transpose(
            *LATERAL, dim, ...
        )
        for name in gridded
    }
    if "trace_mask" in joined:
        joined["trace_mask"] = joined["trace_mask"].any(dim)
    return cubes[0].assign(joined).assign_coords(labels)


def reported(
    cube: xr.Dataset,
    data: xr.Dataset,
    weights: WeightsLike | None,
    step: str,
    report: dict[str, Any],
) -> xr.Dataset:
    """The finished cube, with its mask and a report that names any variable it has lost."""
    expected = {*consumed_names(weights), *GEOMETRY, *data.dims, "horizon"}
    gone = [name for name in data.variables if name not in cube.variables]
    if dropped := [
        str(name) for name in gone if name not in expected and not _is_label(data[name])
    ]:
        warn(
            f"{step} leaves out {', '.join(dropped)}: only numbers at every trace or point can be "
            "put on a grid. Convert such a variable to numbers, or drop it with drop_vars."
        )
    lost = [str(name) for name in gone if name in data.data_vars or name not in expected]
    report = report | ({"not_gridded": " ".join(lost)} if lost else {})
    _log_report(step, report)
    cube = cube.assign_attrs({step: report})
    return with_known_mask(cube) if "trace_mask" in cube.variables else with_trace_mask(cube)


def _is_label(variable: xr.DataArray) -> bool:
    """Whether a variable holds the same text at every point, such as the name of a horizon."""
    if variable.dims != ("point",) or variable.dtype.kind not in "OSUT" or is_lazy(variable):
        return False
    return bool((variable.values == variable.values.flat[0]).all())


def _log_report(step: str, report: Mapping[str, Any]) -> None:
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


def stacked_mutes(scatter: Scatter) -> Mutes | None:
    """The mutes of ``bin``'s result from the geometry, or None if it must be scanned for them."""
    if not _from_geometry(scatter):
        return None
    scatter = scatter.subset(scatter.inside())
    depths, cells, shape = _depths(scatter), scatter.bins, scatter.grid.shape
    deepest = _deepest(depths, cells, shape)
    if not scatter.all_live:
        return _as_mutes(scatter, deepest)
    least = -_deepest(-depths, cells, shape)
    # Live ranges that do not meet leave a mute between them.
    apart = deepest.sum(axis=-1, keepdims=True) > 1
    return _as_mutes(scatter, np.where(apart, deepest, least))


def fitted_mutes(scatter: Scatter, max_gap: float) -> Mutes | None:
    """The same for ``regularize``, whose bins lie up to ``max_gap`` bins from a trace."""
    if not _from_geometry(scatter):
        return None
    shape, cells = np.array(scatter.grid.shape), scatter.bins
    lines = max_gap * np.hypot(*np.linalg.inv(scatter.metric).T)
    reach = np.ceil(np.minimum(lines, shape.max())).astype(int) + 2
    low = np.clip(cells.min(axis=0, initial=0), -reach, 0)
    high = np.clip(cells.max(axis=0, initial=0) + 1, shape, shape + reach)
    cells, size = np.clip(cells, low, high - 1) - low, tuple(high - low)
    deepest = _deepest(_depths(scatter), cells, size)
    if scatter.all_live:
        occupied = np.zeros(size, bool)
        occupied[tuple(cells.T)] = True
        deepest = deepest[nearest_live(occupied, np.hypot(*scatter.metric))]
    else:
        # Any trace may yet turn out to be dead, so any within reach may be the nearest.
        deepest = scipy.ndimage.maximum_filter(deepest, 2 * reach + 1, axes=(0, 1))
    return _as_mutes(scatter, deepest[-low[0] : shape[0] - low[0], -low[1] : shape[1] - low[1]])


def _from_geometry(scatter: Scatter) -> bool:
    """Whether the input's mutes are cheaper to read than the result is to scan."""
    if scatter.mutes is None:
        return False
    stored = all(not is_lazy(end) or source_key(end.data) for end in scatter.mutes[:2])
    return not scatter.mutes.number.dims or (scatter.lazy and stored)


def _depths(scatter: Scatter) -> Array:
    """[trace, ..., end]: the first live sample and minus the last, which both grow with a mute."""
    assert scatter.mutes is not None
    first, last = load(*scatter.mutes[:2])
    depths = np.stack([first, -last], axis=-1).astype(np.float32)
    depths = depths.reshape(-1, *depths.shape[len(scatter.lateral) :])[scatter.rows]
    return np.where(np.isfinite(depths), depths, -np.inf)


def _deepest(depths: Array, cells: Integers, shape: tuple[int, ...]) -> Array:
    result = np.full((*shape, *depths.shape[1:]), -np.inf, np.float32)
    np.maximum.at(result, tuple(cells.T), depths)
    return result


def _as_mutes(scatter: Scatter, depths: Array) -> Mutes:
    assert scatter.mutes is not None
    dims = (*LATERAL, *scatter.mutes.first.dims[len(scatter.lateral) :])
    ends = np.where(np.isfinite(depths), depths, np.nan)
    first, last = xr.Variable(dims, ends[..., 0]), xr.Variable(dims, -ends[..., 1])
    return Mutes(first, last, scatter.mutes.number)
