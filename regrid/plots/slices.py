"""Sections and map views, and how they are cut from a survey. Only those parts are computed."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias, TypeVar

import numpy as np
import xarray as xr

from regrid.arrays import Array, Floats
from regrid.dataset.absent import blanked, mask_follows_data
from regrid.dataset.axes import (
    GEOMETRY,
    LATERAL,
    LATERAL_DIMS,
    carried_names,
    kind_of,
    main_name,
    map_units,
    require_positions,
    vertical_dim,
)
from regrid.dataset.data_arrays import as_dataset
from regrid.dataset.grid_requests import frame_of
from regrid.dataset.grids import grid_of, regular_cube
from regrid.errors import InputError, check_choice
from regrid.geometry.bingrid import BinGrid
from regrid.plots.colours import Colouring, colouring_of
from regrid.tasks.compute import AnyArray, compute, load

#: The indices to keep along each dimension.
Selection: TypeAlias = dict[str, int | slice | Array]

#: No picture has more pixels than this each way, or room for more dots.
MOST_LINES, MOST_DOTS = 1500, 100_000


@dataclass(frozen=True)
class Section:
    """Traces side by side: ``values[trace, sample]``."""

    values: AnyArray
    title: str
    name: str
    across: Floats
    across_label: str
    down: Floats
    vertical: str
    vertical_unit: str
    #: The ground distance between traces and its unit, where known.
    spacing: float | None = None
    map_unit: str | None = None
    colouring: Colouring = field(default_factory=Colouring)


@dataclass(frozen=True)
class MapView:
    """Values seen from above: an image on ``grid``, or else dots at ``x`` and ``y``."""

    values: AnyArray
    title: str
    name: str
    #: None when the positions are line numbers.
    map_unit: str | None
    grid: BinGrid | None = None
    x: Floats | None = None
    y: Floats | None = None
    colouring: Colouring = field(default_factory=Colouring)


View = TypeVar("View", bound=Section | MapView)


def computed(views: Sequence[View]) -> list[View]:
    """The views with their values in memory. Chunks that they share are computed once."""
    values = compute(*(view.values for view in views))
    return [
        replace(view, values=np.abs(v) if np.iscomplexobj(v) else np.asarray(v, float))  # type: ignore[type-var]
        for view, v in zip(views, values, strict=True)
    ]


class Slicer:
    """One variable of a Dataset, from which sections and map views are cut."""

    def __init__(self, data: xr.Dataset | xr.DataArray, variable: Hashable | None = None) -> None:
        data = as_dataset(data)
        self.kind = kind_of(data)
        self.data = regular_cube(data, "A picture") if self.kind == "cube" else data
        self.lateral = LATERAL_DIMS[self.kind]
        names = carried_names(data)
        if not names or 0 in data.sizes.values():
            raise InputError(
                "The data hold no numbers to draw. Check the selection that made them."
            )
        variable = main_name(data) if variable is None else variable
        check_choice("variable", variable, names)  # type: ignore[arg-type]
        self.name = str(variable)
        array = self.data.variables[variable]
        self.vertical = vertical_dim(array)
        self._colouring = colouring_of(self.name, array)
        middles = {
            dim: size // 2
            for dim, size in array.sizes.items()
            if dim not in (*self.lateral, self.vertical)
        }
        self._note = "".join(f", {dim} {_text(self._axis(dim)[i])}" for dim, i in middles.items())
        self._middles = {str(dim): index for dim, index in middles.items()}
        self.map_unit = map_units(data) or ""

    @cached_property
    def grid(self) -> BinGrid | None:
        """The bin grid, if this is a cube with usable coordinates."""
        if self.kind != "cube" or self.map_unit == "lines":
            return None
        try:
            return grid_of(self.data)
        except InputError:
            return None

    @cached_property
    def positions(self) -> tuple[Floats, Floats]:
        """x and y of each trace or point."""
        require_positions(self.data)
        sizes = {dim: self.data.sizes[dim] for dim in self.lateral}
        x, y = load(*(self.data.variables[n].set_dims(sizes) for n in ("cdp_x", "cdp_y")))
        return x.astype(float), y.astype(float)

    @property
    def is_placed(self) -> bool:
        """Whether the survey can be drawn on a map."""
        if self.kind == "cube":
            return self.grid is not None
        if not {"cdp_x", "cdp_y"} <= self.data.variables.keys():
            return False
        return bool(np.nan_to_num(self.positions).any())

    @property
    def samples(self) -> Floats:
        """The times or depths."""
        return self._axis(self.vertical)

    def line(self, dim: str, number: float | None = None) -> Section:
        """An inline or a crossline, by default the middle one."""
        if self.kind != "cube":
            raise InputError(f"These are {self.kind}, which have no {dim}s. Draw them as a whole.")
        return self._line_at(LATERAL.index(dim), self._index_of(dim, number, exact=True))

    def traces(self, first: int = 0, count: int = MOST_LINES) -> Section:
        """Traces in the order of the file."""
        if self.kind != "traces":
            raise InputError(f"The data are not traces but {self.kind}. Draw a line or a slice.")
        size = self.data.sizes["trace"]
        if not (0 <= first < size and count > 0):
            raise InputError(
                f"There are no {count} traces from {first} on. The traces run from 0 to {size - 1}."
            )
        numbers = np.arange(first, min(first + count, size))
        title = f"Traces {first} to {numbers[-1]} of {size:,}"
        return self._section({"trace": slice(first, first + count)}, title, numbers, "Trace")

    def section(self) -> Section:
        """The middle inline, or the middle crossline if the inlines are much shorter."""
        if self.kind != "cube":
            return self.traces()
        return self.line(LATERAL[self._long_axis()])

    def section_like(self, other: "Slicer") -> Section:
        """The section here that lies most nearly along the other's :meth:`section`."""
        grid = other.grid
        if grid is None or not self.is_placed:
            return self.section()
        axis = other._long_axis()
        middle = np.array(grid.shape) // 2
        if self.grid is None:
            return self._traces_along(other, grid, axis, middle[axis])
        i, j = np.array([middle, middle + np.eye(2)[1 - axis]]).T
        places = frame_of(other.data).convert(*grid.to_map(i, j), frame_of(self.data))
        index = np.array(self.grid.to_index(*places))
        step = (index[:, 1] - index[:, 0]) * self.grid.spacing
        mine = self._long_axis() if 1 in self.grid.shape else int(np.argmin(np.abs(step)))
        number = round(index[mine, 0])
        inside = 0 <= number < self.grid.shape[mine]
        section = self._line_at(mine, number if inside else self.grid.shape[mine] // 2)
        if step[1 - mine] > 0:
            return section
        return replace(section, values=section.values[::-1], across=section.across[::-1])

    def plan(self, at: float | None = None) -> MapView:
        """The slice nearest to a time or depth, by default the middle one; or a horizon's map."""
        chosen: Selection = {}
        title = self.name
        if self.vertical:
            chosen[self.vertical] = index = self._index_of(self.vertical, at, exact=False)
            level = _text(self._axis(self.vertical)[index])
            title = f"{self.vertical.capitalize()} {level} {self.vertical_unit}".rstrip()
        elif at is not None:
            raise InputError(f"{self.name} has no time or depth axis to slice. Leave the time out.")
        title += self._note
        if self.kind != "cube":
            x, y = self.positions
            chosen[self.lateral[0]] = some = slice(None, None, -(-len(x) // MOST_DOTS))
            return MapView(
                self._cut(chosen),
                title,
                self.name,
                self.map_unit,
                None,
                x[some],
                y[some],
                self._colouring,
            )
        chosen |= self.thinning()
        values = self._cut(chosen)
        return replace(self.on_grid(values, title, self.name), colouring=self._colouring)

    def thinning(self) -> dict[str, slice]:
        """Every nth line of a cube, so that a picture has no more lines than pixels."""
        return {dim: slice(None, None, -(-self.data.sizes[dim] // MOST_LINES)) for dim in LATERAL}

    def on_grid(self, values: AnyArray, title: str, name: str) -> MapView:
        """A map view of values that lie on the lines of :meth:`thinning`."""
        if self.grid:
            origin, matrix, unit = self.grid.origin, self.grid.matrix, self.map_unit
        else:
            inlines, crosslines = (self._axis(dim) for dim in LATERAL)
            down, right = (np.r_[np.diff(lines), 1][0] for lines in (inlines, crosslines))
            origin, matrix, unit = (
                (crosslines[0], inlines[0]),
                np.array([[0, right], [down, 0]]),
                None,
            )
        steps = [part.step for part in self.thinning().values()]
        return MapView(
            values, title, name, unit, BinGrid.from_matrix(origin, matrix * steps, values.shape)
        )

    def _long_axis(self) -> int:
        return int(self.data.sizes["inline"] > 4 * self.data.sizes["crossline"])

    def _line_at(self, axis: int, index: int) -> Section:
        dim, other = LATERAL[axis], LATERAL[1 - axis]
        title = f"{dim.capitalize()} {_text(self._axis(dim)[index])}"
        section = self._section({dim: index}, title, self._axis(other), other.capitalize())
        return replace(section, spacing=self.grid.spacing[1 - axis] if self.grid else None)

    def _traces_along(self, other: "Slicer", grid: BinGrid, axis: int, line: int) -> Section:
        """For each bin of a line of the other's grid, the trace in it nearest to its centre."""
        places = frame_of(self.data).convert(*self.positions, frame_of(other.data))
        index = np.array(grid.to_index(*places))
        bins, size = np.round(index[1 - axis]), grid.shape[1 - axis]
        near = np.flatnonzero((np.abs(index[axis] - line) <= 0.5) & (bins >= 0) & (bins < size))
        if not len(near):
            return self.section()
        near = near[np.argsort(np.hypot(index[axis, near] - line, (index[1 - axis] - bins)[near]))]
        filled, first = np.unique(bins[near].astype(int), return_index=True)
        rows, source = np.unique(near[first], return_inverse=True)
        like = other._line_at(axis, line)
        title = f"Traces in the bins of {like.title.lower()}"
        section = self._section({"trace": rows}, title, like.across, like.across_label)
        pick, live = np.zeros(size, int), np.full((size, 1), np.nan)
        pick[filled], live[filled] = source, 1
        values = section.values[pick] * live
        return replace(section, values=values, spacing=like.spacing, map_unit=like.map_unit)

    def _section(self, chosen: Selection, title: str, across: Array, label: str) -> Section:
        if self.vertical is None:
            raise InputError(f"{self.name} has no time or depth axis for a section. Draw its map.")
        return Section(
            self._cut(chosen),
            title + self._note,
            self.name,
            np.asarray(across, float),
            label,
            self._axis(self.vertical),
            self.vertical,
            self.vertical_unit,
            map_unit=self.map_unit,
            colouring=self._colouring,
        )

    def _cut(self, chosen: Selection) -> AnyArray:
        """The values at some indices, with NaN for all that are absent."""
        chosen = self._middles | chosen
        single = {d: slice(i, i + 1) for d, i in chosen.items() if isinstance(i, int | np.integer)}
        data = self.data.drop_vars("trace_mask") if mask_follows_data(self.data) else self.data
        data = data.drop_vars(
            [name for name in data.variables if name not in (self.name, *GEOMETRY)]
        )
        part = data.isel(chosen | single)
        values = blanked(part).variables[self.name].transpose(*self.lateral, ...)
        return values.squeeze(list(single)).data

    def _axis(self, dim: Hashable) -> Array:
        if dim in self.data.coords and self.data[dim].dtype.kind in "iuf":
            return self.data[dim].to_numpy().astype(float)
        return np.arange(float(self.data.sizes[dim])) + (dim in LATERAL)

    @property
    def vertical_unit(self) -> str:
        """The unit of the times or depths."""
        if self.vertical not in self.data.coords:
            return "samples"
        return str(self.data[self.vertical].attrs.get("units", "ms" * (self.vertical == "time")))

    def _index_of(self, dim: str, value: float | None, exact: bool) -> int:
        axis = self._axis(dim)
        if value is None:
            return len(axis) // 2
        index = int(np.argmin(np.abs(axis - value)))
        step = np.abs(np.diff(axis)).max(initial=0)
        if not abs(axis[index] - value) <= (1e-6 if exact else step / 2 + 1e-6):
            raise InputError(
                f"There is no {dim} {_text(value)}. Choose one from {_text(axis.min())} to "
                f"{_text(axis.max())}, in steps of {step:g}."
            )
        return index


def _text(number: float) -> str:
    return f"{number:.10g}"
