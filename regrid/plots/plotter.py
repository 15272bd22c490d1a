"""``data.seismic.plot``, and pictures that are saved to files without a display."""

import os
from collections.abc import Callable
from pathlib import Path

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from regrid.dataset.grid_requests import GridLike
from regrid.errors import InputError, check_choice
from regrid.files.atomic import check_file_output, whole_file
from regrid.files.open import opened_grid
from regrid.geometry.bingrid import BinGrid
from regrid.plots import panels
from regrid.plots.colours import CLIP
from regrid.plots.maps import draw_fold, draw_outlines
from regrid.plots.slices import MOST_LINES, MapView, Section, Slicer, computed
from regrid.plots.spectra import draw_fk_row, draw_spectra

_KINDS = ("map", "fold", "spectrum", "fk")
_ENDINGS = (".png", ".jpg", ".jpeg", ".svg", ".pdf")


def _pyplot_figure() -> Figure:
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained")


class Plotter:
    """Pictures of a cube, traces or points. Only what a picture shows is computed."""

    def __init__(self, data: xr.Dataset, new_figure: Callable[[], Figure] = _pyplot_figure) -> None:
        self._data, self._new_figure = data, new_figure

    def __call__(
        self, *, variable: str | None = None, clip: float = CLIP, cmap: str | None = None
    ) -> list[Axes]:
        """Draw an overview: sections and a slice through the middle, or the map of a horizon.

        Parameters
        ----------
        variable, clip, cmap
            As for :meth:`slice`.

        Returns
        -------
        list of matplotlib.axes.Axes
            The axes of each panel.

        Examples
        --------
        >>> import regrid
        >>> len(regrid.synthetic.cube().seismic.plot())
        3
        """
        views = computed(panels.standard_views(Slicer(self._data, variable)))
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
        """Draw one inline of a cube.

        Parameters
        ----------
        number
            The inline number. By default the middle one.
        variable, clip, cmap, ax
            As for :meth:`slice`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import regrid
        >>> regrid.synthetic.cube().seismic.plot.inline(120).get_title()
        'Inline 120'
        """
        return self._show(Slicer(self._data, variable).line("inline", number), clip, cmap, ax)

    def crossline(
        self,
        number: float | None = None,
        *,
        variable: str | None = None,
        clip: float = CLIP,
        cmap: str | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw one crossline of a cube.

        Parameters
        ----------
        number
            The crossline number. By default the middle one.
        variable, clip, cmap, ax
            As for :meth:`slice`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import regrid
        >>> regrid.synthetic.cube().seismic.plot.crossline(350).get_title()
        'Crossline 350'
        """
        return self._show(Slicer(self._data, variable).line("crossline", number), clip, cmap, ax)

    def slice(
        self,
        at: float | None = None,
        *,
        variable: str | None = None,
        clip: float = CLIP,
        cmap: str | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw a time or depth slice on the map, or a variable without a vertical axis.

        Parameters
        ----------
        at
            The time or depth, of which the nearest sample is drawn. By default the middle one.
        variable
            What to draw. By default ``amplitude``, or ``z`` for points.
        clip
            The percentile at which colours saturate. Lower it to bring out weak events.
        cmap
            The name of a matplotlib colour map, such as ``"gray"``.
        ax
            Axes to draw on, in place of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import regrid
        >>> regrid.synthetic.cube().seismic.plot.slice(201).get_title()
        'Time 200 ms'
        """
        return self._show(Slicer(self._data, variable).plan(at), clip, cmap, ax)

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
        """Draw irregular traces side by side, in the order of the file.

        Parameters
        ----------
        first, count
            The index of the first trace, from 0, and how many to draw.
        variable, clip, cmap, ax
            As for :meth:`slice`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import regrid
        >>> traces = regrid.synthetic.marine(time=[0, 4, 8])
        >>> traces.seismic.plot.traces(0, 100).get_xlabel()
        'Trace'
        """
        return self._show(Slicer(self._data, variable).traces(first, count), clip, cmap, ax)

    def map(self, *others: xr.Dataset | BinGrid, ax: Axes | None = None) -> Axes:
        """Draw the outline or the midpoints of this survey, and of other surveys or grids.

        Parameters
        ----------
        *others
            Surveys and bin grids to draw on the same map.
        ax
            Axes to draw on, in place of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import regrid
        >>> regrid.synthetic.cube().seismic.plot.map().get_xlabel()
        'x (m)'
        """
        items = [item if isinstance(item, BinGrid) else Slicer(item) for item in others]
        surveys = panels.named(("This survey", [Slicer(self._data)]), ("Other", items))
        ax = self._axes(ax)
        draw_outlines(ax, surveys)
        return ax

    def fold(self, grid: GridLike | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw the number of traces in each bin. A cube shows its ``fold``, or its live traces.

        Parameters
        ----------
        grid
            The bins in which to count traces or points. By default each holds a few.
        ax
            Axes to draw on, in place of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import regrid
        >>> regrid.synthetic.cube().seismic.plot.fold().get_title()
        'Live traces: 100.0 % of the bins'
        """
        ax = self._axes(ax)
        draw_fold(ax, Slicer(self._data), opened_grid(grid))
        return ax

    def spectrum(
        self, *before: xr.Dataset, variable: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw the amplitude spectrum of the middle line.

        Parameters
        ----------
        *before
            The surveys that this one was made from, to compare with.
        variable
            What to transform. By default ``amplitude``.
        ax
            Axes to draw on, in place of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import regrid
        >>> regrid.synthetic.cube().seismic.plot.spectrum().get_xlabel()
        'Frequency (Hz)'
        """
        sections = self._sections(before, variable)
        ax = self._axes(ax)
        draw_spectra(ax, sections)
        return ax

    def fk(self, *before: xr.Dataset, variable: str | None = None) -> list[Axes]:
        """Draw the f-k spectrum of the middle line.

        Parameters
        ----------
        *before
            The surveys that this one was made from, to compare with.
        variable
            What to transform. By default ``amplitude``.

        Returns
        -------
        list of matplotlib.axes.Axes
            The axes of each panel.

        Examples
        --------
        >>> import regrid
        >>> regrid.synthetic.cube().seismic.plot.fk()[0].get_xlabel()
        'Wavenumber (cycles/km)'
        """
        sections = list(self._sections(before, variable).values())
        axes = panels.row(self._new_figure(), len(sections))
        draw_fk_row(axes, sections)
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


def new_figure() -> Figure:
    """An empty figure that pyplot does not know of."""
    return Figure(layout="constrained", dpi=110)


def comparison(before: xr.Dataset, after: xr.Dataset, variable: str | None = None) -> Figure:
    """Sections above slices, with the input on the left and the result on the right."""
    surveys = panels.before_and_after([before], after, variable)
    rows: list[list[Section | MapView]] = []
    if all(survey.vertical for survey in surveys.values()):
        rows.append(list(panels.matching_sections(surveys).values()))
    if all(survey.kind == "cube" or survey.is_placed for survey in surveys.values()):
        rows.append(list(panels.matching_plans(surveys).values()))
    if not rows:
        raise InputError("These data share neither sections nor a map. Draw them one at a time.")
    figure = new_figure()
    figure.set_size_inches(2 * panels.PANEL[0] + 0.8, len(rows) * panels.PANEL[1])
    for axes, views in zip(figure.subplots(len(rows), 2, squeeze=False), rows, strict=True):
        panels.draw_views(axes, views)
    return figure


def save_picture(
    data: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    inline: float | None = None,
    crossline: float | None = None,
    time: float | None = None,
    kind: str | None = None,
    variable: str | None = None,
    before: xr.Dataset | None = None,
    overwrite: bool = False,
) -> None:
    """Save the lines and the slice that are named, or one of ``_KINDS``, or else an overview.

    ``time`` also serves for depth. ``before`` is data to compare with.
    """
    path = Path(path)
    check_choice("picture format", path.suffix.lower(), _ENDINGS)
    check_file_output(path, overwrite)
    figure, others = new_figure(), [] if before is None else [before]
    plot = Plotter(data, lambda: figure)
    if (inline, crossline, time) != (None, None, None):
        if kind or others:
            raise InputError(
                "Lines and slices are drawn on their own. Ask for one picture at a time."
            )
        survey = Slicer(data, variable)
        lines = {"inline": inline, "crossline": crossline}
        views: list[Section | MapView] = [
            survey.line(d, n) for d, n in lines.items() if n is not None
        ]
        views = computed(views if time is None else [*views, survey.plan(time)])
        panels.draw_views(panels.row(figure, len(views)), views)
    elif kind is not None:
        check_choice("kind of picture", kind, _KINDS)
        options = {"variable": variable} if kind in ("spectrum", "fk") else {}
        getattr(plot, kind)(*others, **options)
    elif before is not None:
        figure = comparison(before, data, variable)
    else:
        plot(variable=variable)
    with whole_file(path, overwrite) as draft:
        figure.savefig(draft, format=path.suffix[1:].lower())
