"""The nested-dissection order of a grid's unknowns (George, 1973), which keeps a factor sparse."""

from typing import NamedTuple

import numpy as np

from regrid.arrays import Integers, Mask

#: A rectangle of at most this many unknowns is eliminated at once.
_LEAF = 100


class Front(NamedTuple):
    """One step of the elimination.

    ``nodes`` are flat grid indices: first the ``own`` unknowns that the step eliminates, then the
    later ones that these are coupled to. It takes up what ``children`` earlier steps left over.
    """

    nodes: Integers
    own: int
    children: int


def dissect(active: Mask, radius: int) -> list[Front]:
    """The fronts for a stencil of some radius on the active unknowns, children before parents.

    A strip as wide as the radius cuts a rectangle into two halves that are not coupled. Each half
    is cut in the same way and eliminated, and then the strip is.
    """
    numbers = np.where(active, np.arange(active.size).reshape(active.shape), -1)
    numbers = np.pad(numbers, radius, constant_values=-1)
    fronts: list[Front] = []

    def visit(top: int, bottom: int, left: int, right: int) -> int:
        own = numbers[top:bottom, left:right]
        count = np.count_nonzero(own >= 0)
        if count == 0:
            return 0
        children = 0
        if count > _LEAF and bottom - top >= right - left:
            cut = (top + bottom - radius) // 2
            children = visit(top, cut, left, right) + visit(cut + radius, bottom, left, right)
            own = numbers[cut : cut + radius, left:right]
        elif count > _LEAF:
            cut = (left + right - radius) // 2
            children = visit(top, bottom, left, cut) + visit(top, bottom, cut + radius, right)
            own = numbers[top:bottom, cut : cut + radius]
        ring = (
            numbers[top - radius : top, left - radius : right + radius],
            numbers[top:bottom, left - radius : left],
            numbers[top:bottom, right : right + radius],
            numbers[bottom : bottom + radius, left - radius : right + radius],
        )
        nodes = np.concatenate((own, *ring), axis=None)
        fronts.append(Front(nodes[nodes >= 0], int(np.count_nonzero(own >= 0)), children))
        return 1

    visit(radius, radius + active.shape[0], radius, radius + active.shape[1])
    return fronts
