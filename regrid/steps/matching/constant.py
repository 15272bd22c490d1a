"""Matching the amplitudes of surveys to one another, where they overlap."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from regrid.arrays import Array
from regrid.dataset.axes import standard_order, vertical_axis
from regrid.errors import InputError, warn
from regrid.numerics.forward.axis import warp
from regrid.numerics.kernels.antialias import high_cut, is_coarser
from regrid.numerics.kernels.bases import basis_named
from regrid.numerics.matching.constant import Mismatch, measure_mismatch, rotate_phase
from regrid.steps.lateral.placement import traces_at
from regrid.steps.lateral.survey import GridMap, Survey, shared_bins
from regrid.tasks.compute import compute, is_planning
from regrid.tasks.maps import map_whole_traces

#: The overlap is sampled in this many patches of 4 x 4 traces.
_PATCHES = 64
_FEWEST_SAMPLES = 16
_POOR_CORRELATION = 0.5
_NONE = Mismatch(1.0, 0.0, 0.0, 1.0)


def matched(surveys: Sequence[Survey]) -> tuple[list[Survey], list[dict[str, Any]]]:
    """The surveys made to agree with the first, and how each differed from it.

    A survey that does not touch the first is tied to it through those that do.
    """
    for number, survey in enumerate(surveys, 1):
        if "amplitude" not in survey.data:
            raise InputError(f"Survey {number} has no amplitude to match. Merge without match.")
        vertical_axis(survey.data["amplitude"].to_dataset(), "match")
    found = {0: _NONE}
    while len(found) < len(surveys):
        waiting = [number for number in range(len(surveys)) if number not in found]
        pairs = [(shared_bins(surveys[a], surveys[b])[:, :2], a, b) for a in found for b in waiting]
        for bins, a, b in sorted(pairs, key=lambda pair: -len(pair[0])):
            step = _compare(surveys[a], surveys[b], bins)
            if step is not None:
                gain, shift, phase, _ = found[a]
                phase = (phase + step.phase + 180) % 360 - 180
                found[b] = Mismatch(gain * step.gain, shift + step.shift, phase, step.correlation)
                break
        else:
            raise InputError(
                f"Survey {waiting[0] + 1} has no overlap with live signal in common with the "
                "others, so it cannot be matched. Check its position and vertical range, "
                "or merge without match."
            )
    report = [{"survey": number + 1, **found[number]._asdict()} for number in range(len(surveys))]
    for entry in [] if is_planning() else report[1:]:
        logging.getLogger("regrid").info(
            "merge: survey %(survey)d differs from the first by gain %(gain).4g, shift %(shift).3g "
            "and phase %(phase).1f degrees (correlation %(correlation).2f); corrected",
            entry,
        )
        if entry["correlation"] < _POOR_CORRELATION:
            warn(
                f"Survey {entry['survey']} correlates poorly in its overlap "
                f"({entry['correlation']:.2f}), so its match is doubtful. Check its position."
            )
    return [_corrected(survey, found[number]) for number, survey in enumerate(surveys)], report


def _compare(one: Survey, two: Survey, bins: Array) -> Mismatch | None:
    """How the second survey differs from the first, with the shift in the vertical unit."""
    axes = [vertical_axis(survey.data, "match") for survey in (one, two)]
    values = [survey.data[axes[0][0]].to_numpy() for survey in (one, two)]
    interval = max(abs(step) for _, _, step in axes)
    start, end = max(axis.min() for axis in values), min(axis.max() for axis in values)
    if not len(bins) or end - start < _FEWEST_SAMPLES * interval:
        return None
    if is_planning():
        return _NONE
    seeds = np.random.default_rng(0).permutation(bins)[:_PATCHES]
    patch = 2 * np.argwhere(np.ones((4, 4))) - 3
    i, j = np.unique((seeds[:, None] + patch).reshape(-1, 2), axis=0).T.astype(float)
    spline, sampled = basis_named("bspline7"), []
    for survey in (one, two):
        p, q = GridMap(one.grid, one.frame, survey.grid, survey.frame)(i, j)
        amplitude = standard_order(survey.data.variables["amplitude"]).data
        sampled.append(traces_at(amplitude, survey.live, p, q, spline))
    common = []
    for traces, (_, first, step) in zip(compute(*sampled), axes, strict=True):
        positions = (np.arange(start, end + interval / 1000, interval) - first) / step
        ratio = interval / abs(step)
        basis = high_cut(ratio) if is_coarser(ratio) else spline
        common.append(
            warp(traces.reshape(-1, traces.shape[-1]).astype(float), positions[None], basis)
        )
    mismatch = measure_mismatch(*common)
    return mismatch and mismatch._replace(shift=mismatch.shift * interval)


def _corrected(survey: Survey, mismatch: Mismatch) -> Survey:
    if mismatch == _NONE:
        return survey
    dim, _, step = vertical_axis(survey.data, "match")
    old = standard_order(survey.data.variables["amplitude"])
    undo: Callable[[Array], Array] = partial(_undo, mismatch.gain, mismatch.phase * np.sign(step))
    new = xr.Variable(old.dims, map_whole_traces(undo, old.data, old.shape[-1]), old.attrs)
    data = survey.data.assign(amplitude=new)
    if survey.live is None:
        data = data.drop_vars("trace_mask", errors="ignore")
    axis = data[dim].copy(data=data[dim].to_numpy() - mismatch.shift)
    return replace(survey, data=data.assign_coords({dim: axis.variable}))


def _undo(gain: float, phase: float, traces: Array) -> Array:
    return np.where(np.isfinite(traces), rotate_phase(traces, -phase) / gain, traces)
