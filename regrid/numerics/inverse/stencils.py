"""Symmetric operators on a grid of spline coefficients, stored as one stencil for each of them.

``stencil[i, j, r + a, r + b]`` couples coefficient (i, j) with (i + a, j + b), for a and b from
-r to r. Entries that reach outside the grid are zero.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from regrid.numerics.bsplines import Floats
from regrid.numerics.compiling import compiled


def stencil_radius(degree: int) -> int:
    """How far a stencil reaches. Degree 1 needs a second neighbour to measure curvature."""
    return max(degree, 2)


def zero_stencil(shape: tuple[int, int], degree: int) -> Floats:
    """The zero operator on coefficients of this shape."""
    width = 2 * stencil_radius(degree) + 1
    return np.zeros((*shape, width, width))


@compiled
def add_element(stencil: Floats, element: Floats, weights: Floats) -> None:
    """Add a weighted copy of an element matrix for each cell.

    Cell (p, q) couples the (r + 1) x (r + 1) coefficients that start at (p, q).
    """
    radius = stencil.shape[2] // 2
    side = radius + 1
    for p in range(weights.shape[0]):
        for q in range(weights.shape[1]):
            weight = weights[p, q]
            if weight == 0:
                continue
            for a in range(side):
                for b in range(side):
                    for c in range(side):
                        for d in range(side):
                            entry = weight * element[a * side + b, c * side + d]
                            stencil[p + a, q + b, radius + c - a, radius + d - b] += entry


def apply_stencil(stencil: Floats, coefficients: NDArray[Any]) -> NDArray[Any]:
    """The operator applied to each slice of ``coefficients[i, j, time]``."""
    result = np.zeros(coefficients.shape, coefficients.dtype)
    _apply(stencil, np.ascontiguousarray(coefficients), result)
    return result


def stencil_matrix(stencil: Floats) -> sparse.csr_array:
    """The operator as a sparse matrix on the flattened coefficients."""
    rows, columns, width, _ = stencil.shape
    i, j, a, b = np.nonzero(stencil)
    neighbour = (i + a - width // 2) * columns + j + b - width // 2
    size = rows * columns
    return sparse.csr_array((stencil[i, j, a, b], (i * columns + j, neighbour)), (size, size))


@compiled
def _apply(stencil: Floats, source: NDArray[Any], result: NDArray[Any]) -> None:
    rows, columns, width, _ = stencil.shape
    radius = width // 2
    for i in range(rows):
        for j in range(columns):
            for p in range(max(i - radius, 0), min(i + radius + 1, rows)):
                for q in range(max(j - radius, 0), min(j + radius + 1, columns)):
                    entry = source.dtype.type(stencil[i, j, radius + p - i, radius + q - j])
                    for t in range(source.shape[2]):
                        result[i, j, t] += entry * source[p, q, t]
