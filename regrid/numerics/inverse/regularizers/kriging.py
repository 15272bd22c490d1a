"""The ``kriging`` regularizer: dead traces predicted with a covariance learnt from the data.

In a short time window, each frequency of the cube is a complex map. The local power spectrum of
that map holds every dip that is present, however many cross, and the level of the noise. Its
transform is the covariance between traces, which gives the best linear prediction, or kriging::

    dead = cov(dead, live) cov(live, live)^-1 live

The spectrum is measured on a first estimate, and again on each improved one.
"""

from collections.abc import Iterator
from itertools import product
from typing import ClassVar

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy import fft

from regrid.arrays import Array, Integers, Mask, Window
from regrid.numerics.inverse.problem import Solution
from regrid.numerics.inverse.regularizers.base import Defaults, SplineMethod
from regrid.numerics.inverse.spline_fit import SplineFit
from regrid.numerics.inverse.volumes import RUN, Volume, as_volume
from regrid.numerics.jit import compiled
from regrid.numerics.lanes import full, load, store

#: The traces in a square of this side share a covariance and a set of neighbours.
CELL = 8
#: Time windows start this many samples apart, and are twice as long.
HOP = 16
#: The side of the square round a cell on which the spectrum is measured.
_WINDOW = 32
_NEIGHBOURS = 64
_PASSES = 2
#: A measured spectrum is more ragged than the true one. This power of it predicts better.
_FLATTENING = 0.9
#: White noise, as a share of the power, that keeps the equations well conditioned in float32.
_NUGGET = 1e-3
#: Between these distances from a live trace, in bins, the first estimate takes over.
_NEAR, _FAR = 6.0, 12.0

Spectra = NDArray[np.complex64]


class Kriging(SplineMethod):
    """Kriging from a tension spline, which takes the settings. Traces must lie on the bins."""

    name = "kriging"
    defaults: ClassVar[Defaults] = {"fill": {"epsilon": 0.3, "tension": 0.1}}
    solver = "direct"
    least_epsilon = 2e-5
    vertical_halo = 2 * HOP
    copies = 14

    def solve(self, fit: SplineFit, samples: Array) -> Solution:
        """The values at the bins, for samples [trace, time]."""
        cube, bins = fit.solve(samples), tuple(fit.layout.bins.T)
        cube[bins] = np.where(np.isfinite(samples), samples, cube[bins])
        live = np.zeros(fit.layout.shape, bool)
        live[bins] = True
        # Kriging draws towards zero, where a velocity or an impedance should keep its level.
        unknown = np.isnan(cube)
        cube[unknown] = 0
        level = float(cube.sum(dtype=float) / max(cube.size - unknown.sum(), 1))
        np.subtract(cube, level, out=cube, where=~unknown)
        values = krige(cube, live, fit.layout.covered).astype(cube.dtype, copy=False) + level
        values[unknown] = np.nan
        return Solution(values)


def krige(estimate: Array, live: Mask, wanted: Mask) -> Volume:
    """Improve the ``wanted`` traces of a cube [i, j, time], from the ``live`` ones.

    The cube holds a first estimate of every trace that is not live, and no NaN.
    """
    scale = np.abs(estimate).max() or 1.0
    first = spectra = _analysed((estimate / scale).astype(np.float32))
    distance = scipy.ndimage.distance_transform_edt(~live)
    share = np.clip((_FAR - distance) / (_FAR - _NEAR), 0, 1).astype(np.float32)
    wanted = wanted & ~live & (share > 0)
    for _ in range(_PASSES):
        improved = spectra.copy()
        measured = None
        for cell, window in sorted(_cells(live.shape), key=lambda pair: [s.start for s in pair[1]]):
            targets = np.zeros_like(live[window])
            targets[cell] = wanted[window][cell]
            if targets.any() and live[window].any():
                # The cells along an edge share their windows.
                if window != measured:
                    covariance, measured = _covariance(spectra[window]), window
                guess = first[window][targets]
                change = _predicted(spectra[window], covariance, live[window], targets) - guess
                improved[window][targets] = guess + share[window][targets][:, None, None] * change
        spectra = improved
    return _synthesized(spectra, estimate.shape[2]) * scale


