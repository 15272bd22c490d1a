"""Traces predicted from others, under a prior on the wavenumber spectrum that they teach.

This is minimum weighted norm interpolation (Liu and Sacchi, 2004), in overlapping time windows.
Each frequency is a Fourier series that fits the traces at their true positions. Its smoothed power
is the prior of the next pass. An event has the same dip at all frequencies, so the prior also
leans on lower frequencies, scaled in wavenumber, which tell an event from its aliases.

Some traces are kept out of all passes but the last. The error on those sets the damping, so noisy
frequencies are fitted loosely, and clean ones closely.
"""

from collections.abc import Iterator, Sequence
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from scipy import fft

from regrid.arrays import Array, Floats, Mask
from regrid.numerics.inverse.fourier_series import (
    BAND,
    Axis,
    Band,
    FourierSeries,
    Points,
    cache_order,
    least_squares,
)

#: Time windows start this many samples apart, and are twice as long.
HOP = 2 * BAND
#: The last window has more samples than this.
_SHORTEST = 8
#: The share of the traces that measure the error.
_CHECKED = 0.06
#: A band with less than this share of a window's energy is fitted once, in so many iterations.
_WEAK, _WEAK_PASS = 2e-3, 4
#: The weight of each neighbour when power is smoothed along a wavenumber axis.
_SMOOTHING = 0.1
#: The first prior falls off from these wavenumbers, for midpoints and for offsets.
_CORNERS = (1.2, 1.2, 0.8, 0.8)
#: The damping, over the ratio of noise to signal.
_DAMPING = 0.5
#: A frequency whose relative error is above this is taken to be noisy.
_CLEAN = 0.02


class Schedule(NamedTuple):
    """How the prior is learnt.

    Attributes
    ----------
    passes
        For each pass but the last: its iterations, and the powers of a frequency's own spectrum
        and of the guide in the prior that it leaves.
    last
        The iterations of the last pass.
    guides
        The frequencies that guide another, as shares of it.
    floor
        The share of its mean that is added to the guide, so that the data can overrule it.
    least_damping
        As a ratio of noise to signal.
    """

    passes: tuple[tuple[int, float, float], ...]
    last: int
    guides: tuple[float, ...] = (0.5, 0.62, 0.75, 0.88, 1.0)
    floor: float = 0.3
    least_damping: float = 0.0


class Prediction(NamedTuple):
    """Samples at the targets, and the part of the traces' misfit that is not taken for noise."""

    values: Array
    misfit: Array


