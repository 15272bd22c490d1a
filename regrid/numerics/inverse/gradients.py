"""Preconditioned conjugate gradients for many independent slices at once."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Operator = Callable[[NDArray[Any]], NDArray[Any]]


def conjugate_gradients(
    apply: Operator,
    right: NDArray[Any],
    precondition: Operator,
    tolerance: float,
    limit: int,
    start: NDArray[Any] | None = None,
) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """Solve ``apply(x) = right`` for each index of the last axis, and say which converged.

    A slice has converged when its residual, in the norm of the preconditioner, is ``tolerance``
    times that of its right-hand side. ``precondition`` may overwrite its argument.
    """
    solution = np.zeros_like(right) if start is None else start.copy()
    residual = right.copy() if start is None else right - apply(solution)
    direction = precondition(residual.copy())
    size = _dot(residual, direction)
    goal = tolerance**2 * (size if start is None else _dot(right, precondition(right.copy())))
    for _ in range(limit):
        going = size > goal
        if not going.any():
            break
        image = apply(direction)
        step = _ratio(size, _dot(direction, image), going).astype(right.dtype)
        solution += step * direction
        residual -= step * image
        steepest = precondition(residual.copy())
        size, before = _dot(residual, steepest), size
        direction *= _ratio(size, before, going).astype(right.dtype)
        direction += steepest
    return solution, size <= goal


def _dot(one: NDArray[Any], two: NDArray[Any]) -> NDArray[np.float64]:
    count = one.shape[-1]
    return np.einsum("nt,nt->t", one.reshape(-1, count), two.reshape(-1, count), dtype=float)


def _ratio(top: NDArray[Any], bottom: NDArray[Any], where: NDArray[np.bool_]) -> NDArray[Any]:
    return np.divide(top, bottom, out=np.zeros_like(top), where=where & (bottom > 0))
