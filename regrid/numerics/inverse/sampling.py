"""The operator that samples a 2-D spline at irregular positions, and its adjoint."""

import math

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from regrid.arrays import Array, Floats, Integers
from regrid.numerics import lanes
from regrid.numerics.inverse.stencils import zero_stencil
from regrid.numerics.jit import compiled
from regrid.numerics.kernels.bsplines import bspline, bspline_pieces


class Sampling:
    """W in Fomel's equation 19, ``W c = d``, for B-splines of an odd degree.

    The coefficients ``c[i, j, time]`` reach ``pad`` bins beyond each edge of the ``shape`` bins,
    so that positions (fractional array indices [trace, 2]) may lie up to a bin outside.
    """

    def __init__(self, positions: Floats, shape: tuple[int, int], degree: int) -> None:
        self.degree = degree
        self.pad = (degree + 1) // 2
        self.shape = (shape[0] + 2 * self.pad, shape[1] + 2 * self.pad)
        if len(positions) and not ((positions >= -1) & (positions <= shape)).all():
            raise ValueError("A position lies more than a bin outside the grid.")
        below = np.minimum(np.floor(positions), np.array(shape) - 1)
        #: The first coefficient [trace, axis] under each trace, and the splines [trace, axis, tap].
        self.first: Integers = np.ascontiguousarray(below + 1, dtype=np.intp)
        powers = np.vander((positions - below).ravel(), degree + 1, increasing=True)
        self.basis: Floats = (powers @ bspline_pieces(degree)).reshape(-1, 2, degree + 1)
        # Visited cell by cell, the traces find their coefficients in the cache.
        self._order = np.argsort(self.first[:, 0] * self.shape[1] + self.first[:, 1], kind="stable")

    def forward(self, coefficients: Array) -> Array:
        """The traces [trace, time] of a spline."""
        traces = np.empty((len(self.first), coefficients.shape[2]), coefficients.dtype)
        _sample(self._order, self.first, self.basis, np.ascontiguousarray(coefficients), traces)
        return traces

    def adjoint(self, traces: Array, weights: Floats | None = None) -> Array:
        """W' applied to weighted traces. Those of weight zero are not read."""
        count = traces.shape[1]
        weights = np.ones(len(traces)) if weights is None else weights
        result = self.blank(count, traces.dtype)
        self.spread(np.ascontiguousarray(traces), weights, 0, np.zeros(count, traces.dtype), result)
        return np.ascontiguousarray(result[..., :count])

    def blank(self, count: int, dtype: DTypeLike) -> Array:
        """Room for the coefficients of some slices, rounded up to whole runs of samples."""
        width = count + -count % lanes.lane_count(dtype)
        return lanes.aligned_empty(math.prod(self.shape) * width, dtype).reshape(*self.shape, width)

    def spread(
        self,
        traces: Array,
        weights: Floats,
        start: int,
        level: Array,
        result: Array,
    ) -> None:
        """Fill a :meth:`blank` with the adjoint of the slices from ``start``, less their levels."""
        result.fill(0)
        row = np.zeros(result.shape[2], result.dtype)
        geometry = (self._order, self.first, self.basis, weights)
        _spread(*geometry, traces, start, level, row, lanes.lane_count(result.dtype), result)

    def at_bins(self, coefficients: Array) -> Array:
        """The spline at the bin centres: equation 21, ``m = B c``."""
        rows, columns = (size - 2 * self.pad for size in self.shape)
        result = np.empty((rows, columns, coefficients.shape[2]), coefficients.dtype)
        taps = bspline(np.arange(1 - self.pad, self.pad), self.degree).astype(result.dtype)
        flat = np.ascontiguousarray(coefficients).reshape(self.shape[0], -1)
        _convolve(flat, taps, coefficients.shape[2], result.reshape(rows, -1))
        return result

    def normal(self, weights: Floats, stencil: Floats | None = None) -> Floats:
        """The stencil of W' diag(weights) W, added in place to ``stencil`` if that is given."""
        stencil = zero_stencil(self.shape, self.degree) if stencil is None else stencil
        _add_normal(self._order, self.first, self.basis, weights, stencil)
        return stencil

    def diagonal(self, stencil: Floats) -> Floats:
        """The diagonal of W S W', for the stencil of S."""
        return _diagonal(self._order, self.first, self.basis, stencil)

    def matrix(self) -> sparse.csr_array:
        """W as a sparse matrix on the flattened coefficients."""
        count, taps = len(self.first), np.arange(self.degree + 1)
        i, j = (self.first[:, axis, None] + taps for axis in (0, 1))
        columns = i[:, :, None] * self.shape[1] + j[:, None, :]
        entries = self.basis[:, 0, :, None] * self.basis[:, 1, None, :]
        starts = np.arange(count + 1) * len(taps) ** 2
        size = self.shape[0] * self.shape[1]
        return sparse.csr_array((entries.ravel(), columns.ravel(), starts), (count, size))


