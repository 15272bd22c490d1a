"""The compiled loops of direct 2-D evaluation: a sum along each of some rows, then down them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from regrid.numerics.bases import Basis, basis_named
from regrid.numerics.compiling import compiled, inlined
from regrid.numerics.lanes import full, lane_count, settle
from regrid.numerics.lateral.mosaic import Box
from regrid.numerics.lateral.sweeps import prefiltered_row, put, weighted_sum
from regrid.numerics.lateral.tiles import Target, Window
from regrid.numerics.recursion import feedback, padded_feedback, recurse_row
from regrid.numerics.weighting import BATCH, PITCH, Taps, taps_for, weigh

Array = NDArray[Any]


class Product(NamedTuple):
    """A basis on both axes, and its prefilter. ``copying`` picks one row."""

    down: Taps
    along: Taps
    copying: Taps
    down_feedback: Array
    along_feedback: Array


def product_of(basis: Basis, dtype: DTypeLike) -> Product:
    """Room to evaluate a basis in the precision of the data."""
    down, along, copying = (
        taps_for(b.table, dtype) for b in (basis, basis, basis_named("nearest"))
    )
    copying.weights[0] = 1
    recursions = feedback(basis.poles).astype(dtype), padded_feedback(basis.poles).astype(dtype)
    return Product(down, along, copying, *recursions)


def at_points(
    product: Product, p: Array, q: Array, i: Array, j: Array, window: Window, out: Target
) -> None:
    """Write the values at input indices (p, q) to the outputs (i, j)."""
    box, pitch, buffer = window
    _prefilter(buffer, pitch, *box.shape, product)
    traces = i * out.row_stride + j * out.column_stride
    _at_points(buffer, pitch, *box.shape, p - box.top, q - box.left, traces, product, out)


def on_rows(
    product: Product, matrix: Array, low: Array, high: Array, window: Window, out: Target
) -> None:
    """Write the values at ``matrix @ (i, j, 1)`` to the outputs with ``low[i] <= j < high[i]``."""
    box, pitch, buffer = window
    _prefilter(buffer, pitch, *box.shape, product)
    _on_rows(buffer, pitch, box, matrix, low, high, product, out)


@compiled
def _prefilter(buffer: Array, pitch: int, rows: int, columns: int, product: Product) -> None:
    lanes, taps = lane_count(buffer.dtype), product.down_feedback
    if len(taps) < 2:
        return
    zero: Any = np.int64(0)
    for row in range(rows):
        line = buffer[row * pitch * lanes :]
        prefiltered_row(line, pitch, columns, product.copying, zero, product.along_feedback, line)
        recurse_row(buffer, row * pitch, columns, pitch, row, taps)
    for row in range(rows - 1, -1, -1):
        recurse_row(buffer, row * pitch, columns, -pitch, rows - 1 - row, taps)


@compiled
def _at_points(
    buffer: Array,
    pitch: int,
    rows: int,
    columns: int,
    p: Array,
    q: Array,
    traces: Array,
    product: Product,
    out: Target,
) -> None:
    down, along = product.down, product.along
    for begin in range(0, len(p), BATCH):
        count = min(BATCH, len(p) - begin)
        for k in range(count):
            down.positions[k], along.positions[k] = p[begin + k], q[begin + k]
        weigh(down, count, rows)
        weigh(along, count, columns)
        for k in range(count):
            value = _product(buffer, pitch, down, along, k, down.table.shape[1])
            at = traces[begin + k] + out.start
            put(out.memory, at, out.column_stride, value, out.width, out.streaming)
    settle()


@compiled
def _on_rows(
    buffer: Array,
    pitch: int,
    box: Box,
    matrix: Array,
    low: Array,
    high: Array,
    product: Product,
    out: Target,
) -> None:
    down, along = product.down, product.along
    rows, columns = box.bottom - box.top, box.right - box.left
    memory, row_stride, apart, start, width, streaming = out
    length, four = down.table.shape[1], np.int64(4)
    p_step, q_step = matrix[0, 1], matrix[1, 1]
    for i in range(len(low)):
        p = matrix[0, 0] * i + matrix[0, 2] - box.top
        q = matrix[1, 0] * i + matrix[1, 2] - box.left
        for begin in range(low[i], high[i], BATCH):
            count = min(BATCH, high[i] - begin)
            for k in range(count):
                down.positions[k] = p + p_step * (begin + k)
            for k in range(count):
                along.positions[k] = q + q_step * (begin + k)
            weigh(down, count, rows)
            weigh(along, count, columns)
            at = i * row_stride + begin * apart + start
            for k in range(count):
                # With a constant number of taps, the compiler unrolls the sums.
                if length == four:
                    value = _product(buffer, pitch, down, along, k, int(four))
                else:
                    value = _product(buffer, pitch, down, along, k, length)
                put(memory, at + k * apart, apart, value, width, streaming)
    settle()


@inlined
def _product(buffer: Array, pitch: int, down: Taps, along: Taps, k: int, length: int) -> Any:
    """The value at position k of two weighed batches."""
    lanes, value = lane_count(buffer.dtype), full(buffer, 0)
    node = down.first[np.uint64(k)] * pitch + along.first[np.uint64(k)]
    for row in range(length):
        line = weighted_sum(buffer, (node + row * pitch) * lanes, lanes, along.weights, k, length)
        value += line * down.weights[np.uint64(row * PITCH + k)]
    return value
