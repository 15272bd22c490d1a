"""Regularly thinned lines: how to notice them, and how to tell events from their aliases.

With every p-th line alone, p wavenumbers fall on one, and the data give only their sum. A first
estimate of the whole cube says how to share that sum among them: by their power in a small window
(after Gulunay, 2003). Where two events fall on one another in a window, they seldom do in a window
of another size or place. So the windows change from round to round, and each round keeps the strong
components that the last one found.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from regrid.arrays import Array, Floats, Integers, Mask
from regrid.numerics.inverse.spectral_fit import spans

#: The most lines from one live line to the next, and the fewest live lines that show a pattern.
_LONGEST, _FEWEST = 4, 5
#: The share of the live lines that must keep to the pattern.
_REGULAR = 0.75
#: The samples in a small window. A large one has twice as many, and twice as many lines.
_LENGTH = 16
_ROUNDS = 8
#: A component is kept as it is if its power is well above these multiples of the mean and of noise.
_ABOVE_MEAN, _ABOVE_NOISE = 2.0, 3.0
#: This much of the noise is added to each power, so that noise is shared evenly and cancels.
_NOISE = 0.4
#: The change fades out over this many live lines from an edge.
_EDGE = 3


class Thinning(NamedTuple):
    """Along each axis, the lines from one live line to the next, and the first that is live."""

    periods: tuple[int, int]
    starts: tuple[int, int]

    @property
    def lines(self) -> tuple[slice, ...]:
        """The live lines."""
        return tuple(slice(s, None, p) for s, p in zip(self.starts, self.periods, strict=True))


def thinning_of(live: Mask) -> Thinning | None:
    """The pattern of a map in which only every second, third or fourth line is live, or None."""
    (p, i), (q, j) = (_pattern(np.asarray(live.any(axis=1 - axis))) for axis in (0, 1))
    return Thinning((p, q), (i, j)) if max(p, q) > 1 else None


def _pattern(live: Mask) -> tuple[int, int]:
    lines = np.flatnonzero(live)
    if len(lines) < _FEWEST:
        return 1, 0
    period = int(np.bincount(np.diff(lines)).argmax())
    phases = np.bincount(lines % period)
    regular = min(phases.max() / len(lines), np.mean(np.diff(lines) == period)) >= _REGULAR
    return (period, int(phases.argmax())) if regular and period <= _LONGEST else (1, 0)


def unaliased(cube: Array, recorded: Mask, side: int, origin: tuple[int, int]) -> Array:
    """A better estimate of a cube [i, j, time], if its ``recorded`` traces are regularly thinned.

    Those and its NaN stay as they are. Small windows are ``side`` lines wide. They are placed from
    ``-origin``, so that tiles share them.
    """
    thinning = thinning_of(recorded)
    if thinning is None or cube.shape[2] < _LENGTH or not (live := np.isfinite(cube)).any():
        return cube
    levelled = np.where(live, cube - cube[live].mean(), 0)
    if not (scale := np.abs(levelled).max()):
        return cube
    # An edge of the survey cuts events off, so there the first estimate is the better one.
    inland = _from_edge(np.asarray(live.any(axis=2))) / (_EDGE * max(thinning.periods))
    trust = (inland.clip(0, 1) ** 2 * ~recorded).astype(np.float32)[..., None] * live
    first, change = (levelled / scale).astype(np.float32), np.float32(0)
    for number in range(_ROUNDS):
        hops = np.array([side, side, _LENGTH]) // 2 * (1 + number % 2)
        shifts = (*origin, 0) + number // 2 % 2 * hops // 2
        change = trust * (_round(first + change, thinning, hops, shifts) - first)
    return np.asarray(cube + scale * change)


def _from_edge(inside: Mask) -> Floats:
    """Each bin's distance from the outside. A single line has edges only at its ends."""
    rows, columns = margins = [int(size > 1) for size in inside.shape]
    distance = scipy.ndimage.distance_transform_edt(np.pad(inside, np.c_[margins, margins]))
    return np.asarray(distance[rows:, columns:][: inside.shape[0], : inside.shape[1]])


def _round(cube: Array, thinning: Thinning, hops: Integers, shifts: Integers) -> Array:
    """Share the aliases anew in half-overlapping windows, which are placed from ``-shifts``."""
    count, hop = cube.shape[2], int(hops[2])
    before = hop + shifts[2] % hop
    padded = np.pad(cube, [(0, 0), (0, 0), (before, hop + -(before + count) % hop)])
    windows, result = sliding_window_view(padded, 2 * hop, 2)[:, :, ::hop], np.zeros_like(padded)
    in_time = np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop))
    axes = list(zip(cube.shape[:2], hops.tolist(), shifts.tolist(), strict=False))
    # A survey that is narrower than a window needs only a short transform across it.
    widths = np.array([min(2 * step, 3 * size // 2) for size, step, _ in axes])
    shape = (widths + -widths % thinning.periods).tolist()
    lateral = (spans(size, 2 * step, step, shift) for size, step, shift in axes)
    for (rows, down), (columns, across) in product(*lateral):
        taper = (np.sqrt(np.outer(down, across))[..., None] * in_time).astype(np.float32)
        column = np.moveaxis(windows[rows, columns], 2, 0)
        if column.any():
            starts = np.subtract(thinning.starts, (rows.start, columns.start))
            found = np.moveaxis(
                _shared(column * taper, shape, thinning.periods, starts) * taper, 0, 2
            )
            halves = result[rows, columns].reshape(*found.shape[:2], -1, hop)
            halves[:, :, :-1] += found[..., :hop]
            halves[:, :, 1:] += found[..., hop:]
    return result[..., before : before + count]


def _shared(windows: Array, shape: list[int], periods: tuple[int, int], starts: Integers) -> Array:
    """Windows [n, i, j, time] whose weak components have gone to their strongest aliases.

    ``shape`` is that of their lateral transform, and ``starts`` are live lines.
    """
    (count, rows, columns, length), (p, q) = windows.shape, periods
    # With frequency before the wavenumbers, each alias is a block of whole rows.
    spectra = fft.fft2(fft.rfft(windows).transpose(0, 3, 1, 2), shape)
    lines = spectra.reshape(-1, p, shape[0] // p, q, shape[1] // q).transpose(1, 3, 0, 2, 4)
    # In this phase, the aliases add up to the spectrum of the live lines.
    turns = [
        np.arange(period) * start / period for period, start in zip(periods, starts, strict=True)
    ]
    phase = np.exp(2j * np.pi * np.add.outer(*turns)).astype(np.complex64)[..., None, None, None]
    aliases = np.multiply(lines, phase, order="C").reshape(p * q, len(lines[0, 0]), -1)
    power = np.abs(aliases) ** 2
    # Events fill few wavenumbers, so the geometric mean of the recorded power is that of noise.
    noise = np.exp(2 * np.log(np.abs(aliases.sum(axis=0)) + 1e-9).mean(axis=1, keepdims=True))
    weak = _ABOVE_MEAN * power.mean(axis=(0, 2))[:, None] + _ABOVE_NOISE * noise
    loose = aliases * (weak / (power + weak))
    power += _NOISE * noise
    power *= np.sqrt(power)
    aliases += power / power.sum(axis=0) * loose.sum(axis=0) - loose
    np.multiply(aliases.reshape(lines.shape), phase.conj(), out=lines)
    spectra = lines.transpose(2, 0, 3, 1, 4).reshape(count, -1, *shape)
    return fft.irfft(fft.ifft2(spectra)[..., :rows, :columns].transpose(0, 2, 3, 1), length)
