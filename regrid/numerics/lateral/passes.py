"""Any affine change of grid by 1-D passes, as in the PRAKLA-SEISMOS brochure.

Output node (i, j) lies at the input indices (p, q) = matrix @ (i, j, 1). The input's axes are
swapped if need be, so that an output column crosses input rows at 45 degrees or more. Then:

1. Dilation: interpolate down the input columns, to rows that are ``oversampling`` times closer.
2. Interpolate along each of those rows, to where the output columns cross it.
3. Interpolate down each output column, to its nodes.

The shear of step 2 raises the wavenumbers that step 3 meets. Step 1 makes room for them, and is
left out where the kernel does not need it. Where a kernel of up to four taps does need it, the sums
along and down are instead made at once for each output, which is faster and has no such error.
"""

from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from regrid.numerics.bases import Basis, basis_named
from regrid.numerics.compiling import compiled
from regrid.numerics.lateral.dilation import least_dilation
from regrid.numerics.lateral.extension import SMOOTHLY, Extension
from regrid.numerics.lateral.mosaic import Box, Mosaic
from regrid.numerics.lateral.products import on_rows, product_of
from regrid.numerics.lateral.sweeps import Filters, Lines, along_rows, down_columns
from regrid.numerics.lateral.tiles import Scratch, Target, Window, process_tile, split
from regrid.numerics.recursion import feedback, padded_feedback, prefilter_columns
from regrid.numerics.weighting import taps_for

Array = NDArray[Any]

_SHORT = 4
#: An output on the border of two input bins counts as moved by this step of the output grid.
#: So the choice between them does not depend on how the input is stored.
TIE_BREAK = np.array([1e-6, 0.618e-6, 0.0])


def halo_of(matrix: Array, down: Basis, along: Basis) -> int:
    """How many input nodes around an output matter to it."""
    oversampling, last = _dilation(matrix, down)
    reach = max(down.reach, along.reach)
    if matrix[:, 0].all() and not len(down.poles):
        reach += int(np.ceil(last.reach / oversampling))
    return reach + 1


def transform(
    mosaic: Mosaic,
    matrix: Array,
    box: Box,
    down: Basis,
    along: Basis,
    out: Array,
    rule: Extension = SMOOTHLY,
) -> None:
    """Write the output nodes of ``box`` to ``out``, with a basis for its columns and its rows."""
    if abs(matrix[1, 0]) > abs(matrix[0, 0]) * (1 + 1e-6):
        mosaic, matrix = mosaic.transposed(), matrix[::-1]
    oversampling, last = _dilation(matrix, down)
    # Rows are tied to the output, so that a sliced or reversed input gives the same result.
    anchor = matrix[0, 2] if oversampling > 1 else 0.0
    first = down if oversampling > 1 else basis_named("nearest")
    filters = Filters(
        taps_for(first.table, out.dtype),
        feedback(first.poles).astype(out.dtype),
        taps_for(along.table, out.dtype),
        padded_feedback(along.poles).astype(out.dtype),
        taps_for(last.table, out.dtype),
        feedback(last.poles).astype(out.dtype),
    )
    directly, product = oversampling > 1 and down.taps <= _SHORT, product_of(down, out.dtype)
    local = np.array([*matrix.T[:2], matrix @ (box.top, box.left, 1)]).T.copy()
    rounding = local + np.outer(matrix @ TIE_BREAK + 0.5, (0, 0, 1))
    low, high, needed = _spans(rounding, mosaic.bounds, box.shape)
    for row, (begin, end) in enumerate(zip(low.tolist(), high.tolist(), strict=True)):
        out[row, :begin] = out[row, end:] = np.nan
    halo, scratch = halo_of(matrix, down, along), Scratch(out.dtype)
    for tile in split(needed, halo, 1 if directly else 2):
        low, high, core = _spans(rounding, tile, box.shape)
        if core.area:
            if directly:
                evaluate = partial(on_rows, product, local, low, high)
            else:
                layout = partial(_layout, local, anchor, oversampling, last.reach, low, high, core)
                evaluate = partial(_evaluate, cache(layout), filters, scratch)
            served = partial(_served, rounding, low, high, core)
            process_tile(mosaic, core, halo, rule, evaluate, served, out, scratch)


def _dilation(matrix: Array, basis: Basis) -> tuple[float, Basis]:
    """The oversampling of step 1, and the basis of step 3."""
    small, large = sorted(np.abs(matrix[:, 0]))
    return least_dilation(basis, round(small / large, 6))


