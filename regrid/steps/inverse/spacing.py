"""What follows from how far apart the traces lie: ``max_gap``, the halo and the precision."""

import math
from numbers import Real

import numpy as np
from scipy import ndimage
from scipy.spatial import Delaunay, QhullError

from regrid.arrays import Floats
from regrid.errors import InputError
from regrid.numerics.inverse.problem import LEAST_REACH, Smoothing
from regrid.steps.inverse.scatter import Scatter

#: By default, bins stay live this many bins from a trace, or this many trace spacings.
_GAP_BINS, _GAP_SPACINGS = 5.0, 1.5
#: The spacing is measured among at most so many occupied bins.
_MEASURED = 5000
#: Gaps are measured on a map of at most this many cells.
_MAP_CELLS = 2**20


def check_max_gap(max_gap: object) -> None:
    """Refuse what is neither None nor a positive distance, which may be infinite."""
    if max_gap is not None and not (isinstance(max_gap, Real) and float(max_gap) > 0):
        raise InputError(f"max_gap is {max_gap!r}. Give a positive distance, in map units.")


def default_max_gap(scatter: Scatter) -> float:
    """Five bins, or for sparse data one and a half times their usual spacing, on the ground.

    The spacing is the median longest side of the triangles between the occupied bins. For picks
    along lines, that is the distance between the lines.
    """
    least = _GAP_BINS * float(np.hypot(*scatter.steps).max())
    bins = np.rint(scatter.positions)
    if len(bins) < 3:
        return least
    centre = bins[np.abs(bins - np.median(bins, axis=0)).sum(axis=1).argmin()]
    away = np.abs(bins - centre).max(axis=1)
    nearest = min(20 * _MEASURED, len(bins) - 1)
    bins = np.unique(
        bins[away <= np.partition(away, nearest)[nearest]] @ [1, 1j] - centre @ [1, 1j]
    )
    bins = bins[np.argsort(np.abs(bins), kind="stable")[:_MEASURED]]
    ground = np.column_stack([bins.real, bins.imag]) @ scatter.steps.T
    try:
        corners = ground[Delaunay(ground).simplices]
    except QhullError:
        return least
    sides = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
    return max(least, _GAP_SPACINGS * float(np.median(sides.max(axis=1))))


def widest_reach(scatter: Scatter, max_gap: float) -> float:
    """The farthest from a trace that the regularizer has to act. Lengths are in bins.

    Traces that hold only NaN are not known yet, so there is always room for a gap of those.
    """
    least, most = np.clip(max_gap, LEAST_REACH / 2, LEAST_REACH), max(max_gap, LEAST_REACH)
    inside = scatter.positions[scatter.inside()]
    shape = np.array(scatter.grid.shape)
    if len(inside) == 0:
        farthest = np.abs(scatter.positions).max(initial=0) + shape.max()
        return float(min(most, 2 * farthest * np.abs(scatter.metric).max()))
    cell = math.ceil(math.sqrt(shape.prod() / _MAP_CELLS))
    empty = np.ones(-(-shape // cell), bool)
    empty[tuple(((inside + 0.5) // cell).astype(np.intp).T)] = False
    widest = ndimage.distance_transform_edt(empty, cell * np.hypot(*scatter.metric)).max()
    return float(np.clip(widest + cell - 1, least, most))


def weight_densities(scatter: Scatter) -> tuple[float, float]:
    """The usual and the greatest weight in a bin, over occupied squares of 4 x 4 bins."""
    cells = np.clip(scatter.positions, -4, scatter.grid.shape) // 4 + 1
    inner = ((cells > 0) & (4 * (cells - 1) < scatter.grid.shape)).all(axis=1)
    flat = cells[inner] @ [scatter.grid.shape[1] // 4 + 2, 1]
    sums = np.bincount(flat.astype(np.intp), scatter.weights[inner])
    totals = sums[sums > 0] / 16
    return (float(np.median(totals)), float(totals.max())) if len(totals) else (1.0, 1.0)


def spline_halo(scatter: Scatter, smoothing: Smoothing, reach: float, density: float) -> Floats:
    """The bins along each axis beyond which traces no longer matter to a tile.

    A trace's influence dies away within a few bins among other traces, over the smoothing length
    if that is longer, and along a gap at least as fast as exp(-pi distance / width).
    """
    slack = smoothing.epsilon / math.sqrt(density)
    length = max(math.sqrt(2 * slack), slack * math.sqrt(smoothing.tension))
    ground = 3 * reach + 5 * length
    return np.ceil(smoothing.degree + ground * np.hypot(*np.linalg.inv(scatter.metric).T))