def _cells(shape: tuple[int, ...]) -> Iterator[tuple[Window, Window]]:
    """Each cell as a part of its window, and that window as a part of the map."""

    def along(size: int) -> list[tuple[slice, slice]]:
        starts = np.arange(0, size, CELL)
        corners = np.clip(starts - (_WINDOW - CELL) // 2, 0, max(size - _WINDOW, 0))
        return [
            (slice(start - corner, start - corner + CELL), slice(corner, corner + _WINDOW))
            for start, corner in zip(starts, corners, strict=True)
        ]

    for (rows, window_rows), (columns, window_columns) in product(*map(along, shape)):
        yield (rows, columns), (window_rows, window_columns)


def _taper() -> Volume:
    """The time window. Its squares add up to one."""
    return np.sin(np.pi * (np.arange(2 * HOP) + 0.5) / (2 * HOP)).astype(np.float32)


def _analysed(cube: Volume) -> Spectra:
    """The spectra [i, j, window, frequency] of half-overlapping time windows."""
    padded = np.pad(cube, ((0, 0), (0, 0), (HOP, HOP + -cube.shape[2] % HOP)))
    windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * HOP, axis=2)[:, :, ::HOP]
    return fft.rfft(windows * _taper())


def _synthesized(spectra: Spectra, count: int) -> Volume:
    windows = fft.irfft(spectra) * _taper()
    halves = windows[:, :, :-1, HOP:] + windows[:, :, 1:, :HOP]
    return halves.reshape(*spectra.shape[:2], -1)[..., :count]


def _predicted(spectra: Spectra, covariance: Spectra, live: Mask, targets: Mask) -> Spectra:
    """The spectra of the targets in one window."""
    known, sought = np.argwhere(live), np.argwhere(targets)
    closeness = (((known[:, None] - sought) ** 2).sum(axis=2) + 1.0) ** -1.5
    known = known[np.argsort(-closeness.sum(axis=1), kind="stable")[:_NEIGHBOURS]]
    places = np.concatenate([known, sought])
    lags = np.moveaxis(places[:, None] - known, 2, 0)
    lags = np.ravel_multi_index(tuple(lags), covariance.shape[:2], mode="wrap")
    used, lags = np.unique(lags, return_inverse=True)
    table = covariance.reshape(-1, covariance[0, 0].size)[used]
    values = spectra[known[:, 0], known[:, 1]].reshape(len(known), -1)
    # The padding repeats the last column, so that it too is positive definite.
    parts = [as_volume(np.stack([a.real, a.imag], axis=1), extend=True) for a in (table, values)]
    result = np.empty((len(sought), *parts[1].shape[1:]), np.float32)
    _krige(parts[0], lags, parts[1], result)
    found = (result[:, 0] + 1j * result[:, 1])[:, : values.shape[1]]
    return found.reshape(-1, *spectra.shape[2:])


