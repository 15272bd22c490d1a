"""Every kernel's basis function, as one kind of table: a polynomial for each tap."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike

from regrid.arrays import Array, Floats, Integers
from regrid.errors import InputError, suggestion
from regrid.numerics.kernels.bsplines import bspline_pieces, prefilter_poles

#: The recursive prefilter is followed until the interpolant has fallen to this.
_TAIL = 2e-6
#: Polynomials of this degree match a tapered sinc closely. It is even, so that they are exact at a
#: fraction of 1/2 too, where a kernel with an odd number of taps meets its sample.
_TABLE_DEGREE = 12
_KAISER = 4.0
_SIZES = {
    "bspline": (0, 9),
    "lagrange": (1, 1024),
    "sinc": (2, 1024),
    "muir": (2, 1024),
    "smooth": (12, 96),
}
_EXAMPLES = (
    *("nearest", "linear", "keys", "bspline3", "bspline5", "bspline7", "omoms3", "mu3"),
    *("lagrange4", "sinc8", "muir8", "smooth24"),
)


@dataclass(frozen=True, eq=False)
class Basis:
    """A function that is convolved with prefiltered samples.

    At position x the first tap is sample ``floor(s)``, with s = x + 1 - taps / 2. The weights are
    the polynomials ``table[power, tap]`` of ``s - floor(s)``. ``poles`` are the prefilter's.
    """

    table: Floats
    poles: Floats

    def __dask_tokenize__(self) -> tuple[Floats, Floats]:
        return self.table, self.poles

    @property
    def taps(self) -> int:
        """How many coefficients make one value."""
        return self.table.shape[1]

    @cached_property
    def reach(self) -> int:
        """How many samples to either side of a position matter to it."""
        if not len(self.poles):
            return (self.taps + 1) // 2
        return int(np.ceil(np.log(_TAIL) / np.log(np.abs(self.poles).max())))

    @cached_property
    def interpolates(self) -> bool:
        """Whether the samples come back at whole positions, as with all but a high-cut."""
        return bool(abs(self.spectrum(1.0, 0.0) - 1) < 1e-9)

    def weights(self, positions: ArrayLike) -> tuple[Integers, Floats]:
        """The first tap's index for each position, and the weights along a new last axis."""
        shifted = np.asarray(positions, dtype=float) + (1 - self.taps / 2)
        first = np.floor(shifted)
        return first.astype(np.int64), polyval((shifted - first)[..., None], self.table, False)

    def spectrum(self, frequencies: ArrayLike, shift: ArrayLike) -> Array:
        """The factor by which interpolating at n + shift multiplies exp(i pi f n)."""
        omega = np.pi * np.asarray(frequencies, dtype=float)
        first, weights = self.weights(shift)
        index = first[..., None] + np.arange(self.taps)
        response = (weights * np.exp(1j * omega[..., None] * index)).sum(axis=-1)
        for pole in self.poles:
            response = response * (1 - pole) ** 2 / (1 - 2 * pole * np.cos(omega) + pole**2)
        return response


@lru_cache(maxsize=256)
def basis_named(name: str, cutoff: float | None = None, transition: float | None = None) -> Basis:
    """The basis of a kernel such as ``bspline5`` or ``smooth24``."""
    family, size = _parse({"nearest": "bspline0", "linear": "bspline1"}.get(name, name))
    if family != "smooth" and (cutoff, transition) != (None, None):
        raise InputError(
            f"The kernel {name} has no cutoff or transition. Use one such as smooth24 for those."
        )
    match family:
        case "bspline":
            return _prefiltered(bspline_pieces(size))
        case "omoms3":
            cubic = bspline_pieces(3)
            curvature = np.pad(np.polynomial.polynomial.polyder(cubic, 2), ((0, 2), (0, 0)))
            return _prefiltered(cubic + curvature / 42)
        case "mu3":
            return _prefiltered(tabulate(_mu3, 4, 3).table)
        case "keys":
            return tabulate(_keys, 4, 3)
        case "lagrange":
            return tabulate(_lagrange, size, min(size - 1, _TABLE_DEGREE))
        case "sinc":
            return tabulate(lambda x: _kaiser_sinc(x, size), size)
        case "muir":
            # Fomel counts the two zeros at the ends: his 5 points are 4 taps.
            taps = size - size % 2
            return tabulate(lambda x: _muir(x, taps), taps)
        case _:
            power = taper_power(size, cutoff, transition)
            return tabulate(lambda x: smooth_operator(x, size, cutoff or 1.0, power), size)


