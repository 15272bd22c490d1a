"""The interpolant that follows from a basis of functions."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from regrid.arrays import Array
from regrid.errors import InputError


def basis_interpolant(
    basis: Callable[[Array], ArrayLike],
    positions: ArrayLike,
    nodes: ArrayLike,
    *,
    gram: ArrayLike | None = None,
) -> Array:
    """W(x, n) = Σ Σ Ψ⁻¹(k, j) ψ_k(x) conj(ψ_j(n)), indexed [position, node] (equation 3.15).

    ``W @ f(nodes)`` interpolates f at the positions. Powers of x give Lagrange's interpolant,
    shifted B-splines the cardinal spline, and the discrete Fourier basis Muir's, as its real part.

    Parameters
    ----------
    basis
        Takes an array of points, and returns the functions there, indexed [point, function].
    positions, nodes
        Indexed [point], or [point, axis] in several dimensions.
    gram
        The dot products Ψ(j, k) of the functions, such as the identity for an orthonormal basis.
        By default they are summed over the nodes (equation 3.14), so that W reproduces every
        function of the basis that the nodes can tell apart.

    Returns
    -------
    numpy.ndarray
        The weights W.

    Examples
    --------
    >>> import numpy as np
    >>> from regrid.theory import basis_interpolant
    >>> basis_interpolant(lambda x: np.vander(x, 3), [0.5], [0, 1, 2]).round(3).tolist()
    [[0.375, 0.75, -0.125]]
    """
    at_positions, at_nodes = (_evaluate(basis, points) for points in (positions, nodes))
    if gram is None:
        return at_positions @ np.linalg.pinv(at_nodes)
    gram, count = np.asarray(gram), at_nodes.shape[1]
    if gram.shape != (count, count) or np.linalg.matrix_rank(gram) < count:
        raise InputError(
            f"The Gram matrix has the shape {gram.shape}, and must be {count} by {count} and "
            "invertible. Give the dot products of linearly independent functions."
        )
    return at_positions @ np.linalg.solve(gram, at_nodes.conj().T)


def _evaluate(basis: Callable[[Array], ArrayLike], points: ArrayLike) -> Array:
    points = np.array(points, dtype=float, ndmin=1)
    values = np.asarray(basis(points))
    if values.ndim != 2 or len(values) != len(points) or not np.isfinite(values).all():
        raise InputError(
            f"For {len(points)} points the basis gave an array of shape {values.shape}. "
            "Return finite values, with a row for each point and a column for each function."
        )
    return values
