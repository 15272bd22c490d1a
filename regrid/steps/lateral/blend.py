"""Blending one variable of several surveys on one grid: at once, or by tiles and slabs."""

import math
import operator
from collections.abc import Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from regrid.arrays import Array, DType, Floats, Mask, Window, float_dtype, shape_of
from regrid.dataset.axes import main_name, standard_order, vertical_dim
from regrid.errors import warn
from regrid.numerics.forward.blend import Layer, blend, taper_halo
from regrid.numerics.forward.mosaic import Box, nearest_traces
from regrid.numerics.forward.placement import Placement
from regrid.numerics.jobs import Runner, in_turn
from regrid.steps.lateral.placement import (
    MosaicReader,
    Reach,
    as_lanes,
    new_block,
    output_side,
    whole_mosaic,
)
from regrid.steps.lateral.survey import Survey, shared_bins
from regrid.tasks.budget import task_budget
from regrid.tasks.chunks import even_chunks, slab_chunks
from regrid.tasks.compute import AnyArray, LazyArray, is_lazy, run_here
from regrid.tasks.graph import Call, Graph, Ref, call
from regrid.tasks.sources import reads_rows, source_of


class Part(NamedTuple):
    """One survey's array. It begins at index ``first`` of the output's last axis.

    In memory it may have the ``ranges`` of a ``Survey``. The other fields are a ``Layer``'s.
    """

    array: AnyArray
    live: AnyArray | None
    first: int
    placement: Placement
    footprint: Box
    spacing: tuple[float, float] | None
    muted: bool
    ranges: Array | None = None

    @property
    def samples(self) -> slice:
        return slice(self.first, self.first + (self.array.shape[-1] if self.array.ndim > 2 else 1))


class Blend(NamedTuple):
    """``shares[part, inline, crossline]`` is each part's mean share of each trace.

    ``live`` says which traces are. It is None if the values are lazy.
    """

    values: AnyArray
    shares: AnyArray
    live: Mask | None


def blended(parts: Sequence[Part | None], shape: tuple[int, ...], check_zeros: bool) -> Blend:
    """The parts as one array. ``check_zeros`` asks for a warning if traces of zeros dim it."""
    present = [part for part in parts if part]
    dtype = np.result_type(*(float_dtype(part.array.dtype) for part in present))
    if any(is_lazy(part.array) for part in present):
        return _with_shares(*_lazily(parts, shape, dtype, check_zeros))
    values, box = new_block(shape, dtype), Box(0, shape[0], 0, shape[1])
    totals, live = np.zeros((len(parts), *box.shape), np.float32), np.zeros(box.shape, bool)
    for outer in np.ndindex(shape[2:-1]):
        where = (slice(None), slice(None), *outer)
        layers = [part and _whole_layer(part, where, dtype) for part in parts]
        sums, held = _blend_into(values[where], box, layers, check_zeros, run_here)
        totals += sums
        live |= held
    return _with_shares(values, totals, live)


def _with_shares(values: AnyArray, totals: AnyArray, live: Mask | None = None) -> Blend:
    return Blend(values, totals / np.maximum(totals.sum(axis=0), np.float32(1e-20)), live)


def _lazily(
    parts: Sequence[Part | None], shape: tuple[int, ...], dtype: DType, check_zeros: bool
) -> tuple[LazyArray, LazyArray]:
    present = {number: part for number, part in enumerate(parts) if part}
    given = next(p.array.chunks[-1] for p in present.values() if isinstance(p.array, LazyArray))
    slabs = [*((1,) * size for size in shape[2:-1]), *slab_chunks(shape[2:][-1:], given)]
    reaches = {
        number: Reach(part.placement, max(part.placement.halo, taper_halo(part.spacing or (1, 1))))
        for number, part in present.items()
    }
    crowds = (
        [reaches[n] for n in present if present[n].footprint.overlap(part.footprint).area]
        for part in present.values()
    )
    side = output_side(max(crowds, key=len), (slabs[-1][0] if slabs else 1) * dtype.itemsize)
    tiles = [even_chunks(size, side) for size in shape[:2]]
    graph = Graph("merge", [part and tuple(part) for part in parts], tiles, slabs, task_budget())
    mosaics = {
        number: MosaicReader(graph, part.array, part.live, dtype, slabs, reaches[number], side)
        for number, part in present.items()
    }

    def layer(number: int, box: Box, slab: Window) -> Call | None:
        part = parts[number]
        mosaic = part and part.footprint.overlap(box).area and mosaics[number].for_tile(box)
        if not part or not mosaic:
            return None
        wanted = slab[-1] if slab else slice(0, 1)
        start, stop = max(wanted.start, part.samples.start), min(wanted.stop, part.samples.stop)
        if start >= stop:
            return None
        own = (*slab[:-1], slice(start - part.first, stop - part.first)) if slab else ()
        samples = slice(start - wanted.start, stop - wanted.start)
        rest = part.footprint, samples, part.spacing, part.muted
        return call(Layer, part.placement, mosaic(own), *rest)

    def block(window: Window) -> Call:
        box, rest = Box.of(*window[:2]), shape_of(window[2:])
        layers = (layer(number, box, window[2:]) for number in range(len(parts)))
        pairs.append(graph.add("blend", _render, box, rest, dtype, check_zeros, *layers))
        return call(operator.getitem, pairs[-1], 0)

    pairs: list[Ref] = []
    values, blended = graph.array([*tiles, *slabs], dtype, block), iter(pairs)
    chunks = [(len(parts),), *tiles, *((1,) * len(sizes) for sizes in slabs)]
    totals = graph.array(chunks, np.float32, lambda _: call(operator.getitem, next(blended), 1))
    return values, totals.sum(axis=tuple(range(3, totals.ndim)))


