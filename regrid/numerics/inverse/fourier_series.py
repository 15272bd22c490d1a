"""A Fourier series in up to four lateral dimensions, sampled at irregular positions.

The series is summed on a lattice of B-spline coefficients, one axis after another, and the spline
is then evaluated at the traces. All arrays are float32 [..., 2, BAND]: the real and the imaginary
parts of ``BAND`` frequencies, which share the geometry and make one SIMD run.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from regrid.arrays import Array, Floats, Integers
from regrid.numerics.inverse.volumes import RUN, empty_volume
from regrid.numerics.jit import compiled, lean
from regrid.numerics.kernels.bsplines import bspline, bspline_pieces
from regrid.numerics.lanes import full, load, prefetch, store

Band: TypeAlias = NDArray[np.float32]
BAND = RUN // 2
#: With its halves swapped and these signs, a run is multiplied by i.
_SIGNS = np.repeat(np.array([-1, 1], np.float32), BAND)


class Axis(NamedTuple):
    """Positions from -1 to ``size``, and a series of ``modes`` terms with a ``period``."""

    size: int
    period: int
    modes: int
    degree: int

    @property
    def nodes(self) -> int:
        """The spline's coefficients."""
        return self.size + self.degree + 1

    @property
    def wavenumbers(self) -> Floats:
        """In radians for a unit of position, with zero in the middle."""
        return 2 * np.pi * (np.arange(self.modes) - (self.modes - 1) / 2) / self.period

    def gains(self) -> Floats:
        """What makes the spline pass through each term of the series at whole positions."""
        lags = np.arange(-self.degree, self.degree + 1)
        return 1 / (np.cos(np.outer(self.wavenumbers, lags)) @ bspline(lags, self.degree))

    def splines(self, positions: Floats) -> tuple[Integers, Floats]:
        """The first coefficient under each position, and the weights [position, tap]."""
        below = np.clip(np.floor(positions), -1, self.size - 1)
        powers = np.vander(positions - below, self.degree + 1, increasing=True)
        return below.astype(np.intp) + 1, powers @ bspline_pieces(self.degree)


class Points:
    """The splines under some positions [point, axis]. Two axes are four, with two of one tap."""

    def __init__(self, axes: Sequence[Axis], positions: Floats) -> None:
        nodes = [axis.nodes for axis in axes]
        strides = RUN * np.cumprod([1, *nodes[:0:-1]])[::-1]
        self.first = np.zeros(len(positions), np.intp)
        weights, steps = [], []
        for axis, stride, along in zip(axes, strides, positions.T, strict=True):
            first, taps = axis.splines(along)
            self.first += stride * first
            weights.append(taps.astype(np.float32))
            steps.append(stride * np.arange(axis.degree + 1))
        half = len(axes) // 2
        #: For the first half of the axes and for the second: weights [point, tap], and steps [tap].
        self.taps = (*_joined(weights[:half], steps[:half]), *_joined(weights[half:], steps[half:]))


def cache_order(positions: Floats) -> Integers:
    """An order in which each trace finds most of its coefficients in the cache.

    It is by inline, then by offset, and then by crossline.
    """
    inline, crossline, *offsets = np.floor(positions).T
    return np.lexsort([crossline, *offsets[::-1], inline])


def _joined(weights: list[Array], steps: list[Integers]) -> tuple[Array, Integers]:
    if len(weights) == 1:
        return weights[0], steps[0]
    step = np.add.outer(*steps).ravel()
    return (weights[0][:, :, None] * weights[1][:, None]).reshape(-1, len(step)), step


