"""Filters on Claerbout's helix: convolution, recursive division and spectral factorization."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from regrid.arrays import Array, Floats, Integers
from regrid.errors import InputError, RunError, warn
from regrid.numerics.jit import compiled


class HelixFilter:
    """A causal filter on an array whose rows are joined end to end into one long signal.

    Convolution is y[i] = Σ a[k] x[i - lag[k]], with zeros before the first sample. Division is
    its exact inverse, and is stable if the filter has minimum phase. What leaves one side of the
    array enters at the other, so pad the array where that matters.

    Parameters
    ----------
    lags
        Whole numbers, indexed [tap, axis], or [tap] in one dimension. The first lag is zero, and
        the others follow it in the array's own C order: (0, 1) and (1, -2) do, (0, -1) does not.
    coefficients
        Indexed [tap]; or [*shape, tap], for a filter that changes with the output sample.
        Minimum phase at every sample does not make division by a changing filter stable.

    Examples
    --------
    >>> from regrid.theory import HelixFilter
    >>> HelixFilter([(0, 0), (0, 1), (1, 0)], [2, -1, -1]).lags.shape
    (3, 2)
    """

    def __init__(self, lags: ArrayLike, coefficients: ArrayLike) -> None:
        self.lags = np.column_stack([np.asarray(lags)])
        self.coefficients = np.array(coefficients, dtype=float, order="C", ndmin=1)
        zero = [0] * self.lags.shape[1]
        listed = self.lags.tolist()
        if self.lags.dtype.kind != "i" or listed[0] != zero or any(x <= zero for x in listed[1:]):
            raise InputError(
                f"The lags {listed} are not causal. Start with lag zero, and give each other lag "
                "in whole numbers, of which the first that is not zero is positive."
            )
        if self.coefficients.shape[-1] != len(listed) or not np.isfinite(self.coefficients).all():
            raise InputError(
                f"The filter has {len(listed)} lags, and coefficients of shape "
                f"{self.coefficients.shape}. Give one finite coefficient for each lag."
            )

    def __repr__(self) -> str:
        return f"HelixFilter({self.lags.tolist()}, {np.array2string(self.coefficients)})"

    def convolve(self, samples: ArrayLike, *, adjoint: bool = False) -> Floats:
        """Apply the filter, or its adjoint, which is correlation.

        Parameters
        ----------
        samples
            Real and finite, with an axis for each axis of the lags.
        adjoint
            Apply the adjoint.

        Returns
        -------
        numpy.ndarray
            A new array in the shape of ``samples``.

        Examples
        --------
        >>> from regrid.theory import HelixFilter
        >>> HelixFilter([0, 1], [1, -1]).convolve([1, 3, 6]).tolist()
        [1.0, 2.0, 3.0]
        """
        return self._apply(_convolve, samples, adjoint)

    def divide(self, samples: ArrayLike, *, adjoint: bool = False) -> Floats:
        """Undo ``convolve`` by recursion; the adjoint recurs from the last sample to the first.

        Parameters
        ----------
        samples
            Real and finite, with an axis for each axis of the lags.
        adjoint
            Apply the adjoint.

        Returns
        -------
        numpy.ndarray
            A new array in the shape of ``samples``.

        Examples
        --------
        >>> from regrid.theory import HelixFilter
        >>> HelixFilter([0, 1], [1, -1]).divide([1, 2, 3]).tolist()
        [1.0, 3.0, 6.0]
        """
        if not self.coefficients[..., 0].all():
            raise InputError("The coefficient at lag zero is 0, so the filter has no inverse.")
        quotient = self._apply(_divide, samples, adjoint)
        if not np.isfinite(quotient).all():
            raise RunError(
                "Division by the helix filter overflowed, so the filter does not have minimum "
                "phase. Factor its autocorrelation with wilson_burg, or smooth its changes."
            )
        return quotient

    def operator(self, shape: tuple[int, ...], *, inverse: bool = False) -> LinearOperator:
        """Convolution, or division, of flattened arrays of a shape, for SciPy's solvers.

        Parameters
        ----------
        shape
            The shape of the arrays before they are flattened.
        inverse
            Divide instead of convolving.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            Square, with its adjoint.

        Examples
        --------
        >>> from regrid.theory import HelixFilter
        >>> (HelixFilter([0, 1], [1, -1]).operator((3,)) @ [1, 3, 6]).tolist()
        [1.0, 2.0, 3.0]
        """
        apply = self.divide if inverse else self.convolve
        return LinearOperator(
            (math.prod(shape),) * 2,
            matvec=lambda x: apply(x.reshape(shape)).ravel(),
            rmatvec=lambda y: apply(y.reshape(shape), adjoint=True).ravel(),
            dtype=float,
        )

    def _apply(self, loop: Callable[..., Any], samples: ArrayLike, adjoint: bool) -> Floats:
        if np.iscomplexobj(samples) or not np.isfinite(samples).all():
            raise InputError("A helix filter needs real, finite samples. Set dead ones to zero.")
        result = np.array(samples, dtype=float, order="C")
        shape, varying = result.shape, self.coefficients.shape[:-1]
        reach = np.abs(self.lags).max(axis=0)
        if len(shape) != len(reach) or (reach >= shape)[1:].any() or varying not in ((), shape):
            raise InputError(
                f"An array of shape {shape} does not suit this filter, which needs "
                + (f"the shape {varying}." if varying else f"more than {reach.tolist()} samples.")
            )
        bank = self.coefficients.reshape(-1, len(self.lags))
        loop(result.reshape(-1), helix_lags(self.lags, shape), bank, bool(adjoint))
        return result


def helix_lags(lags: Array, shape: tuple[int, ...]) -> Integers:
    """The distances along the helix of lags indexed [tap, axis]."""
    return (lags @ [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]).astype(np.int64)


# Both loops work in place. Each runs in the direction that leaves it the samples it still needs.


@compiled
def _convolve(signal: Floats, lags: Integers, bank: Floats, adjoint: bool) -> None:
    for step in range(len(signal)):
        i = step if adjoint else len(signal) - 1 - step
        row, value = min(i, len(bank) - 1), signal[i]
        total = bank[row, 0] * value
        for k in range(1, len(lags)):
            if lags[k] <= i and adjoint:
                signal[i - lags[k]] += bank[row, k] * value
            elif lags[k] <= i:
                total += bank[row, k] * signal[i - lags[k]]
        signal[i] = total


@compiled
def _divide(signal: Floats, lags: Integers, bank: Floats, adjoint: bool) -> None:
    for step in range(len(signal)):
        i = len(signal) - 1 - step if adjoint else step
        row, value = min(i, len(bank) - 1), signal[i]
        if adjoint:
            value /= bank[row, 0]
            for k in range(1, len(lags)):
                if lags[k] <= i:
                    signal[i - lags[k]] -= bank[row, k] * value
        else:
            for k in range(1, len(lags)):
                if lags[k] <= i:
                    value -= bank[row, k] * signal[i - lags[k]]
            value /= bank[row, 0]
        signal[i] = value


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
        The largest number of iterations.

    Returns
    -------
    HelixFilter
        The factor A.

    Examples
    --------
    >>> from regrid.theory import wilson_burg
    >>> wilson_burg([-2, 5, -2]).coefficients.round(3).tolist()
    [2.0, -1.0]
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


def _iterate(signal: Floats, lags: Integers, centre: int, iterations: int) -> HelixFilter:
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


def _box(reach: Integers) -> Integers:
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
