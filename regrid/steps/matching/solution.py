"""From the overlaps of some surveys to the corrections of each, in the form that is stored."""

import logging
import math
from collections.abc import Collection, Sequence
from itertools import combinations
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from regrid.arrays import Array, Floats
from regrid.dataset.axes import vertical_axis
from regrid.dataset.units import vertical_unit
from regrid.errors import InputError, check_choice, warn
from regrid.numerics.matching import network
from regrid.numerics.matching.network import Edge
from regrid.numerics.matching.selection import CORRECTIONS
from regrid.numerics.matching.smooth import FADE_BINS, continued_curve, shift_surface
from regrid.steps.lateral.survey import Survey, shared_bins
from regrid.steps.matching.corrections import Corrections, mapped_shifts
from regrid.steps.matching.overlaps import Measured, measure_overlap
from regrid.steps.matching.window import DesignWindow
from regrid.tasks.compute import is_planning

Correction: TypeAlias = Literal[
    "position", "shift", "phase", "gain", "spectrum", "gain_curve", "shift_map"
]
Band: TypeAlias = Literal["reference", "common"]

#: The most nodes of a stored gain curve, of a shift map along each axis, and of a filter.
_CURVE_NODES, _MAP_NODES, _FILTER_NODES = 65, 48, 513
#: The common band fades out between these squared coherences.
_NOT_SHARED, _SHARED = 0.1, 0.4


class Solution(NamedTuple):
    """The corrections of each survey, and by how much the overlaps fail to close each loop."""

    surveys: list[Corrections]
    loops: list[dict[str, Any]]


def wanted_corrections(given: object) -> tuple[str, ...]:
    """The corrections that an argument names. None and ``all`` mean them all."""
    if given is None or given == "all":
        return CORRECTIONS
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, Collection) or not names:
        raise InputError(f"The corrections are {given!r}. List some of: {', '.join(CORRECTIONS)}.")
    for name in names:
        check_choice("correction", name, CORRECTIONS)
    return tuple(names)


def solve(
    surveys: Sequence[Survey], wanted: Collection[str], window: DesignWindow, band: Band
) -> Solution:
    """The corrections that bring each survey to the first, through all overlaps together."""
    check_choice("band", band, ("reference", "common"))
    if band == "common" and "spectrum" not in wanted:
        raise InputError("band='common' needs the correction 'spectrum'. Add that, or drop band.")
    dim = vertical_axis(surveys[0].data, "match")[0]
    found: list[Corrections] = [
        {"kept": [], "position": [0.0, 0.0], "shift": 0.0, "phase": 0.0, "gain": 1.0, "domain": dim}
        | {"units": vertical_unit(survey.data[dim])}
        for survey in surveys
    ]
    measured = {} if is_planning() else _measured(surveys, wanted, window)
    if not measured:
        return Solution(found, [])
    pairs = _Pairs(surveys, list(measured), list(measured.values()))
    loops = pairs.add_constants(found)
    pairs.add_filters(found, band == "common")
    pairs.add_gain_curves(found)
    pairs.add_shift_maps(found)
    neutral = {"position": [0, 0], "shift": 0, "phase": 0, "gain": 1}
    for number, entry in enumerate(found):
        entry["kept"] = [name for name in CORRECTIONS if entry.get(name) != neutral.get(name)]
        if verdicts := [pair.verdict for (_, b), pair in measured.items() if b == number]:
            for score in ("correlation", "nrms_before", "nrms_after"):
                entry[score] = round(float(np.mean([getattr(one, score) for one in verdicts])), 3)
            _log(entry, _name(number, len(surveys)))
    return Solution(found, loops)


def _measured(
    surveys: Sequence[Survey], wanted: Collection[str], window: DesignWindow
) -> dict[Edge, Measured]:
    """The overlaps that link surveys to the first, each measured towards the nearer of its two."""
    pairs = combinations(range(len(surveys)), 2)
    touching = [(a, b) for a, b in pairs if len(shared_bins(surveys[b], surveys[a]))]
    order, measured, unrelated = list(network.spanning_tree(touching)), {}, {}
    for edge in touching:
        if edge[0] in order:
            a, b = sorted(edge, key=order.index)
            pair = measure_overlap(surveys[a], surveys[b], wanted, window)
            if pair and pair.verdict.related:
                measured[a, b] = pair
            elif pair:
                unrelated[a, b] = pair.verdict.correlation
    linked = network.spanning_tree(list(measured))
    for number in sorted({*range(len(surveys))} - {*linked}):
        correlations = [value for edge, value in unrelated.items() if number in edge]
        cause = "shares too few live traces or samples with the reference"
        if correlations:
            cause = f"does not resemble the reference (correlation {max(correlations):.2f})"
        warn(
            f"{_name(number, len(surveys)).capitalize()} {cause}, and is left uncorrected. Check "
            "its position, its vertical range and any window."
        )
    for a, b in (edge for edge in unrelated if {*edge} <= {*linked}):
        warn(
            f"Surveys {a + 1} and {b + 1} do not resemble each other where they overlap. "
            "Check their positions."
        )
    return {edge: pair for edge, pair in measured.items() if edge[0] in linked}


