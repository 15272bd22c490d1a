"""One variable of several surveys on one grid, at once or as a graph over tiles and slabs."""

import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import Task

from regrid.arrays import Array, Slices
from regrid.convention.datasets import float_dtype, is_lazy
from regrid.numerics.lateral.blending import Layer, blend, taper_halo
from regrid.numerics.lateral.mosaic import Box
from regrid.numerics.lateral.placement import Placement
from regrid.operations.chunking import even_chunks, slab_chunks
from regrid.operations.mosaics import LazyInput, as_lanes, new_block, whole_mosaic
from regrid.operations.padding import check_layers
from regrid.operations.placing import Reach, tile_side
from regrid.operations.windows import shape_of, tiled_array


class Part(NamedTuple):
    """One survey's array. It begins at index ``first`` of the output's last axis.

    The other fields are those of a blend's ``Layer``.
    """

    array: Any
    live: Any
    first: int
    placement: Placement
    footprint: Box
    spacing: tuple[float, float] | None
    muted: bool

    @property
    def samples(self) -> slice:
        return slice(self.first, self.first + (self.array.shape[-1] if self.array.ndim > 2 else 1))


def blended(
    parts: Sequence[Part | None], shape: tuple[int, ...], check_zeros: bool
) -> tuple[Any, Any]:
    """The blend, and ``shares[part, inline, crossline]``: each part's mean share of each trace.

    ``check_zeros`` asks for a warning if traces of zeros dim the blend.
    """
    present = [part for part in parts if part]
    dtype = np.result_type(*(float_dtype(part.array.dtype) for part in present))
    values: Any
    totals: Any
    if any(is_lazy(part.array) for part in present):
        values, totals = _lazily(parts, shape, dtype, check_zeros)
    else:
        values, totals = new_block(shape, dtype), 0
        for outer in np.ndindex(shape[2:-1]):
            where = (slice(None), slice(None), *outer)
            layers = [
                part
                and _layer(part, part.samples, whole_mosaic(part.array[where], part.live, dtype))
                for part in parts
            ]
            box = Box(0, shape[0], 0, shape[1])
            totals = totals + _blend_into(values[where], box, layers, check_zeros)
    return values, totals / np.maximum(totals.sum(axis=0), np.float32(1e-20))


def _lazily(
    parts: Sequence[Part | None], shape: tuple[int, ...], dtype: np.dtype[Any], check_zeros: bool
) -> tuple[da.Array, da.Array]:
    present = {number: part for number, part in enumerate(parts) if part}
    given = next(part.array.chunks[-1] for part in present.values() if is_lazy(part.array))
    slabs = [*((1,) * size for size in shape[2:-1]), *slab_chunks(shape[2:][-1:], given)]
    thickness = slabs[-1][0] if slabs else 1
    reaches = {
        number: Reach(part.placement, max(part.placement.halo, taper_halo(part.spacing or (1, 1))))
        for number, part in present.items()
    }
    crowd = max(
        (
            [n for n in present if present[n].footprint.overlap(part.footprint).area]
            for part in present.values()
        ),
        key=len,
    )
    side = tile_side([reaches[number] for number in crowd], thickness * dtype.itemsize)
    inputs = {
        number: LazyInput.of(part.array, part.live, dtype, thickness, reaches[number].nodes(side))
        for number, part in present.items()
    }
    tasks_of = {number: reaches[number].tile_tasks(inputs[number]) for number in present}
    bare = {number: part._replace(array=None, live=None) for number, part in present.items()}

    def layer_task(number: int, box: Box, slab: Slices) -> Task | None:
        part = parts[number]
        tasks = part and part.footprint.overlap(box).area and tasks_of[number](box)
        if not part or not tasks:
            return None
        wanted = slab[-1] if slab else slice(0, 1)
        start, stop = max(wanted.start, part.samples.start), min(wanted.stop, part.samples.stop)
        if start >= stop:
            return None
        own = (*slab[:-1], slice(start - part.first, stop - part.first)) if slab else ()
        samples = slice(start - wanted.start, stop - wanted.start)
        return Task(None, _layer, bare[number], samples, tasks(own))

    def make_task(key: Any, window: Slices) -> Task:
        box, rest = Box.of(*window[:2]), shape_of(window[2:])
        layers = (layer_task(number, box, window[2:]) for number in range(len(parts)))
        return Task(key, _render, box, rest, dtype, check_zeros, *layers)

    chunks = [*(even_chunks(size, side) for size in shape[:2]), *slabs]
    token = tokenize([(n, inputs[n].token, tuple(bare[n])) for n in present], len(parts), chunks)
    arrays = [array for lazy in inputs.values() for array in lazy.arrays]
    pairs = tiled_array(f"merge-{token}", chunks, dtype, make_task, arrays)
    values = pairs.map_blocks(operator.getitem, 0, meta=pairs._meta, token="merged")
    totals = pairs.map_blocks(
        operator.getitem,
        1,
        new_axis=0,
        chunks=((len(parts),), *chunks[:2], *((1,) * len(sizes) for sizes in slabs)),
        meta=np.empty((0,) * (len(shape) + 1), np.float32),
        token="shares",
    )
    return values, totals.sum(axis=tuple(range(3, totals.ndim)))


def _layer(part: Part, samples: slice, mosaic: Any) -> Layer:
    return Layer(part.placement, mosaic, part.footprint, samples, part.spacing, part.muted)


def _render(
    box: Box, rest: tuple[int, ...], dtype: np.dtype[Any], check_zeros: bool, *layers: Layer | None
) -> tuple[Array, Array]:
    out = new_block((*box.shape, *rest), dtype)
    totals = _blend_into(out, box, layers, check_zeros)
    return out, totals.reshape(*totals.shape, *(1 for _ in rest))


def _blend_into(out: Array, box: Box, layers: Sequence[Layer | None], check_zeros: bool) -> Array:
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
    )
