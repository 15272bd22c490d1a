"""Rows of views that share their colours and their axes, so that they can be compared."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr
from matplotlib.axes import Axes

from regrid.plots.drawing import CLIP, colour_bar, colours, draw
from regrid.plots.spectra import draw_fk
from regrid.plots.subjects import Subject
from regrid.plots.views import MapView, Section, View, computed

#: The size of one panel, in inches.
PANEL = (5.2, 4.2)


def named(*groups: tuple[str, Sequence[Any]]) -> dict[str, Any]:
    """Items by label, numbered where a group has several."""
    return {
        f"{label} {number}" if len(items) > 1 else label: item
        for label, items in groups
        for number, item in enumerate(items, 1)
    }


def before_and_after(
    before: Sequence[xr.Dataset], after: xr.Dataset, variable: str | None = None
) -> dict[str, Subject]:
    """Surveys by label, with the result last."""
    inputs = [Subject(data, variable) for data in before]
    return named(("Before", inputs), ("After", [Subject(after, variable)]))


def row(figure: Any, count: int) -> list[Axes]:
    """Axes side by side on an empty figure, in further rows if they are many."""
    columns = min(count, 3) if count != 4 else 2
    rows = -(-count // columns)
    figure.set_size_inches(PANEL[0] * columns + 0.8, PANEL[1] * rows)
    return [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def standard_views(survey: Subject) -> list[Section | MapView]:
    """What shows a survey at a glance: sections and a slice through its middle."""
    if survey.vertical is None:
        return [survey.plan()]
    if survey.kind != "cube":
        return [survey.traces(), survey.plan()] if survey.is_placed else [survey.traces()]
    if 1 in (survey.data.sizes["inline"], survey.data.sizes["crossline"]):
        return [survey.section()]
    return [survey.line("inline"), survey.line("crossline"), survey.plan()]


def matching_sections(surveys: Mapping[str, Subject]) -> dict[str, Section]:
    """A computed section of each survey, as nearly as may be along that of the last."""
    *others, last = surveys.values()
    return _titled(surveys, [*(survey.section_like(last) for survey in others), last.section()])


def matching_plans(surveys: Mapping[str, Subject]) -> dict[str, MapView]:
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
    scale = colours(views, clip, cmap)
    artists = [draw(ax, view, scale) for ax, view in zip(axes, views, strict=True)]
    colour_bar(artists[-1], list(axes), views[-1].name)
    groups: dict[Any, list[Axes]] = {}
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


def draw_fk_row(axes: Sequence[Axes], sections: Sequence[Section]) -> None:
    """f-k spectra, on the same axes where their units agree."""
    images = [draw_fk(ax, section) for ax, section in zip(axes, sections, strict=True)]
    colour_bar(images[-1], list(axes), "dB")
    if len({(ax.get_xlabel(), ax.get_ylabel()) for ax in axes}) == 1:
        widest, highest = (
            max(-ax.get_xlim()[0] for ax in axes),
            max(ax.get_ylim()[1] for ax in axes),
        )
        for ax in axes:
            ax.set(xlim=(-widest, widest), ylim=(0, highest))


def _titled(surveys: Mapping[str, Subject], views: Sequence[View]) -> dict[str, View]:
    return {
        label: replace(view, title=f"{label}: {view.title}") if len(surveys) > 1 else view  # type: ignore[type-var]
        for label, view in zip(surveys, computed(views), strict=True)
    }
