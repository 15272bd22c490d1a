"""What conversion from time to depth and from depth to time have in common."""

import math
from dataclasses import dataclass
from typing import get_args

import numpy as np
import xarray as xr

from regrid.arrays import Array
from regrid.dataset.axes import VERTICAL, map_units
from regrid.dataset.quantities import Quantity
from regrid.dataset.units import check_interval, check_range, range_remedy
from regrid.errors import InputError, check_choice, check_number, warn
from regrid.numerics.forward.axis import warp
from regrid.numerics.kernels.antialias import high_cut
from regrid.numerics.kernels.kernel import KernelLike, basis_of
from regrid.numerics.neighbours import hold_along
from regrid.numerics.transforms.traveltimes import VelocityType, look_up, time_depth_table
from regrid.steps.quantities.bounds import stretch_as, warp_as, widths_of
from regrid.steps.vertical.arguments import (
    default_axis,
    new_axis,
    round_down,
    samples_of,
)
from regrid.steps.vertical.velocities import (
    Velocity,
    VelocityLike,
    check_kilometres,
    length_unit,
    read_velocity,
    velocities_for,
)
from regrid.tasks.compute import is_lazy, load
from regrid.tasks.maps import map_whole_traces

#: A new axis that is this many times finer than the old one has its interval in the wrong unit.
_FINEST = 100


@dataclass(frozen=True)
class Conversion:
    """Converts traces sampled at ``samples`` from the axis ``source`` to the axis ``target``."""

    source: str
    target: str
    samples: Array
    knots: Array
    velocity_axis: str
    velocity_type: VelocityType
    #: Whether the velocities are lazy, so that the new axis may not have been compared with them.
    unchecked: bool

    def extents(self, velocities: Array) -> Array:
        """Where each trace starts and ends on the new axis, and its smallest step there."""
        table = self._table(velocities_for(np.full((len(velocities), 1), np.nan), velocities))
        moved = look_up(self.samples, table[self.source], table[self.target])
        return np.c_[moved[:, 0], moved[:, -1], np.diff(moved).min(axis=1)]

    def resample(
        self,
        wanted: Array,
        kernel: KernelLike,
        antialias: bool,
        quantity: Quantity,
        traces: Array,
        velocities: Array,
    ) -> Array:
        """The traces at the new samples."""
        table = self._table(velocities_for(traces, velocities))
        places = (table[self.source] - self.samples[0]) / (self.samples[1] - self.samples[0])
        positions = look_up(wanted, table[self.target], places)
        if self.unchecked and np.fmax.reduce(np.diff(positions), axis=None) < 1 / _FINEST:
            warn(
                f"The new {self.target} axis is over {_FINEST} times as fine as the data. If its "
                "interval, start and end are in seconds or km, give them in ms or m."
            )
        if not antialias or (quantity != "amplitude" and basis_of(kernel).taps == 1):
            return warp_as(quantity, traces, positions, kernel)
        if quantity == "class":
            return stretch_as(positions, kernel, quantity, traces)
        result = warp(traces, positions, kernel)
        # A trace whose samples are skipped is converted more finely, and then decimated.
        inside = (positions[:, 1:] > 0) & (positions[:, :-1] < len(self.samples) - 1)
        factors = np.ceil(np.diff(positions).max(axis=1, where=inside, initial=1) - 0.02)
        for factor in np.unique(factors[factors > 1]).astype(int).tolist():
            rows = np.broadcast_to(factors == factor, len(traces))
            fine = np.linspace(wanted[0], wanted[-1], factor * (len(wanted) - 1) + 1)
            keys, values = (x[rows] if len(x) > 1 else x for x in (table[self.target], places))
            converted = warp(traces[rows], look_up(fine, keys, values), kernel)
            result[rows] = warp(converted, factor * np.arange(len(wanted))[None], high_cut(factor))
        if quantity != "amplitude":
            hold_along(result, traces, positions, widths_of(positions), classes=False)
        return result

    def _table(self, velocities: Array) -> dict[str, Array]:
        return time_depth_table(self.knots, velocities, self.velocity_axis, self.velocity_type)


def prepare_conversion(
    data: xr.Dataset,
    source: str,
    velocity: VelocityLike,
    kind: VelocityType,
    pairs_along: str,
    stated: str | None,
) -> tuple[Conversion, Velocity]:
    """Check the arguments, and read the velocities for data along ``source``."""
    target = "depth" if source == "time" else "time"
    samples = samples_of(data, source, f"Conversion to {target}")
    check_choice("velocity_type", kind, get_args(VelocityType))
    check_choice("velocity_axis", pairs_along, VERTICAL)
    unit = length_unit(data["depth"].attrs.get("units")) if source == "depth" else None
    if unit is None and map_units(data) in ("m", "ft"):
        unit = map_units(data)
    model = read_velocity(velocity, data, unit, stated, pairs_along)
    if source == "depth" and unit is None and model.unit == "km":
        check_kilometres(float(np.abs(samples).max()), "depths")
    if kind == "rms" and model.axis != "time":
        raise InputError("RMS velocities are averages over time, and these are in depth.")
    lazy = is_lazy(model.values)
    return Conversion(source, target, samples, model.knots, model.axis, kind, lazy), model


def converted_axis(
    conversion: Conversion, values: xr.Variable, given: tuple[float | None, ...], unit: str | None
) -> xr.Variable:
    """The new axis, from whichever of its start, end and interval are given."""
    start, end, interval = (
        None if value is None else check_number(name, value, positive=name == "interval")
        for name, value in zip(("start", "end", "interval"), given, strict=True)
    )
    target = conversion.target
    if start is not None and end is not None and interval is not None and is_lazy(values):
        return _axis_over(target, start, end, interval, unit)
    top, bottom, step = _extent(conversion, values)
    whole, asked = default_axis(target, top, bottom, step, unit), (start, end)
    interval = interval or round_down(step)
    start = interval * round(top / interval) if start is None else start
    end = bottom + min(interval, step) / 2.01 if end is None else end
    if start > bottom or end < top:
        raise InputError(
            f"The new axis misses the data, which lie from {top:g} to {bottom:g} in {target} at "
            f"these velocities. {range_remedy(*asked, whole)}"
        )
    axis = _axis_over(target, start, end, interval, unit)
    check_interval(interval, whole)
    check_range(*asked, whole)
    return axis


def _axis_over(
    dim: str, start: float, end: float, interval: float, unit: str | None
) -> xr.Variable:
    return new_axis(dim, start, interval, math.floor((end - start) / interval + 1e-6) + 1, unit)


def _extent(conversion: Conversion, values: xr.Variable) -> tuple[float, float, float]:
    """Where the data start and end on the new axis, and their smallest step there."""
    extents = map_whole_traces(conversion.extents, values.data.astype(float, copy=False), 3)
    known = np.where(np.isnan(extents), np.inf, extents * [1, -1, 1])
    top, bottom, step = load(known.min(tuple(range(known.ndim - 1))))[0] * [1, -1, 1]
    if not np.isfinite(step):
        raise InputError("The velocities are all NaN. Check that they cover the data.")
    if not (step > 0 and np.isfinite(bottom - top)):
        raise InputError(
            f"At these velocities the samples have no distinct {conversion.target}s. "
            "Check the velocities, their times or depths, and the units of both."
        )
    return top, bottom, step