def _spans(rounding: Array, tile: Box, shape: tuple[int, int]) -> tuple[Array, Array, Box]:
    """Each output row's columns whose nearest input node is in a tile, and those nodes' box."""
    low, high = np.empty((2, shape[0]), np.int64)
    ends = _find_spans(rounding, np.reshape(tile, (2, 2)), shape[1], low, high)
    return low, high, Box(*ends.ravel().tolist()).overlap(tile)


@compiled
def _find_spans(rounding: Array, tile: Array, columns: int, low: Array, high: Array) -> Array:
    ends = np.empty_like(tile)
    for axis in range(2):
        ends[axis, 0], ends[axis, 1] = tile[axis, 1], tile[axis, 0]
    for i in range(len(low)):
        begin, end = 0.0, float(columns)
        for axis in range(2):
            start, step = rounding[axis, 0] * i + rounding[axis, 2], rounding[axis, 1]
            if step != 0:
                # Neighbouring tiles must agree on their border, so both get it from one formula.
                for side in range(2):
                    border = np.ceil((tile[axis, side] - start) / step)
                    if (side == 0) == (step > 0):
                        begin = max(begin, border)
                    else:
                        end = min(end, border)
            elif not tile[axis, 0] <= start < tile[axis, 1]:
                end = 0.0
        low[i] = min(begin, columns)
        high[i] = max(low[i], end)
        for j in (low[i], high[i] - 1):
            for axis in range(2 if high[i] > low[i] else 0):
                place = rounding[axis, 0] * i + rounding[axis, 1] * j + rounding[axis, 2]
                node = min(max(int(np.floor(place)), tile[axis, 0]), tile[axis, 1] - 1)
                ends[axis, 0], ends[axis, 1] = (
                    min(ends[axis, 0], node),
                    max(ends[axis, 1], node + 1),
                )
    return ends


def _served(rounding: Array, low: Array, high: Array, core: Box) -> tuple[Array, ...]:
    counts = high - low
    i = np.repeat(np.arange(len(low)), counts)
    j = np.arange(len(i)) + np.repeat(low - (np.cumsum(counts) - counts), counts)
    p, q = (np.floor(a * i + b * j + c).astype(np.int64) for a, b, c in rounding)
    return p.clip(core.top, core.bottom - 1), q.clip(core.left, core.right - 1), i, j


def _layout(
    matrix: Array,
    anchor: float,
    oversampling: float,
    reach: int,
    low: Array,
    high: Array,
    core: Box,
    window: Box,
) -> tuple[Array, Lines, Lines, int, int]:
    """Where each pass samples, for the outputs in the spans; and the columns that these cover."""
    (pi, pj, p0), (qi, qj, q0) = matrix
    left, right = int(low[high > low].min()), int(high[high > low].max())
    first = np.floor((core.top - 0.5 - anchor) * oversampling) - reach + 1
    last = np.ceil((core.bottom - 0.5 - anchor) * oversampling) + reach - 1
    rows = anchor + np.arange(first, last + 1) / oversampling
    shear = qi / pi
    start, step = q0 + shear * (rows - p0), qj - shear * pj
    margin = abs(shear) * reach / oversampling + 0.01
    edges = np.array([[core.left - 0.5 - margin], [core.right - 0.5 + margin]])
    begin, end = np.ceil(np.sort((edges - start) / step, axis=0)).clip(left, right).astype(np.int64)
    crossings = Lines(begin, end, start - window.left, step)
    columns = (pi * np.arange(len(low)) + p0 - anchor) * oversampling - first
    outputs = Lines(low, high, columns, pj * oversampling)
    return rows - window.top, crossings, outputs, left, right - left | 1


def _evaluate(layout: Any, filters: Filters, scratch: Scratch, window: Window, out: Target) -> None:
    dilated, crossings, outputs, left, pitch = layout(window.box)
    rows, columns = window.box.shape
    middle = scratch.nodes("middle", len(crossings.start) * pitch)
    prefilter_columns(window.buffer, window.pitch, rows, columns, filters.down_feedback)
    source = window.buffer, window.pitch, rows, columns
    line = scratch.nodes("line", columns)
    along_rows(*source, dilated, crossings, filters, line, middle, left, pitch)
    down_columns(middle, left, pitch, crossings, outputs, filters, out)
