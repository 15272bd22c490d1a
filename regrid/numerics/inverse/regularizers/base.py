"""What each member of the table of regularizers states."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

from regrid.arrays import Array, DType
from regrid.errors import InputError
from regrid.numerics.inverse.problem import Smoothing, Solution, TraceLayout
from regrid.numerics.inverse.spline_fit import BATCH, SplineFit

#: Above this epsilon, at a weight of one in a bin, the traces are lost in rounding.
_MOST_EPSILON = 1e4
#: The entries of the Cholesky factor for each bin of a large tile, by the spline's degree.
FACTOR_ENTRIES = {1: 220, 3: 380, 5: 820}

#: For each step that takes a regularizer, its defaults where they differ from ``Smoothing``'s.
Defaults = Mapping[str, Mapping[str, float]]


class Solver(Protocol):
    """What is prepared once for the traces of a tile, and serves all of its slabs."""

    layout: TraceLayout
    dtype: DType

    @property
    def nbytes(self) -> int:
        """About the memory that it holds."""


class Memory(NamedTuple):
    """The bytes of a prepared solver, for each bin and for each trace."""

    bin: float
    trace: float


Prepared = TypeVar("Prepared", bound=Solver)


@dataclass(frozen=True)
class Method(ABC, Generic[Prepared]):
    """A regularizer with its settings. ``fill`` and ``regularize`` know nothing else of it.

    ``stretch`` multiplies the distance between inlines, relative to that between crosslines, for
    geology that is longer one way than the other. Only ``fill`` sets it, and applies it.
    """

    smoothing: Smoothing = field(default_factory=Smoothing)
    stretch: float = 1.0

    name: ClassVar[str]
    defaults: ClassVar[Defaults] = {"regularize": {}, "fill": {}}
    #: The tension that it takes whatever is given, if there is one.
    fixed_tension: ClassVar[float | None] = None
    #: Whether it needs a time or depth axis.
    follows_events: ClassVar[bool] = True
    #: The kind of solver, for the report.
    solver: ClassVar[str] = "conjugate gradients"
    #: Below this epsilon, at a weight of one in a bin, the regularizer is lost in rounding.
    least_epsilon: ClassVar[float] = 1e-2
    #: The samples that it needs on each side of a slab.
    vertical_halo: ClassVar[int] = 0
    #: The bins that it needs round a tile, beyond those that a spline needs.
    lateral_halo: ClassVar[int] = 0
    #: How far along a gap a trace has influence, in half-widths of the gap.
    gap_halo: ClassVar[float] = 3
    #: Its scratch space, in arrays of the size of a slab.
    copies: ClassVar[int] = 0

    def __post_init__(self) -> None:
        if self.fixed_tension is not None:
            fixed = replace(self.smoothing, tension=self.fixed_tension)
            object.__setattr__(self, "smoothing", fixed)

    @abstractmethod
    def memory(self, itemsize: int, samples: int) -> Memory:
        """What its solver takes, for traces of some length."""

    @abstractmethod
    def prepare(self, layout: TraceLayout, dtype: DType) -> Prepared:
        """The solver for the traces of a tile."""

    @abstractmethod
    def solve(self, fit: Prepared, samples: Array) -> Solution:
        """The values at the bins for one slab of samples [trace, time], which may hold NaN."""

    @property
    def lattice(self) -> int:
        """Tiles of a cube start at multiples of this many bins, and have twice as many of halo."""
        return 1

    @property
    def extras(self) -> tuple[str, ...]:
        """The names of the further outputs in its solutions."""
        return ()

    def with_dips(self, interval: float) -> Self:
        """The regularizer with its dips among the extras, for samples so far apart."""
        raise InputError("Only regularizer='dip' has dips to keep. Use that, or drop keep_dips.")

    def solvable(self, weight: float = 1.0) -> Self:
        """The regularizer with an epsilon that its solver resolves, at some weight in a bin.

        As epsilon falls, the fit tends to the smoothest one through the traces, so one that is too
        small is raised. One that is too large is refused.
        """
        epsilon, scale = self.smoothing.epsilon, weight**0.5
        if epsilon > _MOST_EPSILON * scale:
            raise InputError(
                f"epsilon is {epsilon:g}, which leaves the traces no say in the result. Give at "
                f"most {_MOST_EPSILON * scale:.3g}; about {scale:.2g} suits noisy data."
            )
        least = float(f"{self.least_epsilon * scale:.1g}")
        return replace(self, smoothing=replace(self.smoothing, epsilon=max(epsilon, least)))

    def described(self) -> dict[str, Any]:
        """The settings, as a report gives them."""
        stretch = {} if self.stretch == 1 else {"stretch": self.stretch}
        return {"regularizer": self.name, **asdict(self.smoothing), **stretch}


#: Any member of the table, whatever it prepares.
Regularizer = Method[Any]


class SplineMethod(Method[SplineFit]):
    """A regularizer that starts from the tension spline, whose factor serves every slab."""

    def memory(self, itemsize: int, samples: int) -> Memory:
        """The factor and two batches of coefficients; and the splines under each trace."""
        degree = self.smoothing.degree
        batch = min(BATCH, samples + BATCH // 2)
        return Memory((FACTOR_ENTRIES[degree] + 2 * batch) * itemsize, 100 + 16 * degree)

    def prepare(self, layout: TraceLayout, dtype: DType) -> SplineFit:
        """Factor the normal equations."""
        return SplineFit(layout, self.smoothing, dtype)
