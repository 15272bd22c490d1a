"""The differences of many surveys from the first, by least squares over all their overlaps."""

from collections.abc import Sequence

import numpy as np

from regrid.arrays import Array, Floats

Edge = tuple[int, int]


def spanning_tree(edges: Sequence[Edge]) -> dict[int, int]:
    """Each survey that overlaps link to survey 0, with the one before it, nearest first."""
    parents, waiting = {0: 0}, [0]
    for survey in waiting:
        for other in (a + b - survey for a, b in edges if survey in (a, b)):
            if other not in parents:
                parents[other] = survey
                waiting.append(other)
    return parents


def adjusted(edges: Sequence[Edge], values: Array, weights: Floats, count: int) -> Array:
    """The ``x[survey, ...]``, zero for survey 0, whose ``x[b] - x[a]`` best fit the edges.

    ``weights[edge, ...]`` broadcast against ``values[edge, ...]``. A survey without an edge gets 0.
    """
    linked = sorted({survey for edge in edges for survey in edge} - {0})
    design = np.array(
        [[(survey == b) - (survey == a) for survey in linked] for a, b in edges], float
    )
    weights = np.broadcast_to(weights, values.shape).reshape(len(edges), -1).T
    matrices = np.einsum("ei,ke,ej->kij", design, weights, design)
    sides = (weights * values.reshape(len(edges), -1).T) @ design
    result = np.zeros((count, len(weights)), sides.dtype)
    result[linked] = np.linalg.solve(matrices, sides[..., None])[..., 0].T
    return result.reshape(count, *values.shape[1:])


def unwrapped(edges: Sequence[Edge], phases: Floats) -> Floats:
    """Phases in radians, with whole turns added so that they nearly close round each loop."""
    closed = phases.copy()
    for number, _, signs in loops(edges):
        closed[number] -= 2 * np.pi * np.round(signs @ phases / (2 * np.pi))
    return closed


def loops(edges: Sequence[Edge]) -> list[tuple[int, list[int], Floats]]:
    """For each edge that closes a loop: its number, the surveys round it, and each edge's sign."""
    parents, found = spanning_tree(edges), []
    for number, (a, b) in enumerate(edges):
        if parents[b] == a or parents[a] == b:
            continue
        one, two = [a], [b]
        for path in (one, two):
            while path[-1]:
                path.append(parents[path[-1]])
        fork = next(survey for survey in one if survey in two)
        ring = one[one.index(fork) :: -1] + two[: two.index(fork)]
        steps = set(zip(ring, [*ring[1:], fork], strict=True))
        signs = [((c, d) in steps) - ((d, c) in steps) for c, d in edges]
        found.append((number, ring, np.array(signs, float)))
    return found
