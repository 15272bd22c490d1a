"""The part of two surveys that ``match`` designs on, and that ``compare`` measures."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import xarray as xr

from regrid.arrays import Floats
from regrid.dataset.axes import carried_names, kind_of, main_name, vertical_axis, vertical_dim
from regrid.dataset.quantities import stated_quantity
from regrid.dataset.units import check_range, vertical_unit
from regrid.errors import InputError, check_number
from regrid.steps.vertical.horizons import checked_levels, read_horizon

#: (first, last), or a horizon for all that lies above it.
WindowLike: TypeAlias = tuple[float | None, float | None] | xr.Dataset


@dataclass(frozen=True)
class DesignWindow:
    """A range of times or depths, and perhaps a horizon that it ends at."""

    first: float = -np.inf
    last: float = np.inf
    horizon: xr.Dataset | xr.DataArray | None = None

    @classmethod
    def of(cls, window: object, data: xr.Dataset) -> "DesignWindow":
        """The window that an argument means for some data."""
        if window is None or isinstance(window, xr.Dataset | xr.DataArray):
            return cls(horizon=window)
        if not isinstance(window, tuple | list | np.ndarray) or len(window) != 2:
            raise InputError(
                f"The window is {window!r}. Give its first and last time, as in [200, 780], or a "
                "horizon to stay above."
            )
        first, last = (None if end is None else check_number("window's end", end) for end in window)
        check_range(first, last, data[vertical_axis(data, "A window")[0]])
        return cls(-np.inf if first is None else first, np.inf if last is None else last)

    def samples(self, data: xr.Dataset, other: xr.Dataset) -> Floats:
        """The data's sample times within the window and within the other's record."""
        own, theirs = (one[vertical_dim(one)].to_numpy() for one in (data, other))
        first, last = max(self.first, theirs.min()), min(self.last, theirs.max())
        return np.asarray(own[(own >= first) & (own <= last)], float)

    def ends(self, data: xr.Dataset) -> xr.Variable:
        """Where the window ends on each trace of the data; NaN where the horizon has no value."""
        if self.horizon is None:
            return xr.Variable((), np.inf)
        return checked_levels(
            read_horizon(self.horizon, data, None), data[vertical_dim(data)], None
        )


def require_seismic(data: xr.Dataset, step: str) -> None:
    """Refuse data whose main variable is not traces of real amplitudes."""
    kind_of(data)
    vertical_axis(data, step)
    names = [name for name in carried_names(data) if vertical_dim(data.variables[name])]
    variable = data.variables[main_name(data)] if names else None
    if (
        variable is None
        or variable.dtype.kind == "c"
        or stated_quantity(variable) not in (None, "amplitude")
    ):
        raise InputError(
            f"{step} measures on real seismic amplitudes, and the data hold none. For another "
            "volume of a survey, match its amplitudes and apply the result with reuse=True."
        )


def check_same_domain(one: xr.Dataset, two: xr.Dataset, step: str) -> None:
    """Refuse surveys that differ in their vertical axis or its unit."""
    axes = [data[vertical_axis(data, step)[0]] for data in (one, two)]
    names, units = [axis.dims[0] for axis in axes], [vertical_unit(axis) for axis in axes]
    if names[0] != names[1] or (all(units) and units[0] != units[1]):
        found = (
            f"{name} ({unit})" if unit else name for name, unit in zip(names, units, strict=True)
        )
        raise InputError(
            f"{step} needs two surveys in one domain and unit, and these are in "
            f"{' and in '.join(map(str, found))}. Convert one of them first."
        )
