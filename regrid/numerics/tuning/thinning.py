"""Regular thinning: how to notice it, and a fair test of the methods that undo it.

Thinning such data again makes their aliasing worse than it is. But an event that is sampled every
p lines at a frequency f is as aliased as one that is sampled every p^2 lines at f / p. So the test
thins the live traces again, and moves their spectrum down by the same factor.
"""

from typing import NamedTuple

import numpy as np
import scipy
from scipy import fft

from regrid.arrays import Array, Mask

#: The most lines from one live line to the next, and the fewest live lines that show a pattern.
_LONGEST, _FEWEST = 4, 5
#: The share of the live lines that must keep to the pattern.
_REGULAR = 0.75
#: A frequency is raised by no more than this, since what lies below the signal's band is noise.
_MOST_GAIN = 4.0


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


def lowered(cube: Array, factor: int) -> Array:
    """Traces [..., time] whose spectrum at f is like theirs at ``factor`` f, sampled as coarsely.

    Absent samples stay absent.
    """
    known, count = np.isfinite(cube), cube.shape[-1]
    length = 2 * factor * count
    level = cube[known].mean() if known.any() else 0
    spectra = fft.rfft(np.where(known, cube - level, 0), length)
    power = np.mean(np.abs(spectra.reshape(-1, spectra.shape[-1])).astype(float) ** 2, axis=0)
    power = scipy.ndimage.gaussian_filter1d(power, 3 * factor) + 1e-300
    gain = np.sqrt(power[::factor] / power[: count + 1]).clip(max=_MOST_GAIN)
    traces = fft.irfft(spectra[..., : count + 1] * gain, 2 * count)[..., : -(-count // factor)]
    return np.where(known[..., ::factor], traces, cube[..., ::factor]).astype(cube.dtype)
