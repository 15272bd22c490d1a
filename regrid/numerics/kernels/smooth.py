"""The smooth band-limited operators of the PRAKLA-SEISMOS brochure on grid interpolation.

The ideal spectrum has a step at the cutoff. Here the step becomes a smooth flank, which is the
integral of the spectrum of cos(pi x / taps) ** power. So the operator is a sinc times that taper,
and ends after ``taps`` samples with nothing to truncate. A higher power widens the flank and
flattens the roof.

With the cutoff below Nyquist, this is the combined interpolator and high-cut. With the cutoff at
Nyquist, the flank overlaps its own image. The real part of the spectrum is even about Nyquist, so
the two add up and continue it smoothly. The imaginary part is odd, so it alone is tapered to zero.
That is the pure interpolator, which returns the samples themselves at a shift of zero.
"""

from functools import cache

import numpy as np

from regrid.arrays import Floats
from regrid.errors import InputError

#: The steepest flank whose overshoot stays near 1 %.
STEEPEST = 2.2
_GENTLEST = 1000.0
#: The flank is taken to begin and end this far from 1 and from 0.
_SHOULDER = 0.005


def smooth_operator(x: Floats, taps: float, cutoff: float = 1.0, power: float = STEEPEST) -> Floats:
    """The operator at distance x, in samples. ``cutoff`` is a fraction of Nyquist."""
    taper = np.cos(np.pi * np.minimum(np.abs(x) / taps, 0.5)) ** power
    return cutoff * np.sinc(cutoff * x) * taper


def taper_power(taps: int, cutoff: float | None, transition: float | None) -> float:
    """The power that gives a flank ``transition`` wide, by default the narrowest there is."""
    narrowest = _flank_width(STEEPEST) / taps
    width = narrowest if transition is None else transition
    if not narrowest <= width <= 1:
        raise InputError(
            f"With {taps} taps the transition can be {narrowest + 5e-4:.3f} to 1 of Nyquist wide, "
            f"and {width:g} was asked for. A narrower one needs more taps."
        )
    if cutoff is not None and not width / 2 <= cutoff <= 1 - width / 4:
        raise InputError(
            f"With a transition {width:.3g} wide the cutoff can be {width / 2:.3f} to "
            f"{1 - width / 4:.3f} of Nyquist, and {cutoff:g} was asked for. "
            "Use more taps and a narrower transition."
        )
    if transition is None:
        return STEEPEST
    from scipy.optimize import brentq

    return float(brentq(lambda power: _flank_width(power) - width * taps, 2.0, _GENTLEST))


@cache
def _flank_width(power: float) -> float:
    """The flank's width as a fraction of Nyquist, times the number of taps."""
    x = (np.arange(200) + 0.5) / 400
    distance = np.linspace(0, 4 * np.sqrt(power), 400)
    # At a distance d below the cutoff, the response is 1/2 + the integral of the taper times
    # sin(pi d x) / (pi x).
    rise = (np.sin(np.pi * distance[:, None] * x) / (np.pi * x)) @ np.cos(np.pi * x) ** power / 400
    return 2 * float(np.interp(0.5 - _SHOULDER, np.maximum.accumulate(rise), distance))
