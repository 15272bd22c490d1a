"""Wilson-Burg spectral factorization on a helix."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from regrid.arrays import Floats
from regrid.errors import InputError, RunError, warn
from regrid.theory.helix import HelixFilter, helix_lags

#: The recursions run on for this many rows of the helix, and at least this many samples.
_TAIL_ROWS, _TAIL_SAMPLES = 64, 4096
_SETTLED = 1e-11
#: A factor's autocorrelation may differ from the given one by this share of lag zero.
_LARGEST_MISFIT = 5e-3


def wilson_burg(
    autocorrelation: ArrayLike,
    *,
    margin: int = 8,
    damping: float | None = None,
    iterations: int = 50,
) -> HelixFilter:
    """The minimum-phase filter A with a given autocorrelation S(Z) = A(Z) A(1/Z).

    Each iteration divides S by A(Z) A(1/Z), and multiplies A by the causal part of the normalized
    quotient. Convergence is quadratic, but only linear where the spectrum touches zero, as that
    of a differential operator does. A factor that still misses S gives a warning.

    Parameters
    ----------
    autocorrelation
        Symmetric about its centre, which is lag zero, in any number of dimensions.
    margin
        The exact factor is unbounded along every axis but the first. There it is cut this many
        lags beyond the autocorrelation. More is more accurate, and slower to apply.
    damping
        The share by which lag zero is raised, which moves roots off the unit circle. More is more
        stable, and makes the inverse filter's response die away sooner. By default it is 0 in
        one dimension, and 1e-5 in more, where the factor is cut.
    iterations
        The most that are made.
    """
    given = np.array(autocorrelation, dtype=float, ndmin=1)
    _check(given)
    if damping is None:
        damping = 0.0 if given.ndim == 1 else 1e-5
    if not (margin >= 0 and damping >= 0 and iterations >= 1):
        raise InputError(
            f"Found margin={margin}, damping={damping} and iterations={iterations}. "
            "Give at least 0, 0 and 1."
        )
    half = np.array(given.shape) // 2
    reach = half + margin
    shape = (_TAIL_ROWS, *(4 * reach[1:] + 2))
    given_lags = helix_lags(_box(half), shape)
    centre = int(given_lags.max())
    target = np.zeros(2 * centre + 1)
    target[centre + given_lags] = given.ravel()
    target[centre] *= 1 + damping
    lags = _box(reach)
    lags = lags[(helix_lags(lags, shape) >= 0) & (helix_lags(lags, shape) <= centre)]
    tail = max(int(np.prod(shape)), _TAIL_SAMPLES)
    factor = _iterate(np.pad(target, (0, tail)), helix_lags(lags, shape), centre, iterations)

    spike = np.eye(1, len(target), centre)[0]
    found = factor.convolve(factor.convolve(spike), adjoint=True)
    misfit = np.abs(found - target).max() / target[centre]
    if misfit > _LARGEST_MISFIT:
        warn(
            f"The factor's autocorrelation misses the given one by {misfit:.2g} of lag zero. "
            "Raise margin, iterations or damping."
        )
    return HelixFilter(lags, factor.coefficients)


def _iterate(signal: Floats, lags: NDArray[np.int64], centre: int, iterations: int) -> HelixFilter:
    """The factor of an autocorrelation that is laid out along the helix, followed by zeros."""
    factor = HelixFilter(lags, np.eye(1, len(lags))[0])
    for _ in range(iterations):
        quotient = factor.divide(factor.divide(signal), adjoint=True)[centre : 2 * centre + 1]
        if not quotient[0] > 0:
            raise RunError("The factor lost minimum phase. Raise damping or margin.")
        previous = factor.coefficients
        factor = HelixFilter(lags, factor.convolve(quotient / quotient[0])[lags])
        if np.abs(factor.coefficients - previous).max() < _SETTLED:
            break
    return HelixFilter(lags, np.sqrt(quotient[0]) * factor.coefficients)


def _box(reach: NDArray[np.int64]) -> NDArray[np.int64]:
    """Every lag within a reach, in C order."""
    return np.argwhere(np.ones(2 * reach + 1)) - reach


def _check(given: Floats) -> None:
    peak = np.abs(given).max(initial=0)
    odd = all(size % 2 for size in given.shape)
    if not (odd and 0 < peak < np.inf and np.abs(given - np.flip(given)).max() < 1e-9 * peak):
        raise InputError(
            f"This array of shape {given.shape} is no autocorrelation. Give both sides of one, "
            "finite and symmetric, with lag zero at the centre, such as (-1, 2, -1)."
        )
    padded = np.pad(given, [(0, 7 * size) for size in given.shape])
    centred = np.roll(padded, [-(size // 2) for size in given.shape], range(given.ndim))
    lowest = np.fft.rfftn(centred).real.min()
    if lowest < -1e-9 * peak:
        raise InputError(
            f"The spectrum falls to {lowest:.3g}, and that of an autocorrelation is never "
            f"negative. Check the values, or add more than {-lowest:.3g} at lag zero."
        )
