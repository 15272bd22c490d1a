"""The bin grid of a 3-D survey (IOGP P6), and its fit to trace positions or tie points."""

import html
import math
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from regrid.arrays import Array, Floats, Mask
from regrid.errors import InputError, check_choice, check_number


@dataclass(frozen=True)
class BinGrid:
    """A regular grid of bins on the map. Every pair but ``origin`` is (inline, crossline).

    For array indices (i, j), with q the azimuth, h = +1 for ``right`` and -1 for ``left``, and no
    skew::

        u = h i spacing[0]      x = origin[0] + u cos q + v sin q
        v =   j spacing[1]      y = origin[1] - u sin q + v cos q

    Parameters
    ----------
    origin
        Map position (x, y) of the centre of the first bin.
    azimuth
        Direction in which the crossline index grows, in degrees clockwise from grid north.
    spacing
        Distance between neighbouring inlines, then between neighbouring crosslines.
    shape
        Number of inlines and of crosslines.
    first, step
        The first line numbers and their increments.
    handedness
        ``right`` when the inline index grows 90 degrees clockwise of the azimuth, else ``left``.
    skew
        Degrees by which that direction is turned further clockwise. Zero for rectangular bins.
    crs
        Coordinate reference system, such as ``"EPSG:23031"``. None means that of the data.

    Examples
    --------
    >>> import regrid
    >>> grid = regrid.BinGrid((1000, 2000), 90, (25, 12.5), (3, 4), first=(101, 301))
    >>> grid.inlines, grid.crosslines
    (array([101, 102, 103]), array([301, 302, 303, 304]))
    """

    origin: tuple[float, float]
    azimuth: float
    spacing: tuple[float, float]
    shape: tuple[int, int]
    first: tuple[float, float] = (1, 1)
    step: tuple[float, float] = (1, 1)
    handedness: Literal["right", "left"] = "right"
    skew: float = 0.0
    crs: str | None = None

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "origin": _pair("origin", self.origin),
            "spacing": _pair("spacing", self.spacing),
            "azimuth": check_number("grid's azimuth", self.azimuth) % 360.0,
            "skew": check_number("grid's skew", self.skew),
            "crs": None if self.crs is None else str(self.crs),
        }
        for name in ("shape", "first", "step"):
            pair = _pair(name, getattr(self, name))
            checked[name] = tuple(int(v) if v.is_integer() else v for v in pair)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        check_choice("handedness", self.handedness, ("right", "left"))
        if min(self.spacing) <= 0:
            raise InputError(
                f"The grid's spacing is {self.spacing}, and must be positive. "
                "To reverse an axis, change azimuth or handedness."
            )
        if not all(isinstance(n, int) and n > 0 for n in self.shape):
            raise InputError(
                f"The grid's shape is {self.shape}. Give the numbers of inlines and crosslines "
                "as positive whole numbers."
            )
        if 0 in self.step:
            raise InputError(f"The grid's step is {self.step}. Give increments other than zero.")
        if abs(self.skew) >= 89:
            raise InputError(
                f"A skew of {self.skew:g} degrees makes the grid's axes parallel. "
                "Give less than 89 degrees either way."
            )

    @classmethod
    def from_matrix(
        cls, origin: ArrayLike, matrix: ArrayLike, shape: tuple[int, int], **fields: Any
    ) -> "BinGrid":
        """The grid whose bin (i, j) lies at ``origin + matrix @ (i, j)``.

        Parameters
        ----------
        origin
            Map position (x, y) of the centre of the first bin.
        matrix
            Its columns are the map steps to the next inline and to the next crossline.
        shape
            Number of inlines and of crosslines.
        **fields
            Any of ``first``, ``step`` and ``crs``.

        Returns
        -------
        BinGrid
            The grid, with the azimuth, spacing, handedness and skew of the matrix.

        Examples
        --------
        >>> import regrid
        >>> regrid.BinGrid.from_matrix((0, 0), [[25, 0], [0, 12.5]], (3, 4)).spacing
        (25.0, 12.5)
        """
        (xi, xj), (yi, yj) = np.asarray(matrix, dtype=float)
        hand = 1.0 if xi * yj - xj * yi > 0 else -1.0
        azimuth = math.degrees(math.atan2(xj, yj))
        skew = (math.degrees(math.atan2(-hand * yi, hand * xi)) - azimuth + 180) % 360 - 180
        x, y = np.asarray(origin, dtype=float)
        return cls(
            origin=(x, y),
            azimuth=round(azimuth, 11),
            spacing=(math.hypot(xi, yi), math.hypot(xj, yj)),
            shape=shape,
            handedness="right" if hand > 0 else "left",
            skew=round(skew, 9) + 0.0,
            **fields,
        )

    @property
    def matrix(self) -> Floats:
        """The 2 x 2 matrix whose columns are the map steps to the next inline and crossline."""
        along, across = math.radians(self.azimuth), math.radians(self.azimuth + self.skew)
        u = self.spacing[0] if self.handedness == "right" else -self.spacing[0]
        v = self.spacing[1]
        return np.array(
            [
                [u * math.cos(across), v * math.sin(along)],
                [-u * math.sin(across), v * math.cos(along)],
            ]
        )

    @property
    def inlines(self) -> Array:
        """The inline numbers."""
        return self.first[0] + self.step[0] * np.arange(self.shape[0])

    @property
    def crosslines(self) -> Array:
        """The crossline numbers."""
        return self.first[1] + self.step[1] * np.arange(self.shape[1])

    @property
    def corners(self) -> Floats:
        """Rows of (inline, crossline, x, y) for the corner bins, in order round the outline."""
        i = np.array([0, 0, 1, 1]) * (self.shape[0] - 1)
        j = np.array([0, 1, 1, 0]) * (self.shape[1] - 1)
        return np.column_stack([self.inlines[i], self.crosslines[j], *self.to_map(i, j)])

    def to_map(self, i: ArrayLike, j: ArrayLike) -> tuple[Floats, Floats]:
        """Convert array indices to map positions.

        Parameters
        ----------
        i, j
            Inline and crossline indices, counted from 0. They may be fractional, and are broadcast.

        Returns
        -------
        x, y : numpy.ndarray
            The map positions.

        Examples
        --------
        >>> import regrid
        >>> grid = regrid.BinGrid((1000, 2000), 90, (25, 12.5), (3, 4), first=(101, 301))
        >>> [round(float(value)) for value in grid.to_map(2, 4)]
        [1050, 1950]
        """
        (xi, xj), (yi, yj) = self.matrix
        i, j = np.asarray(i, dtype=float), np.asarray(j, dtype=float)
        return (self.origin[0] + xi * i) + xj * j, (self.origin[1] + yi * i) + yj * j

    def to_index(self, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
        """Convert map positions to array indices.

        Parameters
        ----------
        x, y
            Map positions, which are broadcast.

        Returns
        -------
        i, j : numpy.ndarray
            Fractional inline and crossline indices, counted from 0.

        Examples
        --------
        >>> import regrid
        >>> grid = regrid.BinGrid((1000, 2000), 90, (25, 12.5), (3, 4), first=(101, 301))
        >>> [round(float(value)) for value in grid.to_index(1050, 1950)]
        [2, 4]
        """
        (ix, iy), (jx, jy) = np.linalg.inv(self.matrix)
        east = np.asarray(x, dtype=float) - self.origin[0]
        north = np.asarray(y, dtype=float) - self.origin[1]
        return ix * east + iy * north, jx * east + jy * north

    def _description(self) -> list[tuple[str, str]]:
        def lines(axis: int) -> str:
            first, step, count = self.first[axis], self.step[axis], self.shape[axis]
            return (
                f"{first:.10g} to {first + step * (count - 1):.10g} step {step:g} "
                f"({count} lines, {self.spacing[axis]:.6g} apart)"
            )

        skew = f", skewed by {self.skew:.4g} degrees" if self.skew else ""
        rows = [
            ("inlines", lines(0)),
            ("crosslines", lines(1)),
            ("origin", f"x {self.origin[0]:.10g}, y {self.origin[1]:.10g}"),
            ("azimuth", f"{self.azimuth:.6g} degrees, {self.handedness}-handed{skew}"),
        ]
        return [*rows, ("crs", self.crs)] if self.crs else rows

    def __str__(self) -> str:
        rows = (f"  {label:<11} {text}" for label, text in self._description())
        return "\n".join([f"BinGrid of {self.shape[0]} x {self.shape[1]} bins", *rows])

    def _repr_html_(self) -> str:
        rows = "".join(
            f'<tr><th>{label}</th><td style="text-align:left">{html.escape(text)}</td></tr>'
            for label, text in self._description()
        )
        title = f"BinGrid of {self.shape[0]} x {self.shape[1]} bins"
        return f"<table><caption>{title}</caption>{rows}</table>"


def ground_steps(grid: BinGrid, units: str | None) -> Floats:
    """The grid's matrix, with degrees of longitude shortened to their length on the ground."""
    shortening = math.cos(math.radians(grid.corners[:, 3].mean())) if units == "degrees" else 1.0
    return grid.matrix * [[shortening], [1.0]]


def perimeter(shape: tuple[int, int], beyond: float = 0.0) -> tuple[Floats, Floats]:
    """Indices in order round a grid from its first bin, ``beyond`` its outer bin centres."""
    turn = np.linspace(0, 4, 129)
    i, j = (np.interp(turn, range(5), path) for path in ([0, 0, 1, 1, 0], [0, 1, 1, 0, 0]))
    return i * (shape[0] - 1 + 2 * beyond) - beyond, j * (shape[1] - 1 + 2 * beyond) - beyond


def _pair(name: str, value: Any) -> tuple[float, float]:
    try:
        one, two = [value] if isinstance(value, str) else value
    except (TypeError, ValueError):
        order = "x, y" if name == "origin" else "inline, crossline"
        raise InputError(f"The grid's {name} is {value!r}. Give two numbers: {order}.") from None
    return check_number(f"grid's {name}", one), check_number(f"grid's {name}", two)


# Grids from trace positions and tie points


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
