"""A direct solver for a positive definite stencil, with many right-hand sides.

It is the multifrontal method (Duff and Reid, 1983) in nested-dissection order. Each front is a
dense matrix [[A, B'], [B, C]], with A on its own unknowns. Eliminating them passes C - B A^-1 B'
to its parent, and leaves the panel [A^-1; -B A^-1]. Solving is then nothing but products of the
panels with runs of time samples.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg.lapack import dtrtri

from regrid.arrays import Array, Floats, Integers, Mask
from regrid.errors import InputError
from regrid.numerics import lanes
from regrid.numerics.jit import compiled, inlined

#: Added to the diagonal, relative to it, so that rounding cannot make a pivot negative.
_RIDGE = 1e-13
#: Couplings weaker than this are dropped, because subnormal numbers are slow.
_NEGLIGIBLE = 1e-18
#: A rectangle of at most this many unknowns is eliminated at once.
_LEAF = 100


class GridCholesky:
    """The factor of a stencil. Unknowns whose diagonal is zero are left out, and solve to zero.

    It is computed in double precision, and kept and applied in ``dtype``.
    """

    def __init__(self, stencil: Floats, dtype: DTypeLike = np.float64) -> None:
        self._shape = stencil.shape
        radius = stencil.shape[2] // 2
        active = stencil[:, :, radius, radius] > 0
        self._inactive = np.flatnonzero(~active)
        fronts = dissect(active, radius)
        self._own = np.array([front.own for front in fronts], np.intp)
        self._children = np.array([front.children for front in fronts], np.intp)
        sizes = np.array([len(front.nodes) for front in fronts], np.intp)
        self._nodes = np.concatenate([np.empty(0, np.intp), *(front.nodes for front in fronts)])
        self._node_starts = np.concatenate([[0], np.cumsum(sizes)])
        self._panel_starts = np.concatenate([[0], np.cumsum(sizes * self._own)])
        self._panels = np.empty(self._panel_starts[-1], dtype)
        try:
            self._eliminate(stencil)
        except np.linalg.LinAlgError:
            raise InputError(
                "The equations are too close to singular to solve. Raise epsilon or tension, or "
                "narrow the range of the weights."
            ) from None

    @property
    def nbytes(self) -> int:
        """The memory that the factor takes."""
        return self._panels.nbytes + self._nodes.nbytes

    def solve(self, right: Array) -> Array:
        """The solution for each slice of ``right[i, j, time]``, which may be overwritten."""
        dtype, count = self._panels.dtype, right.shape[2]
        run = lanes.lane_count(dtype)
        if count % run:
            work = np.zeros((*right.shape[:2], count + -count % run), dtype)
            work[..., :count] = right
        else:
            work = np.require(right, dtype, ["C", "W"])
        flat = work.reshape(-1, work.shape[2])
        flat[self._inactive] = 0
        scratch = lanes.aligned_empty(run * np.diff(self._node_starts).max(initial=1), dtype)
        starts = (self._node_starts, self._panel_starts)
        _substitute(self._nodes, self._own, *starts, self._panels, scratch, run, flat)
        if work is not right:
            right[...] = work[..., :count]
        return right

    def inverse_stencil(self) -> Floats:
        """The entries of the inverse that lie on the stencil, by Takahashi's recurrence."""
        stencil = np.zeros(self._shape)
        place = np.full(self._shape[0] * self._shape[1], -1)
        parents = [(np.empty(0, np.intp), np.empty((0, 0)))]
        for index in reversed(range(len(self._own))):
            nodes, own, panel = self._front(index)
            above, known = parents.pop()
            place[above] = np.arange(len(above))
            later = place[nodes[own:]]
            place[above] = -1
            inverse = np.empty((len(nodes), len(nodes)))
            inverse[own:, own:] = known.take(later, 0).take(later, 1)
            inverse[own:, :own] = inverse[own:, own:] @ panel[own:]
            inverse[:own, own:] = inverse[own:, :own].T
            inverse[:own, :own] = panel[:own] + panel[own:].T @ inverse[own:, :own]
            _copy_out(inverse, nodes, own, place, stencil)
            parents += [(nodes, inverse)] * self._children[index]
        return stencil

    def _front(self, index: int) -> tuple[Integers, int, Array]:
        nodes = self._nodes[self._node_starts[index] : self._node_starts[index + 1]]
        panel = self._panels[self._panel_starts[index] : self._panel_starts[index + 1]]
        own = int(self._own[index])
        return nodes, own, panel.reshape(len(nodes), own)

    def _eliminate(self, stencil: Floats) -> None:
        place = np.full(self._shape[0] * self._shape[1], -1)
        left_over: list[tuple[Integers, Floats]] = []
        for index in range(len(self._own)):
            nodes, own, panel = self._front(index)
            front = np.zeros((len(nodes), len(nodes)))
            place[nodes] = np.arange(len(nodes))
            _copy_in(stencil, nodes, own, place, front)
            for _ in range(self._children[index]):
                later, update = left_over.pop()
                _add_update(update, place[later], front)
            place[nodes] = -1
            if own:
                lower = np.linalg.cholesky(front[:own, :own])
                undo = dtrtri(lower.T, overwrite_c=True)[0]
                scaled = front[:own, own:].T @ undo
                inverse = undo @ undo.T
                _keep(inverse, 1.0, _NEGLIGIBLE * inverse.diagonal().min(), panel[:own])
                _keep(scaled @ undo.T, -1.0, _NEGLIGIBLE, panel[own:])
                update = scaled @ scaled.T
                front = np.subtract(front[own:, own:], update, out=update)
            left_over.append((nodes[own:], front))


