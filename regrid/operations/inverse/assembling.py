"""From gridded variables to a cube, with its offset classes and its report."""

import logging
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from regrid.convention.absent import with_trace_mask
from regrid.convention.cubes import grid_coords
from regrid.convention.datasets import LATERAL, compute_here
from regrid.operations.inverse.acquisition import offset_classes
from regrid.operations.inverse.scatter import Scatter


def as_cube(scatter: Scatter, variables: Mapping[Hashable, xr.Variable]) -> xr.Dataset:
    """Gridded variables with all that else describes them, computed unless the input is lazy."""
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
    _log_report(step, report)
    return with_trace_mask(cube.assign_attrs({step: report}))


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
