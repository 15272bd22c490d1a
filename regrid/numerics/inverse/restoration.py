"""What ``fill`` does to one tile: restore its dead traces by a weighted blend of regularizers."""

import math
from copy import copy
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import scipy

from regrid.arrays import Array, Floats, Mask, Window, float_dtype
from regrid.errors import warn
from regrid.numerics.inverse.holes import LIVE, OUTSIDE, RESTORED, Status
from regrid.numerics.inverse.mutes import mute_like_nearest, nearest_live
from regrid.numerics.inverse.outliers import SCREENING, wild_traces
from regrid.numerics.inverse.problem import Solution, TraceLayout
from regrid.numerics.inverse.regularizers.base import Regularizer, Solver
from regrid.numerics.inverse.regularizers.kriging import CELL
from regrid.numerics.inverse.threads import serial_blas
from regrid.numerics.liveness import live_traces

#: Regularizers, and weights that add up to one.
Blend: TypeAlias = tuple[tuple[Regularizer, float], ...]

#: A tile needs this many bins round it, and this many more for each bin from a gap's middle to its
#: edge. Tiles are sized for the halo of gaps up to ``USUAL_DEPTH`` deep.
_LEAST_HALO, _HALO_PER_DEPTH, USUAL_DEPTH = 12, 3, 4


@dataclass(frozen=True, eq=False)
class Restorer:
    """Restores one slab of one tile, given with its halo and the status of its traces."""

    blend: Blend
    metric: Floats
    robust: bool

    def __call__(self, window: Array, status: Status, core: Window) -> Array:
        shape = window[core].shape
        window = window.reshape(*window.shape[:2], -1)
        status = status.reshape(status.shape[:2])
        tile, times = core[:2], core[-1]
        result = window[(*tile, times)].astype(float_dtype(window.dtype))
        result[status[tile] != LIVE] = np.nan
        targets = np.zeros(status.shape, bool)
        targets[tile] = status[tile] == RESTORED
        if targets.any():
            box = _surroundings(targets, status, lattice_of(self.blend))
            cube = window[box].astype(result.dtype, copy=False)
            with serial_blas():
                traces = self._restored(cube.real, status[box], targets[box]).astype(cube.dtype)
                if cube.dtype.kind == "c":
                    traces.imag = self._restored(cube.imag, status[box], targets[box])
            steps = np.hypot(*self.metric)
            mute_like_nearest(traces, cube, status[box] == LIVE, targets[box], steps)
            result[targets[tile]] = traces[:, times]
        return result.reshape(shape)

    def _restored(self, cube: Array, status: Status, targets: Mask) -> Array:
        live, caveats = (status == LIVE) & live_traces(cube), []
        if self.robust:
            live, settled = trusted(cube, live, self.metric)
            if not settled:
                caveats.append(
                    "The search for wild traces did not converge, so some may have been used. "
                    "Mark the bad traces dead in trace_mask."
                )
        if not live.any():
            return np.full((targets.sum(), cube.shape[2]), np.nan)
        wanted = (status != OUTSIDE) & ~live
        block = Block(cube, live, wanted, self.metric)
        traces = np.zeros((targets.sum(), cube.shape[2]), cube.dtype)
        for regularizer, weight in self.blend:
            solution = block.restored(regularizer)
            traces += weight * solution.values[targets[wanted]]
            caveats += solution.caveats
        for caveat in dict.fromkeys(caveats):
            warn(caveat)
        return traces


class Block:
    """A cube [i, j, time] with the live traces to use, and the dead ones to restore."""

    def __init__(self, cube: Array, live: Mask, wanted: Mask, metric: Floats) -> None:
        self._live, self._wanted, self._metric = live, wanted, metric
        self._samples = cube[live]
        # The regularizer acts only inside the survey, and only on parts that have live traces.
        parts, _ = scipy.ndimage.label(live | wanted)
        self._domain = np.isin(parts, np.unique(parts[live]))
        self._solvers: dict[object, Solver] = {}

    def restored(self, regularizer: Regularizer) -> Solution:
        """The wanted traces [trace, time], which run on into the mutes of the live ones."""
        fit = self._solver(regularizer)
        solution = regularizer.solve(fit, self._samples.astype(fit.dtype, copy=False))
        traces = solution.values[self._wanted].astype(self._samples.dtype, copy=False)
        return replace(solution, values=traces)

    def shortened(self, count: int) -> "Block":
        """The block with only its first samples."""
        block = copy(self)
        block._samples, block._solvers = np.ascontiguousarray(self._samples[:, :count]), {}
        return block

    def _solver(self, regularizer: Regularizer) -> Solver:
        """The last solver is kept, since kriging follows the spline that it starts from."""
        smoothing, stretch = regularizer.smoothing, regularizer.stretch
        key = type(regularizer).prepare, smoothing, stretch
        if key not in self._solvers:
            self._solvers.clear()
            layout = _layout(self._live, self._metric * np.sqrt([stretch, 1 / stretch]))
            layout.domain = layout.covered = self._domain
            dtype = self._samples.dtype if self._samples.shape[1] > 1 else float
            self._solvers[key] = regularizer.prepare(layout, smoothing.precision(dtype))
        return self._solvers[key]


def trusted(cube: Array, live: Mask, metric: Floats) -> tuple[Mask, bool]:
    """The live traces of a cube that are not outliers, and whether that choice has settled."""
    wild, settled = wild_traces(_layout(live, metric, 1), SCREENING, cube[live])
    tame = live.copy()
    tame[live] = ~wild
    return tame, settled


def _layout(live: Mask, metric: Floats, max_gap: float = math.inf) -> TraceLayout:
    return TraceLayout(np.argwhere(live), np.ones(live.sum()), live.shape, metric, max_gap)


def from_nearest(steps: Floats, values: Array, status: Status, core: Window) -> Array:
    """A number for each trace, with that of the nearest live trace for each restored one."""
    live = status.reshape(status.shape[:2]) == LIVE
    nearest = values[nearest_live(live, steps)] if live.any() else values
    return np.where(status == OUTSIDE, np.nan, nearest)[core].astype(np.float32)


def lattice_of(blend: Blend) -> int:
    """The bins at whose multiples tiles start, so that cells and windows fall alike in each."""
    return max(CELL, *(member.lattice for member, _ in blend))


def gap_halo(depth: float, lattice: int = CELL) -> int:
    """The bins needed round a gap of some depth."""
    return lattice * max(math.ceil((_LEAST_HALO + _HALO_PER_DEPTH * depth) / lattice), 2)


def _surroundings(targets: Mask, status: Status, lattice: int) -> Window:
    """The part of a window that influences some of its traces."""
    gaps, _ = scipy.ndimage.label(status == RESTORED)
    depths = scipy.ndimage.distance_transform_edt(status != LIVE)
    halo = gap_halo(
        max(depths[np.isin(gaps, np.unique(gaps[targets]))].max(), USUAL_DEPTH), lattice
    )
    return tuple(
        slice(
            max(int(places.min()) - halo, 0) // lattice * lattice,
            (places.max() + halo) // lattice * lattice + lattice,
        )
        for places in np.nonzero(targets)
    )
