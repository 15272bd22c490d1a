"""Drawing sections and map views, alone or in rows that share their colours and axes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import Collection
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.transforms import Affine2D

from regrid.arrays import Floats
from regrid.geometry.bingrid import BinGrid
from regrid.plots.colours import CLIP, DEAD, Classes, Scale, Wrapped, colour_scale, is_discrete
from regrid.plots.slices import MapView, Section, Slicer, View, computed

Item = TypeVar("Item")

#: The size of one panel, in inches.
PANEL = (5.2, 4.2)
_MOST_TICKS = 20


def draw(ax: Axes, view: Section | MapView, scale: Scale) -> ScalarMappable:
    """Draw a view whose values are computed. Returns the artist, for a colour bar."""
    ax.set_title(view.title, fontsize="medium", parse_math=False)
    return _section(ax, view, scale) if isinstance(view, Section) else _plan(ax, view, scale)


def colour_bar(artist: Any, axes: Axes | list[Axes], label: str, **options: Any) -> None:
    """A colour bar beside one or several axes."""
    bar = artist.figure.colorbar(artist, ax=axes, shrink=0.8, aspect=30, pad=0.02, **options)
    bar.set_label(label, parse_math=False)
    if isinstance(norm := artist.norm, Classes):
        some = slice(None, None, -(-len(norm.classes) // _MOST_TICKS))
        middles = (norm.boundaries[1:] + norm.boundaries[:-1]) / 2
        bar.set_ticks(middles[some], labels=[f"{value:.10g}" for value in norm.classes[some]])
        bar.minorticks_off()
    elif isinstance(norm, Wrapped):  # A tick beyond the range would wrap onto the bar.
        low, high = artist.get_clim()
        bar.set_ticks(np.linspace(low, high, 5))


def labelled(quantity: str, unit: str | None) -> str:
    """An axis label."""
    return f"{quantity} ({unit})" if unit else quantity


def as_map(ax: Axes, unit: str | None) -> None:
    """Give axes the same scale east and north, and coordinates written in full."""
    ax.ticklabel_format(useOffset=False, style="plain")
    ax.locator_params(nbins=4)
    if unit is None:
        ax.set(xlabel="Crossline", ylabel="Inline", aspect="auto")
        return
    aspect, names = 1.0, (labelled("x", unit), labelled("y", unit))
    if unit == "degrees":
        latitude = np.clip(np.mean(ax.dataLim.intervaly), -85, 85)
        aspect, names = 1 / np.cos(np.radians(latitude)), ("Longitude", "Latitude")
    ax.set(xlabel=names[0], ylabel=names[1])
    ax.set_aspect(aspect, adjustable="datalim")
    ax.tick_params(axis="y", labelrotation=90)
    for label in ax.get_yticklabels():
        label.set_verticalalignment("center")


def dot_size(count: int) -> float:
    """The area of dots, in square points, at which this many just fill a map."""
    return float(np.clip(40_000 / max(count, 1), 0.5, 25))


def _section(ax: Axes, section: Section, scale: Scale) -> ScalarMappable:
    (left, right), (first, last) = _edges(section.across), _edges(section.down)
    intervals = np.diff(section.down)
    if np.allclose(intervals, intervals[:1], rtol=1e-2):
        extent = (left, right, last, first)
        artist: ScalarMappable = ax.imshow(
            section.values.T, extent=extent, aspect="auto", origin="upper", **_image(scale)
        )
    else:
        artist = ax.pcolormesh(section.across, section.down, section.values.T, **scale)
    ax.set_ylim(max(first, last), min(first, last))
    ax.ticklabel_format(useOffset=False, style="plain")
    ax.set_xlabel(section.across_label)
    ax.set_ylabel(labelled(section.vertical.capitalize(), section.vertical_unit), parse_math=False)
    return artist


def _plan(ax: Axes, plan: MapView, scale: Scale) -> ScalarMappable:
    artist: Collection | AxesImage
    if plan.grid and plan.map_unit is not None and _is_hairline(plan.grid):
        x, y = plan.grid.to_map(*np.indices(plan.grid.shape).reshape(2, -1))
        plan = replace(plan, values=plan.values.ravel(), grid=None, x=x, y=y)
    if plan.grid is None:
        x, y = np.asarray(plan.x), np.asarray(plan.y)
        artist = ax.scatter(x, y, dot_size(len(x)), plan.values, lw=0, rasterized=True, **scale)
        # Zero amplitude is nearly white, and would hide the gaps on a white ground.
        ax.set_facecolor(DEAD if plan.colouring.quantity in ("amplitude", None) else "white")
    else:
        (xi, xj), (yi, yj) = plan.grid.matrix
        to_map = Affine2D.from_values(xj, yj, xi, yi, *plan.grid.origin)
        rows, columns = np.array(plan.grid.shape) - 0.5
        extent, transform = (-0.5, columns, -0.5, rows), to_map + ax.transData
        artist = ax.imshow(
            plan.values, origin="lower", extent=extent, transform=transform, **_image(scale)
        )
        artist.sticky_edges.x[:] = artist.sticky_edges.y[:] = []
        # imshow has taken the array's indices for the limits of the map.
        ax.ignore_existing_data_limits = True
        ax.set_autoscale_on(True)
        edge = to_map.transform([(-0.5, -0.5), (columns, -0.5), (columns, rows), (-0.5, rows)])
        ax.fill(*edge.T, fill=False, edgecolor="0.4", linewidth=0.6)
        ax.autoscale_view()
    as_map(ax, plan.map_unit)
    return artist


def _image(scale: Scale) -> Scale:
    return scale | {"interpolation": "nearest"} if is_discrete(scale) else scale


def _is_hairline(grid: BinGrid) -> bool:
    """Whether a grid, such as that of a single line, is too narrow to be seen at true scale."""
    sides = np.multiply(grid.shape, grid.spacing)
    return bool(sides.min() < sides.max() / 80)


def _edges(centres: Floats) -> tuple[float, float]:
    half = (centres[-1] - centres[0]) / (len(centres) - 1) / 2 if len(centres) > 1 else 0.5
    return centres[0] - half, centres[-1] + half


def named(*groups: tuple[str, Sequence[Item]]) -> dict[str, Item]:
    """Items by label, numbered where a group has several."""
    return {
        f"{label} {number}" if len(items) > 1 else label: item
        for label, items in groups
        for number, item in enumerate(items, 1)
    }


def before_and_after(
    before: Sequence[xr.Dataset], after: xr.Dataset, variable: str | None = None
) -> dict[str, Slicer]:
    """Surveys by label, with the result last."""
    inputs = [Slicer(data, variable) for data in before]
    return named(("Before", inputs), ("After", [Slicer(after, variable)]))


def row(figure: Figure, count: int) -> list[Axes]:
    """Axes side by side on an empty figure, in further rows if they are many."""
    columns = min(count, 3) if count != 4 else 2
    rows = -(-count // columns)
    figure.set_size_inches(PANEL[0] * columns + 0.8, PANEL[1] * rows)
    return [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def standard_views(survey: Slicer) -> list[Section | MapView]:
    """The views of an overview: sections and a slice through the middle of the survey."""
    if survey.vertical is None:
        return [survey.plan()]
    if survey.kind != "cube":
        return [survey.traces(), survey.plan()] if survey.is_placed else [survey.traces()]
    if 1 in (survey.data.sizes["inline"], survey.data.sizes["crossline"]):
        return [survey.section()]
    return [survey.line("inline"), survey.line("crossline"), survey.plan()]


def matching_sections(surveys: Mapping[str, Slicer]) -> dict[str, Section]:
    """A computed section of each survey, as close as possible to that of the last survey."""
    *others, last = surveys.values()
    return _titled(surveys, [*(survey.section_like(last) for survey in others), last.section()])


def matching_plans(surveys: Mapping[str, Slicer]) -> dict[str, MapView]:
    """A computed slice of each survey, at a time that all of them have if there is one."""
    *_, last = surveys.values()
    alike = [s for s in surveys.values() if s.vertical and s.vertical == last.vertical]
    axes = [survey.samples for survey in alike]
    level = None
    if axes:
        low, high = max(axis.min() for axis in axes), min(axis.max() for axis in axes)
        # A sample of the coarsest axis is the likeliest to be on the others too.
        shared = min((axis[(axis >= low) & (axis <= high)] for axis in axes), key=len)
        level = shared[len(shared) // 2] if len(shared) else None
    plans = [survey.plan(level if survey in alike else None) for survey in surveys.values()]
    return _titled(surveys, plans)


def draw_views(
    axes: Sequence[Axes],
    views: Sequence[Section | MapView],
    clip: float = CLIP,
    cmap: str | None = None,
) -> None:
    """Computed views on one colour scale. Sections share their times, and plans their area."""
    values = np.concatenate([view.values[np.isfinite(view.values)] for view in views])
    scale = colour_scale(values, views[-1].colouring, clip, cmap)
    artists = [draw(ax, view, scale) for ax, view in zip(axes, views, strict=True)]
    colour_bar(artists[-1], list(axes), views[-1].name)
    groups: dict[str | tuple[str | None], list[Axes]] = {}
    for ax, view in zip(axes, views, strict=True):
        group = view.vertical if isinstance(view, Section) else (view.map_unit,)
        groups.setdefault(group, []).append(ax)
    for group, members in groups.items():
        if isinstance(group, str):
            ends = [end for ax in members for end in ax.get_ylim()]
            for ax in members:
                ax.set_ylim(max(ends), min(ends))
            continue
        boxes = [ax.dataLim.frozen() for ax in members]
        for ax in members:
            for box in boxes:
                if box.overlaps(ax.dataLim):
                    ax.update_datalim(box.corners())
            ax.autoscale_view()


def _titled(surveys: Mapping[str, Slicer], views: Sequence[View]) -> dict[str, View]:
    return {
        label: replace(view, title=f"{label}: {view.title}") if len(surveys) > 1 else view  # type: ignore[type-var]
        for label, view in zip(surveys, computed(views), strict=True)
    }