def _whole_layer(part: Part, where: tuple[slice | int, ...], dtype: DType) -> Layer:
    mosaic = whole_mosaic(np.asarray(part.array[where]), part.live, dtype, part.ranges)
    return Layer(part.placement, mosaic, part.footprint, part.samples, part.spacing, part.muted)


def _render(
    box: Box, rest: tuple[int, ...], dtype: DType, check_zeros: bool, *layers: Layer | None
) -> tuple[Array, Array]:
    out = new_block((*box.shape, *rest), dtype)
    totals, _ = _blend_into(out, box, layers, check_zeros)
    return out, totals.reshape(*totals.shape, *(1 for _ in rest))


def _blend_into(
    out: Array, box: Box, layers: Sequence[Layer | None], check_zeros: bool, run: Runner = in_turn
) -> tuple[Array, Mask]:
    if check_zeros:
        check_layers(layers, box)
    lanes = as_lanes(out, out.dtype)
    parts = lanes.shape[2] // math.prod(out.shape[2:])  # A complex sample takes two lanes.
    return blend(
        [
            layer
            and layer._replace(
                samples=slice(layer.samples.start * parts, layer.samples.stop * parts)
            )
            for layer in layers
        ],
        box,
        lanes,
        run,
    )


# Traces of zeros that count as data, and so dim another survey

#: So many traces of an overlap are read from SEG-Y files when a merge is set up.
_SAMPLED = 400
#: Along the edge of a zone where both surveys are zero, up to this share of its traces may differ.
_EDGE_SHARE = 0.1


def check_files(surveys: Sequence[Survey]) -> bool:
    """Look at a sample of the overlaps of SEG-Y files whose zeros are data. True if it warned."""
    for (number, one), (_, two) in permutations(enumerate(surveys, 1), 2):
        variables = [survey.data.variables[main_name(survey.data)] for survey in (one, two)]
        sources = [source_of(standard_order(variable).data) for variable in variables]
        readable = all(map(reads_rows, sources))
        zeros_are_data = one.data.attrs.get("segy", {}).get("zeros") == "data"
        if readable and zeros_are_data and all(map(vertical_dim, variables)):
            bins = np.random.default_rng(0).permutation(shared_bins(one, two))[:_SAMPLED]
            peaks = [
                np.array([_peaks(source[int(i), int(j)].ravel()) for i, j in places])
                for source, places in zip(sources, (bins[:, :2], bins[:, 2:]), strict=True)
                if source is not None
            ]
            if _warned(number, *peaks):
                return True
    return False


def check_layers(layers: Sequence[Layer | None], box: Box) -> None:
    """Look at the traces that are blended in a tile."""
    present = {number: layer for number, layer in enumerate(layers, 1) if layer}
    suspects = [
        number for number, layer in present.items() if len(present) > 1 and _has_zeros(layer)
    ]
    peaks = {number: _placed_peaks(layer, box) for number, layer in present.items() if suspects}
    for number in suspects:
        if any(_warned(number, peaks[number], peaks[other]) for other in peaks if other != number):
            return


def _has_zeros(layer: Layer) -> bool:
    """Whether there are traces of zeros beside others. A constant zero is surely meant."""
    pieces = layer.mosaic.pieces

    def suspects(box: Box, values: Array) -> Array:
        middle, ranges = values.shape[2] // 2, layer.mosaic.ranges(box)
        zero = values[..., middle] == 0
        if ranges.size:
            zero &= (ranges[..., 0] >= 0) & (ranges[..., 0] <= middle) & (ranges[..., 1] > middle)
        return values[zero]

    return any((_peaks(suspects(*piece)) == 0).any() for piece in pieces) and any(
        (_peaks(piece.values) > 0).any() for piece in pieces
    )


def _placed_peaks(layer: Layer, box: Box) -> Floats:
    peaks = np.full(box.shape, np.nan)
    for values, places in nearest_traces(layer.mosaic, *layer.placement.nearest(box)):
        i, j, rows, columns = places.T
        peaks[i, j] = _peaks(values)[rows, columns]
    return peaks


def _peaks(traces: Array) -> Array:
    return np.fmax(np.fmax.reduce(traces, axis=-1), -np.fmin.reduce(traces, axis=-1))


def _warned(number: int, own: Floats, other: Floats) -> bool:
    """Warn if a survey's traces of zeros meet signal, given both surveys' peak amplitudes."""
    met = other[(own == 0) & np.isfinite(other)]
    if not len(met) or np.mean(met > 1e-3 * np.nanmax(other)) <= _EDGE_SHARE:
        return False
    warn(
        f"Survey {number} has traces of zeros where another survey has signal. Its zeros count as "
        "data, so they dim the merge. If they are padding, open the file with zeros='absent', or "
        "set those traces to NaN."
    )
    return True
