"""The dead traces of one variable restored as a Dask graph, in overlapping tiles and slabs."""

import math
import operator
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import Task, TaskRef
from numpy.typing import NDArray
from scipy import ndimage

from regrid.arrays import Array, Floats, Mask, Window, float_dtype
from regrid.dataset.absent import live_traces
from regrid.errors import InputError, warn
from regrid.numerics.inverse.mutes import mute_like_nearest, nearest_live, recorded
from regrid.numerics.inverse.threads import serial_blas
from regrid.numerics.steering.holes import Holes
from regrid.numerics.steering.kriging import CELL, HOP
from regrid.numerics.steering.restoring import Blend, Block, trusted
from regrid.steps.inverse.windows import tiled_array, window_task
from regrid.tasks.budget import task_budget
from regrid.tasks.chunks import even_chunks, workable
from regrid.tasks.compute import compute_here, is_lazy
from regrid.tasks.sources import source_key

#: What becomes of a trace.
_OUTSIDE, _RESTORED, _LIVE = 0, 1, 2
#: A tile needs this many bins round it, and this many more for each bin from a gap's middle to its
#: edge. Tiles are sized for the halo of gaps up to ``_USUAL_DEPTH`` deep.
_LEAST_HALO, _HALO_PER_DEPTH, _USUAL_DEPTH = 12, 3, 4
_SMALLEST_TILE, _LARGEST_TILE, _STATUS_TILE = 32, 384, 256
#: The bytes for each bin of the spline's factor, and of the stencils that it is made from.
_FACTOR_BYTES = 3000
_LONGEST_SLAB = 512


@dataclass(frozen=True, eq=False)
class Restoration:
    """An array [inline, crossline, ..., time] with dead traces, and the rules for restoring them.

    Each panel along the middle axes, such as an offset, has its own dead traces. ``mask``, if not
    None, rules out more; if ``known``, it tells them all. A map has one sample. Muted zeros are
    marked as ``MUTED``, and so are those of the result.
    """

    array: Any
    mask: Any
    holes: Holes
    metric: Floats
    robust: bool
    known: bool = False

    def require_live(self, name: Hashable) -> None:
        """Refuse an array in memory that has no live trace."""
        if is_lazy(self.array) or is_lazy(self.mask):
            return
        if not (recorded(self.array) & (True if self.mask is None else self.mask)).any():
            raise InputError(
                f"Every trace of {name} is dead, so there is nothing to fill from. "
                "Check trace_mask, the null value and any selection."
            )

    def restored(self, blend: Blend) -> Any:
        """The array with its holes filled, and NaN outside the survey. Lazy if the array is."""
        array, status = self._chunked, self._status
        dtype = float_dtype(array.dtype)
        overlap = max(estimator.vertical_halo for estimator, _ in blend)
        halos = [*map(_halo, self.holes.reach), *[0] * (array.ndim - 3), overlap]
        job = _Job(blend, self.metric, self.robust)

        def make_task(key: Any, core: Window) -> Task:
            window, inner = _widened(core, halos, array.shape)
            parts = window_task(array, window), window_task(status, window[:-1])
            return Task(key, job, *parts, inner)

        chunks = _chunks(array.shape, dtype.itemsize, blend, overlap)
        name = "fill-" + tokenize(
            array.name, status.name, repr(blend), self.metric, self.robust, chunks
        )
        result = tiled_array(name, chunks, dtype, make_task, [array, status])
        return self._like_input(result)

    def trace_mask(self) -> Any:
        """The traces that are live or restored, of an array without panels."""
        return self._like_input(self._status != _OUTSIDE)

    def live_range(self, first: Any, last: Any) -> list[Any]:
        """The ends of each trace's live range. A restored trace takes its nearest live trace's."""
        status, steps = self._status, np.hypot(*self.metric)
        ends = [da.asarray(end).rechunk(status.chunks) for end in (first, last)]
        halos = [*self.holes.halo, *[0] * (status.ndim - 2)]

        def carried(end: da.Array) -> da.Array:
            def make_task(key: Any, core: Window) -> Task:
                window, inner = _widened(core, halos, status.shape)
                parts = window_task(end, window), window_task(status, window)
                return Task(key, _from_nearest, *parts, steps, inner)

            name = f"live-range-{tokenize(end.name, status.name, steps)}"
            return tiled_array(name, status.chunks, np.float32, make_task, [end, status])

        ranges = [carried(end) for end in ends]
        if self.known and not any(map(is_lazy, (first, last, self.mask))):
            return list(compute_here(*ranges))
        return [self._like_input(end) for end in ranges]

    def _like_input(self, result: da.Array) -> Any:
        return result if is_lazy(self.array) else compute_here(result)[0]

    @cached_property
    def _chunked(self) -> da.Array:
        lazy = is_lazy(self.array)
        return workable(self.array) if lazy else da.from_array(self.array, -1, name=False)

    def _recorded(self) -> da.Array:
        """The traces that hold a number or a mute."""
        array = self._chunked
        if self.known:
            return da.ones(array.shape[:-1], dtype=bool, chunks=_STATUS_TILE)
        if is_lazy(self.array) and self.array.nbytes > task_budget():
            # The status depends on traces far round. Reading them twice beats holding them all.
            array = _read_again(self.array, array)
        chunks = (*array.chunks[:-1], (1,) * array.numblocks[-1])
        meta = np.empty((0,) * array.ndim, bool)
        return array.map_blocks(_recorded_part, chunks=chunks, meta=meta).any(axis=-1)

    @cached_property
    def _status(self) -> da.Array:
        """What becomes of each trace."""
        live = self._recorded()
        if self.mask is not None:
            mask = da.asarray(self.mask).rechunk(live.chunks[:2])
            live &= mask[(..., *[None] * (live.ndim - 2))]
        halos = [*self.holes.halo, *[0] * (live.ndim - 2)]

        def make_task(key: Any, core: Window) -> Task:
            window, inner = _widened(core, halos, live.shape)
            return Task(key, _classified, self.holes, window_task(live, window), inner)

        chunks = [even_chunks(n, _STATUS_TILE if k < 2 else 1) for k, n in enumerate(live.shape)]
        name = f"holes-{tokenize(live.name, vars(self.holes))}"
        return tiled_array(name, chunks, np.int8, make_task, [live])


