"""A job's report: one HTML file that needs nothing else to be shown."""

import json
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

import regrid
from pipelines.facts import size_text
from pipelines.job.plan import StepCall
from pipelines.report.html import chapter, element, page, picture, table
from pipelines.report.seams import seam_chapters
from regrid.files.atomic import whole_file
from regrid.files.attributes import to_json
from regrid.plots import panels
from regrid.plots.maps import draw_fold, draw_outlines
from regrid.plots.slices import Slicer
from regrid.plots.spectra import draw_fk_row, draw_spectra

#: A slice touches every trace, which for larger surveys would rival the job itself.
_MOST_BYTES_TO_SLICE = 4 * 10**9
_MOST_ROWS = 60
_NOT_FINDINGS = ("job", "segy")
#: Findings of a match that are shown as pictures.
_DRAWN = ("spectrum", "gain_curve", "shift_map")


def write_report(
    path: str | os.PathLike[str],
    *,
    job: str,
    inputs: Mapping[str, xr.Dataset],
    output: xr.Dataset,
    timings: Mapping[str, float],
    title: str,
    notes: Sequence[str] = (),
    calls: Sequence[StepCall] = (),
) -> None:
    """Write the report of a finished job.

    Parameters
    ----------
    job
        The job's text, without credentials.
    inputs, output
        The inputs by name, and the output as read back. What the steps have put in its
        attributes is shown, with residuals as curves.
    timings
        Seconds for each stage.
    notes
        The warnings of the run.
    calls
        The steps, of which a merge or a match gets pictures of its seams.
    """
    surveys = panels.before_and_after(list(inputs.values()), output)
    made = f"seismic-regrid {regrid.__version__}, {datetime.now(UTC):%Y-%m-%d %H:%M} UTC"
    times = [(stage, f"{seconds:,.2f} s") for stage, seconds in timings.items()]
    parts = [
        element("p", made, "aside"),
        *(element("p", note, "warning") for note in notes),
        *chapter("Surveys", [_summary(surveys, [*inputs, ""])]),
        *chapter("What the steps found", list(_findings(output, inputs, notes))),
        *seam_chapters(calls),
        *_pictures(surveys),
        *chapter("Timings", [table(times)] if times else []),
        *chapter("SEG-Y headers", list(_headers(inputs))),
        *chapter("Job", [element("pre", job)]),
    ]
    with whole_file(Path(path), overwrite=True) as draft:
        draft.write_text(page(title, parts), "utf-8", errors="replace")


def _summary(surveys: Mapping[str, Slicer], names: Sequence[str]) -> str:
    columns = [{"File": name} | _facts(s) for name, s in zip(names, surveys.values(), strict=True)]
    labels = dict.fromkeys(label for column in columns for label in column)
    rows = [(label, *(column.get(label, "") for column in columns)) for label in labels]
    return table([row for row in rows if any(row[1:])], ["", *surveys])


def _facts(survey: Slicer) -> dict[str, str]:
    data, grid = survey.data, survey.grid
    variable = data[survey.name]
    facts = {
        "Kind": survey.kind,
        "Shape": " x ".join(f"{size:,} {dim}" for dim, size in variable.sizes.items()),
        "Size": size_text(variable.nbytes),
        "Variables": ", ".join(map(str, data.data_vars)),
        "Reference system": str(data.attrs.get("crs", "")),
    }
    if survey.vertical:
        samples, unit = survey.samples, survey.vertical_unit
        step = f" by {samples[1] - samples[0]:g}" if len(samples) > 1 else ""
        facts[survey.vertical.capitalize()] = f"{samples[0]:g} to {samples[-1]:g}{step} {unit}"
    if grid:
        facts |= {
            "Inlines": f"{grid.inlines[0]:.10g} to {grid.inlines[-1]:.10g}",
            "Crosslines": f"{grid.crosslines[0]:.10g} to {grid.crosslines[-1]:.10g}",
            "Bins": f"{grid.spacing[0]:.5g} x {grid.spacing[1]:.5g} {survey.map_unit}",
            "Azimuth": f"{grid.azimuth:.2f} degrees, {grid.handedness}-handed",
        }
    return facts


