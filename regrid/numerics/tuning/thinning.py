"""A fair test of the methods that undo regular thinning.

Thinning such data again makes their aliasing worse than it is. But an event that is sampled every
p lines at a frequency f is as aliased as one that is sampled every p^2 lines at f / p. So the test
thins the live traces again, and moves their spectrum down by the same factor.
"""

import numpy as np
import scipy
from scipy import fft

from regrid.arrays import Array

#: A frequency is raised by no more than this, since what lies below the signal's band is noise.
_MOST_GAIN = 4.0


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