class FourierSeries:
    """The operator from a spectrum [wavenumbers..., 2, BAND] to its values, and its adjoint.

    It holds scratch space, so it serves one thread.
    """

    def __init__(self, axes: Sequence[Axis]) -> None:
        self.axes, self.shape = tuple(axes), tuple(axis.modes for axis in axes)
        nodes = tuple(axis.nodes for axis in axes)
        # Stage k has its first k axes in space, and the others in wavenumber.
        shapes = [(*nodes[:k], *self.shape[k:], 2, BAND) for k in range(len(axes) + 1)]
        spaces = [empty_volume((max(map(math.prod, shapes[k::2])),)) for k in (0, 1)]
        self._stages = [spaces[k % 2][: math.prod(s)].reshape(s) for k, s in enumerate(shapes)]
        self._line = empty_volume(((max(nodes + self.shape) + 4) * RUN,))
        self._passes = []
        for k, axis in enumerate(axes):
            ends = (
                s.reshape(math.prod(nodes[:k]), s.shape[k], -1) for s in self._stages[k : k + 2]
            )
            self._passes.append((*ends, *_tables(axis)))

    def forward(self, spectrum: Band, points: Points) -> Band:
        """The values [point, 2, BAND] of a spectrum."""
        self._stages[0][:] = spectrum
        return self._values(points)

    def adjoint(self, values: Band, points: Points) -> Band:
        """The adjoint of :meth:`forward`."""
        return self._spectrum(values, points).copy()

    def covariance(self, values: Band, points: Points, power: Band) -> Band:
        """The adjoint, times a power spectrum [wavenumbers..., BAND], and then the forward."""
        _scale(self._spectrum(values, points).reshape(-1, 2, BAND), power.reshape(-1, BAND))
        return self._values(points)

    def _values(self, points: Points) -> Band:
        for modes, nodes, table, _ in self._passes:
            _transform(modes, table, _SIGNS, self._line, nodes)
        values = empty_volume((len(points.first), 2, BAND))
        _sample(self._stages[-1].reshape(-1), points.first, *points.taps, values)
        return values

    def _spectrum(self, values: Band, points: Points) -> Band:
        self._stages[-1].fill(0)
        _spread(values, points.first, *points.taps, self._stages[-1].reshape(-1))
        for modes, nodes, _, table in self._passes[::-1]:
            _transform(nodes, table, _SIGNS, self._line, modes)
        return self._stages[0]


