"""A cube as the input of a lateral operation: its variables, and where it lies on a grid."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from regrid.arrays import Array, Floats
from regrid.dataset.absent import (
    Mutes,
    marked,
    mask_is_known,
    mutes_of,
    sample_ranges,
    stated_mask,
    with_known_mask,
    with_mutes,
    with_trace_mask,
    without_mutes,
)
from regrid.dataset.axes import (
    GEOMETRY,
    LATERAL_DIMS,
    carried_names,
    kind_of,
    standard_order,
    unit_attrs,
)
from regrid.dataset.grid_requests import frame_of
from regrid.dataset.grids import fit_of, regular_cube
from regrid.errors import InputError, warn
from regrid.geometry.bingrid import BinGrid, perimeter
from regrid.geometry.crs import MapFrame
from regrid.numerics.forward.mosaic import Box
from regrid.numerics.forward.placement import Placement, snapped
from regrid.numerics.kernels.bases import Basis
from regrid.tasks.compute import AnyArray, is_lazy


@dataclass(frozen=True)
class GridMap:
    """From the indices of one grid to those of another, which may lie in another frame."""

    start: BinGrid
    start_frame: MapFrame
    end: BinGrid
    end_frame: MapFrame

    def __call__(self, i: Array, j: Array) -> tuple[Floats, Floats]:
        x, y = self.start_frame.convert(*self.start.to_map(i, j), self.end_frame)
        with np.errstate(invalid="ignore"):
            return self.end.to_index(x, y)

    def matrix(self, i: float, j: float) -> Floats:
        """The affine map that agrees with this one around a start index."""
        step = 100.0 if self.start_frame.reprojects_to(self.end_frame) else 1e6
        ends = np.array(self(i + np.array([0, step, 0]), j + np.array([0, 0, step])))
        linear = (ends[:, 1:] - ends[:, :1]) / step
        return np.column_stack([linear, ends[:, 0] - linear @ (i, j)])


@dataclass(frozen=True)
class Survey:
    """A cube with evenly numbered lines, and its geometry, known to ``rounding`` bins.

    Its muted samples are marked, unless it was asked for ``by_ranges`` and has ``ranges``.
    ``known`` says that its mask tells every dead trace.
    """

    data: xr.Dataset
    grid: BinGrid
    frame: MapFrame
    rounding: float
    mutes: Mutes | None
    known: bool
    ranges: Array | None = None

    @classmethod
    def of(cls, cube: xr.Dataset, purpose: str, by_ranges: bool = False) -> "Survey":
        cube = regular_cube(cube, purpose)
        fit = fit_of(cube)
        geometry = fit.grid, frame_of(cube), float(fit.misfit[~fit.wild].max())
        ranges = sample_ranges(cube) if by_ranges else None
        data = marked(cube) if ranges is None else without_mutes(cube)
        return cls(data, *geometry, mutes_of(cube), mask_is_known(cube), ranges)

    @cached_property
    def live(self) -> AnyArray | None:
        """The stated mask, or None."""
        return stated_mask(self.data)

    def edge(self) -> tuple[Floats, Floats]:
        """Indices round the outside of the outer bins."""
        return perimeter(self.grid.shape, 0.5)

    def placed_on(
        self, grid: BinGrid, frame: MapFrame, basis: Basis, antialias: bool
    ) -> tuple[Placement, Box] | None:
        """The placement on a grid and the box of its bins that is reached; None if none is."""
        i, j = GridMap(self.grid, self.frame, grid, frame)(*self.edge())
        if not (np.isfinite(i) & np.isfinite(j)).all():
            return None
        whole = Box(0, grid.shape[0], 0, grid.shape[1])
        if min(i.max(), j.max()) < 0 or i.min() > whole.bottom - 1 or j.min() > whole.right - 1:
            return None
        footprint = Box.around(i, j).overlap(whole)
        locate = GridMap(grid, frame, self.grid, self.frame)
        curved = frame.reprojects_to(self.frame)
        matrix = locate.matrix(i.mean(), j.mean()) if curved else locate.matrix(0, 0)
        matrix = snapped(matrix, grid.shape, self.rounding)
        placement = Placement.plan(
            self.grid.shape, matrix, basis, antialias, locate if curved else None
        )
        needed = Box.around(*placement.outline(footprint)).overlap(placement.bounds)
        live = self.live
        if not needed.area or (isinstance(live, np.ndarray) and not live[needed.slices()].any()):
            return None
        return placement, footprint


def shared_bins(one: Survey, two: Survey) -> Array:
    """Rows of (i, j) in the first survey and (i, j) in the second, spread over their overlap."""
    region = Box.around(*GridMap(two.grid, two.frame, one.grid, one.frame)(*two.edge()))
    region = region.overlap(Box(0, one.grid.shape[0], 0, one.grid.shape[1]))
    strides = [max(size // 256, 1) for size in region.shape]
    i, j = np.mgrid[
        region.top : region.bottom : strides[0], region.left : region.right : strides[1]
    ]
    p, q = GridMap(one.grid, one.frame, two.grid, two.frame)(i, j)
    inside = Box(0, two.grid.shape[0], 0, two.grid.shape[1]).holds(p, q)
    bins = np.column_stack([i[inside], j[inside], p[inside] + 0.5, q[inside] + 0.5]).astype(int)
    for survey, columns in ((one, slice(0, 2)), (two, slice(2, 4))):
        if survey.live is not None and not is_lazy(survey.live):
            bins = bins[survey.live[tuple(bins[:, columns].T)]]
    return bins


def lateral_variables(data: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """The variables to carry to new positions, in standard order. Any others are named."""
    names, lateral = carried_names(data), LATERAL_DIMS[kind_of(data)]
    if not names:
        raise InputError(
            f"The data have no numeric variable on {' and '.join(lateral)}. Add one, as amplitude."
        )
    for name in names:
        if data.variables[name].size == 0:
            raise InputError(f"'{name}' has no samples. Check the selection that made it.")
    lost = [
        str(name)
        for name, variable in data.variables.items()
        if set(lateral) & set(variable.dims) and name not in (*names, *lateral, *GEOMETRY)
    ]
    if lost:
        warn(
            f"Left out, as they are not numbers on {' and '.join(lateral)}: {', '.join(lost)}. "
            "Drop them with drop_vars to silence this."
        )
    return {name: standard_order(data.variables[name]) for name in names}


def rebuilt(
    data: xr.Dataset,
    variables: Mapping[Hashable, xr.Variable],
    coords: Mapping[str, object],
    crs: str | None,
    live: AnyArray | None = None,
    mutes: Mutes | None = None,
) -> xr.Dataset:
    """A Dataset at new positions, with all that does not depend on position kept from the old.

    ``live`` is its ``trace_mask``, if that is known without a look at every trace.
    """
    kept = data.drop_dims(LATERAL_DIMS[kind_of(data)]).drop_vars(GEOMETRY, errors="ignore")
    result = kept.assign_coords(coords).assign(variables)
    result = result.set_coords([name for name in variables if name in data.coords])
    result.encoding = {}
    result = result.assign_attrs(crs=crs) if crs else result
    result = with_mutes(result, mutes)
    return with_trace_mask(result) if live is None else with_known_mask(result, live)


def trace_coords(
    x: Floats, y: Floats, distance: Floats | None, units: str | None
) -> dict[str, object]:
    """The coordinates of traces at some positions, which may lie along a line."""
    columns = {"cdp_x": x, "cdp_y": y} | ({} if distance is None else {"distance": distance})
    return {name: ("trace", value, unit_attrs(units)) for name, value in columns.items()}