def _pictures(surveys: Mapping[str, Slicer]) -> Iterator[str]:
    placed = {label: survey for label, survey in surveys.items() if survey.is_placed}
    seen = {k: s for k, s in surveys.items() if s.is_placed or s.kind == "cube"}
    small = all(s.data[s.name].nbytes < _MOST_BYTES_TO_SLICE for s in seen.values())

    def coverage(axes: Sequence[Axes]) -> None:
        for ax, (label, survey) in zip(axes, seen.items(), strict=True):
            draw_fold(ax, survey, surveys["After"].grid)
            ax.set_title(f"{label}: {ax.get_title()}", fontsize="medium", parse_math=False)

    def slices(axes: Sequence[Axes]) -> None:
        panels.draw_views(axes, list(panels.matching_plans(seen).values()))

    if placed:
        outlines = picture("Outlines", 1, lambda axes: draw_outlines(axes[0], placed))
        yield from chapter("Outlines", [outlines])
    if seen:
        yield from chapter("Coverage", [picture("Coverage", len(seen), coverage)])
    if seen and small:
        yield from chapter("Slices", [picture("Slices", len(seen), slices)])
    seismic = {label: survey for label, survey in surveys.items() if survey.vertical}
    if not seismic:
        return
    sections = panels.matching_sections(seismic)
    views = list(sections.values())
    drawn = picture("Sections", len(views), lambda axes: panels.draw_views(axes, views))
    yield from chapter("Sections", [drawn])
    domains = [
        {label: section for label, section in sections.items() if section.vertical == vertical}
        for vertical in dict.fromkeys(view.vertical for view in views)
    ]
    spectra = [
        element(
            "p", "Of the sections above. Dead traces and mutes count as zeros in f-k.", "aside"
        ),
        picture("Amplitude spectra", len(domains), lambda a: [*map(draw_spectra, a, domains)]),
        picture("f-k spectra", len(views), lambda axes: draw_fk_row(axes, views)),
    ]
    yield from chapter("Spectra", spectra)


def _headers(inputs: Mapping[str, xr.Dataset]) -> Iterator[str]:
    for name, data in inputs.items():
        if found := dict(data.attrs.get("segy", {})):
            text = element("pre", found.pop("text", ""))
            rows = table([(key, _shown(value)) for key, value in _flattened(found)])
            yield f"<details>{element('summary', name)}{rows}{text}</details>"


def _findings(
    output: xr.Dataset, inputs: Mapping[str, xr.Dataset], notes: Sequence[str]
) -> Iterator[str]:
    for step, found in output.attrs.items():
        inherited = any(to_json(data.attrs.get(step)) == to_json(found) for data in inputs.values())
        if not isinstance(found, Mapping) or not found or inherited or step in _NOT_FINDINGS:
            continue
        entries = dict(_flattened(found))
        curves = {k: v for k, v in entries.items() if "residual" in k and _is_curve(v)}
        yield element("h3", step)
        for key, value in found.items():
            if "snr" in str(key).lower() and isinstance(value, float | int):
                yield element("p", f"SNR on withheld traces: {value:.1f} dB", "score")
                break
        if "regularizer" in json.dumps(to_json(found)):
            # Solvers run on the workers, and speak up only when they fall short.
            failed = any("converge" in note for note in notes)
            verdict = (
                "not reached everywhere; see the warnings" if failed else "no solve fell short"
            )
            yield element("p", f"Solver convergence: {verdict}.", "warning" * failed)
        rows = [(key, _shown(value)) for key, value in entries.items() if key not in curves]
        yield table(rows[:_MOST_ROWS])
        if len(rows) > _MOST_ROWS:
            yield element("p", "The output's attributes hold the rest.", "aside")
        if curves:
            yield picture("Solver convergence", 1, partial(_draw_convergence, curves))


def _flattened(found: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in found.items():
        if key in _DRAWN or (isinstance(value, list) and not value):
            continue
        label = prefix + str(key).replace("_", " ")
        if isinstance(value, list) and value and all(isinstance(v, Mapping) for v in value):
            for number, item in enumerate(value, 1):
                yield (
                    f"{label} {number}",
                    ", ".join(f"{k} {_shown(v)}" for k, v in _flattened(item)),
                )
        elif isinstance(value, Mapping):
            yield from _flattened(value, f"{label}: ")
        else:
            yield label, value


def _is_curve(value: object) -> bool:
    numbers = [v for v in value if isinstance(v, float | int)] if isinstance(value, list) else []
    return len(numbers) > 1 and numbers == value and any(0 < v < math.inf for v in numbers)


def _shown(value: object) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.4g}" if abs(float(value)) < 1e4 else f"{value:.10g}"
    if isinstance(value, list | tuple):
        return ", ".join(map(_shown, value))
    return value if isinstance(value, str) else json.dumps(to_json(value))


def _draw_convergence(curves: Mapping[str, Any], axes: Sequence[Axes]) -> None:
    (ax,) = axes
    for label, residuals in curves.items():
        ax.semilogy(residuals, marker=".", label=label.replace("$", r"\$"))
    ax.set(xlabel="Iteration", ylabel="Relative residual")
    ax.set_title("Solver convergence", fontsize="medium")
    ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.3)
    if len(curves) > 1:
        ax.legend()
