"""Bin grids from trace positions and from tie points."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from regrid.arrays import Array, Floats, Mask
from regrid.errors import InputError
from regrid.geometry.bingrid import BinGrid

#: A position belongs to its bin up to this distance from the centre, in bins.
_STRAY = 0.5
_TRIALS = 64


class Fit(NamedTuple):
    """A fitted grid, and each position's distance from its bin centre, in bins."""

    grid: BinGrid
    misfit: Floats

    @property
    def wild(self) -> Mask:
        """Which positions lie outside their own bin."""
        return self.misfit > _STRAY


def fit_grid(
    i: ArrayLike, j: ArrayLike, x: ArrayLike, y: ArrayLike, shape: tuple[int, int], **fields: Any
) -> Fit:
    """Fit a grid to the finite map positions (x, y) of the bins with array indices (i, j).

    A minority of wild positions does not move the fit. Skew is kept only where it stands out from
    the rounding of the coordinates. The bins of a single line are taken to be square and
    right-handed. ``fields`` are passed on to :class:`BinGrid`.
    """
    index = np.column_stack([np.ravel(i), np.ravel(j)]).astype(float)
    place = np.column_stack([np.ravel(x), np.ravel(y)]).astype(float)
    if not len(place):
        raise InputError("No live trace has coordinates. Set cdp_x and cdp_y, or give tie points.")
    if shape == (1, 1):
        return Fit(BinGrid.from_matrix(place[0], np.eye(2), shape, **fields), np.zeros(len(place)))
    good = _consistent(index, place)
    origin, matrix = _affine(index[good], place[good])
    lengths = np.hypot(*matrix)
    if abs(np.linalg.det(matrix)) <= max(0.02 * lengths.prod(), (1e-12 * abs(origin).max()) ** 2):
        raise InputError(
            "The coordinates do not span a grid: they are all alike, or lie along one line. "
            "Check cdp_x and cdp_y, or give tie points."
        )
    grid = BinGrid.from_matrix(origin, matrix, shape, **fields)
    grid = _without_needless_skew(grid, index[good], place[good])
    return Fit(grid, np.abs(np.column_stack(grid.to_index(*place.T)) - index).max(axis=1))


def grid_from_corners(
    corners: ArrayLike, step: tuple[float, float] = (1, 1), crs: str | None = None
) -> BinGrid:
    """The grid that spans three or four tie points, each (inline, crossline, x, y)."""
    try:
        ties = np.array(corners, dtype=float)
    except (TypeError, ValueError):
        ties = np.empty(0)
    if ties.shape not in ((3, 4), (4, 4)) or not np.isfinite(ties).all():
        raise InputError("Give corners as three or four rows of [inline, crossline, x, y].")
    step = BinGrid((0, 0), 0, (1, 1), (1, 1), step=step).step
    lines = ties[:, :2]
    first = np.where(np.array(step) > 0, lines.min(axis=0), lines.max(axis=0))
    index = (lines - first) / step
    if np.linalg.matrix_rank(index - index[0]) < 2:
        raise InputError("The corners' line numbers lie along one line. Give three real corners.")
    last = index.max(axis=0)
    if np.abs(last - last.round()).max() > 1e-6:
        raise InputError(
            f"The corners are not a whole number of steps {step} apart. "
            "Correct the line numbers or the step."
        )
    shape = (round(last[0]) + 1, round(last[1]) + 1)
    origin, matrix = _affine(index, ties[:, 2:])
    if abs(np.linalg.det(matrix)) <= 0.02 * np.hypot(*matrix).prod():
        raise InputError("The corners' coordinates lie along one line. Give three real corners.")
    grid = BinGrid.from_matrix(origin, matrix, shape, first=tuple(first), step=step, crs=crs)
    # Least squares shares one corner's error equally among the four.
    misfit = 4 * np.abs(np.column_stack(grid.to_index(*ties[:, 2:].T)) - index).max()
    if misfit > _STRAY:
        raise InputError(
            f"The four corners do not lie on one regular grid: one is off by {misfit:.3g} bins. "
            "Check them for a typing error, or give three."
        )
    return _without_needless_skew(grid, index, ties[:, 2:])


def _affine(index: Floats, place: Floats) -> tuple[Floats, Floats]:
    """Least-squares origin and matrix. Collinear indices get square, right-handed bins."""
    middle, centre = index.mean(axis=0), place.mean(axis=0)
    index, place = index - middle, place - centre
    normal = index.T @ index
    if np.linalg.det(normal) > 1e-12 * normal[0, 0] * normal[1, 1]:
        matrix = np.linalg.solve(normal, index.T @ place).T
    else:
        source, target = index @ [1, 1j], place @ [1, 1j]
        turn = np.vdot(source, target) / max(float(np.vdot(source, source).real), math.ulp(1))
        matrix = np.array([[turn.real, -turn.imag], [turn.imag, turn.real]])
    return centre - matrix @ middle, matrix


def _consistent(index: Floats, place: Floats) -> Mask:
    """The positions that agree on one affine map, by least median of residuals."""

    def residual(chosen: Array) -> Floats:
        origin, matrix = _affine(index[chosen], place[chosen])
        return np.hypot(*(place - origin - index @ matrix.T).T)

    everything = np.ones(len(index), dtype=bool)
    floor = 1e-11 * np.median(np.abs(place))
    best = residual(everything)
    size = np.hypot(*_affine(index, place)[1]).min()
    if len(index) < 6 or best.max() <= 0.1 * size:
        return everything
    random = np.random.default_rng(0)
    for _ in range(_TRIALS):
        trial = residual(random.choice(len(index), 4, replace=False))
        if np.quantile(trial, 0.6) < np.quantile(best, 0.6):
            best = trial
    good = best <= 5 * np.quantile(best, 0.6) + floor
    size = np.hypot(*_affine(index[good], place[good])[1]).min()
    return good | (residual(good) <= 0.25 * size)


def _without_needless_skew(grid: BinGrid, index: Floats, place: Floats) -> BinGrid:
    """The nearest rectangular grid, if it fits as well as the coordinates are known."""
    if grid.skew == 0:
        return grid
    reach = index.std(axis=0) * grid.spacing
    share = reach[0] ** 2 / (reach**2).sum()
    square = replace(grid, azimuth=grid.azimuth + share * grid.skew, skew=0.0)
    origin = place.mean(axis=0) - square.matrix @ index.mean(axis=0)
    square = replace(square, origin=(origin[0], origin[1]))
    fitted = np.column_stack(grid.to_map(*index.T))
    moved = np.abs(np.column_stack(square.to_map(*index.T)) - fitted).max()
    noise = max(np.abs(place - fitted).max(), 1e-4 * min(grid.spacing) * (len(index) <= 4))
    return square if moved <= noise else grid
