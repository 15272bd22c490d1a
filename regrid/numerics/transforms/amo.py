"""Azimuth moveout at constant velocity, by the log-stretch f-k operator.

After NMO and a log stretch of time, dip moveout is a phase shift. With W the frequency of log time,
k the midpoint wavenumber and o the offset vector, it is::

    W (r - 1 - ln((r + 1) / 2)) / 2,    r = sqrt(1 + (k . o / W)^2)

(Zhou, Mason and Greenhalgh, 1996). AMO applies the difference of two such phases.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from regrid.arrays import Array, Floats, Window, float_dtype
from regrid.numerics.forward.axis import warp

#: The stretch starts no earlier than this share of the last time. Earlier samples stay as they are.
_EARLIEST = 0.05
#: The operator's tails reach this many bins beyond its ellipse.
_TAILS = 8
#: The zeros added to log time, which hold what moves past the ends of the traces.
_PADDING = 0.35
#: Frequencies are shifted this many at a time.
_BATCH = 32
_KERNEL = "bspline5"


@dataclass(frozen=True, eq=False)
class AzimuthMoveout:
    """The operator between two offset vectors, for traces at some evenly spaced times.

    The columns of ``steps`` are the steps on the map to the next inline and crossline.
    """

    time: Floats
    steps: Floats
    given: Floats
    to: Floats

    @property
    def halo(self) -> tuple[int, int]:
        """The bins that energy can travel along each axis: half of each offset."""
        lines = np.abs(np.linalg.solve(self.steps, np.transpose([self.given, self.to])))
        rows, columns = np.ceil(lines.sum(axis=1) / 2).astype(int) + _TAILS
        return int(rows), int(columns)

    @property
    def log_time(self) -> Floats:
        """The logarithms of the stretched times, close enough for every frequency at the last."""
        interval, last = self.time[1] - self.time[0], self.time[-1]
        first = self.time[self.time >= _EARLIEST * last][0]
        count = math.ceil(math.log(last / first) * last / interval) + 1
        return np.linspace(math.log(first), math.log(last), max(count, 2))

    def __call__(self, window: Array, core: Window) -> Array:
        """The part ``core`` of a window [i, j, ..., time]. Absent samples stay absent."""
        cube = window.reshape(*window.shape[:2], -1).astype(float_dtype(window.dtype))
        known, tile = np.isfinite(cube), core[:2]
        if not known[tile].any():
            return cube[tile].reshape(window[core].shape)
        filled = np.where(known, cube, 0)
        moved = self.moved(filled.real, tile).astype(cube.dtype)
        if cube.dtype.kind == "c":
            moved.imag = self.moved(filled.imag, tile)
        return np.where(known[tile], moved, cube[tile]).reshape(window[core].shape)

    def moved(self, cube: Array, tile: Window) -> Array:
        """The traces of a tile after AMO, from a cube [i, j, time] without absent samples."""
        log_time, interval = self.log_time, self.time[1] - self.time[0]
        step, late = log_time[1] - log_time[0], self.time >= _EARLIEST * self.time[-1]
        length = fft.next_fast_len(len(log_time) + math.ceil(_PADDING / step), real=True)
        spectra = fft.rfft(_warped(cube, (np.exp(log_time) - self.time[0]) / interval), length)
        frequencies = 2 * np.pi * fft.rfftfreq(length, step)
        sizes = [
            fft.next_fast_len(size + min(reach, size - 1))
            for size, reach in zip(cube.shape, self.halo, strict=False)
        ]
        # The wavenumbers times each offset vector.
        down, across = np.ix_(*(2 * np.pi * fft.fftfreq(size) for size in sizes))
        lines = np.linalg.solve(self.steps, np.transpose([self.given, self.to])).T
        given, to = ((down * a + across * b).astype(cube.dtype)[..., None] for a, b in lines)
        for start in range(1, len(frequencies), _BATCH):
            some = slice(start, start + _BATCH)
            own = frequencies[some].astype(cube.dtype)
            phase = _dmo_phase(to, own) - _dmo_phase(given, own)
            waves = fft.fft2(spectra[..., some], sizes, axes=(0, 1))
            waves *= np.cos(phase) + 1j * np.sin(phase)
            waves = fft.ifft2(waves, axes=(0, 1), overwrite_x=True)
            spectra[..., some] = waves[: cube.shape[0], : cube.shape[1]]
        stretched = fft.irfft(spectra[tile], length)[..., : len(log_time)]
        result = cube[tile].copy()
        result[..., late] = _warped(stretched, (np.log(self.time[late]) - log_time[0]) / step)
        return result


def _dmo_phase(along: Array, frequencies: Array) -> Array:
    excess = np.sqrt(1 + (along / frequencies) ** 2) - 1
    return np.asarray(frequencies / 2 * (excess - np.log1p(excess / 2)))


def _warped(cube: Array, positions: Floats) -> Array:
    traces = warp(cube.reshape(-1, cube.shape[2]), positions[None], _KERNEL)
    return traces.reshape(*cube.shape[:2], -1)