class _Pairs:
    """Measured overlaps. Each method adds one kind of correction to the surveys' entries."""

    def __init__(self, surveys: Sequence[Survey], edges: list[Edge], pairs: list[Measured]) -> None:
        self._surveys, self._edges, self._pairs = surveys, edges, pairs
        self._differences = [pair.verdict.differences for pair in pairs]
        self._steps = [float(pair.samples[1] - pair.samples[0]) for pair in pairs]
        self._weights = np.array(
            [p.verdict.overlap.traces / (p.verdict.nrms_after**2 + 100) for p in pairs]
        )

    def add_constants(self, found: list[Corrections]) -> list[dict[str, Any]]:
        """Returns the closure of each loop."""
        values = np.zeros((len(self._edges), 5))
        for row, (_, b), pair, step in zip(
            values, self._edges, self._pairs, self._steps, strict=True
        ):
            one, survey = pair.verdict.differences, self._surveys[b]
            move = survey.grid.matrix @ (pair.verdict.offset + one.position)
            row[:] = (
                *_vector(move, survey, self._surveys[0]),
                one.shift * step,
                one.phase,
                math.log(one.gain),
            )
        values[:, 3] = network.unwrapped(self._edges, values[:, 3])
        for entry, survey, row in zip(found, self._surveys, self._adjusted(values), strict=True):
            entry |= _constants(np.r_[_vector(row[:2], self._surveys[0], survey), row[2:]])
        return [
            {"surveys": [number + 1 for number in ring]} | _constants(signs @ values)
            for _, ring, signs in network.loops(self._edges)
        ]

    def add_filters(self, found: list[Corrections], common: bool) -> None:
        if all(one.response is None for one in self._differences):
            return
        overlaps = [pair.verdict.overlap for pair in self._pairs]
        length = max(
            overlap.reach * step for overlap, step in zip(overlaps, self._steps, strict=True)
        )
        highest = 0.5 / min(vertical_axis(survey.data, "match")[2] for survey in self._surveys)
        frequencies = np.linspace(0, highest, min(int(12 * length * highest) + 2, _FILTER_NODES))
        logs = np.zeros((len(overlaps), len(frequencies)), complex)
        coherences, shared = np.ones(logs.shape), np.ones(len(frequencies))
        for k, (overlap, one, step) in enumerate(
            zip(overlaps, self._differences, self._steps, strict=True)
        ):
            own = overlap.omega / (2 * np.pi * step)
            coherences[k] = np.interp(frequencies, own, overlap.coherence(one), right=0)
            if one.response is not None:
                log = np.log(np.abs(one.response) + 1e-6) + 1j * np.angle(
                    one.response * one.response.sum().conjugate()
                )
                logs[k] = np.interp(frequencies, own, log) + 1j * np.angle(one.response.sum())
                shared = np.minimum(shared, (coherences[k] - _NOT_SHARED) / (_SHARED - _NOT_SHARED))
        responses = np.exp(self._adjusted(logs, coherences**2 + 1e-6))
        if common:
            responses *= np.sin(np.pi / 2 * shared.clip(0, 1)) ** 2 / np.abs(responses).max(axis=0)
        for entry, response in zip(found, responses, strict=True):
            if np.abs(response - 1).max() > 1e-6:
                entry["spectrum"] = {
                    "frequency": _rounded(1000 * frequencies),
                    "amplitude": _rounded(np.abs(response)),
                    "phase": _rounded(np.angle(response, deg=True)),
                    "length": 2 * length,
                    "period": float(
                        np.median(np.multiply([o.period for o in overlaps], self._steps))
                    ),
                }

    def add_gain_curves(self, found: list[Corrections]) -> None:
        if all(one.curve is None for one in self._differences):
            return
        axes = [survey.data[found[0]["domain"]].to_numpy() for survey in self._surveys]
        nodes = np.linspace(
            min(axis[0] for axis in axes), max(axis[-1] for axis in axes), _CURVE_NODES
        )
        logs = [
            np.zeros(len(nodes))
            if one.curve is None
            else continued_curve(pair.samples, one.curve, nodes)
            for pair, one in zip(self._pairs, self._differences, strict=True)
        ]
        for entry, log in zip(found, self._adjusted(np.array(logs)), strict=True):
            if np.abs(log).max() > 1e-6:
                entry["gain_curve"] = {"at": _rounded(nodes), "gain": _rounded(np.exp(log))}

    def add_shift_maps(self, found: list[Corrections]) -> None:
        """Each survey's map also takes up those of the surveys that it is matched to."""
        for number in list(network.spanning_tree(self._edges))[1:]:
            survey, points, varies = self._surveys[number], [], False
            for (a, b), pair, step in zip(self._edges, self._pairs, self._steps, strict=True):
                if b == number:
                    one, other = pair.verdict.differences, self._surveys[a]
                    varies |= one.local is not None or "shift_map" in found[a]
                    own = (one.shift + (0 if one.local is None else one.local)) * step
                    x, y = pair.places.T
                    theirs = mapped_shifts(found[a], *survey.frame.convert(x, y, other.frame))
                    weights = pair.verdict.overlap.shift_weights(one)
                    index = survey.grid.to_index(*pair.places.T)
                    points.append(
                        np.column_stack([*index, own + theirs - found[b]["shift"], weights])
                    )
            if varies:
                found[number]["shift_map"] = _shift_map(survey, np.concatenate(points))

    def _adjusted(self, values: Array, weights: Floats | float = 1.0) -> Array:
        return network.adjusted(
            self._edges, values, self._weights[:, None] * weights, len(self._surveys)
        )


