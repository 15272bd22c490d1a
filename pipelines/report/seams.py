"""The report's chapter on a merge or a match: each overlap before and after its corrections."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

import regrid
from pipelines.job.plan import StepCall
from pipelines.report.html import chapter, element, picture
from regrid.arrays import Floats
from regrid.dataset.absent import blanked
from regrid.dataset.axes import (
    LATERAL,
    kind_of,
    main_name,
    map_units,
    standard_order,
    vertical_axis,
    vertical_dim,
)
from regrid.dataset.quantities import stated_quantity
from regrid.dataset.units import vertical_unit
from regrid.errors import InputError
from regrid.plots import panels
from regrid.plots.slices import Section
from regrid.plots.spectra import draw_spectra
from regrid.steps.lateral.survey import Survey, shared_bins
from regrid.steps.matching.corrections import mapped_shifts

_MOST_SEAMS, _MOST_TRACES = 6, 400
#: The NRMS is mapped on up to this many lines each way, round the middle of the overlap.
_MOST_LINES = 300


class _Version(NamedTuple):
    label: str
    surveys: Sequence[xr.Dataset]


def seam_chapters(calls: Sequence[StepCall]) -> Iterator[str]:
    """A chapter for each overlap of the surveys that a job merged or matched."""
    for given, arguments, result in calls:
        found: Sequence[Mapping[str, Any]] = []
        if isinstance(given, list):
            before, found = given, result.attrs["merge"].get("match", [])
            after = [
                cube.seismic.match(result, reuse=n) for n, cube in enumerate(given, 1) if found
            ]
        elif (
            isinstance(given, xr.Dataset)
            and "reference" in arguments
            and not arguments.get("reuse")
        ):
            before, after = [arguments["reference"], given], [arguments["reference"], result]
            found = [{}, result.attrs["match"]]
        else:
            continue
        if not all(map(_is_seismic, before)):
            continue
        versions = (
            [_Version("Before", before), _Version("After", after)]
            if found
            else [_Version("Unmatched", before)]
        )
        surveys = [Survey.of(cube, "A report") for cube in before]
        overlaps = {
            (a, b): shared_bins(surveys[a], surveys[b])
            for a, b in combinations(range(len(before)), 2)
        }
        for a, b in [pair for pair, bins in overlaps.items() if len(bins)][:_MOST_SEAMS]:
            pairs = [_Version(label, (cubes[a], cubes[b])) for label, cubes in versions]
            parts = _seam(
                pairs, surveys[a], surveys[b], overlaps[a, b][:, :2], arguments.get("window")
            )
            yield from chapter(f"Seam between surveys {a + 1} and {b + 1}", parts)
        for number, (entry, cube) in enumerate(zip(found, before, strict=False), 1):
            if entry.get("kept"):
                kept = element("p", f"Kept: {', '.join(entry['kept'])}.")
                drawn = picture(
                    "Filter, gain curve and shift map", 3, partial(_draw_corrections, entry, cube)
                )
                yield from chapter(f"Corrections of survey {number}", [kept, drawn])


def _is_seismic(cube: xr.Dataset) -> bool:
    variable = cube.variables[main_name(cube)]
    amplitudes = stated_quantity(variable) in (None, "amplitude") and variable.dtype.kind != "c"
    return (
        kind_of(cube) == "cube"
        and variable.ndim == 3
        and bool(vertical_dim(variable))
        and amplitudes
    )


def _seam(
    versions: Sequence[_Version], one: Survey, two: Survey, bins: Floats, window: Any
) -> list[str]:
    middle = bins[np.argmin(np.hypot(*(bins - bins.mean(axis=0)).T))]
    line = _line_across(one, two, middle)
    try:
        sections = [
            [_section(cube, line, one.data, label) for cube in cubes] for label, cubes in versions
        ]
    except InputError as error:
        return [element("p", f"The seam cannot be drawn. {error}", "aside")]
    half = np.arange(len(line))[:, None] < len(line) // 2
    spliced = [replace(a, values=np.where(half, a.values, b.values)) for a, b in sections]
    shared = np.isfinite(np.sum([section.values for section in sections[0]], axis=0))
    named = {"First survey": sections[-1][0]} | {
        f"Second survey, {pair[1].title.lower()}": pair[1] for pair in sections
    }
    named = {
        label: replace(s, values=np.where(shared, s.values, np.nan)) for label, s in named.items()
    }
    part = {
        dim: slice(
            max(index.min(), centre - _MOST_LINES // 2),
            min(index.max(), centre + _MOST_LINES // 2) + 1,
        )
        for dim, index, centre in zip(LATERAL, bins.T, middle, strict=True)
    }

    def draw_sections(axes: Sequence[Axes]) -> None:
        panels.draw_views(axes, spliced)
        for ax in axes:
            ax.axvline(
                spliced[0].across[len(line) // 2], color="black", linewidth=0.6, linestyle=":"
            )

    def draw_nrms(axes: Sequence[Axes]) -> None:
        for ax, (label, (first, second)) in zip(axes, versions, strict=True):
            nrms = regrid.compare(first.isel(part), second, window=window)["nrms"].compute()
            title = f"{label}: median NRMS {float(nrms.median()):.0f} %"
            _draw_map(
                ax,
                map_units(first),
                nrms["cdp_x"].values,
                nrms["cdp_y"].values,
                nrms.values,
                title,
                "NRMS (%)",
                (0, 150),
            )

    return [
        element(
            "p",
            "The first survey is left of the dotted line and the second right of it, unblended.",
            "aside",
        ),
        picture("Section across the seam", len(spliced), draw_sections),
        picture("Spectra in the overlap", 1, lambda axes: draw_spectra(axes[0], named)),
        picture("NRMS maps", len(versions), draw_nrms),
    ]


def _line_across(one: Survey, two: Survey, middle: Floats) -> Floats:
    """Rows of (x, y) through a bin of the overlap, from the first survey towards the second."""
    centres = [survey.grid.corners[:, 2:].mean(axis=0) for survey in (one, two)]
    direction = np.ravel(two.frame.convert(centres[1][:1], centres[1][1:], one.frame)) - centres[0]
    step = min(one.grid.spacing)
    if np.hypot(*direction) < 5 * step or 1 in one.grid.shape:
        direction = one.grid.matrix[:, np.argmax(one.grid.shape)]
    count = min(max(one.grid.shape), _MOST_TRACES)
    along = step * (np.arange(count) - count // 2)[:, None] * direction / np.hypot(*direction)
    return np.asarray(np.array(one.grid.to_map(*middle)) + along)


def _section(cube: xr.Dataset, line: Floats, like: xr.Dataset, title: str) -> Section:
    """A survey along a line, on the samples of another."""
    dim, _, step = vertical_axis(like, "A report")
    unit, name = map_units(like), main_name(cube)
    places = {
        key: ("point", axis, like[key].attrs)
        for key, axis in zip(("cdp_x", "cdp_y"), line.T, strict=True)
    }
    traces = cube[[name]].seismic.extract(xr.Dataset(coords=places, attrs=like.attrs))
    traces = traces.seismic.resample(
        abs(step), start=float(like[dim].min()), end=float(like[dim].max())
    )
    values = standard_order(blanked(traces).variables[name]).to_numpy()
    distance = np.hypot(*(line - line[0]).T)
    label = panels.labelled("Distance", unit)
    return Section(
        values,
        title,
        str(name),
        distance,
        label,
        traces[dim].to_numpy(),
        dim,
        vertical_unit(like[dim]) or "",
    )


def _draw_corrections(entry: Mapping[str, Any], cube: xr.Dataset, axes: Sequence[Axes]) -> None:
    dim, unit = entry["domain"], entry["units"]
    ends = [float(cube[dim].min()), float(cube[dim].max())]
    nyquist = 500 / abs(vertical_axis(cube, "A report")[2])
    spectrum = entry.get("spectrum", {"frequency": [0, nyquist], "amplitude": [1, 1]})
    axes[0].plot(spectrum["frequency"], 20 * np.log10(np.maximum(spectrum["amplitude"], 1e-2)))
    across = "Frequency (Hz)" if unit == "ms" else f"Cycles in 1,000 {unit or 'units'}"
    axes[0].set(xlabel=across, ylabel="dB", title="Matching filter")
    curve = entry.get("gain_curve", {"at": ends, "gain": [1, 1]})
    axes[1].plot(np.multiply(curve["gain"], entry["gain"]), curve["at"])
    axes[1].set(
        xlabel="Gain over the reference",
        ylabel=panels.labelled(dim.capitalize(), unit),
        title="Gain curve",
    )
    axes[1].set_ylim(ends[1], ends[0])
    grid = cube.seismic.grid
    x, y = grid.to_map(
        *np.meshgrid(*(np.linspace(0, n - 1, min(n, 150)) for n in grid.shape), indexing="ij")
    )
    shifts = mapped_shifts(dict(entry), x, y)
    reach = max(np.abs(shifts - entry["shift"]).max(), 0.5)
    limits = entry["shift"] - reach, entry["shift"] + reach
    _draw_map(
        axes[2],
        map_units(cube),
        x,
        y,
        shifts,
        "Shift map",
        panels.labelled("Later by", unit),
        limits,
        "RdBu_r",
    )
    for ax in axes[:2]:
        ax.grid(alpha=0.3)
        ax.title.set_fontsize("medium")


def _draw_map(
    ax: Axes,
    unit: str | None,
    x: Floats,
    y: Floats,
    values: Floats,
    title: str,
    label: str,
    limits: tuple[float, float],
    colours: str = "viridis",
) -> None:
    artist = ax.scatter(
        x,
        y,
        c=values,
        s=2 * panels.dot_size(x.size),
        marker="s",
        linewidths=0,
        cmap=colours,
        clim=limits,
    )
    ax.set_title(title, fontsize="medium")
    panels.as_map(ax, unit or "")
    panels.colour_bar(artist, ax, label)