class SpectralFit:
    """Weighted traces at positions [trace, axis], and the positions of the targets.

    The first two axes are the midpoint's. ``draws`` are a number from 0 to 1 for each trace, of
    which the lowest pick the traces that measure the error.
    """

    def __init__(
        self,
        axes: Sequence[Axis],
        positions: Floats,
        weights: Floats,
        draws: Floats,
        targets: Floats,
        schedule: Schedule,
    ) -> None:
        self.series = FourierSeries(axes)
        self._order = cache_order(positions)
        self.traces, self.targets = Points(axes, positions[self._order]), Points(axes, targets)
        self._weights = (weights[self._order] / weights.mean()).astype(np.float32)
        self._checked, self._schedule = draws[self._order] < _CHECKED, schedule

    def predict(self, samples: Array, known: Mask) -> Prediction:
        """Fit samples [trace, time]. Those that are not ``known`` hold a first guess."""
        values = np.zeros((len(self.targets.first), samples.shape[1]), samples.dtype)
        misfit = np.zeros_like(samples)
        for span, taper in time_windows(samples.shape[1]):
            # The series draws towards zero, where a velocity or a horizon should keep its level.
            level = samples[:, span].mean()
            found = self.window(samples[:, span] - level, known[:, span], taper)
            values[:, span] += found.values + level * taper**2
            misfit[:, span] += found.misfit
        return Prediction(values, misfit)

    def window(self, samples: Array, known: Mask, taper: Array) -> Prediction:
        """The same for one time window. The results are multiplied by the square of its taper."""
        part, misfit = samples[self._order] * taper, np.zeros_like(samples)
        if not (scale := np.abs(part).max()):
            return Prediction(np.zeros((len(self.targets.first), len(taper)), part.dtype), misfit)
        part = (part / scale).astype(np.float32)
        found = self._passes(part, None if known.all() else known[self._order], taper)
        misfit[self._order] = scale * taper * found.misfit
        return Prediction(scale * taper * found.values, misfit)

    def _passes(self, samples: Array, known: Mask | None, taper: Array) -> Prediction:
        count, weights = samples.shape[1], self._weights
        if known is not None:
            weights = weights * (known @ taper**2 / np.sum(taper**2)).astype(np.float32) ** 2
        data = _to_bands(samples)
        energy = _mean_power(data, weights)
        strong = energy.sum(axis=1) >= _WEAK * energy.sum()
        power = np.stack([_first_prior(self.series.axes)] * len(data))
        error, fitted = np.full(energy.shape, 0.1), np.zeros_like(data)
        checked = weights * self._checked
        checked *= np.count_nonzero(checked) >= 4
        for iterations, *powers in self._schedule.passes:
            for k in np.flatnonzero(strong).tolist():
                spectrum, fitted[k] = self.solve(
                    data[k], weights - checked, power[k], error[k], iterations
                )
                power[k] = _smoothed(np.einsum("...pf,...pf->...f", spectrum, spectrum))
            if checked.any():
                # A fit understates the noise in its traces as much as it overstates it in others.
                inside, outside = (
                    _mean_power(data - fitted, w) for w in (weights - checked, checked)
                )
                error[strong] = (np.sqrt(inside * outside) / (energy + 1e-30))[strong]
            signal = energy * strong[:, None] * (1 - error.clip(0, 0.99))
            power = _prior(power, signal, strong, powers, self._schedule)
            if known is not None:
                data = _to_bands(np.where(known, samples, _from_bands(fitted, count)))
        values = np.empty((len(data), len(self.targets.first), 2, BAND), np.float32)
        for k in range(len(data)):
            iterations = self._schedule.last if strong[k] else _WEAK_PASS
            spectrum, fitted[k] = self.solve(data[k], weights, power[k], error[k], iterations)
            values[k] = self.series.forward(spectrum, self.targets)
        clean = 1 / (1 + (np.sum(error * energy) / (energy.sum() + 1e-30) / _CLEAN) ** 2)
        return Prediction(_from_bands(values, count), clean * _from_bands(data - fitted, count))

    def solve(
        self, data: Band, weights: Array, power: Band, error: Floats, iterations: int
    ) -> tuple[Band, Band]:
        """The spectrum of one band and its values at the traces, for a relative error in each."""
        scale = np.sqrt(_mean_power(data[None], weights)[0]).astype(np.float32) + np.float32(1e-12)
        damping = _DAMPING * error.clip(1e-4, 0.95) / (1 - error.clip(0, 0.95))
        damping = np.maximum(damping, self._schedule.least_damping)
        problem = (self.series, self.traces, data / scale, weights, power, damping, iterations)
        solution, fitted = least_squares(*problem)
        spectrum = self.series.adjoint(solution * scale, self.traces)
        spectrum *= power[..., None, :]
        return spectrum, fitted * scale


def draws_at(positions: Floats) -> Floats:
    """A number from 0 to 1 that looks random, and depends only on a position [trace, 2]."""
    return np.asarray(np.sin(np.round(positions * 16) @ [12.9898, 78.233]) * 43758.5453 % 1)


def spans(size: int, length: int, overlap: int, origin: int = 0) -> list[tuple[slice, Floats]]:
    """Overlapping windows along an axis, with tapers that add up to one.

    They start at multiples of ``length - overlap`` from ``-origin``, so that tiles share them.
    """
    hop = length - overlap
    starts = list(range(-(origin % hop), size - overlap, hop)) or [0]
    rise = np.sin(np.pi / 2 * (np.arange(overlap) + 0.5) / overlap) ** 2
    windows = []
    for start in starts:
        taper = np.ones(length)
        if start != starts[0]:
            taper[:overlap] = rise
        if start != starts[-1]:
            taper[hop:] = rise[::-1]
        span = slice(max(start, 0), min(start + length, size))
        windows.append((span, taper[span.start - start : span.stop - start]))
    return windows


def time_windows(count: int) -> Iterator[tuple[slice, Array]]:
    """Half-overlapping windows, with tapers whose squares add up to one.

    An event that the end of the traces cuts off is no plane wave, and spoils its whole window. So
    each end has a half window to itself.
    """
    if count <= HOP:
        yield slice(0, count), np.ones(count, np.float32)
        return
    for span, taper in spans(count + 2 * HOP - _SHORTEST, 2 * HOP, HOP):
        start = span.start - HOP
        part = slice(max(start, 0), min(start + 2 * HOP, count))
        yield part, np.sqrt(taper[part.start - start : part.stop - start]).astype(np.float32)