def _tables(axis: Axis) -> tuple[Array, Array]:
    """Cosines and sines [output, input, 2] over half of each axis, forward and adjoint."""
    places = np.arange(axis.nodes) - (axis.nodes - 1) / 2
    matrix = np.exp(1j * np.outer(places, axis.wavenumbers)) * axis.gains()
    tables = []
    for whole in (matrix, matrix.conj().T):
        part = whole[: (whole.shape[0] + 1) // 2, : (whole.shape[1] + 1) // 2].copy()
        if whole.shape[1] % 2:
            part[:, -1] /= 2  # The middle input is its own mirror image, and is added twice.
        tables.append(np.stack([part.real, part.imag], axis=-1).astype(np.float32))
    return tables[0], tables[1]


@lean
def _transform(source: Band, table: Array, signs: Array, line: Band, result: Band) -> None:
    """A Fourier sum along the middle axis. Its symmetries save three quarters of the products."""
    lines, count, width = source.shape
    outputs, spare = result.shape[1], 2 * table.shape[1] * RUN
    for outer in range(lines):
        for inner in range(0, width, RUN):
            start = outer * count * width + inner
            for n in range(table.shape[1]):
                one = load(source, start + n * width)
                two = load(source, start + (count - 1 - n) * width)
                store(line, 2 * n * RUN, one + two)
                store(line, (2 * n + 1) * RUN, one - two)
            ahead, start = start + RUN, outer * outputs * width + inner
            for m in range(table.shape[0]):
                even, odd = full(line, 0), full(line, 0)
                for n in range(table.shape[1]):
                    even += table[m, n, 0] * load(line, 2 * n * RUN)
                    odd += table[m, n, 1] * load(line, (2 * n + 1) * RUN)
                # The processor does not foresee reads and writes that lie so far apart.
                for n in range(2 * m, 2 * m + 2):
                    prefetch(source, ahead + min(n, count - 1) * width)
                    prefetch(result, start + n * width + RUN)
                store(line, spare, odd)
                store(line, spare + RUN, odd)
                odd = load(line, spare + BAND) * load(signs, 0)
                store(result, start + m * width, even + odd)
                store(result, start + (outputs - 1 - m) * width, even - odd)


@lean
def _scale(spectrum: Band, power: Band) -> None:
    for k in range(len(power)):
        for part in range(2):
            for f in range(BAND):
                spectrum[k, part, f] *= power[k, f]


@lean
def _sample(
    spline: Band,
    first: Integers,
    outer: Array,
    far: Integers,
    inner: Array,
    near: Integers,
    values: Band,
) -> None:
    for n in range(len(first)):
        total = full(spline, 0)
        for a in range(len(far)):
            if outer[n, a] != 0:
                start, one, two = first[n] + far[a], full(spline, 0), full(spline, 0)
                for b in range(0, len(near), 2):
                    one += inner[n, b] * load(spline, start + near[b])
                    two += inner[n, b + 1] * load(spline, start + near[b + 1])
                total += outer[n, a] * (one + two)
        store(values, n * RUN, total)


@lean
def _spread(
    values: Band,
    first: Integers,
    outer: Array,
    far: Integers,
    inner: Array,
    near: Integers,
    spline: Band,
) -> None:
    for n in range(len(first)):
        for a in range(len(far)):
            if outer[n, a] != 0:
                start, part = first[n] + far[a], outer[n, a] * load(values, n * RUN)
                for b in range(len(near)):
                    at = start + near[b]
                    store(spline, at, load(spline, at) + inner[n, b] * part)


def least_squares(
    series: FourierSeries,
    points: Points,
    data: Band,
    weights: Array,
    power: Band,
    damping: Array,
    iterations: int,
) -> tuple[Band, Band]:
    """Minimize ``sum w |A m - d|^2 + damping sum |m|^2 / power``, for each frequency.

    These are the conjugate gradients of CGLS, with every vector kept as a combination of the
    traces (Gratton and Tshimanga, 2009). Returns the c for which m is ``power A' c``, and A m.
    """
    residual = data * weights[:, None, None]
    state = np.zeros((4, *data.shape), np.float32)
    energy, damping = np.full(RUN, np.inf, np.float32), np.tile(damping.astype(np.float32), 2)
    for _ in range(iterations):
        image = series.covariance(residual, points, power)
        _step(image, weights, damping, energy, residual, *state)
    return state[2], state[3]


@compiled
def _step(
    image: Band,
    weights: Array,
    damping: Array,
    energy: Array,
    residual: Band,
    direction: Band,
    change: Band,
    solution: Band,
    fitted: Band,
) -> None:
    """One iteration. ``image`` and ``change`` are the covariance times residual and direction."""
    sums, ratio, total = np.empty(RUN, np.float32), np.empty(RUN, np.float32), full(image, 0)
    for at in range(0, image.size, RUN):
        total += load(image, at) * load(residual, at)
    store(sums, 0, total)
    for f in range(RUN):
        both = max(sums[f] + sums[f ^ BAND], 0)
        ratio[f] = both / energy[f] if energy[f] > 1e-12 else 0
        energy[f] = both
    total = full(image, 0)
    for n in range(len(weights)):
        p = load(residual, n * RUN) + load(ratio, 0) * load(direction, n * RUN)
        t = load(image, n * RUN) + load(ratio, 0) * load(change, n * RUN)
        store(direction, n * RUN, p)
        store(change, n * RUN, t)
        total += t * (weights[n] * t + load(damping, 0) * p)
    store(sums, 0, total)
    for f in range(RUN):
        both = sums[f] + sums[f ^ BAND]
        ratio[f] = energy[f] / both if both > 1e-12 else 0
    for n in range(len(weights)):
        at = n * RUN
        p, t = load(ratio, 0) * load(direction, at), load(ratio, 0) * load(change, at)
        store(solution, at, load(solution, at) + p)
        store(fitted, at, load(fitted, at) + t)
        store(residual, at, load(residual, at) - weights[n] * t - load(damping, 0) * p)
