"""Convolution and recursive division in any number of dimensions, on Claerbout's helix."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.linalg import LinearOperator

from regrid.arrays import Array, Floats
from regrid.errors import InputError, RunError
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
        """Apply the filter, or its adjoint, which is correlation."""
        return self._apply(_convolve, samples, adjoint)

    def divide(self, samples: ArrayLike, *, adjoint: bool = False) -> Floats:
        """Undo ``convolve`` by recursion; the adjoint recurs from the last sample to the first."""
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
        """Convolution, or division, of flattened arrays of a shape, for SciPy's solvers."""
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


def helix_lags(lags: Array, shape: tuple[int, ...]) -> NDArray[np.int64]:
    """The distances along the helix of lags indexed [tap, axis]."""
    return (lags @ [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]).astype(np.int64)


# Both loops work in place. Each runs in the direction that leaves it the samples it still needs.


@compiled
def _convolve(signal: Floats, lags: NDArray[np.int64], bank: Floats, adjoint: bool) -> None:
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
def _divide(signal: Floats, lags: NDArray[np.int64], bank: Floats, adjoint: bool) -> None:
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