def _half_step(count: int) -> Array:
    """The factor that moves the frequencies of a window by half a step, so that none is zero."""
    length = 2 * BAND * -(-count // (2 * BAND))
    return np.exp(-1j * np.pi * np.arange(length) / length).astype(np.complex64)


def _to_bands(samples: Array) -> Band:
    """Samples [trace, time] as spectra [band, trace, 2, BAND]."""
    turn = _half_step(samples.shape[1])
    spectra = fft.fft(samples * turn[: samples.shape[1]], len(turn))[:, : len(turn) // 2]
    spectra = spectra.reshape(len(samples), -1, BAND).transpose(1, 0, 2)
    return np.ascontiguousarray(np.stack([spectra.real, spectra.imag], axis=2))


def _from_bands(bands: Band, count: int) -> Array:
    turn = _half_step(count)
    spectra = np.concatenate(list(bands[:, :, 0] + 1j * bands[:, :, 1]), axis=1)
    return np.asarray(2 * (fft.ifft(spectra, len(turn)) * turn.conj()).real[:, :count])


def _mean_power(bands: Band, weights: Array) -> Floats:
    """The weighted mean over the traces, as [band, frequency]."""
    sums = weights @ np.square(bands).reshape(len(bands), len(weights), -1)
    return (sums[:, :BAND] + sums[:, BAND:]).astype(float) / (float(weights.sum()) or 1)


def _first_prior(axes: Sequence[Axis]) -> Band:
    """A spectrum that favours gentle dips, and allows all."""
    pairs = zip(axes, _CORNERS, strict=False)
    power = reduce(np.multiply.outer, [(1 + (a.wavenumbers / k) ** 2) ** -2 for a, k in pairs])
    return np.repeat((power / power.sum()).astype(np.float32)[..., None], BAND, axis=-1)


def _smoothed(power: Band) -> Band:
    for axis in range(power.ndim - 1):
        line = np.moveaxis(power, axis, 0)
        share = np.float32(_SMOOTHING) * line
        line[1:] += share[:-1]
        line[:-1] += share[1:]
    return power


def _prior(
    power: Band, trust: Floats, measured: Mask, powers: Sequence[float], schedule: Schedule
) -> Band:
    """The next prior, from the power [band, wavenumbers..., BAND] and each frequency's signal."""
    shape, (rows, columns) = power.shape, power.shape[1:3]
    power = power.reshape(len(power), rows, columns, -1, BAND)
    maps = np.concatenate(list(np.ones(power.shape[3], np.float32) @ power), axis=-1)
    totals = maps.sum(axis=(0, 1)) + np.float32(1e-30)
    guide = _guide((maps / totals).transpose(2, 0, 1), trust.ravel(), schedule)
    for k, band in enumerate(power):
        own = slice(k * BAND, (k + 1) * BAND)
        lean = guide[own].transpose(1, 2, 0)[:, :, None]
        if measured[k]:
            band /= totals[own]
            band += np.float32(1e-12)
            band **= np.float32(powers[0])
            band *= lean ** np.float32(powers[1])
        else:
            band[:] = lean * band.sum(axis=(0, 1))
        band /= np.ones(band.size // BAND, np.float32) @ band.reshape(-1, BAND)
    return power.reshape(shape)


def _guide(maps: Array, trust: Floats, schedule: Schedule) -> Array:
    """For each frequency, the maps [frequency, k, k] of lower ones, stretched to the same dips."""
    sources, down = _stretches(schedule.guides, *maps.shape[:2])
    _, across = _stretches(schedule.guides, len(maps), maps.shape[2])
    shares = np.sqrt(trust[sources] / (trust.max() or 1)).astype(np.float32)
    guide = np.einsum("gf,gfij->fij", shares, down @ maps[sources] @ across.swapaxes(-1, -2))
    return np.asarray(guide / (guide.mean(axis=(1, 2), keepdims=True) + 1e-30) + schedule.floor)


@cache
def _stretches(guides: tuple[float, ...], frequencies: int, modes: int) -> tuple[Array, Array]:
    """The guides [guide, frequency], and the matrices that stretch their wavenumbers."""
    own = np.arange(frequencies) + 0.5
    sources = np.floor(np.outer(guides, own)).astype(np.intp)
    wavenumbers = np.arange(modes) - (modes - 1) / 2
    wanted = ((sources + 0.5) / own)[..., None] * wavenumbers
    return sources, np.maximum(1 - np.abs(wanted[..., None] - wavenumbers), 0).astype(np.float32)
