"""The table of regularizers. To add one, write its module and name it in ``REGULARIZERS``."""

from collections.abc import Mapping
from typing import Any

from regrid.errors import check_choice
from regrid.numerics.inverse.problem import Smoothing
from regrid.numerics.inverse.regularizers.base import Regularizer
from regrid.numerics.inverse.regularizers.continuation import Continuation
from regrid.numerics.inverse.regularizers.dip import Dip
from regrid.numerics.inverse.regularizers.fourier import Fourier
from regrid.numerics.inverse.regularizers.gradient import Gradient
from regrid.numerics.inverse.regularizers.kriging import Kriging
from regrid.numerics.inverse.regularizers.laplacian import Laplacian
from regrid.numerics.inverse.regularizers.planewave import PlaneWave
from regrid.numerics.inverse.regularizers.tension import Tension

REGULARIZERS: tuple[type[Regularizer], ...] = (
    Gradient,
    Laplacian,
    Tension,
    PlaneWave,
    Dip,
    Kriging,
    Fourier,
    Continuation,
)


def names_for(step: str) -> tuple[str, ...]:
    """The regularizers that ``regularize`` or ``fill`` takes."""
    return tuple(member.name for member in REGULARIZERS if step in member.defaults)


def regularizer_named(name: str, step: str, settings: Mapping[str, Any]) -> Regularizer:
    """A regularizer for a step, with its default for each setting that is None."""
    check_choice("regularizer", name, names_for(step))
    member = next(member for member in REGULARIZERS if member.name == name)
    given = {key: value for key, value in settings.items() if value is not None}
    return member(Smoothing(**{**member.defaults[step], **given}))


def for_maps(regularizer: Regularizer) -> Regularizer:
    """The regularizer for a variable without time or depth, which has no events to follow."""
    return Tension(regularizer.smoothing) if regularizer.follows_events else regularizer
