"""Inverse B-spline interpolation as Fomel solves it: conjugate gradients and a recursive filter."""

import math
from collections.abc import Callable

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from regrid.arrays import Array, Floats
from regrid.errors import InputError, warn
from regrid.numerics.kernels.bsplines import bspline
from regrid.theory.helix import HelixFilter

#: Coefficients beyond each edge, where the recursion starts from zero and the helix turns.
_PADDING = 8
#: A recursive filter amplifies a few smooth models so much that rounding keeps bringing them back,
#: which doubles the iterations of plain CG. So residuals stay orthogonal to the first so many.
_REMEMBERED = 32


def conjugate_gradients(
    operator: Array | sparse.sparray | LinearOperator,
    data: ArrayLike,
    preconditioner: Array | sparse.sparray | LinearOperator,
    *,
    epsilon: float,
    iterations: int = 1000,
    tolerance: float = 1e-6,
    callback: Callable[[Floats], object] | None = None,
) -> Floats:
    """The model m that minimizes |L m - d|² + epsilon² |D m|², given L, d and P, the inverse of D.

    With m = P p this is damped least squares in p. The first iterations then carry the data far,
    where a roughener D would move them by its own length in each.

    Parameters
    ----------
    operator, preconditioner
        L and P, as matrices or SciPy linear operators; see ``HelixFilter.operator``.
    data
        d, with a value for each row of L.
    epsilon
        More gives a smoother model that fits the data less closely.
    iterations, tolerance
        It stops when the gradient has shrunk by ``tolerance``, and warns if the iterations run
        out first. A tolerance of 0 asks for just this many iterations.
    callback
        Called with the model after each iteration.

    Returns
    -------
    numpy.ndarray
        The model m.

    Examples
    --------
    >>> import numpy as np
    >>> from regrid.theory import conjugate_gradients
    >>> conjugate_gradients(np.eye(2), [2, 4], np.eye(2), epsilon=1).round(3).tolist()
    [1.0, 2.0]
    """
    shaping = aslinearoperator(preconditioner)
    forward = aslinearoperator(operator) @ shaping
    data = np.asarray(data, dtype=float)
    if data.shape != forward.shape[:1] or not np.isfinite(data).all():
        raise InputError(
            f"The data have the shape {data.shape}. Give {forward.shape[0]} finite values, one "
            "for each row of the operator."
        )
    if not (epsilon >= 0 and tolerance >= 0 and iterations >= 1):
        raise InputError(
            f"Found epsilon={epsilon}, tolerance={tolerance} and iterations={iterations}. "
            "Give at least 0, 0 and 1."
        )
    solution, residual = np.zeros(forward.shape[1]), forward.H @ data
    direction, square = residual, residual @ residual
    enough = square * max(tolerance, np.finfo(float).eps) ** 2
    earlier = np.empty((min(iterations, _REMEMBERED), len(solution)))
    for step in range(iterations):
        if square <= enough:
            break
        if step < len(earlier):
            earlier[step] = residual / np.sqrt(square)
        image = forward.H @ (forward @ direction) + epsilon**2 * direction
        length = square / (direction @ image)
        solution += length * direction
        residual = residual - length * image
        residual -= earlier[: step + 1] @ residual @ earlier[: step + 1]
        square, previous = residual @ residual, square
        direction = residual + square / previous * direction
        if callback is not None:
            callback(shaping @ solution)
    if tolerance and not square <= enough:
        warn(
            f"Conjugate gradients did not reach the tolerance {tolerance:g} in {iterations} "
            "iterations. Allow more, or raise epsilon."
        )
    return shaping @ solution


def inverse_interpolate(
    samples: ArrayLike,
    positions: ArrayLike,
    shape: int | tuple[int, ...],
    regularizer: HelixFilter,
    *,
    degree: int = 3,
    epsilon: float = 0.2,
    iterations: int = 1000,
    tolerance: float = 1e-6,
    callback: Callable[[Floats], object] | None = None,
) -> Floats:
    """The values on a regular grid of a spline through scattered samples (equations 19, 21, 25).

    It solves W c ≈ d and epsilon D c ≈ 0 for the spline's coefficients c, in any number of
    dimensions. For surveys, ``regularize`` solves the same problem much faster.

    Parameters
    ----------
    samples
        The value at each point.
    shape, degree
        The size of the grid, and the degree of the B-spline.
    positions
        In samples of the grid, indexed [point, axis], or [point] in one dimension.
    regularizer
        D: the same at every sample, of minimum phase, and made for splines of this ``degree``,
        as ``wilson_burg(regularization_filter(operator, degree))`` is.
    epsilon, iterations, tolerance, callback
        As for ``conjugate_gradients``; the callback gets the grid.

    Returns
    -------
    numpy.ndarray
        The grid, of the given shape.

    Examples
    --------
    >>> from regrid.theory import HelixFilter, inverse_interpolate
    >>> difference = HelixFilter([0, 1], [1, -1])
    >>> grid = inverse_interpolate([1, 5], [0, 4], 5, difference, degree=1, epsilon=0.01)
    >>> grid.round(2).tolist()
    [1.0, 2.0, 3.0, 4.0, 5.0]
    """
    sizes = np.atleast_1d(shape)
    points = np.column_stack([np.asarray(positions, dtype=float)])
    if not points.shape[1] == len(sizes) == regularizer.lags.shape[1]:
        raise InputError(
            f"The positions have {points.shape[1]} axes, the grid {len(sizes)} and the "
            f"regularizer {regularizer.lags.shape[1]}. Give all three the same axes."
        )
    if not (len(points) and (np.abs(points - (sizes - 1) / 2) <= sizes / 2).all()):
        raise InputError(
            f"The positions are missing, or not all within the grid of shape {shape}. "
            "Give them in samples, from -0.5 to the size less 0.5."
        )
    padding = _PADDING + max(degree, np.abs(regularizer.lags).max()) // 2
    padded = tuple((sizes + 2 * padding).tolist())
    at_nodes = bspline(np.arange(-(degree // 2), degree // 2 + 1), degree)

    def evaluate(coefficients: Floats) -> Floats:
        grid = coefficients.reshape(padded)
        for axis in range(grid.ndim):
            grid = scipy.ndimage.convolve1d(grid, at_nodes, axis)
        return grid[(slice(padding, -padding),) * grid.ndim]

    return evaluate(
        conjugate_gradients(
            _spline_matrix(points + padding, padded, degree),
            samples,
            regularizer.operator(padded, inverse=True),
            epsilon=epsilon,
            iterations=iterations,
            tolerance=tolerance,
            callback=None if callback is None else lambda c: callback(evaluate(c)),
        )
    )


def _spline_matrix(points: Floats, shape: tuple[int, ...], degree: int) -> sparse.csr_array:
    """W: the value at each point of the B-spline on each node."""
    taps = np.argwhere(np.ones((degree + 1,) * len(shape)))
    nodes = np.floor(points - (degree - 1) / 2).astype(int)[:, None] + taps
    weights = bspline(points[:, None] - nodes, degree).prod(axis=-1)
    columns = np.ravel_multi_index(tuple(nodes.reshape(-1, len(shape)).T), shape)
    starts = len(taps) * np.arange(len(points) + 1)
    return sparse.csr_array((weights.ravel(), columns, starts), (len(points), math.prod(shape)))