@dataclass(frozen=True, eq=False)
class _Job:
    """The work on one slab of one tile."""

    blend: Blend
    metric: Floats
    robust: bool

    def __call__(self, window: Array, status: NDArray[np.int8], core: Window) -> Array:
        shape = window[core].shape
        window = window.reshape(*window.shape[:2], -1)
        status = status.reshape(status.shape[:2])
        tile, times = core[:2], core[-1]
        result = window[(*tile, times)].astype(float_dtype(window.dtype))
        result[status[tile] != _LIVE] = np.nan
        targets = np.zeros(status.shape, bool)
        targets[tile] = status[tile] == _RESTORED
        if targets.any():
            box = _surroundings(targets, status)
            cube = window[box].astype(result.dtype, copy=False)
            with serial_blas():
                traces = self._restored(cube.real, status[box], targets[box]).astype(cube.dtype)
                if cube.dtype.kind == "c":
                    traces.imag = self._restored(cube.imag, status[box], targets[box])
            steps = np.hypot(*self.metric)
            mute_like_nearest(traces, cube, status[box] == _LIVE, targets[box], steps)
            result[targets[tile]] = traces[:, times]
        return result.reshape(shape)

    def _restored(self, cube: Array, status: NDArray[np.int8], targets: Mask) -> Any:
        live, caveats = (status == _LIVE) & live_traces(cube), []
        if self.robust:
            live, settled = trusted(cube, live, self.metric)
            if not settled:
                caveats.append(
                    "The search for wild traces did not converge, so some may have been used. "
                    "Mark the bad traces dead in trace_mask."
                )
        if not live.any():
            return np.full((targets.sum(), cube.shape[2]), np.nan)
        wanted = (status != _OUTSIDE) & ~live
        block = Block(cube, live, wanted, self.metric)
        traces = block.blended(self.blend)[targets[wanted]]
        for caveat in dict.fromkeys(caveats + block.caveats):
            warn(caveat)
        return traces


