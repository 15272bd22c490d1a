"""How one input is put on one output grid: by which method, and from which of its nodes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from regrid.arrays import Array, Integers, Mask
from regrid.numerics.forward import decimation, direct, passes
from regrid.numerics.forward.cache_tiles import PLAIN, Writer
from regrid.numerics.forward.mosaic import Box, Mosaic, nearest_nodes
from regrid.numerics.forward.spans import TIE_BREAK
from regrid.numerics.jobs import bands
from regrid.numerics.kernels import antialias
from regrid.numerics.kernels.bases import Basis, basis_named
from regrid.numerics.lanes import aligned_empty, lane_count
from regrid.numerics.liveness import MUTED

#: From output indices (i, j) to input indices (p, q).
Locator = Callable[[Array, Array], tuple[Array, Array]]

#: Even exact coordinates are taken to be this uncertain, in bins.
_LEAST_ROUNDING = 1e-4
_DENOMINATOR = 120
#: Up to this many taps, even two passes are slower than direct evaluation.
_ALWAYS_DIRECT = 4


def snapped(matrix: Array, output_shape: tuple[int, int], rounding: float) -> Array:
    """A map in simple fractions, if it moves no output by more than the coordinates' rounding.

    So what is meant as a whole-bin shift or a halving of the bins is one exactly.
    """
    simple = np.round(matrix * _DENOMINATOR) / _DENOMINATOR
    tolerance = np.clip(rounding, _LEAST_ROUNDING, 0.5 / _DENOMINATOR)
    close = np.abs(simple - matrix) @ (*output_shape, 1) < tolerance
    return np.where(close[:, None], simple, matrix)


@dataclass(frozen=True, eq=False)
class Placement:
    """Output node (i, j) lies at the input indices ``matrix @ (i, j, 1)``, or ``locate(i, j)``.

    An output that is coarser than its input is first made on a grid ``refinement`` times finer.
    The high-cut then runs along the output's own axes, so it is right at any rotation.
    """

    bounds: Box
    matrix: Array
    basis: Basis
    refinement: tuple[int, int]
    locate: Locator | None = None

    @classmethod
    def plan(
        cls,
        shape: tuple[int, int],
        matrix: Array,
        basis: Basis,
        high_cut: bool,
        locate: Locator | None = None,
    ) -> "Placement":
        """The placement of an input of some shape. With ``locate``, the matrix approximates it."""
        # Nothing aliases along an axis with a single line, whose spacing is only assumed.
        ratios = np.hypot(*(matrix[:, :2] * (np.array(shape)[:, None] > 1)))
        wanted = high_cut and basis.taps > 1
        down, along = (antialias.refinement(ratio) if wanted else 1 for ratio in ratios)
        return cls(Box(0, shape[0], 0, shape[1]), matrix, basis, (down, along), locate)

    def __dask_tokenize__(self) -> tuple[Any, ...]:
        return (
            *self.bounds,
            self.matrix.tobytes(),
            self.basis.table.tobytes(),
            self.refinement,
            self.locate,
        )

    @property
    def halo(self) -> int:
        """How many input nodes around an output's position can matter, dead ones included."""
        if self._by_passes:
            return 2 * passes.halo_of(self.matrix, self.basis, self.basis)
        return direct.tiling_for(self.basis).wide

    @property
    def spare_halo(self) -> int:
        """The part of the halo that is worth leaving unread where no data are dead."""
        return self.halo // 2 if self._by_passes else 0

    @property
    def _by_passes(self) -> bool:
        """With few taps, one 2-D step costs less than the passes and blurs less."""
        if self.locate is not None or self.basis.taps <= _ALWAYS_DIRECT:
            return False
        return self.basis.taps > direct.SHORT or not passes.dilates(self.matrix, self.basis)

    @property
    def output_halo(self) -> int:
        """How many output nodes around an output the high-cut can draw on."""
        return antialias.LENGTH + 1 if max(self.refinement) > 1 else 0

    def positions(self, i: Array, j: Array) -> tuple[Array, Array]:
        """Input indices of output indices."""
        if self.locate is not None:
            return self.locate(*np.broadcast_arrays(i, j))
        (pi, pj, p0), (qi, qj, q0) = self.matrix
        return (pi * i + p0) + pj * j, (qi * i + q0) + qj * j

    def nearest(self, box: Box) -> tuple[Integers, Integers]:
        """The input node in whose bin each output of a box lies. It may be outside the bounds."""
        by_spans = self.locate is None and self.basis.taps > 1
        nudge = TIE_BREAK[:2] / self.refinement / (1 if by_spans else 100)
        i, j = np.arange(box.top, box.bottom)[:, None], np.arange(box.left, box.right)
        p, q = self.positions(i + nudge[0], j + nudge[1])
        if self.locate is not None:
            return nearest_nodes(p, q)
        rows, columns = (np.floor(np.add(k, 0.5, out=k), out=k).astype(np.intp) for k in (p, q))
        return rows, columns

    def outline(self, box: Box) -> tuple[Array, Array]:
        """Input positions round the edge of a box of outputs, about two nodes apart at most."""
        steps = np.abs(self.matrix[:, :2]).max(axis=0) * box.shape / 2 + 2
        i = np.linspace(box.top, box.bottom - 1, int(steps[0]))
        j = np.linspace(box.left, box.right - 1, int(steps[1]))
        rows = np.r_[i, i, np.repeat(i[[0, -1]], len(j))]
        p, q = self.positions(rows, np.r_[np.repeat(j[[0, -1]], len(i)), j, j])
        known = np.isfinite(p) & np.isfinite(q)
        return p[known], q[known]

    def apply(self, mosaic: Mosaic, box: Box, out: Array, writer: Writer = PLAIN) -> Mask:
        """Write a box of outputs, from a mosaic that holds what they need. Say which are live."""
        if max(self.refinement) == 1:
            return self._interpolate(mosaic, box, out, writer)
        down, along = self.refinement
        top, left = (self.output_halo * factor * (factor > 1) for factor in self.refinement)
        fine = Box(
            box.top * down - top,
            (box.bottom - 1) * down + 1 + top,
            box.left * along - left,
            (box.right - 1) * along + 1 + left,
        )
        slab = min(decimation.RUNS * lane_count(out.dtype), out.shape[2])
        buffer = aligned_empty(fine.area * slab, out.dtype).reshape(*fine.shape, slab)
        marking = writer if writer.fill is None else writer._replace(fill=MUTED)
        live = np.zeros(box.shape, bool)
        for chosen in bands(out.shape[2], slab):
            target = out[..., chosen]
            values = buffer[..., : target.shape[2]]
            found = self._interpolate(mosaic.samples(chosen), fine, values, marking)
            live |= found[top::down, left::along][: box.shape[0], : box.shape[1]]
            if down == 1:
                decimation.decimate(values, left, along, target, writer)
                continue
            thinned = values[:, : box.shape[1]]
            if along > 1:
                decimation.decimate(values, left, along, thinned, marking)
            decimation.decimate(thinned.swapaxes(0, 1), top, down, target.swapaxes(0, 1), writer)
        return live

    def _interpolate(self, mosaic: Mosaic, box: Box, out: Array, writer: Writer) -> Mask:
        matrix, basis = self.matrix / (*self.refinement, 1), self.basis
        if self.locate is None:
            whole = (matrix == matrix.round()).all() and np.count_nonzero(matrix[:, :2]) == 2
            if whole and basis.interpolates:
                return direct.transform(mosaic, matrix, box, basis_named("nearest"), out, writer)
            if self._by_passes:
                return passes.transform(mosaic, matrix, box, basis, basis, out, writer)
            if basis.taps > 1:
                return direct.transform(mosaic, matrix, box, basis, out, writer)
        # For ``nearest``, the tie-break decides the value too.
        nudge = TIE_BREAK / 100
        i = (np.arange(box.top, box.bottom)[:, None] + nudge[0]) / self.refinement[0]
        j = (np.arange(box.left, box.right) + nudge[1]) / self.refinement[1]
        return direct.evaluate(mosaic, *self.positions(i, j), basis, out, writer)
