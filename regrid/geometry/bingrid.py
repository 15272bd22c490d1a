"""The bin grid of a 3-D survey, in the IOGP P6 convention."""

import html
import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from regrid.arrays import Array, Floats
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
        """The grid whose bin (i, j) lies at ``origin + matrix @ (i, j)``."""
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
        """Map positions (x, y) of array indices, which may be fractional and are broadcast."""
        (xi, xj), (yi, yj) = self.matrix
        i, j = np.asarray(i, dtype=float), np.asarray(j, dtype=float)
        return (self.origin[0] + xi * i) + xj * j, (self.origin[1] + yi * i) + yj * j

    def to_index(self, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
        """Fractional array indices (i, j) of map positions."""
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
