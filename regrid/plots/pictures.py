"""Pictures for files. They need no display, and leave pyplot alone."""

import os
from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure

from regrid.errors import InputError, check_choice
from regrid.files.atomic import check_file_output, whole_file
from regrid.plots import panels
from regrid.plots.plotter import Plotter
from regrid.plots.subjects import Subject
from regrid.plots.views import MapView, Section, computed

_KINDS = ("map", "fold", "spectrum", "fk")
_ENDINGS = (".png", ".jpg", ".jpeg", ".svg", ".pdf")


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
        survey = Subject(data, variable)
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
