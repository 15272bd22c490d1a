"""What ``regularize`` does to one tile: prepare a solver once, then solve each slab with it."""

from dataclasses import dataclass

import numpy as np

from regrid.arrays import Array, DType, Floats, Mask
from regrid.errors import warn
from regrid.numerics.inverse.mutes import muted_bins, recorded
from regrid.numerics.inverse.outliers import digest, wild_traces, without_holes
from regrid.numerics.inverse.problem import Smoothing, TraceLayout
from regrid.numerics.inverse.regularizers.base import Regularizer, Solver
from regrid.numerics.inverse.threads import serial_blas
from regrid.numerics.inverse.trends import Plane
from regrid.numerics.liveness import is_muted, mute_mark

#: The digest of each trace, and whether it is live.
Summary = tuple[Floats, Mask]
#: A result that strays this many times the range of its data beyond that range is reported.
_BLOW_UP = 3


@dataclass(frozen=True, eq=False)
class Region:
    """A tile's geometry. Lengths are in bins, and ``reach`` is the gap that its halo allows for.

    ``bridged`` is the widest muted strip that is interpolated across.
    """

    positions: Floats
    weights: Floats
    origin: tuple[int, int]
    shape: tuple[int, int]
    core: tuple[slice, slice]
    metric: Floats
    max_gap: float
    fringe: float
    reach: float
    bridged: int = 0

    def __sizeof__(self) -> int:
        return self.positions.nbytes + self.weights.nbytes

    def layout(self, used: Mask) -> TraceLayout:
        """The layout of some of the traces."""
        positions, weights = self.positions - self.origin, self.weights * used
        geometry = (self.shape, self.metric, self.max_gap, self.origin, self.fringe)
        return TraceLayout(positions, weights, *geometry)


@dataclass(frozen=True, eq=False)
class Prepared:
    """A tile with its solver, and which of its traces are not outliers."""

    region: Region
    fit: Solver
    trusted: Mask

    def __sizeof__(self) -> int:
        # Dask decides by this whether to move the solver to a slab, or the slab to the solver.
        return self.fit.nbytes + 2 * self.region.positions.nbytes


def coverage(region: Region) -> list[Mask]:
    """The live bins of a tile's core, if all its traces are live."""
    return [region.layout(np.ones(len(region.weights), bool)).covered[region.core]]


def summarize(
    region: Region, smoothing: Smoothing, samples: Array, first: int, earlier: Summary | None
) -> Summary:
    """The digest of a tile's traces and which are live, over one more slab."""
    live = recorded(samples, 1)
    if not np.isfinite(samples).all(where=live[:, None]):
        with serial_blas():
            samples = without_holes(region.layout(live), smoothing, samples)
    sums = digest(samples, first)
    return (sums, live) if earlier is None else (sums + earlier[0], live | earlier[1])


def prepare(region: Region, regularizer: Regularizer, dtype: DType, live: Mask | None) -> Prepared:
    """The solver for the traces that are known to be live, or for all."""
    everyone = np.ones(len(region.weights), bool)
    live = everyone if live is None else live
    with serial_blas():
        fit = regularizer.prepare(region.layout(live), dtype)
    return Prepared(region, fit, everyone)


def prepare_robustly(
    region: Region, regularizer: Regularizer, dtype: DType, summary: Summary, trend: Plane | None
) -> Prepared:
    """The solver for the live traces that are not outliers."""
    sums, live = summary
    if trend is not None:
        sums = sums[:, :1] - digest(trend.at(*region.positions.T)[:, None])[:, :1]
    with serial_blas():
        wild, settled = wild_traces(region.layout(live), regularizer.smoothing, sums)
        fit = regularizer.prepare(region.layout(live & ~wild), dtype)
    if not settled:
        warn(
            "The search for wild traces did not converge, so some may remain. "
            "Raise epsilon, or give the bad traces a weight of zero."
        )
    return Prepared(region, fit, ~wild)


def solve_slab(
    prepared: Prepared, regularizer: Regularizer, samples: Array, keep: slice, trend: Plane | None
) -> list[Array]:
    """The values and the extras on a tile's core, for the part ``keep`` of a slab."""
    region, fit = prepared.region, prepared.fit
    live = recorded(samples, 1)
    used = prepared.trusted & live
    if not used.any():
        blank = np.full((*region.shape, samples.shape[1]), np.nan, fit.dtype)[(*region.core, keep)]
        return [blank] * (1 + len(regularizer.extras))
    residuals = samples if trend is None else samples - trend.at(*region.positions.T)[:, None]
    with serial_blas():
        if not np.array_equal(used, fit.layout.weights > 0):
            fit = regularizer.prepare(region.layout(used), fit.dtype)
        solution = regularizer.solve(fit, residuals.astype(fit.dtype, copy=False))
    arrays = [solution.values, *(solution.extras[name] for name in regularizer.extras)]
    arrays = [np.ascontiguousarray(array[(*region.core, keep)]) for array in arrays]
    plane = np.full(1, np.nan)
    if trend is not None:
        i, j = (np.arange(region.shape[k])[region.core[k]] + region.origin[k] for k in (0, 1))
        plane = trend.at(i[:, None], j)[..., None]
        arrays[0] = arrays[0] + plane
    covered = fit.layout.covered[region.core]
    _mute(arrays, region, samples[:, keep], live)
    for array in arrays:
        array[~covered] = np.nan
    for caveat in solution.caveats:
        warn(caveat)
    # A few of the traces are usually enough to show that the result is in range.
    rows = np.flatnonzero(used)
    if all(_overshoots(arrays[0], samples[some], plane) for some in (rows[::64], rows)):
        warn(
            f"Some bins overshoot the data by more than {_BLOW_UP} times their range, because "
            "the traces hardly constrain them. Raise tension or epsilon, or lower max_gap."
        )
    if fit.layout.distance[region.core][covered].max(initial=0) > 1.5 * region.reach:
        warn(
            "Traces that hold only NaN leave a wider gap than the tiles allow for, so their edges "
            "may show in it. Mark those traces dead in trace_mask, or lower max_gap."
        )
    return arrays


def _mute(arrays: list[Array], region: Region, samples: Array, live: Mask) -> None:
    """Mark the samples of a tile's core whose nearest live traces are muted."""
    if samples.dtype.kind != "f" or np.isfinite(samples).all():
        return
    if (muted := is_muted(samples)).any():
        positions, steps = region.positions[live] - region.origin, np.hypot(*region.metric)
        bins = muted_bins(muted[live], positions, region.shape, steps, region.bridged)
        for array in arrays:
            # Arithmetic has passed the mark on to NaN that are no mute.
            array[np.isnan(array)] = np.nan
            array[bins[region.core]] = mute_mark(array.dtype)


def _overshoots(values: Array, *data: Array) -> bool:
    """Whether any value lies far outside the range of the numbers in the data."""
    data = tuple(np.where(np.isinf(d), np.nan, d) if np.isinf(d).any() else d for d in data)
    (least, low), (most, high) = (
        (float(pick.reduce(values, None)), float(pick.reduce([pick.reduce(d, None) for d in data])))
        for pick in (np.fmin, np.fmax)
    )
    allowed = _BLOW_UP * max(high - low, 1e-3 * max(-low, high))
    return least < low - allowed or most > high + allowed
