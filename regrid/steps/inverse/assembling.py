"""From gridded variables to a cube, with its offset classes and its report."""

import logging
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from regrid.dataset.absent import Mutes, with_known_mask, with_trace_mask, with_zero_mutes
from regrid.dataset.axes import GEOMETRY, LATERAL
from regrid.dataset.grids import grid_coords
from regrid.errors import warn
from regrid.steps.inverse.acquisition import offset_classes
from regrid.steps.inverse.scatter import Scatter, WeightsLike, consumed_names
from regrid.tasks.compute import compute_here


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
    if "trace_mask" in joined:
        joined["trace_mask"] = joined["trace_mask"].any("offset")
    return cubes[0].assign(joined).assign_coords(offset=centres)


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
    if dropped := [str(name) for name in gone if name not in expected]:
        warn(
            f"{step} leaves out {', '.join(dropped)}: only numbers at every trace or point can be "
            "put on a grid. Convert such a variable to numbers, or drop it with drop_vars."
        )
    lost = [str(name) for name in gone if name in data.data_vars or name not in expected]
    report = report | ({"not_gridded": " ".join(lost)} if lost else {})
    _log_report(step, report)
    cube = cube.assign_attrs({step: report})
    return with_known_mask(cube) if "trace_mask" in cube.variables else with_trace_mask(cube)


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