def _covariance(spectra: Spectra) -> Spectra:
    """The covariance [lag i, lag j, window, frequency], periodic in the lags."""
    tapers = [np.sin(np.pi * np.arange(1, n + 1) / (n + 1)) ** 0.5 for n in spectra.shape[:2]]
    tapered = spectra * np.outer(*tapers).astype(np.float32)[..., None, None]
    rows, columns = (fft.next_fast_len(n + n // 2) for n in spectra.shape[:2])
    waves = fft.fft(fft.fft(tapered, columns, axis=1), rows, axis=0, overwrite_x=True)
    power = np.empty((rows * columns, *waves.shape[2:]), np.float32)
    _smoothed_power(waves.reshape(power.shape), power)
    power **= np.float32(_FLATTENING)
    power /= power.mean(axis=0)
    power += _NUGGET
    return fft.ifft2(power.reshape(waves.shape), axes=(0, 1))


@compiled
def _smoothed_power(waves: Spectra, power: Volume) -> None:
    """The power [wavenumber, window, frequency], summed over nearby windows and frequencies."""
    _, windows, count = waves.shape
    width = count + 2
    size = (windows + 2) * width
    raw, total = np.zeros(size + 2 * RUN, np.float32), np.zeros(size + RUN, np.float32)
    for k in range(len(waves)):
        for w in range(windows):
            for f in range(count):
                raw[(w + 1) * width + f + 1] = waves[k, w, f].real ** 2 + waves[k, w, f].imag ** 2
        for at in range(0, windows * width, RUN):
            run = full(raw, 1e-20)
            for row in range(3):
                t = at + row * width
                line = load(raw, t + 1) + 0.8 * (load(raw, t) + load(raw, t + 2))
                run += (1.0 if row == 1 else 0.5) * line
            store(total, at, run)
        for w in range(windows):
            for f in range(count):
                power[k, w, f] = total[w * width + f]


@compiled
def _krige(table: Volume, lags: Integers, values: Volume, result: Volume) -> None:
    """Solve the kriging equations for a run of columns at a time, by a factorization L D L'.

    The volumes are [entry, real or imaginary, column]. ``lags`` gives the entry of the covariance
    table from each neighbour, and then each target, to each neighbour.
    """
    count, length = len(values), values.shape[2]
    entry = 2 * RUN
    # Row i holds L D up to its diagonal. The last row holds the conjugate of the right-hand side.
    factor = np.empty((count + 1) * (count + 2) // 2 * entry, np.float32)
    row_of_l = np.empty(count * entry, np.float32)
    inverse = np.empty(count * RUN, np.float32)
    last = count * (count + 1) // 2 * entry
    for column in range(0, length, RUN):
        for j in range(count):
            own = j * (j + 1) // 2 * entry
            for k in range(j):
                scale = load(inverse, k * RUN)
                store(row_of_l, k * entry, scale * load(factor, own + k * entry))
                store(row_of_l, k * entry + RUN, scale * load(factor, own + k * entry + RUN))
            for i in range(j, count + 1):
                if i < count:
                    at = 2 * lags[i, j] * length + column
                    real, imaginary = load(table, at), load(table, at + length)
                else:
                    at = 2 * j * length + column
                    real, imaginary = load(values, at), -1.0 * load(values, at + length)
                row = i * (i + 1) // 2 * entry
                for k in range(0, j * entry, entry):
                    a, b = load(factor, row + k), load(factor, row + k + RUN)
                    c, d = load(row_of_l, k), load(row_of_l, k + RUN)
                    real -= a * c + b * d
                    imaginary -= b * c - a * d
                store(factor, row + j * entry, real)
                store(factor, row + j * entry + RUN, imaginary)
            store(inverse, j * RUN, 1.0 / load(factor, own + j * entry))
        for j in range(count - 1, -1, -1):
            at, scale = last + j * entry, load(inverse, j * RUN)
            c, d = scale * load(factor, at), scale * load(factor, at + RUN)
            store(factor, at, c)
            store(factor, at + RUN, d)
            row = j * (j + 1) // 2 * entry
            for k in range(0, j * entry, entry):
                a, b = load(factor, row + k), load(factor, row + k + RUN)
                store(factor, last + k, load(factor, last + k) - (a * c - b * d))
                store(factor, last + k + RUN, load(factor, last + k + RUN) - (a * d + b * c))
        for i in range(len(result)):
            real, imaginary = full(table, 0), full(table, 0)
            for j in range(count):
                at = 2 * lags[count + i, j] * length + column
                a, b = load(table, at), load(table, at + length)
                c, d = load(factor, last + j * entry), load(factor, last + j * entry + RUN)
                real += a * c + b * d
                imaginary += b * c - a * d
            store(result, 2 * i * length + column, real)
            store(result, (2 * i + 1) * length + column, imaginary)
