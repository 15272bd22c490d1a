"""Any affine change of grid by 1-D passes, as in the PRAKLA-SEISMOS brochure.

Output node (i, j) lies at the input indices (p, q) = matrix @ (i, j, 1). The input's axes are
swapped if need be, so that an output column crosses input rows at 45 degrees or more. Then:

1. Dilation: interpolate down the input columns, to rows that are ``oversampling`` times closer.
2. Interpolate along each of those rows, to where the output columns cross it.
3. Interpolate down each output column, to its nodes.

The shear of step 2 raises the wavenumbers that step 3 meets. Step 1 makes room for them, and is
left out where the kernel does not need it.
"""

from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from regrid.arrays import Array, Floats
from regrid.numerics.forward.cache_tiles import CacheTiling, Evaluate, Scratch, Target, Window
from regrid.numerics.forward.extension import SMOOTHLY, Extension
from regrid.numerics.forward.mosaic import Box, Mosaic
from regrid.numerics.forward.pass_loops import Filters, Lines, along_rows, down_columns
from regrid.numerics.forward.spans import Spans, process_spans, upright
from regrid.numerics.kernels.bases import Basis, basis_named
from regrid.numerics.kernels.prefilters import feedback, padded_feedback, prefilter_columns
from regrid.numerics.kernels.weights import taps_for

#: The side of a tile whose two buffers fit the last-level cache, with room for other cores.
_SIDE = 106


def dilates(matrix: Array, basis: Basis) -> bool:
    """Whether step 1 is needed."""
    return _dilation(matrix, basis)[0] > 1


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
) -> Array:
    """Write the output nodes of ``box`` to ``out``, with a basis for its columns and its rows.

    Returns which of them are live.
    """
    mosaic, matrix = upright(mosaic, matrix)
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
    scratch = Scratch(out.dtype)

    def evaluator(spans: Spans) -> Evaluate:
        layout = cache(partial(_layout, spans, anchor, oversampling, last.reach))
        return partial(_evaluate, layout, filters, scratch)

    tiling = CacheTiling(_SIDE, halo_of(matrix, down, along), runs=1)
    return process_spans(mosaic, matrix, box, tiling, rule, evaluator, out)


def _dilation(matrix: Array, basis: Basis) -> tuple[float, Basis]:
    """The oversampling of step 1, and the basis of step 3."""
    small, large = sorted(np.abs(matrix[:, 0]))
    return least_dilation(basis, round(small / large, 6))


def _layout(
    spans: Spans, anchor: float, oversampling: float, reach: int, window: Box
) -> tuple[Array, Lines, Lines, int, int]:
    """Where each pass samples, for the outputs in the spans; and the columns that these cover."""
    ((pi, pj, p0), (qi, qj, q0)), low, high, core = spans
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
    line = scratch.nodes("line", columns)
    source = window.buffer, window.pitch, rows, columns
    prefilter_columns(*source, filters.down_feedback)
    along_rows(*source, dilated, crossings, filters, line, middle, left, pitch)
    down_columns(middle, left, pitch, crossings, outputs, filters, out)


# JOINED How much the first pass must oversample, so that the shear of the second does not alias.

#: The passes may err this much more than direct 2-D evaluation does.
_ALLOWANCE = 1.22
_FACTORS = 1 + np.arange(25) / 16


@lru_cache(maxsize=256)
def least_dilation(basis: Basis, shear: float) -> tuple[float, Basis]:
    """The least oversampling that is about as accurate as direct evaluation, and the last basis.

    The errors of the passes are taken to add, each at its worst shift, for plane waves of any
    direction at 0.5, 0.7 and 0.9 of Nyquist. Oversampling cannot cure ripple in a kernel's pass
    band, so for such kernels the last pass uses a spline, which has none.
    """
    if shear == 0:
        return 1.0, basis
    if not basis.interpolates:  # A high-cut must act once along each of the input's axes.
        return 2.0, basis_named("bspline7")
    angles, radii = np.linspace(0, np.pi / 2, 46), np.array([[0.5], [0.7], [0.9]])
    down, along = radii * np.cos(angles), radii * np.sin(angles)
    error = _error_of(basis)
    allowed = _ALLOWANCE * (error(down) + error(along)).max(axis=1)
    for last in (basis, basis_named("bspline7"), basis_named("bspline9")):
        last_error = _error_of(last)
        for factor in _FACTORS if last is basis else _FACTORS[1:]:
            total = error(down) * (factor > 1) + error(along)
            total += last_error((down + shear * along) / factor)
            if (total.max(axis=1) <= allowed).all():
                return float(factor), last
    return float(factor), last


def _error_of(basis: Basis) -> Callable[[Floats], Any]:
    """The worst error at any shift, up to a wavenumber given as a fraction of Nyquist."""
    wavenumbers, shifts = np.linspace(0, 1.3, 131), np.linspace(0, 1, 9)[:, None]
    ideal = np.exp(1j * np.pi * wavenumbers * shifts)
    worst = np.maximum.accumulate(np.abs(basis.spectrum(wavenumbers, shifts) - ideal).max(axis=0))
    return partial(np.interp, xp=wavenumbers, fp=worst)