@compiled
def _copy_in(stencil: Floats, nodes: Integers, own: int, place: Integers, front: Floats) -> None:
    """Put the stencils of a front's own unknowns in its first rows."""
    rows, columns, width, _ = stencil.shape
    radius = width // 2
    for k in range(own):
        i, j = divmod(nodes[k], columns)
        for p in range(max(i - radius, 0), min(i + radius + 1, rows)):
            for q in range(max(j - radius, 0), min(j + radius + 1, columns)):
                other = place[p * columns + q]
                if other >= 0:
                    front[k, other] = stencil[i, j, radius + p - i, radius + q - j]
        front[k, k] *= 1 + _RIDGE


@compiled
def _copy_out(front: Floats, nodes: Integers, own: int, place: Integers, stencil: Floats) -> None:
    """Put a front's first rows in the stencils, on both sides of the diagonal."""
    rows, columns, width, _ = stencil.shape
    radius = width // 2
    for k in range(len(nodes)):
        place[nodes[k]] = k
    for k in range(own):
        i, j = divmod(nodes[k], columns)
        for p in range(max(i - radius, 0), min(i + radius + 1, rows)):
            for q in range(max(j - radius, 0), min(j + radius + 1, columns)):
                other = place[p * columns + q]
                if other >= 0:
                    stencil[i, j, radius + p - i, radius + q - j] = front[k, other]
                    stencil[p, q, radius + i - p, radius + j - q] = front[k, other]
    for node in nodes:
        place[node] = -1


@compiled
def _add_update(update: Floats, places: Integers, front: Floats) -> None:
    for a in range(len(places)):
        row = np.uintp(places[a])
        for b in range(len(places)):
            front[row, np.uintp(places[b])] += update[a, b]


@compiled
def _keep(block: Floats, sign: float, least: float, panel: Array) -> None:
    for a in range(block.shape[0]):
        for b in range(block.shape[1]):
            panel[a, b] = sign * block[a, b] if abs(block[a, b]) > least else 0.0


@inlined
def _four_products(
    panels: Array, at: int, apart: int, last: int, step: int, runs: Array, count: int, run: int
) -> tuple[Any, ...]:
    """Four lines of a panel, each times ``count`` runs. Lines after ``last`` repeat that one."""
    one = two = three = four = lanes.full(runs, 0.0)
    a, b = np.uintp(at), np.uintp(at + min(1, last) * apart)
    c, d = np.uintp(at + min(2, last) * apart), np.uintp(at + min(3, last) * apart)
    for k in range(count):
        samples, along = lanes.load(runs, k * run), np.uintp(k * step)
        one += samples * panels[a + along]
        two += samples * panels[b + along]
        three += samples * panels[c + along]
        four += samples * panels[d + along]
    return one, two, three, four


@compiled
def _substitute(
    nodes: Integers,
    owns: Integers,
    node_starts: Integers,
    panel_starts: Integers,
    panels: Array,
    scratch: Array,
    run: int,
    x: Array,
) -> None:
    """Up the tree, x[later] += G x[own]. Down it, x[own] = A^-1 x[own] + G' x[later]."""
    width = x.shape[1]
    for index in range(len(owns)):
        start, own = node_starts[index], owns[index]
        size = node_starts[index + 1] - start
        for t in range(0, width, run):
            for k in range(own):
                lanes.store(scratch, k * run, lanes.load(x, nodes[start + k] * width + t))
            for row in range(own, size, 4):
                at = panel_starts[index] + row * own
                sums = _four_products(panels, at, own, size - 1 - row, 1, scratch, own, run)
                for k in range(min(4, size - row)):
                    to = nodes[start + row + k] * width + t
                    lanes.store(x, to, lanes.load(x, to) + sums[k])
    for index in range(len(owns) - 1, -1, -1):
        start, own = node_starts[index], owns[index]
        size = node_starts[index + 1] - start
        for t in range(0, width, run):
            for k in range(size):
                lanes.store(scratch, k * run, lanes.load(x, nodes[start + k] * width + t))
            for row in range(0, own, 4):
                at = panel_starts[index] + row
                sums = _four_products(panels, at, 1, own - 1 - row, own, scratch, size, run)
                for k in range(min(4, own - row)):
                    lanes.store(x, nodes[start + row + k] * width + t, sums[k])


class Front(NamedTuple):
    """One step of the elimination.

    ``nodes`` are flat grid indices: first the ``own`` unknowns that the step eliminates, then the
    later ones that these are coupled to. It takes up what ``children`` earlier steps left over.
    """

    nodes: Integers
    own: int
    children: int


def dissect(active: Mask, radius: int) -> list[Front]:
    """The fronts in nested-dissection order (George, 1973), children before parents.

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
