"""Checks of a transform's time axis and offsets, and the new axis that it makes."""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import xarray as xr

from regrid.arrays import Floats
from regrid.dataset.absent import stated_mask
from regrid.dataset.axes import (
    LATERAL,
    has_traces,
    main_name,
    unit_attrs,
    vertical_axis,
    vertical_dim,
)
from regrid.dataset.units import vertical_unit
from regrid.errors import InputError, warn
from regrid.tasks.compute import load

Transform = TypeVar("Transform", bound=Callable[..., xr.Dataset])

#: A new axis with more samples than this means that an argument is in the wrong unit.
_MOST_SAMPLES = 10**6


def in_any_layout(transform: Transform) -> Transform:
    """Let a transform take a reversed vertical axis, and a line or gather cut out of a survey."""

    @wraps(transform)
    def adapted(data: xr.Dataset, *args: Any, **kwargs: Any) -> xr.Dataset:
        dim = vertical_dim(data)
        if dim in data.indexes and data.sizes[dim] > 1 and data[dim][0] > data[dim][-1]:
            result = adapted(data.isel({dim: slice(None, None, -1)}), *args, **kwargs)
            new = vertical_dim(result)
            return result.isel({new: slice(None, None, -1)}) if new else result
        if has_traces(data):
            return transform(data, *args, **kwargs)
        missing = [name for name in LATERAL if name not in data.dims]
        added = "trace" if len(missing) == 2 else missing[0]
        return transform(data.expand_dims(added), *args, **kwargs).squeeze(added)

    return cast(Transform, adapted)


def samples_of(data: xr.Dataset, dim: str, purpose: str) -> Floats:
    """The evenly spaced times or depths that a transform needs."""
    found, start, interval = vertical_axis(data, purpose)
    if found != dim:
        raise InputError(
            f"{purpose} needs data in {dim}, and these are in {found}. "
            f"Convert them with {found}_to_{dim}."
        )
    if dim == "time" and (unit := vertical_unit(data[dim])) != "ms":
        raise InputError(f"The times are in {unit}. Convert them to ms, and set their units.")
    return start + interval * np.arange(data.sizes[dim])


def check_share(name: str, share: float) -> None:
    """Warn of a fraction that seems to be given in per cent."""
    if 10 <= share <= 500:
        warn(f"The {name} is {share:g}, a share. If that is per cent, give {share / 100:g}.")


def default_axis(
    dim: str, start: float, end: float, interval: float, unit: str | None
) -> xr.Variable:
    """A step's default axis, against which the user's start, end and interval are checked."""
    count = min(round((end - start) / interval) + 1, _MOST_SAMPLES)
    return xr.Variable(dim, np.linspace(start, end, max(count, 2)), unit_attrs(unit))


def offsets_of(data: xr.Dataset, purpose: str) -> xr.Variable:
    """The offsets, in memory, and NaN for a trace that is stated to be dead."""
    remedy = "Name their header when opening the file, or add them with assign_coords."
    if "offset" not in data.variables or data["offset"].dtype.kind not in "iuf":
        raise InputError(f"{purpose} needs offsets, and the data have none. {remedy}")
    variable = data.variables["offset"]
    offsets = load(variable)[0].astype(float)
    mask = stated_mask(data) if variable.dims == ("trace",) else None
    live = np.ones(offsets.shape, bool) if mask is None else load(mask)[0]
    unknown = live & ~np.isfinite(offsets)
    if offsets.ndim == 1 and unknown.any():
        doubtful = data.variables[main_name(data)].isel({variable.dims[0]: unknown})
        if load(np.isfinite(doubtful.data).any())[0]:
            raise InputError(
                f"{purpose} needs offsets, and {unknown.sum()} of {offsets.size} are not numbers. "
                "Correct them, or drop those traces."
            )
    if live.any() and not np.nan_to_num(offsets[live]).any():
        raise InputError(f"{purpose} needs offsets, and they are all zero. {remedy}")
    return xr.Variable(variable.dims, np.where(live & ~unknown, offsets, np.nan))


def round_down(interval: float) -> float:
    """An interval cut to two significant digits."""
    digits = 1 - math.floor(math.log10(interval) + 1e-6)
    return math.floor(interval * 10**digits + 1e-4) / 10**digits


def new_axis(dim: str, start: float, interval: float, count: int, unit: str | None) -> xr.Variable:
    """The coordinate of a result's vertical axis."""
    if not 2 <= count <= _MOST_SAMPLES:
        raise InputError(
            f"The new {dim} axis, from {start:g} in steps of {interval:g}, would have "
            f"{max(count, 0)} samples. Check its start, end and interval, and their units: "
            "ms, not seconds or microseconds; and m, not km."
        )
    return xr.Variable(dim, start + interval * np.arange(count), unit_attrs(unit))
