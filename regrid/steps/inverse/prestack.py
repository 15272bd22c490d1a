"""Pre-stack traces to a cube of each offset vector, by a Fourier fit in five dimensions.

A task fits one window of bins and times. Windows overlap a little, and each block of the result
blends those that reach it. So no fit is made twice, and a task's memory does not follow the survey.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from regrid.arrays import Array, DType, Floats, Integers, Mask, Window, float_dtype, shape_of
from regrid.dataset.axes import LATERAL, unit_attrs, vertical_dim
from regrid.errors import InputError
from regrid.numerics.inverse.five_dimensions import (
    Coverage,
    OffsetRange,
    Patch,
    PrestackWindow,
    window_bytes,
    window_seconds,
)
from regrid.numerics.inverse.mutes import recorded
from regrid.numerics.inverse.spectral_fit import HOP, time_windows
from regrid.numerics.liveness import mute_mark
from regrid.numerics.tuning.search import FEWEST_WITHHELD, UNTESTED, live_window
from regrid.steps.inverse.cubes import as_cube, grid_each
from regrid.steps.inverse.offset_vectors import OffsetVectors
from regrid.steps.inverse.scatter import Scatter
from regrid.steps.quantities.checks import require_amplitudes
from regrid.tasks.budget import LARGEST_CHUNK
from regrid.tasks.chunks import even_chunks, regular_chunks
from regrid.tasks.compute import LazyArray, as_lazy, is_planning, load
from regrid.tasks.graph import Call, Graph, Ref, call
from regrid.tasks.tiling import tile_side
from regrid.tasks.windows import Reader

#: A window has a core of at most and at least so many bins a side, and a margin round it.
_WIDEST, _NARROWEST, _MARGIN = 40, 16, 4
#: The side of the patch on which shots are withheld, and the share of the shots.
_TEST_SIDE, _WITHHELD = 24, 0.1
#: The most samples in a block of the result.
_SLAB = 8 * HOP
_DIMS = (*LATERAL, "offset_vector")


class _Span(NamedTuple):
    """Along one axis: a window's ``core`` and its ``whole`` on the grid, and its taper."""

    core: slice
    whole: slice
    taper: Floats


class _Part(NamedTuple):
    """Where a window lies on the grid, its taper [i, j], and the times of its patches."""

    box: Window
    taper: Floats
    times: list[slice]


def fit_five_dimensions(
    vectors: OffsetVectors,
    data: xr.Dataset,
    gaps: tuple[float, float, float],
    degree: int,
    epsilon: float,
) -> tuple[xr.Dataset, dict[str, Any]]:
    """The cubes of the wanted vectors, and a report.

    ``gaps`` are those of ``PrestackWindow``, on the ground. ``data`` may number the shots.
    """
    require_amplitudes(data, "The five-dimensional fit")
    scatter = vectors.scatter
    traces = [
        name for name in scatter.names if scatter.variable(name).dims[1:] == _vertical(scatter)
    ]
    if scatter.name not in traces:
        raise InputError(
            f"The five-dimensional fit needs {scatter.name} along trace and time or depth, and it "
            f"has the dimensions {scatter.data[scatter.name].dims}. Use regularizer='tension'."
        )
    scatter = replace(scatter, data=scatter.data.drop_vars(set(scatter.names) - set(traces)))
    survey = _Survey(replace(vectors, scatter=scatter), gaps, degree, epsilon)
    cube = grid_each([scatter], None, survey.cube).assign_coords(vectors.coords)
    report = {"windows": len(survey.windows), "core_seconds": survey.seconds()}
    return cube, report | (UNTESTED if is_planning() else survey.withheld_shots(data))


def _vertical(scatter: Scatter) -> tuple[str | None]:
    return (vertical_dim(scatter.data),)


