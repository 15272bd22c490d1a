"""Placements whose outputs stay within the range of their neighbours, or take their majority."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from regrid.arrays import Array, Floats, Integers, Mask
from regrid.numerics.forward import direct
from regrid.numerics.forward.cache_tiles import PLAIN, Writer
from regrid.numerics.forward.mosaic import Box, Mosaic, nearest_nodes, nearest_traces
from regrid.numerics.forward.placement import Placement
from regrid.numerics.kernels.bases import Basis, basis_named
from regrid.numerics.liveness import MUTED, is_muted
from regrid.numerics.neighbours import ON_SAMPLE, TIE_BREAK, Neighbours

#: About so many samples of neighbours are looked at together.
_BATCH_SAMPLES = 2**20
#: What it costs to find a neighbour, in samples.
_SEARCH = 16


@dataclass(frozen=True, eq=False)
class BoundedPlacement(Placement):
    """A placement that never leaves the range of the four input nodes around each output.

    If the output is ``coarser``, all the nodes in its bin count too. ``classes`` take the majority
    of those.
    """

    coarser: bool = False
    classes: bool = False

    @classmethod
    def of(cls, placement: Placement, classes: bool) -> Placement:
        """The placement for a property or for classes, given that for amplitudes."""
        coarser = max(placement.refinement) > 1
        if placement.basis.taps == 1:
            return placement
        if classes:
            placement = replace(placement, basis=basis_named("nearest"), refinement=(1, 1))
        return cls(**vars(placement), coarser=coarser, classes=classes)

    def __dask_tokenize__(self) -> tuple[object, ...]:
        return (*super().__dask_tokenize__(), self.coarser, self.classes)

    @property
    def halo(self) -> int:
        # A task may be given only half of the halo.
        return max(super().halo, 2 * (int(_radii(self._bin).max()) + 1))

    @property
    def _bin(self) -> Floats | None:
        """The sides of an output bin in input indices, as columns at least one node long."""
        if not self.coarser:
            return None
        return np.asarray(self.matrix[:, :2] / np.minimum(np.hypot(*self.matrix[:, :2]), 1))

    def apply(self, mosaic: Mosaic, box: Box, out: Array, writer: Writer = PLAIN) -> Mask:
        if self.classes and not self.coarser:
            return super().apply(mosaic, box, out, writer)
        with _marking(writer, out) as marking:
            live = super().apply(mosaic, box, out, marking)
            _hold_at(mosaic, *self.positions(*np.mgrid[box.slices()]), out, self._bin, self.classes)
        return live


def evaluate_bounded(
    mosaic: Mosaic, p: Floats, q: Floats, basis: Basis, out: Array, writer: Writer = PLAIN
) -> Mask:
    """``direct.evaluate``, within the range of the four nodes around each position."""
    with _marking(writer, out) as marking:
        live = direct.evaluate(mosaic, p, q, basis, out, marking)
        _hold_at(mosaic, p, q, out, None, classes=False)
    return live


@contextmanager
def _marking(writer: Writer, out: Array) -> Iterator[Writer]:
    """A writer whose mutes stay marked until the end, so that they are not taken for values."""
    yield writer if writer.fill is None else writer._replace(fill=MUTED)
    if writer.fill == 0:
        out[is_muted(out)] = 0


def _hold_at(
    mosaic: Mosaic, p: Floats, q: Floats, out: Array, sides: Floats | None, classes: bool
) -> None:
    """Hold ``out[i, j]``, at the input indices ``p[i, j]`` and ``q[i, j]``, to its neighbours.

    ``sides`` are those of an output's bin, if all the nodes in it are neighbours.
    """
    rows, columns = np.nonzero(mosaic.bounds.holds(p, q))
    nodes = math.prod(2 * _radii(sides) + 1)
    batch = max(_BATCH_SAMPLES // (nodes * (out.shape[2] + _SEARCH)), 1)
    for start in range(0, len(rows), batch):
        chosen = rows[start : start + batch], columns[start : start + batch]
        found = _neighbours(mosaic.bounds, p[chosen], q[chosen], sides, classes)
        wanted, members = np.unique(found.members, return_inverse=True)
        traces = _traces(mosaic, wanted, out)
        values = out[chosen]
        found._replace(members=members).hold(values, traces, classes)
        out[chosen] = values


def _traces(mosaic: Mosaic, numbers: Integers, like: Array) -> Array:
    """The traces of some nodes, numbered row by row, with NaN for all that is absent."""
    i, j = np.divmod(numbers, mosaic.bounds.shape[1])
    i, j = i + mosaic.bounds.top, j + mosaic.bounds.left
    traces = np.full((len(numbers), like.shape[2]), np.nan, like.dtype)
    for piece, places in nearest_traces(mosaic, i[None], j[None]):
        traces[places[:, 1]] = piece[places[:, 2], places[:, 3]]
    if mosaic.mutes is not None:
        (top, _, left, _), ranges = mosaic.mutes
        (first, stop), samples = ranges[i - top, j - left].T[..., None], np.arange(like.shape[2])
        traces[(traces == 0) & ((samples < first) | (samples >= stop))] = np.nan
    return traces


def _radii(sides: Floats | None) -> Array:
    """How many nodes on each side of the nearest one can be neighbours, along each input axis."""
    if sides is None:
        return np.ones(2, int)
    return np.ceil(np.abs(sides * (1 + 1 / np.hypot(*sides))).sum(axis=1) / 2).astype(int)


def _neighbours(
    bounds: Box, p: Floats, q: Floats, sides: Floats | None, classes: bool
) -> Neighbours:
    """The neighbours of some positions, numbered row by row. A node votes with its overlap."""
    steps = np.mgrid[tuple(slice(-radius, radius + 1) for radius in _radii(sides))].reshape(2, -1)
    steps = steps[:, np.argsort(np.hypot(*steps), kind="stable")]
    nodes = np.array(nearest_nodes(p, q))[..., None] + steps[:, None]
    away = nodes - np.array([p, q])[..., None]
    chosen, votes = np.abs(away).max(axis=0) < 1 - ON_SAMPLE, np.ones(away.shape[1:])
    if sides is not None:
        within = 0.5 - np.abs(np.tensordot(np.linalg.inv(sides), away, 1))
        votes = np.clip(0.5 + within * np.hypot(*sides)[:, None, None], 0, 1).prod(axis=0)
        chosen = (votes > ON_SAMPLE) | (chosen & (not classes))
    chosen &= bounds.holds(*nodes)
    numbers = (nodes[0] - bounds.top) * bounds.shape[1] + nodes[1] - bounds.left
    starts = np.r_[0, np.cumsum(chosen.sum(axis=1))]
    return Neighbours(starts, numbers[chosen], votes[chosen] + TIE_BREAK)
