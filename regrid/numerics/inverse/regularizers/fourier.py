"""The ``fourier`` regularizer: few dips in each window, learnt from the data.

Overlapping windows of the tile are fitted by ``spectral_fit``, and blended. What that leaves
unexplained of clean traces is fitted by the tension spline, which takes the settings. The spline
also gives the first guess of absent samples. Between regularly thinned lines, ``aliases`` refines
the result.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import ClassVar

import numpy as np
from scipy import fft

from regrid.arrays import Array, Floats, Integers, Window
from regrid.numerics.inverse.aliases import unaliased
from regrid.numerics.inverse.fourier_series import Axis
from regrid.numerics.inverse.problem import Smoothing, Solution, TraceLayout
from regrid.numerics.inverse.regularizers.base import Defaults, SplineMethod
from regrid.numerics.inverse.spectral_fit import HOP, Schedule, SpectralFit, draws_at, spans
from regrid.numerics.inverse.spline_fit import SplineFit

#: The default settings of the spline that fits what the series leaves.
USUAL = Smoothing(epsilon=0.1)
#: A window with fewer traces has no spectrum to learn, and is left to the spline.
FEWEST_TRACES = 8
#: The fewest traces in a window of half the size.
_FEWEST_IN_HALF = 40
#: The period of the series, over the width of its window.
_PADDING = 1.3
#: Irregular traces tell wavenumbers apart by themselves. Regular ones need the low frequencies.
_IRREGULAR = Schedule(((6, 0.5, 0.5), (8, 0.6, 0.4), (8, 0.6, 0.4), (8, 0.7, 0.3)), 20)
_REGULAR = Schedule(((6, 0.0, 1.0), (8, 0.3, 0.8), (8, 0.5, 0.5)), 15, (0.5, 0.65, 0.8), 0.02)
#: Traces are regular if their pattern's spectrum reaches this share of its peak, away from zero.
_REPEATING = 0.6
#: Traces this close to the centres of bins, in bins, may be those of thinned lines.
_ON_CENTRE = 0.05


@dataclass(frozen=True)
class Fourier(SplineMethod):
    """Minimum weighted norm interpolation, guided past aliasing by the low frequencies.

    Its windows start ``hop`` bins apart, and are twice as wide.
    """

    hop: int = 16

    name = "fourier"
    defaults: ClassVar[Defaults] = {
        step: {"epsilon": USUAL.epsilon} for step in ("regularize", "fill")
    }
    follows_events = False
    least_epsilon = 2e-5
    vertical_halo = HOP
    lateral_halo = 16
    copies = 8

    @property
    def lattice(self) -> int:
        """Its windows must fall alike in every tile."""
        return self.hop

    def solve(self, fit: SplineFit, samples: Array) -> Solution:
        """The values at the bins, for samples [trace, time]."""
        layout, known = fit.layout, np.isfinite(samples)
        bins, used = layout.bins, layout.weights > 0
        guess = samples
        if not known[used].all():
            guess = np.where(known, samples, np.nan_to_num(fit.solve(samples)[*bins.T]))
        values = np.zeros((*layout.shape, samples.shape[1]), samples.dtype)
        misfit, shares = np.zeros_like(samples), np.zeros(layout.shape)
        for window, taper, members, spectral in self._windows(layout):
            found = spectral.predict(guess[members], known[members])
            values[window] += taper[..., None] * found.values.reshape(*taper.shape, -1)
            local = bins[members] - (window[0].start, window[1].start)
            misfit[members] += taper[*local.T][:, None] * found.misfit
            shares[window] += taper
        values /= np.maximum(shares, 1)[..., None]
        misfit /= np.maximum(shares, 1)[*bins.T][:, None]
        values += fit.solve(np.where(known, misfit, np.nan))
        if (shares[layout.covered] < 1 - 1e-6).any():
            values += np.maximum(1 - shares, 0)[..., None] * fit.solve(samples)
        if np.abs(layout.positions - bins)[used].max(initial=0) < _ON_CENTRE:
            recorded = np.zeros(layout.shape, bool)
            recorded[*bins[used].T] = True
            values = unaliased(values, recorded, self.hop, layout.origin)
        return Solution(values)

    def _windows(
        self, layout: TraceLayout
    ) -> Iterator[tuple[Window, Floats, Integers, SpectralFit]]:
        """Each window with its taper, its traces and their fit.

        Among regular traces, one event may fall on the alias of another. Windows of half the size
        hold fewer dips, so there they are added to the others.
        """
        bins, used = layout.bins, layout.weights > 0
        for hop in (self.hop, self.hop // 2):
            axes = zip(layout.shape, layout.origin, strict=True)
            for (rows, down), (columns, across) in product(
                *(spans(size, 2 * hop, hop, origin) for size, origin in axes)
            ):
                window, taper = (rows, columns), np.outer(down, across)
                local = bins - (corner := (rows.start, columns.start))
                members = np.flatnonzero(used & ((local >= 0) & (local < taper.shape)).all(axis=1))
                if len(members) < FEWEST_TRACES or not layout.covered[window].any():
                    continue
                positions = layout.positions[members] - corner
                regular = _is_regular(positions, taper.shape)
                if hop == self.hop or (regular and len(members) >= _FEWEST_IN_HALF):
                    fit = self._fit(positions, layout.weights[members], taper.shape, regular)
                    yield window, taper, members, fit

    def _fit(
        self, positions: Floats, weights: Floats, shape: tuple[int, ...], regular: bool
    ) -> SpectralFit:
        # Traces on the bins' centres need no spline between them.
        degree = 1 if np.array_equal(positions, np.rint(positions)) else self.smoothing.degree
        axes = [midpoint_axis(size, degree) for size in shape]
        schedule = _REGULAR if regular else _IRREGULAR
        return SpectralFit(
            axes, positions, weights, draws_at(positions), bin_centres(shape), schedule
        )


def _is_regular(positions: Floats, shape: tuple[int, ...]) -> bool:
    """Whether traces lie on a lattice that is coarser than the bins, and so has aliases."""
    occupied = np.zeros(shape, np.float32)
    occupied[*np.rint(positions).clip(0, np.array(shape) - 1).astype(np.intp).T] = 1
    # Twelve is a multiple of every period from two to four.
    sizes = [12 * -(-size // 12) if size > 1 else 1 for size in shape]
    spectrum = np.abs(fft.fft2(occupied, sizes))
    far = np.logical_or.outer(*(np.abs(fft.fftfreq(size)) > 0.2 for size in sizes))
    return bool(spectrum[far].max(initial=0) > _REPEATING * occupied.sum())


def midpoint_axis(size: int, degree: int, padding: float = _PADDING) -> Axis:
    """The series along a window of some bins, with every wavenumber up to Nyquist."""
    modes = int(padding * size) // 2 * 2 + 1
    return Axis(size, modes, modes, degree)


def bin_centres(shape: tuple[int, ...]) -> Floats:
    """The positions [bin, 2] of all bins."""
    return np.argwhere(np.ones(shape, bool)).astype(float)