def tabulate(function: Callable[[Floats], Floats], taps: int, degree: int = _TABLE_DEGREE) -> Basis:
    """The basis for a function of the distance to each tap, with weights that add up to 1."""
    fractions = (1 - np.cos(np.linspace(0, np.pi, degree + 1))) / 2
    values = function(fractions[:, None] + (taps / 2 - 1) - np.arange(taps))
    values = values / values.sum(axis=1, keepdims=True)
    return Basis(np.linalg.solve(np.vander(fractions, increasing=True), values), np.empty(0))


def _parse(name: str) -> tuple[str, int]:
    if name in ("keys", "mu3", "omoms3"):
        return name, 3
    parts = re.fullmatch(r"([a-z]+)([0-9]{1,9})", name)
    if not parts or parts[1] not in _SIZES:
        raise InputError(f"Unknown kernel {name!r}. {suggestion(name, _EXAMPLES)}")
    family, size = parts[1], int(parts[2])
    low, high = _SIZES[family]
    if not low <= size <= high:
        raise InputError(f"There is no kernel {name!r}. Use {family}{low} to {family}{high}.")
    return family, size


def _prefiltered(table: Floats) -> Basis:
    return Basis(table, prefilter_poles(Basis(table, np.empty(0)).weights(0.0)[1]))


def _keys(x: Floats) -> Floats:
    """Cubic convolution: Fomel's equation 3.7."""
    x = np.abs(x)
    return np.where(x < 1, polyval(x, [1, 0, -2.5, 1.5]), polyval(x, [2, -4, 2.5, -0.5]))


def _mu3(x: Floats) -> Floats:
    """Fomel's equation 3.47."""
    x = np.abs(x)
    return np.where(x < 1, polyval(x, [10, 0, -13, 6]), (2 - x) ** 2 * (5 - 2 * x)) / 16


def _lagrange(x: Floats) -> Floats:
    """Fomel's equation 3.4, for rows of distances to consecutive taps."""
    taps = np.arange(x.shape[1])
    weights = np.ones(x.shape, np.longdouble)
    for other in taps:
        rest = taps != other
        weights[:, rest] *= x[:, [other]] / (taps[rest] - other)
    return weights.astype(float)


def _kaiser_sinc(x: Floats, taps: int) -> Floats:
    """Fomel's equation 3.22."""
    return np.sinc(x) * np.i0(_KAISER * np.sqrt(np.maximum(1 - (2 * x / taps) ** 2, 0)))


def _muir(x: Floats, taps: int) -> Floats:
    """The discrete Fourier interpolant: the real part of Fomel's equation 3.24."""
    return np.sinc(x) / np.sinc(x / taps) * np.cos(np.pi * x / taps)


#: The steepest flank whose overshoot stays near 1 %.
STEEPEST = 2.2
_GENTLEST = 1000.0
#: The flank is taken to begin and end this far from 1 and from 0.
_SHOULDER = 0.005


def smooth_operator(x: Floats, taps: float, cutoff: float = 1.0, power: float = STEEPEST) -> Floats:
    """The PRAKLA-SEISMOS operator at distance x, in samples. ``cutoff`` is a fraction of Nyquist.

    The ideal spectrum has a step at the cutoff. Here the step becomes a smooth flank: the integral
    of the spectrum of cos(pi x / taps) ** power. So the operator is a sinc times that taper, and
    ends after ``taps`` samples. A higher power widens the flank and flattens the pass band.

    With the cutoff below Nyquist, it is a combined interpolator and high-cut. With the cutoff at
    Nyquist, the flank overlaps its own image, and the real parts of the two add up to one. That is
    the pure interpolator, which returns the samples themselves at a shift of zero.
    """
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
