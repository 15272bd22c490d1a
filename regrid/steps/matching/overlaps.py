"""Measuring how one survey differs from another, on a bounded sample of their overlap."""

import math
import warnings
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from regrid.arrays import Array, Floats, Integers
from regrid.dataset.axes import main_name, standard_order, vertical_axis
from regrid.numerics.forward.axis import warp
from regrid.numerics.inverse.threads import serial_blas
from regrid.numerics.kernels.antialias import high_cut, is_coarser
from regrid.numerics.kernels.bases import basis_named
from regrid.numerics.matching.pair import Overlap, nearest_offset
from regrid.numerics.matching.selection import Verdict, measure
from regrid.steps.lateral.placement import traces_at
from regrid.steps.lateral.survey import GridMap, Survey, shared_bins
from regrid.steps.matching.window import DesignWindow
from regrid.tasks.compute import compute

#: The sample holds about this many samples of the survey, in up to so many patches.
_SAMPLES, _MOST_PATCHES, _FEWEST_PATCHES = 200_000, 128, 6
_FEWEST_TRACES, _FEWEST_SAMPLES = 16, 16
#: The reference is read this many bins round each patch, so that it can be moved.
_MARGIN = 3
#: The position is searched this many bins each way, with a few larger patches and shorter traces.
_SEARCH, _SEARCH_PATCHES, _SEARCH_SIDE, _SEARCH_LENGTH = 6, 6, 8, 256


class Measured(NamedTuple):
    """A verdict, the vertical coordinates of its samples, and its patches' map positions [n, 2]."""

    verdict: Verdict
    samples: Floats
    places: Floats


def measure_overlap(
    reference: Survey, survey: Survey, wanted: Collection[str], window: DesignWindow
) -> Measured | None:
    """How a survey differs from a reference, or None if they share too little to tell."""
    bins, samples = (
        shared_bins(survey, reference)[:, :2],
        window.samples(survey.data, reference.data),
    )
    if len(bins) < _FEWEST_TRACES or len(samples) < _FEWEST_SAMPLES:
        return None
    side = int(
        np.clip(math.sqrt(min(_SAMPLES / len(samples) / _MOST_PATCHES, len(bins) / 24)), 2, 4)
    )
    count = min(_MOST_PATCHES, max(_SAMPLES // (len(samples) * side**2), _MOST_PATCHES // 3))
    ends = np.broadcast_to(window.ends(survey.data), survey.grid.shape)
    patches = _Patches(reference, survey, ends, samples, _spread(bins, side, count), side)
    if len(patches.centres) < _FEWEST_PATCHES:
        return None
    own = patches.of_survey()

    def read(offset: Floats) -> Overlap:
        return Overlap(own, patches.of_reference(offset, _MARGIN), patches.centres.astype(float))

    def search() -> tuple[int, int]:
        strength = np.isfinite(own).sum(axis=(1, 2)) * np.nan_to_num(own).any(axis=(1, 2))
        length = min(_SEARCH_LENGTH, len(samples))
        start = int(np.convolve(strength.sum(axis=0), np.ones(length), "valid").argmax())
        full = patches.centres[strength.sum(axis=1) >= np.median(strength.sum(axis=1))]
        centres = full[np.linspace(0, len(full) - 1, _SEARCH_PATCHES + 2)[1:-1].round().astype(int)]
        large = _Patches(
            reference, survey, ends, samples[start : start + length], centres, _SEARCH_SIDE
        )
        reach = math.ceil(
            _SEARCH * np.clip(max(reference.grid.spacing) / min(survey.grid.spacing), 1, 2)
        )
        return nearest_offset(large.of_survey(), large.of_reference(np.zeros(2), reach))

    if (still := read(np.zeros(2))).traces < _FEWEST_TRACES:
        return None
    places = np.column_stack(survey.grid.to_map(*patches.middles.T))
    with serial_blas():
        return Measured(measure(still, read, search, wanted), samples, places)


def _spread(bins: Integers, side: int, count: int) -> Integers:
    """Up to ``count`` bins that lie evenly over some bins, and ``side`` or more apart."""
    while True:
        cells = (bins - bins.min(axis=0)) // side
        _, cell, sizes = np.unique(
            cells @ [cells.max() + 1, 1], return_inverse=True, return_counts=True
        )
        if len(sizes) <= count:
            break
        side = max(side + 1, int(side * math.sqrt(len(sizes) / count)))
    middles = np.column_stack([np.bincount(cell, axis) / sizes for axis in bins.T])
    order = np.lexsort([np.hypot(*(bins - middles[cell]).T), cell])
    return bins[order[np.cumsum(sizes) - sizes]]


class _Patches(NamedTuple):
    """Squares of the survey's bins, as ``[patch, i, j, sample]``, down to their ``ends``."""

    reference: Survey
    survey: Survey
    ends: Floats
    samples: Floats
    centres: Integers
    side: int

    @property
    def middles(self) -> Floats:
        return np.column_stack([index.mean(axis=(1, 2)) for index in self._indices(0)])

    def of_survey(self) -> Array:
        i, j = self._indices(0)
        ends = self.ends[
            tuple(
                k.astype(int).clip(0, n - 1) for k, n in zip((i, j), self.ends.shape, strict=True)
            )
        ]
        return np.where(
            self.samples <= ends[..., None], self._read(self.survey, i, j, "nearest"), np.nan
        )

    def of_reference(self, offset: Floats, margin: int) -> Array:
        i, j = self._indices(margin)
        ends = self.survey.grid, self.survey.frame, self.reference.grid, self.reference.frame
        return self._read(self.reference, *GridMap(*ends)(i - offset[0], j - offset[1]), "bspline5")

    def _indices(self, margin: int) -> list[Floats]:
        """A single line has neither width nor margin."""
        i, j = (
            centres[:, None] + np.arange(-margin, self.side + margin) - (self.side - 1) // 2
            if size > 1
            else centres[:, None]
            for centres, size in zip(self.centres.T, self.survey.grid.shape, strict=True)
        )
        return [index.astype(float) for index in np.broadcast_arrays(i[:, :, None], j[:, None])]

    def _read(self, survey: Survey, p: Floats, q: Floats, kernel: str) -> Array:
        _, first, step = vertical_axis(survey.data, "match")
        array = standard_order(survey.data.variables[main_name(survey.data)]).data
        (traces,) = compute(
            traces_at(array, survey.live, p.ravel(), q.ravel(), basis_named(kernel))
        )
        if traces.ndim > 2:  # Gathers are matched by their stack.
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                traces = np.nanmean(traces.reshape(len(traces), -1, traces.shape[-1]), axis=1)
        positions, ratio = (self.samples - first) / step, (self.samples[1] - self.samples[0]) / step
        if abs(ratio - 1) < 1e-6 and abs(positions[0] - round(positions[0])) < 1e-4:
            traces = traces[:, round(positions[0]) :][:, : len(positions)]
        else:
            traces = warp(
                traces, positions[None], high_cut(ratio) if is_coarser(ratio) else "bspline7"
            )
        return np.asarray(traces).reshape(*p.shape, -1)
