"""Refusing quantities that a step cannot use, and warning of classes that are not stated."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from regrid.arrays import Array
from regrid.dataset.absent import blanked, with_samples
from regrid.dataset.axes import (
    GEOMETRY,
    LATERAL_DIMS,
    MUTE_COORDS,
    VERTICAL,
    has_traces,
    vertical_dim,
)
from regrid.dataset.quantities import QUANTITIES, quantity_of, stated_quantity
from regrid.errors import InputError, suggestion, warn
from regrid.tasks.compute import is_lazy, is_planning
from regrid.tasks.cuts import cut
from regrid.tasks.windows import probe

_LATERAL = {dim for dims in LATERAL_DIMS.values() for dim in dims}
_PLURALS = {"class": "classes", "angle": "angles", "property": "a property"}
#: Variables that count or weigh traces, and hold whole numbers for that reason.
_COUNTS = ("fold", "share")
#: Classes number no more than this if their codes fit in a byte, and else a quarter as many.
_MOST_CLASSES = 32
#: The least share of the samples that are not of the commonest class. Fewer are spikes.
_RAREST = 0.02


def require_amplitudes(data: xr.Dataset, purpose: str) -> None:
    """Refuse variables along time or depth that are not amplitudes, for a step on waves."""
    for name, variable in data.data_vars.items():
        if vertical_dim(variable) and (quantity := quantity_of(variable)) != "amplitude":
            raise InputError(
                f"{purpose} works on amplitudes, and '{name}' holds {_PLURALS[quantity]}. "
                "Drop it with drop_vars, or correct its quantity."
            )


def with_shared_quantities(surveys: Sequence[xr.Dataset]) -> list[xr.Dataset]:
    """Surveys in which a variable that states no quantity takes that of the other surveys."""
    stated: dict[Hashable, tuple[int, str]] = {}
    for number, data in enumerate(surveys, 1):
        for name, variable in data.variables.items():
            if quantity := stated_quantity(variable):
                earlier, first = stated.setdefault(name, (number, quantity))
                if first != quantity:
                    raise InputError(
                        f"The quantity of '{name}' is {first} in survey {earlier}, and {quantity} "
                        f"in survey {number}. Open them with the same quantity."
                    )

    def shared(data: xr.Dataset) -> xr.Dataset:
        lacking = {
            name: data[name].assign_attrs(quantity=quantity).variable
            for name, (_, quantity) in stated.items()
            if name in data.variables and not stated_quantity(data[name])
        }
        return with_samples(data, lacking)

    return [shared(data) for data in surveys]


def check_unstated(data: xr.Dataset, vertically: bool) -> None:
    """Warn of variables that look like classes, but would be interpolated as amplitudes.

    Lazy data are not computed. Those that come straight from a file are sampled, except in a
    dry run.
    """
    if is_planning():
        return
    for name, variable in data.data_vars.items():
        header = variable.dims == ("trace",) and vertical_dim(data)
        moved = vertical_dim(variable) if vertically else _LATERAL & set(variable.dims)
        if not moved or header or name in (*GEOMETRY, *_COUNTS) or stated_quantity(variable):
            continue
        if variable.dtype.kind not in "iuf" or variable.attrs.get("units"):
            continue
        # One small read tells nearly all amplitudes from classes.
        glimpse = np.unique(_numbers(probe(variable.data, 1)))
        if len(glimpse) > _MOST_CLASSES or (glimpse % 1).any():
            continue
        if count := _count_classes(_live_sample(data, name)):
            word = variable.attrs.get("quantity")
            unknown = f" Its quantity {word!r} is unknown. {suggestion(word, QUANTITIES)}"
            warn(
                f"'{name}' looks like classes, with {count} different whole numbers, and is "
                "interpolated like an amplitude, which makes values between and beyond them. Open "
                "it with quantity='class', or set its attribute quantity. If it is no class, state "
                f"'property' or 'amplitude'.{unknown if word else ''}"
            )


def _live_sample(data: xr.Dataset, name: Hashable) -> Array:
    """Some values of a variable that are not absent, from one offset if it holds gathers."""
    if not is_lazy(data.variables[name]) and has_traces(data):
        data = blanked(data)
    variable, whole = data.variables[name], {*_LATERAL, *VERTICAL}
    window = tuple(
        slice(0, size) if dim in whole else slice(size // 2, size // 2 + 1)
        for dim, size in variable.sizes.items()
    )
    sample = _numbers(probe(cut(variable.data, window)))
    absent_zeros = MUTE_COORDS[-1] in data.variables or data.attrs.get("segy", {}).get("padding")
    return sample[sample != 0] if absent_zeros else sample


def _numbers(sample: Array | None) -> Array:
    return np.empty(0) if sample is None else sample[np.isfinite(sample)]


def _count_classes(sample: Array) -> int:
    """The number of classes in a sample of finite values, or 0 if they seem to be none."""
    values, counts = np.unique(sample.astype(float), return_counts=True)
    if len(values) < 2 or (values % 1).any() or counts.max() > (1 - _RAREST) * len(sample):
        return 0
    most = _MOST_CLASSES if values[-1] < 256 else _MOST_CLASSES // 4
    # One negative code may stand for "undefined". Amplitudes have as many as positive ones.
    signed = values[1] < 0 or values[0] == -values[-1]
    # The whole milliseconds of a flat horizon lie close together, and far from zero.
    narrow = values[0] >= 256 and values[-1] < 1.25 * values[0]
    return 0 if signed or narrow or len(values) > min(most, len(sample) / 4) else len(values)
