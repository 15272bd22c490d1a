"""Calling a step so that each variable is treated as its quantity needs."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, TypeAlias

import xarray as xr

from regrid.numerics.kernels.kernel import DEFAULT_KERNEL, basis_of
from regrid.steps.quantities.angles import Angles
from regrid.steps.quantities.checks import check_unstated, with_shared_quantities

#: What a step interpolates: along each trace, across the map, or only into dead traces.
Interpolation: TypeAlias = Literal["vertically", "laterally", "holes"]


def by_quantity(
    step: Callable[[list[xr.Dataset]], xr.Dataset],
    interpolates: Interpolation | None,
    arguments: Mapping[str, Any],
    surveys: list[xr.Dataset],
) -> xr.Dataset:
    """Run a step with the angles of its surveys as unit vectors, and warn of unstated classes."""
    if not interpolates or not all(isinstance(data, xr.Dataset) for data in surveys):
        return step(surveys)
    surveys, vertically = with_shared_quantities(surveys), interpolates == "vertically"
    nearest = basis_of(arguments.get("kernel", DEFAULT_KERNEL)).taps == 1
    if nearest and arguments.get("window") is None:
        return step(surveys)
    angles = Angles(surveys, vertically)
    result = step([angles.as_vectors(data) for data in surveys])
    for data in surveys:
        check_unstated(data, vertically)
    return angles.restored(result, surveys[0] if interpolates == "holes" else None)
