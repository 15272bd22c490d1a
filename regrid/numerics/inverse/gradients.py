"""Conjugate gradients for many independent slices at once."""

from collections.abc import Callable

import numpy as np

from regrid.arrays import Array, Floats, Mask


def solve_slices(
    apply: Callable[[Array], Array], right: Array, tolerance: float, limit: int
) -> tuple[Array, Mask]:
    """Solve ``apply(x) = right`` for each index of the last axis, and say which converged.

    A slice has converged when its residual is ``tolerance`` times its right-hand side.
    """
    solution, residual, direction = np.zeros_like(right), right.copy(), right.copy()
    size = _dot(residual, residual)
    goal = tolerance**2 * size
    for _ in range(limit):
        going = size > goal
        if not going.any():
            break
        image = apply(direction)
        step = _ratio(size, _dot(direction, image), going).astype(right.dtype)
        solution += step * direction
        residual -= step * image
        size, before = _dot(residual, residual), size
        direction *= _ratio(size, before, going).astype(right.dtype)
        direction += residual
    return solution, size <= goal


def _dot(one: Array, two: Array) -> Floats:
    count = one.shape[-1]
    return np.einsum("nt,nt->t", one.reshape(-1, count), two.reshape(-1, count), dtype=float)


def _ratio(top: Array, bottom: Array, where: Mask) -> Array:
    return np.divide(top, bottom, out=np.zeros_like(top), where=where & (bottom > 0))