@compiled
def _sample(order: Integers, first: Integers, basis: Floats, source: Array, traces: Array) -> None:
    (_, columns, width), run = source.shape, lanes.lane_count(source.dtype)
    for n in order:
        for t in range(0, width, run):
            total = lanes.full(source, 0)
            for a in range(basis.shape[2]):
                part = lanes.full(source, 0)
                at = ((first[n, 0] + a) * columns + first[n, 1]) * width + t
                for b in range(basis.shape[2]):
                    part += lanes.load_part(source, at + b * width, width - t) * basis[n, 1, b]
                total += part * basis[n, 0, a]
            lanes.store_part(traces, n * width + t, total, width - t)


@compiled
def _spread(
    order: Integers,
    first: Integers,
    basis: Floats,
    weights: Floats,
    traces: Array,
    start: int,
    level: Array,
    row: Array,
    run: int,
    result: Array,
) -> None:
    _, columns, width = result.shape
    for k, n in enumerate(order):
        ahead = order[min(k + 8, len(order) - 1)]
        for t in range(0, width + run, run):
            lanes.prefetch(traces, ahead * traces.shape[1] + start + t)
        if weights[n] == 0:
            continue
        for t in range(len(level)):
            row[t] = traces[n, np.uintp(start + t)] - level[t]
        for t in range(0, width, run):
            samples = lanes.load(row, t)
            for a in range(basis.shape[2]):
                part = samples * (weights[n] * basis[n, 0, a])
                at = ((first[n, 0] + a) * columns + first[n, 1]) * width + t
                for b in range(basis.shape[2]):
                    lanes.store(result, at, lanes.load(result, at) + part * basis[n, 1, b])
                    at += width


@compiled
def _convolve(source: Array, taps: Array, stride: int, result: Array) -> None:
    """Filter both lateral axes. Each row holds the traces of an inline, ``stride`` samples each."""
    line = np.empty(source.shape[1], source.dtype)
    for i in range(result.shape[0]):
        for k in range(len(line)):
            line[k] = 0
        for a in range(len(taps)):
            for k in range(len(line)):
                line[k] += taps[a] * source[i + 1 + a, k]
        for k in range(result.shape[1]):
            result[i, k] = 0
        for b in range(len(taps)):
            shifted = line[(1 + b) * stride :]
            for k in range(result.shape[1]):
                result[i, k] += taps[b] * shifted[k]


@compiled
def _add_normal(
    order: Integers, first: Integers, basis: Floats, weights: Floats, stencil: Floats
) -> None:
    radius, taps = stencil.shape[2] // 2, basis.shape[2]
    for n in order:
        for a in range(taps):
            for b in range(taps):
                share = weights[n] * basis[n, 0, a] * basis[n, 1, b]
                i, j = first[n, 0] + a, first[n, 1] + b
                for c in range(taps):
                    for d in range(taps):
                        entry = share * basis[n, 0, c] * basis[n, 1, d]
                        stencil[i, j, radius + c - a, radius + d - b] += entry


@compiled
def _diagonal(order: Integers, first: Integers, basis: Floats, stencil: Floats) -> Floats:
    radius, taps = stencil.shape[2] // 2, basis.shape[2]
    result = np.zeros(len(first))
    for n in order:
        for a in range(taps):
            for b in range(taps):
                i, j = first[n, 0] + a, first[n, 1] + b
                total = 0.0
                for c in range(taps):
                    for d in range(taps):
                        entry = stencil[i, j, radius + c - a, radius + d - b]
                        total += entry * basis[n, 0, c] * basis[n, 1, d]
                result[n] += total * basis[n, 0, a] * basis[n, 1, b]
    return result