def _read_again(given: da.Array, array: da.Array) -> da.Array:
    """The array through tasks of its own, if ``given`` comes straight from a file."""
    source = source_key(given)
    if source is None:
        return array

    def make_task(key: Any, window: Window) -> Task:
        return Task(key, operator.getitem, TaskRef(source), window)

    return tiled_array(
        f"read-again-{tokenize(array.name)}", array.chunks, array.dtype, make_task, [given]
    )


def _recorded_part(block: Array) -> Mask:
    return recorded(block, block.ndim - 1)[..., None]


def _classified(holes: Holes, live: Mask, core: Window) -> NDArray[np.int8]:
    panel = live.reshape(live.shape[:2])
    # A trace is restored only from the live ones that a path inside the survey leads to.
    parts, _ = ndimage.label(panel | holes.restorable(panel))
    inside = np.isin(parts, np.unique(parts[panel])).reshape(live.shape)
    return np.select([live, inside], [_LIVE, _RESTORED], _OUTSIDE)[core].astype(np.int8)


def _from_nearest(end: Array, status: NDArray[np.int8], steps: Floats, core: Window) -> Array:
    live = status.reshape(status.shape[:2]) == _LIVE
    nearest = end[nearest_live(live, steps)] if live.any() else end
    return np.where(status == _OUTSIDE, np.nan, nearest)[core].astype(np.float32)


def _halo(depth: float) -> int:
    """The bins needed round a gap of some depth. Kriging's cells must fall alike in every tile."""
    return CELL * math.ceil((_LEAST_HALO + _HALO_PER_DEPTH * depth) / CELL)


def _surroundings(targets: Mask, status: NDArray[np.int8]) -> Window:
    """The part of a window that has a say in some of its traces."""
    gaps, _ = ndimage.label(status == _RESTORED)
    depths = ndimage.distance_transform_edt(status != _LIVE)
    halo = _halo(max(depths[np.isin(gaps, np.unique(gaps[targets]))].max(), _USUAL_DEPTH))
    return tuple(
        slice(
            max(int(places.min()) - halo, 0) // CELL * CELL,
            (places.max() + halo) // CELL * CELL + CELL,
        )
        for places in np.nonzero(targets)
    )


def _widened(core: Window, halos: list[int], shape: tuple[int, ...]) -> tuple[Window, Window]:
    """A box with its halos, and the box itself as a part of that."""
    window = tuple(
        slice(max(part.start - halo, 0), min(part.stop + halo, size))
        for part, halo, size in zip(core, halos, shape, strict=True)
    )
    inner = (
        slice(part.start - whole.start, part.stop - whole.start)
        for part, whole in zip(core, window, strict=True)
    )
    return window, tuple(inner)


def _chunks(shape: tuple[int, ...], itemsize: int, blend: Blend, overlap: int) -> list[Any]:
    """The tiles and slabs within a task's budget that repeat the least work in their halos."""
    sample_bytes = 3 * itemsize + 4 * max(estimator.copies for estimator, _ in blend)
    halos = [_halo(_USUAL_DEPTH)] * 2 + [overlap]
    sizes = [*shape[:2], shape[-1]]

    def merit(parts: list[tuple[int, ...]]) -> tuple[float, float]:
        windows = [
            min(max(lengths) + min(len(lengths) - 1, 2) * halo, size)
            for lengths, halo, size in zip(parts, halos, sizes, strict=True)
        ]
        memory = windows[0] * windows[1] * (_FACTOR_BYTES + windows[2] * sample_bytes)
        rows, columns, samples = (
            size + 2 * halo * (len(lengths) - 1)
            for lengths, halo, size in zip(parts, halos, sizes, strict=True)
        )
        # Each slab also pays for its factor, which costs about as much as a hundred samples.
        return max(memory, budget), rows * columns * (samples + 100 * len(parts[2]))

    budget = task_budget()
    options = [
        [*(even_chunks(size, side, CELL) for size in shape[:2]), even_chunks(shape[-1], slab, HOP)]
        for side in range(_LARGEST_TILE, _SMALLEST_TILE - 1, -CELL)
        for slab in range(_LONGEST_SLAB, 2 * HOP, -2 * HOP)
    ]
    rows, columns, slabs = min(options, key=merit)
    return [rows, columns, *((1,) * size for size in shape[2:-1]), slabs]
