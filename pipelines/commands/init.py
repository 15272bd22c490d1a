"""``regrid init``: a commented job to start from, made from a survey's geometry."""

import json
import os
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pipelines.console import printable, say
from pipelines.facts import as_text, dataset_facts
from pipelines.job import paths
from pipelines.job.loader import file_keys
from pipelines.job.plan import open_file
from regrid.dataset.axes import kind_of, vertical_dim
from regrid.dataset.grid_requests import frame_of, outline, resolve_grid
from regrid.errors import InputError, OutputExistsError
from regrid.files.secrets import without_credentials
from regrid.geometry.bingrid import BinGrid

#: A suggested bin holds about this many scattered positions.
_FOLD = 2
_MOST_LINES = 4000


def write_starting_job(
    path: str, read: list[str] | None, target: Path | None, overwrite: bool
) -> None:
    """Write a job for a file to ``target``, or else to standard output."""
    data = open_file(path, read)
    if target is None:
        print(_starting_job(data, file_keys(path, read)), end="")
        return
    source = paths.resolve(path, Path.cwd())
    if paths.overlap(source, str(target.absolute())):
        raise InputError(f"Writing {target} would change the survey. Choose another name.")
    if target.exists() and not overwrite:
        raise OutputExistsError(f"{target} already exists. Replace it with --overwrite.")
    if not (paths.is_url(path) or Path(path).is_absolute()):
        path = os.path.relpath(source, target.resolve().parent)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(_starting_job(data, file_keys(path, read)), encoding="utf-8")
    except OSError as error:
        raise InputError(
            f"{target} cannot be written ({error.strerror}). Choose another."
        ) from None
    say(f"Wrote {target}. Edit it, then try: regrid check {target}")


def _starting_job(data: xr.Dataset, source: dict[str, Any]) -> str:
    """The text of a job that runs as it is."""
    facts = dataset_facts(data) | {"attributes": None}
    source = without_credentials(source)
    name = Path(source["path"]).stem
    return "\n".join(
        [
            "# A job for seismic-regrid. Try it with 'regrid check', start it with 'regrid run'.",
            "# Paths are relative to this file. The input holds:",
            textwrap.indent(printable(as_text(facts)), "#   "),
            "",
            f"input: {_yaml(source if len(source) > 1 else source['path'])}",
            "",
            "steps:",
            *_steps(data, facts),
            "",
            f"output: {_yaml(f'{name}-regridded.zarr')}  # or .sgy, or .xyz for a horizon",
            f"# report: {_yaml(f'{name}-regridded.html')}",
            "# cluster: {workers: 2, memory_limit: 4GB}",
            "",
        ]
    )


def _steps(data: xr.Dataset, facts: dict[str, Any]) -> list[str]:
    vertical = facts["vertical"]
    resample = f"- resample: {{interval: {vertical['interval'] or 4:g}}}" if vertical else ""
    grid = _suggested_grid(data, facts)
    if grid is None:
        lines = [
            "# The input's positions are missing or do not span an area. For a 3-D survey, give",
            "# headers or corners under input. For a 2-D line, use:",
            "# - respace: {spacing: 25}",
        ]
    elif kind_of(data) == "cube":
        lines = ["# - fill  # restores dead traces", "- regrid:", *_grid_lines(grid)]
        lines += ["    # kernel: bspline7  # a higher degree is more accurate, and slower"]
    else:
        lines = ["- regularize:", *_grid_lines(grid)]
        lines += [
            "    # Without these settings, they are chosen by withholding some of the data.",
            "    # regularizer: tension" + "  # dip follows reflectors" * bool(vertical_dim(data)),
            "    # epsilon: 0.03  # more is smoother",
            f"    # max_gap: {5 * grid.spacing[0]:g}  # bins farther from any data stay dead",
        ]
    if vertical:
        lines.append(f"# {resample}")
    return [f"  {line}" for line in lines if line]


def _grid_lines(grid: BinGrid) -> list[str]:
    def pair(values: tuple[float, float], digits: int = 12) -> str:
        return f"[{values[0]:.{digits}g}, {values[1]:.{digits}g}]"

    entries = [
        (f"origin: {pair(grid.origin)}", "x, y of the first bin"),
        (f"shape: {pair(grid.shape)}", "inlines, crosslines"),
        (f"azimuth: {grid.azimuth:.9g}", "of growing crossline numbers, clockwise from north"),
        (f"spacing: {pair(grid.spacing, 9)}", "between inlines, between crosslines"),
        (f"first: {pair(grid.first)}", "line numbers"),
        (f"step: {pair(grid.step)}", "and their increments"),
        (
            f"handedness: {grid.handedness}",
            "right: inline numbers grow to the right of the azimuth",
        ),
        *([(f"skew: {grid.skew:.9g}", "degrees off a right angle")] if grid.skew else []),
    ]
    width = max(len(entry) for entry, _ in entries)
    return [
        "    # After a change of azimuth or spacing, remove origin and shape to cover the input.",
        "    # To copy another survey's grid, write only: like: other.sgy",
        "    grid:",
        *(f"      {entry:<{width}}  # {comment}" for entry, comment in entries),
    ]


def _suggested_grid(data: xr.Dataset, facts: dict[str, Any]) -> BinGrid | None:
    """A cube's own grid, or one that is aligned with scattered data and suits their density."""
    if kind_of(data) == "cube":
        return data.seismic.grid if facts["grid"] else None
    if "cdp_x" not in facts["ranges"]:
        return None
    from scipy.spatial import ConvexHull, QhullError

    places = np.unique(np.column_stack(outline(data, frame_of(data))), axis=0)
    try:
        hull = ConvexHull(places - places[0])
    except QhullError:  # They lie along one line.
        return None
    corners = hull.points[hull.vertices] @ [1j, 1]
    azimuths = np.angle(np.roll(corners, 1) - corners) % (np.pi / 2)
    turned = corners[:, None] * np.exp(-1j * azimuths)
    azimuth = azimuths[np.argmin(np.ptp(turned.real, axis=0) * np.ptp(turned.imag, axis=0))]
    size = max(
        np.sqrt(_FOLD * hull.volume / len(places)), np.ptp(places, axis=0).max() / _MOST_LINES
    )
    request = {"azimuth": round(np.degrees(azimuth), 1), "spacing": [float(f"{size:.2g}")] * 2}
    return resolve_grid(request, [data])[0]


def _yaml(value: Any) -> str:
    """JSON is YAML, and quotes whatever a name may hold."""
    return json.dumps(value, ensure_ascii=False)
