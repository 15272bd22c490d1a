"""Symmetric operators on a grid of spline coefficients, stored as one stencil for each of them.

``stencil[i, j, r + a, r + b]`` couples coefficient (i, j) with (i + a, j + b), for a and b from
-r to r. Entries that reach outside the grid are zero.
"""

import numpy as np

from regrid.arrays import Floats
from regrid.numerics.jit import compiled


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
