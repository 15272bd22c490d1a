"""``ds.seismic.plot``."""

from collections.abc import Callable
from typing import Any

import xarray as xr
from matplotlib.axes import Axes

from regrid.dataset.grid_requests import GridLike
from regrid.files.open import opened_grid
from regrid.geometry.bingrid import BinGrid
from regrid.plots import panels
from regrid.plots.drawing import CLIP
from regrid.plots.maps import draw_fold, draw_outlines
from regrid.plots.spectra import draw_spectra
from regrid.plots.subjects import Subject
from regrid.plots.views import MOST_LINES, MapView, Section, computed


def _pyplot_figure() -> Any:
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained")


class Plotter:
    """Pictures of a cube, traces or points. Only what a picture shows is computed.

    Each method returns the matplotlib axes that it drew on, and these arguments are shared:

    variable
        What to draw. By default ``amplitude``, or ``z`` for points.
    clip
        The percentile at which colours saturate. Lower it to bring out weak events.
    cmap
        The name of a matplotlib colour map, such as ``"gray"``.
    ax
        Axes to draw on, in place of a new figure.
    """

    def __init__(self, data: xr.Dataset, new_figure: Callable[[], Any] = _pyplot_figure) -> None:
        self._data, self._new_figure = data, new_figure

    def __call__(
        self, *, variable: str | None = None, clip: float = CLIP, cmap: str | None = None
    ) -> list[Axes]:
        """An overview: sections and a slice through the middle, or the map of a horizon."""
        views = computed(panels.standard_views(Subject(self._data, variable)))
        axes = panels.row(self._new_figure(), len(views))
        panels.draw_views(axes, views, clip, cmap)
        return axes

    def inline(
        self,
        number: float | None = None,
        *,
        variable: str | None = None,
        clip: float = CLIP,
        cmap: str | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """The inline with this number, or the middle one."""
        return self._show(Subject(self._data, variable).line("inline", number), clip, cmap, ax)

    def crossline(
        self,
        number: float | None = None,
        *,
        variable: str | None = None,
        clip: float = CLIP,
        cmap: str | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """The crossline with this number, or the middle one."""
        return self._show(Subject(self._data, variable).line("crossline", number), clip, cmap, ax)

    def slice(
        self,
        at: float | None = None,
        *,
        variable: str | None = None,
        clip: float = CLIP,
        cmap: str | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """On the map, the slice nearest to a time or depth, or a variable that has neither."""
        return self._show(Subject(self._data, variable).plan(at), clip, cmap, ax)

    def traces(
        self,
        first: int = 0,
        count: int = MOST_LINES,
        *,
        variable: str | None = None,
        clip: float = CLIP,
        cmap: str | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Irregular traces side by side, in their own order."""
        return self._show(Subject(self._data, variable).traces(first, count), clip, cmap, ax)

    def map(self, *others: xr.Dataset | BinGrid, ax: Axes | None = None) -> Axes:
        """The outline or the midpoints of this survey, and of other surveys or grids."""
        items = [item if isinstance(item, BinGrid) else Subject(item) for item in others]
        surveys = panels.named(("This survey", [Subject(self._data)]), ("Other", items))
        ax = self._axes(ax)
        draw_outlines(ax, surveys)
        return ax

    def fold(self, grid: GridLike | None = None, *, ax: Axes | None = None) -> Axes:
        """Traces in each bin of a grid. A cube shows its ``fold``, or else its live traces."""
        ax = self._axes(ax)
        draw_fold(ax, Subject(self._data), opened_grid(grid))
        return ax

    def spectrum(
        self, *before: xr.Dataset, variable: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """The amplitude spectrum of the middle line, over those of the data it was made from."""
        sections = self._sections(before, variable)
        ax = self._axes(ax)
        draw_spectra(ax, sections)
        return ax

    def fk(self, *before: xr.Dataset, variable: str | None = None) -> list[Axes]:
        """The f-k spectrum of the middle line, beside those of the data it was made from."""
        sections = list(self._sections(before, variable).values())
        axes = panels.row(self._new_figure(), len(sections))
        panels.draw_fk_row(axes, sections)
        return axes

    def _sections(self, before: tuple[xr.Dataset, ...], variable: str | None) -> dict[str, Section]:
        return panels.matching_sections(panels.before_and_after(before, self._data, variable))

    def _axes(self, ax: Axes | None) -> Axes:
        return ax or panels.row(self._new_figure(), 1)[0]

    def _show(
        self, view: Section | MapView, clip: float, cmap: str | None, ax: Axes | None
    ) -> Axes:
        views = computed([view])
        ax = self._axes(ax)
        panels.draw_views([ax], views, clip, cmap)
        return ax
