"""What an operation needs to know of a way to solve its slabs, and the plainest such way."""

from dataclasses import dataclass, field
from typing import Protocol

from regrid.arrays import Array
from regrid.numerics.inverse.fitting import SplineFit
from regrid.numerics.inverse.problem import Smoothing


@dataclass(frozen=True)
class Solution:
    """Values [i, j, time] at the bins, further arrays like them, and what the user should know."""

    values: Array
    extras: dict[str, Array] = field(default_factory=dict)
    caveats: list[str] = field(default_factory=list)


class Method(Protocol):
    """A way to solve one slab of one tile, starting from the tile's prepared spline fit."""

    @property
    def smoothing(self) -> Smoothing:
        """The settings of that fit."""

    @property
    def vertical_halo(self) -> int:
        """The samples that it needs on each side of a slab."""

    @property
    def lateral_halo(self) -> int:
        """The bins that it needs round a tile, beyond those that the spline needs."""

    @property
    def extras(self) -> tuple[str, ...]:
        """The names of its further outputs."""

    @property
    def copies(self) -> int:
        """Its scratch space, in arrays of the size of the result."""

    def solve(self, fit: SplineFit, samples: Array) -> Solution:
        """The solution for samples [trace, time], which may hold NaN."""


@dataclass(frozen=True)
class Tension:
    """The method that solves each slice by itself, with the same regularizer."""

    smoothing: Smoothing = field(default_factory=Smoothing)
    vertical_halo: int = 0
    lateral_halo: int = 0
    extras: tuple[str, ...] = ()
    copies: int = 0

    def solve(self, fit: SplineFit, samples: Array) -> Solution:
        """The spline fit itself."""
        return Solution(fit.solve(samples))
