"""Direct 2-D evaluation, for short kernels and for positions that no affine map describes.

Each output is a weighted sum along some input rows, and then down those sums. ``transform`` and
``evaluate`` return a mask of the live outputs.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from regrid.arrays import Array
from regrid.numerics.forward.cache_tiles import (
    CacheTiling,
    Evaluate,
    Scratch,
    Spans,
    Target,
    Tile,
    process_spans,
    process_tile,
    upright,
)
from regrid.numerics.forward.extension import SMOOTHLY
from regrid.numerics.forward.mosaic import Box, Mosaic
from regrid.numerics.forward.passes import put, weighted_sum
from regrid.numerics.jit import inlined, lean
from regrid.numerics.kernels.bases import Basis
from regrid.numerics.kernels.filters import (
    BATCH,
    PITCH,
    Taps,
    feedback,
    prefilter_row,
    recurse_row,
    taps_for,
    weigh,
)
from regrid.numerics.lanes import full, lane_count, settle

#: Kernels of up to this many taps are faster here than in three passes.
SHORT = 6
#: The side of a tile that fits the last-level cache, with room for other cores.
_SIDE = 90
#: Memory gives and takes one long piece of a trace faster than several short ones.
_RUNS = 4


def transform(mosaic: Mosaic, matrix: Array, box: Box, basis: Basis, out: Array) -> Array:
    """Write the output nodes of ``box``, which lie at input indices ``matrix @ (i, j, 1)``."""
    product = product_of(basis, out.dtype)

    def evaluator(spans: Spans) -> Evaluate:
        return partial(on_spans, product, spans)

    return process_spans(*upright(mosaic, matrix), box, _tiling(basis), SMOOTHLY, evaluator, out)


def evaluate(mosaic: Mosaic, p: Array, q: Array, basis: Basis, out: Array) -> Array:
    """Write the values at input indices ``p[i, j]``, ``q[i, j]`` to ``out[i, j]``."""
    inside, tiling = mosaic.bounds.holds(p, q), _tiling(basis)
    out[~inside] = np.nan
    if not inside.any():
        return inside
    i, j = np.nonzero(inside)
    rows, columns = (np.floor(axis[inside] + 0.5).astype(np.int64) for axis in (p, q))
    tiles = np.array(list(tiling.split(Box.around(rows, columns))))
    tops, lefts = np.unique(tiles[:, 0]), np.unique(tiles[:, 2])
    owner = np.searchsorted(tops, rows, "right") * (len(lefts) + 1)
    owner += np.searchsorted(lefts, columns, "right")
    order = np.argsort(owner, kind="stable")
    product, scratch = product_of(basis, out.dtype), Scratch(out.dtype)
    for chosen in np.split(order, np.flatnonzero(np.diff(owner[order])) + 1):
        served = rows[chosen], columns[chosen], i[chosen], j[chosen]
        work = partial(at_points, product, p[served[2:]], q[served[2:]], *served[2:])
        core = Box.around(*served[:2])
        places = partial(tuple, served)
        process_tile(mosaic, core, tiling, SMOOTHLY, work, places, out, inside, scratch)
    return inside


def _tiling(basis: Basis) -> CacheTiling:
    """With the halo of a longer kernel, several runs would not fit the cache."""
    return CacheTiling(_SIDE, basis.reach + 1, _RUNS if basis.taps <= SHORT else 1)


class Product(NamedTuple):
    """A basis on both axes, its prefilter, and room for where the outputs of a batch go."""

    down: Taps
    along: Taps
    feedback: Array
    traces: Array


def product_of(basis: Basis, dtype: DTypeLike) -> Product:
    """Room to evaluate a basis in the precision of the data."""
    down, along = taps_for(basis.table, dtype), taps_for(basis.table, dtype)
    return Product(down, along, feedback(basis.poles).astype(dtype), np.zeros(BATCH, np.int64))


def at_points(
    product: Product, p: Array, q: Array, i: Array, j: Array, tile: Tile, out: Target
) -> None:
    """Write the values at input indices (p, q) to the outputs (i, j)."""
    _prefilter(tile, product)
    traces = i * out.row_stride + j * out.column_stride
    _at_points(tile, p - tile.box.top, q - tile.box.left, traces, product, out)


def on_spans(product: Product, spans: Spans, tile: Tile, out: Target) -> None:
    """Write the outputs in some spans."""
    _prefilter(tile, product)
    _on_spans(tile, spans, product, out)


@lean
def _prefilter(tile: Tile, product: Product) -> None:
    """Prefilter along the rows, and down the columns that the basis will reach."""
    box, core, pitch, runs, buffer = tile
    taps, length = product.feedback, product.down.table.shape[1]
    if len(taps) < 2:
        return
    rows, back, reach = box.bottom - box.top, pitch * runs, (length + 1) // 2
    left, count = (core.left - reach - box.left) * runs, (core.right - core.left + 2 * reach) * runs
    for row in range(rows):
        prefilter_row(buffer, row * back, box.right - box.left, runs, taps)
        recurse_row(buffer, row * back + left, count, back, row, taps)
    for row in range(rows - 1, core.top - reach - box.top - 1, -1):
        recurse_row(buffer, row * back + left, count, -back, rows - 1 - row, taps)


@lean
def _at_points(
    tile: Tile, p: Array, q: Array, traces: Array, product: Product, out: Target
) -> None:
    for begin in range(0, len(p), BATCH):
        count = min(BATCH, len(p) - begin)
        for k in range(count):
            product.down.positions[k], product.along.positions[k] = p[begin + k], q[begin + k]
            product.traces[k] = traces[begin + k]
        _write_batch(tile, count, product, out)
    settle()


@lean
def _on_spans(tile: Tile, spans: Spans, product: Product, out: Target) -> None:
    matrix, low, high, _ = spans
    down, along, traces = product.down.positions, product.along.positions, product.traces
    p_step, q_step = matrix[0, 1], matrix[1, 1]
    for i in range(len(low)):
        p = matrix[0, 0] * i + matrix[0, 2] - tile.box.top
        q = matrix[1, 0] * i + matrix[1, 2] - tile.box.left
        for begin in range(low[i], high[i], BATCH):
            count = min(BATCH, high[i] - begin)
            for k in range(count):
                down[k], along[k] = p + p_step * (begin + k), q + q_step * (begin + k)
                traces[k] = i * out.row_stride + (begin + k) * out.column_stride
            _write_batch(tile, count, product, out)
    settle()


@lean
def _write_batch(tile: Tile, count: int, product: Product, out: Target) -> None:
    """Write every run of lanes of the outputs whose positions are in ``product``."""
    box, length = tile.box, product.down.table.shape[1]
    weigh(product.down, count, box.bottom - box.top)
    weigh(product.along, count, box.right - box.left)
    # With a constant number of taps, the compiler writes the sums out.
    if length == 4 and tile.runs == 4:
        _write_four_runs(tile, count, product, int(np.int64(4)), out)
    elif length == 6 and tile.runs == 4:
        _write_four_runs(tile, count, product, int(np.int64(6)), out)
    else:
        _write_runs(tile, count, product, length, out)


@inlined
def _write_runs(tile: Tile, count: int, product: Product, length: int, out: Target) -> None:
    _, _, pitch, runs, buffer = tile
    down, along, lanes = product.down, product.along, lane_count(buffer.dtype)
    memory, _, apart, start, width, streaming = out
    right, below = runs * lanes, pitch * runs * lanes
    for k in range(count):
        first = down.first[np.uint64(k)] * below + along.first[np.uint64(k)] * right
        at = product.traces[np.uint64(k)] + start
        for lane in range(0, width, lanes):
            value = full(buffer, 0)
            for row in range(length):
                offset = first + lane + row * below
                line = weighted_sum(buffer, offset, right, along.weights, k, length)
                value += line * down.weights[np.uint64(row * PITCH + k)]
            put(memory, at + lane, apart, value, width - lane, streaming)


@inlined
def _write_four_runs(tile: Tile, count: int, product: Product, length: int, out: Target) -> None:
    """The same with four runs side by side, so that each weight is fetched once for them all."""
    buffer, down, along = tile.buffer, product.down, product.along
    memory, _, apart, start, width, streaming = out
    lanes, weights = lane_count(buffer.dtype), along.weights
    right, below = 4 * lanes, tile.pitch * 4 * lanes
    for k in range(count):
        first = down.first[np.uint64(k)] * below + along.first[np.uint64(k)] * right
        a = b = c = d = full(buffer, 0)
        for row in range(length):
            offset, weight = first + row * below, down.weights[np.uint64(row * PITCH + k)]
            a += weighted_sum(buffer, offset, right, weights, k, length) * weight
            b += weighted_sum(buffer, offset + lanes, right, weights, k, length) * weight
            c += weighted_sum(buffer, offset + 2 * lanes, right, weights, k, length) * weight
            d += weighted_sum(buffer, offset + 3 * lanes, right, weights, k, length) * weight
        at = product.traces[np.uint64(k)] + start
        put(memory, at, apart, a, width, streaming)
        put(memory, at + lanes, apart, b, width - lanes, streaming)
        put(memory, at + 2 * lanes, apart, c, width - 2 * lanes, streaming)
        put(memory, at + 3 * lanes, apart, d, width - 3 * lanes, streaming)