class _Survey:
    """The traces, dealt out to windows."""

    def __init__(
        self, vectors: OffsetVectors, gaps: tuple[float, float, float], degree: int, epsilon: float
    ) -> None:
        self._vectors, self._scatter = vectors, (scatter := vectors.scatter)
        along = scatter.steps[:, 1] / np.hypot(*scatter.steps[:, 1])
        turn = np.array([[along[1], along[0]], [-along[0], along[1]]]) / scatter.unit
        self._recorded, wanted = vectors.recorded @ turn, vectors.wanted @ turn
        every = np.vstack([self._recorded, wanted])
        self._offsets = OffsetRange.of(np.vstack([every, -every]) if vectors.reciprocal else every)
        self._degree, self._copies, self._bins = degree, 1 + vectors.reciprocal, scatter.bins
        lateral, fringe, farthest = (gap / scatter.unit for gap in gaps)
        self._settings = (scatter.metric, self._offsets, wanted, (lateral, fringe, farthest))
        self._damping = epsilon**2
        side = tile_side(self._task_bytes, _WIDEST, _NARROWEST)
        self._spans = [_spans(size, side) for size in scatter.grid.shape]
        #: The traces of each window that has any, by its place among the windows.
        self.windows: dict[tuple[int, int], Integers] = {}
        for i, rows in enumerate(self._spans[0]):
            strip = np.flatnonzero(_within(self._bins[:, 0], rows.whole))
            for j, columns in enumerate(self._spans[1]):
                if len(members := strip[_within(self._bins[strip, 1], columns.whole)]):
                    self.windows[i, j] = members

    @cached_property
    def _fold(self) -> float:
        """The traces in a bin, where they are densest."""
        _, counts = np.unique(self._bins // _NARROWEST @ [1, 1j], return_counts=True)
        return float(counts.max()) / _NARROWEST**2

    def _task_bytes(self, side: int) -> float:
        shape = tuple(min(side, size) + 2 * _MARGIN for size in self._scatter.grid.shape)
        bins, axes = math.prod(shape), self._offsets.axes(shape, self._degree)
        return window_bytes(
            axes, self._copies * self._fold * bins, len(self._vectors.wanted) * bins
        )

    def _box(self, place: tuple[int, int]) -> Window:
        return tuple(spans[k].whole for spans, k in zip(self._spans, place, strict=True))

    def _window(self, box: Window, members: Integers) -> PrestackWindow:
        origin, (rows, columns) = (box[0].start, box[1].start), shape_of(box)
        positions, weights = self._scatter.positions[members], self._scatter.weights[members]
        traces = (positions - origin, self._recorded[members], weights, origin, (rows, columns))
        options = (self._vectors.reciprocal, self._degree, self._damping)
        return PrestackWindow(*traces, *self._settings, *options)

    def seconds(self) -> int:
        """About the time that one core would take."""
        each = sum(
            window_seconds(self._offsets.axes(shape_of(self._box(place)), self._degree), count)
            for place, members in self.windows.items()
            for count in [self._copies * len(members)]
        )
        length = self._scatter.variable(self._scatter.name).shape[-1]
        return math.ceil(each * len(list(time_windows(length))) * len(self._scatter.names))

    def withheld_shots(self, data: xr.Dataset) -> dict[str, Any]:
        """The SNR on a tenth of the shots, predicted from the others in a patch read now."""
        scatter, half = self._scatter, _TEST_SIDE // 2
        near = self._bins[max(self.windows.values(), key=len, default=slice(None))]
        centre = near[np.abs(near - np.median(near, axis=0)).sum(axis=1).argmin()].tolist()
        box = tuple(slice(middle - half, middle + half) for middle in centre)
        members = np.flatnonzero(
            _within(self._bins[:, 0], box[0]) & _within(self._bins[:, 1], box[1])
        )
        shots, shot = np.unique(self._shots(data, members), return_inverse=True)
        chosen = np.random.default_rng(0).permutation(len(shots)) < _WITHHELD * len(shots)
        window, withheld = self._window(box, members), chosen[shot]
        inner = (np.abs(window.positions - (half - 0.5)) < half - _MARGIN / 2).all(axis=1)
        count = scatter.variable(scatter.name).shape[-1]
        length = min(2 * HOP, count)
        samples = live_window(partial(scatter.read, members), (count - length) // 2, length, count)
        scored = withheld & inner & np.isfinite(samples).any(axis=1)
        if min(scored.sum(), (~withheld).sum()) < FEWEST_WITHHELD:
            return UNTESTED
        taper = np.sin(np.pi * (np.arange(samples.shape[1]) + 0.5) / samples.shape[1])
        targets = np.hstack([window.positions, window.vectors])[scored]
        found = window.predicted(~withheld, samples, taper.astype(np.float32), targets)
        truth = np.where(np.isfinite(samples[scored]), samples[scored], np.nan) * taper**2
        if not (signal := np.nansum(truth**2)):
            return UNTESTED
        snr = 10 * math.log10(signal / max(np.nansum((found - truth) ** 2), 1e-14 * signal))
        counts = {"withheld_shots": len(np.unique(shot[scored])), "withheld_traces": len(truth)}
        return {"withheld_snr": round(snr, 2), **counts}

    def _shots(self, data: xr.Dataset, members: Integers) -> Array:
        """What tells the shots of some traces apart: their numbers, or else their sources' bins."""
        if "shot" in data.variables and data["shot"].dims == ("trace",):
            return load(data["shot"])[0][self._scatter.rows[members]]
        half = np.linalg.solve(self._scatter.steps, self._vectors.recorded[members].T).T / 2
        return np.asarray(np.rint(self._scatter.positions[members] - half) @ [1, 1j])

    def cube(self, scatter: Scatter) -> xr.Dataset:
        """The fit to the variables of these traces, with the map of distances."""
        arrays = {name: scatter.variable(name).data for name in scatter.names}
        graph = Graph("fourier")
        if scatter.lazy:
            arrays = {name: as_lazy(array) for name, array in arrays.items()}
            traces = (scatter.rows, scatter.positions, scatter.weights, self._recorded)
            settings = (self._settings, self._copies, self._degree, self._damping, self._spans)
            graph = Graph("fourier", list(arrays.items()), traces, settings)
        held = {
            place: graph.hold(self._window(self._box(place), members))
            for place, members in self.windows.items()
        }
        coverages: dict[tuple[int, int], Ref] = {}
        variables: dict[Hashable, xr.Variable] = {}
        for name, array in arrays.items():
            reader, times = Reader(graph, array, direct=True), list(time_windows(array.shape[1]))
            patches = {}
            for place, members in self.windows.items():
                rows = reader.rows(scatter.rows[members], 1)
                samples = [rows((span,)) for span, _ in times]
                if place not in coverages:
                    unsure = [] if scatter.all_live else samples
                    masks = [graph.add("live", recorded, part, 1) for part in unsure]
                    coverages[place] = graph.add(
                        "cover", PrestackWindow.coverage, held[place], *masks
                    )
                patches[place] = [
                    (
                        span,
                        graph.add("fit", PrestackWindow.patch, held[place], coverages[place], *p),
                    )
                    for part, (span, taper) in zip(samples, times, strict=True)
                    for p in [(part, taper)]
                ]
            values = self._blocks(
                graph, coverages, patches, array.shape[1], float_dtype(array.dtype)
            )
            variables[name] = xr.Variable((*_DIMS, *_vertical(scatter)), values)
        distance, live = (self._map(graph, coverages, part) for part in (0, 1))
        units = unit_attrs(scatter.frame.units)
        variables["distance"] = (distance * scatter.unit).astype(np.float32)
        variables["distance"].attrs = units
        # Only where no sample is absent unless muted does the geometry say which bins are live.
        known = scatter.all_live and scatter.lazy
        return as_cube(scatter, variables, None, live.any("offset_vector") if known else None)

    @property
    def _chunks(self) -> list[tuple[int, ...]]:
        lateral = [shape_of([span.core for span in spans]) for spans in self._spans]
        return [*lateral, (len(self._vectors.wanted),)]

    def _place(self, block: Window) -> tuple[int, int]:
        i, j = (block[axis].start // (spans[0].core.stop) for axis, spans in enumerate(self._spans))
        return i, j

    def _map(self, graph: Graph, coverages: dict[tuple[int, int], Ref], part: int) -> xr.Variable:
        """The distances, or which traces are live."""
        fill = (np.inf, False)[part]

        def block(window: Window) -> Call:
            if (coverage := coverages.get(self._place(window))) is None:
                return call(np.full, shape_of(window), fill)
            return call(_core, coverage, part)

        return xr.Variable(_DIMS, graph.array(self._chunks, type(fill), block))

    def _blocks(
        self,
        graph: Graph,
        coverages: dict[tuple[int, int], Ref],
        patches: dict[tuple[int, int], list[tuple[slice, Ref]]],
        count: int,
        dtype: DType,
    ) -> LazyArray:
        chunks = self._chunks
        room = LARGEST_CHUNK // (math.prod(sizes[0] for sizes in chunks) * dtype.itemsize * HOP)
        slabs = regular_chunks(count, min(max(room, 1) * HOP, _SLAB))

        def block(window: Window) -> Call:
            i, j = own = self._place(window)
            if own not in patches:
                return call(np.full, shape_of(window), np.nan, dtype)
            around = sorted(
                {*product(range(i - 1, i + 2), range(j - 1, j + 2))} & {*patches} - {own}
            )
            parts, refs = [], []
            for place in (own, *around):
                meeting = [pair for pair in patches[place] if _common(pair[0], window[3])]
                taper = np.outer(*(s[k].taper for s, k in zip(self._spans, place, strict=True)))
                parts.append(_Part(self._box(place), taper, [span for span, _ in meeting]))
                refs += [ref for _, ref in meeting]
            return call(_blended, window, dtype, parts, coverages[own], *refs)

        return graph.array([*chunks, slabs], dtype, block)


def _spans(size: int, side: int) -> list[_Span]:
    """The windows along an axis. Their tapers add up to one."""
    rise = np.sin(np.pi / 2 * (np.arange(2 * _MARGIN) + 0.5) / (2 * _MARGIN)) ** 2
    spans, start = [], 0
    for length in even_chunks(size, side, 1):
        taper = np.ones(length + 2 * _MARGIN)
        taper[: 2 * _MARGIN] *= rise if start else 1
        taper[length:] *= rise[::-1] if start + length < size else 1
        whole = slice(start - _MARGIN, start + length + _MARGIN)
        spans.append(_Span(slice(start, start + length), whole, taper))
        start += length
    return spans


def _within(bins: Integers, span: slice) -> Mask:
    return np.asarray((bins >= span.start) & (bins < span.stop))


def _common(one: slice, two: slice) -> tuple[slice, slice] | None:
    """What two ranges share, as a part of each."""
    low, high = max(one.start, two.start), min(one.stop, two.stop)
    parts = slice(low - one.start, high - one.start), slice(low - two.start, high - two.start)
    return parts if low < high else None


def _core(coverage: Coverage, part: int) -> Array:
    return coverage[part][_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]


def _blended(
    block: Window, dtype: DType, parts: Sequence[_Part], coverage: Coverage, *patches: Patch | None
) -> Array:
    """A block from the patches that reach it. Its own window comes first, and gives its mutes."""
    values, shares = np.zeros(shape_of(block), dtype), np.zeros(shape_of(block[:2]))
    absent, muted, queue = np.zeros(values.shape, bool), np.zeros(values.shape, bool), iter(patches)
    for number, (box, taper, times) in enumerate(parts):
        found = [(span, patch) for span in times if (patch := next(queue)) is not None]
        for span, patch in found:
            pairs = [_common(*pair) for pair in zip((*box, block[2], span), block, strict=True)]
            source, target = zip(*filter(None, pairs), strict=True)
            values[target] += taper[source[:2]][..., None, None] * patch.values[source]
            if number == 0:
                absent[target], muted[target] = patch.absent[source], patch.muted[source]
        if found:
            shares[target[:2]] += taper[source[:2]]
    values /= shares.clip(1e-6)[..., None, None]
    values[absent] = np.nan
    values[muted] = mute_mark(dtype)
    values[~_core(coverage, 1)] = np.nan
    return values