def _shift_map(survey: Survey, points: Floats) -> dict[str, Any]:
    """A raster through rows of (i, j, shift, weight), which reaches to where it has faded."""
    centres = points[:, :2]
    spacing = math.sqrt(np.prod(np.ptp(centres, axis=0) + 1) / len(points))
    margin = 2 * spacing + max(FADE_BINS, 2 * spacing)
    axes = []
    for index, size in zip(centres.T, survey.grid.shape, strict=True):
        low, high = max(index.min() - margin, -1), min(index.max() + margin, size)
        axes.append(np.linspace(low, high, min(int((high - low) / 2) + 2, _MAP_NODES)))
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    shifts = shift_surface(centres, points[:, 2], points[:, 3])(nodes.reshape(-1, 2))
    return {
        "origin": [float(value) for value in survey.grid.to_map(*nodes[0, 0])],
        "steps": (survey.grid.matrix * (nodes[1, 1] - nodes[0, 0])).T.tolist(),
        "shift": shifts.reshape(nodes.shape[:2]).round(3).tolist(),
    }


def _constants(row: Floats) -> dict[str, Any]:
    east, north, shift, phase, log_gain = (
        float(f"{value:.7g}") if abs(value) > 1e-9 else 0.0 for value in row
    )
    degrees = (math.degrees(phase) + 180) % 360 - 180
    return {"position": [east, north], "shift": shift, "phase": degrees, "gain": math.exp(log_gain)}


def _vector(vector: Floats, start: Survey, end: Survey) -> Floats:
    """A step on one survey's map, as a step on another's."""
    x, y = (np.array([np.zeros(2), vector]) + start.grid.origin).T
    return (
        np.diff(start.frame.convert(x, y, end.frame))[:, 0] if start.frame != end.frame else vector
    )


def _rounded(values: Floats) -> list[float]:
    return [float(f"{value:.6g}") for value in values]


def _name(number: int, count: int) -> str:
    return "the survey" if count == 2 and number else f"survey {number + 1}"


def _log(entry: Corrections, name: str) -> None:
    logging.getLogger("regrid").info(
        "match: %s lies off by %.4g east and %.4g north, with shift %.3g, phase %.1f degrees and "
        "gain %.4g; kept %s; NRMS from %.0f to %.0f %%",
        name,
        *entry["position"],
        *(entry[key] for key in ("shift", "phase", "gain")),
        ", ".join(entry["kept"]) or "no correction",
        entry["nrms_before"],
        entry["nrms_after"],
    )
