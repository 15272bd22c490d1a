"""Vertical conversion from time to depth, and back."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Literal, get_args

import numpy as np
import xarray as xr

from regrid.arrays import Array
from regrid.convention.datasets import VERTICAL, is_lazy, load_geometry, map_units
from regrid.errors import InputError, check_choice, check_number
from regrid.numerics.antialias import high_cut
from regrid.numerics.interpolation import warp
from regrid.numerics.kernels import DEFAULT_KERNEL, KernelLike, basis_of
from regrid.numerics.transforms.depth import VelocityType, time_depth_table
from regrid.numerics.transforms.tables import look_up
from regrid.operations.traces import map_trace_arrays, map_traces
from regrid.operations.transforms.arguments import (
    in_any_layout,
    new_axis,
    round_down,
    samples_of,
)
from regrid.operations.transforms.velocities import VelocityLike, read_velocity, velocities_for


@in_any_layout
def time_to_depth(
    data: xr.Dataset,
    velocity: VelocityLike,
    *,
    velocity_type: VelocityType = "interval",
    velocity_axis: Literal["time", "depth"] = "time",
    interval: float | None = None,
    start: float | None = None,
    end: float | None = None,
    kernel: KernelLike = DEFAULT_KERNEL,
    antialias: bool = True,
) -> xr.Dataset:
    """Stretch each trace from two-way time to depth, z = ∫ v dt / 2, with z = 0 at t = 0.

    Parameters
    ----------
    velocity
        In map units a second: a number, pairs of a time in ms and a velocity, or a cube in time
        or depth. It is linear between its samples, and constant beyond them. Give a time twice
        for the step between two layers.
    velocity_type
        ``interval`` is the local velocity, ``average`` is 2 z / t, and ``rms`` is a stacking
        velocity in time, which Dix's formula turns into interval velocities.
    velocity_axis
        What the first number of each pair is.
    interval, start, end
        Of the new axis. By default it holds every trace whole, and loses no frequency where the
        velocity is lowest. Unless all three are given, a lazy velocity cube is read at once.
    antialias
        Filter out what the new interval cannot hold, in traces where it is coarser than the old.
    """
    basis_of(kernel)
    conversion, values = _prepare(data, "time", velocity, velocity_type, velocity_axis)
    unit = map_units(data)
    axis = _axis(conversion, values, (start, end, interval), unit if unit in ("m", "ft") else None)
    function = partial(conversion.resample, axis.values, kernel, antialias)
    return map_traces(data, function, axis, [values])


@in_any_layout
def depth_to_time(
    data: xr.Dataset,
    velocity: VelocityLike,
    *,
    velocity_type: VelocityType = "interval",
    velocity_axis: Literal["time", "depth"] = "time",
    interval: float | None = None,
    start: float | None = None,
    end: float | None = None,
    kernel: KernelLike = DEFAULT_KERNEL,
    antialias: bool = True,
) -> xr.Dataset:
    """Stretch each trace from depth to two-way time, in ms.

    The arguments are those of ``time_to_depth``, and the same velocity undoes it. The velocity is
    in the depth's unit a second.
    """
    basis_of(kernel)
    conversion, values = _prepare(data, "depth", velocity, velocity_type, velocity_axis)
    axis = _axis(conversion, values, (start, end, interval), "ms")
    function = partial(conversion.resample, axis.values, kernel, antialias)
    return map_traces(data, function, axis, [values])


@dataclass(frozen=True)
class _Conversion:
    """From ``samples`` along ``source`` to ``target``, by velocities at ``knots``."""

    source: str
    target: str
    samples: Array
    knots: Array
    velocity_axis: str
    velocity_type: VelocityType

    def extents(self, velocities: Array) -> Array:
        """Where each trace starts and ends on the new axis, and its smallest step there."""
        table = self._table(velocities_for(np.full((len(velocities), 1), np.nan), velocities))
        moved = look_up(self.samples, table[self.source], table[self.target])
        return np.c_[moved[:, 0], moved[:, -1], np.diff(moved).min(axis=1)]

    def resample(
        self, wanted: Array, kernel: KernelLike, antialias: bool, traces: Array, velocities: Array
    ) -> Array:
        """The traces at the new samples."""
        table = self._table(velocities_for(traces, velocities))
        places = (table[self.source] - self.samples[0]) / (self.samples[1] - self.samples[0])
        positions = look_up(wanted, table[self.target], places)
        result = warp(traces, positions, kernel)
        if not antialias:
            return result
        # A trace whose samples are skipped is converted more finely, and then decimated.
        inside = (positions[:, 1:] > 0) & (positions[:, :-1] < len(self.samples) - 1)
        factors = np.ceil(np.diff(positions).max(axis=1, where=inside, initial=1) - 0.02)
        for factor in np.unique(factors[factors > 1]).astype(int).tolist():
            rows = np.broadcast_to(factors == factor, len(traces))
            fine = np.linspace(wanted[0], wanted[-1], factor * (len(wanted) - 1) + 1)
            keys, values = (x[rows] if len(x) > 1 else x for x in (table[self.target], places))
            converted = warp(traces[rows], look_up(fine, keys, values), kernel)
            result[rows] = warp(converted, factor * np.arange(len(wanted))[None], high_cut(factor))
        return result

    def _table(self, velocities: Array) -> dict[str, Array]:
        return time_depth_table(self.knots, velocities, self.velocity_axis, self.velocity_type)


def _prepare(
    data: xr.Dataset, source: str, velocity: VelocityLike, kind: VelocityType, pairs_along: str
) -> tuple[_Conversion, xr.Variable]:
    target = "depth" if source == "time" else "time"
    samples = samples_of(data, source, f"Conversion to {target}")
    check_choice("velocity_type", kind, get_args(VelocityType))
    check_choice("velocity_axis", pairs_along, VERTICAL)
    axis, knots, values = read_velocity(velocity, data, pairs_along)
    if kind == "rms" and axis != "time":
        raise InputError("RMS velocities are averages over time, and these are in depth.")
    return _Conversion(source, target, samples, knots, axis, kind), values


def _axis(
    conversion: _Conversion, values: xr.Variable, given: tuple[float | None, ...], unit: str | None
) -> xr.Variable:
    """The new axis, from whichever of its start, end and interval are given."""
    start, end, interval = (
        None if value is None else check_number(name, value, positive=name == "interval")
        for name, value in zip(("start", "end", "interval"), given, strict=True)
    )
    if start is None or end is None or interval is None or not is_lazy(values):
        extents = map_trace_arrays(values.data.astype(float, copy=False), conversion.extents, 3)
        known = np.where(np.isnan(extents), np.inf, extents * [1, -1, 1])
        top, bottom, step = load_geometry(known.min(tuple(range(known.ndim - 1))))[0] * [1, -1, 1]
        if not np.isfinite(step):
            raise InputError("The velocities are all NaN. Check that they cover the data.")
        interval = interval or round_down(step)
        start = interval * round(top / interval) if start is None else start
        end = bottom + min(interval, step) / 2.01 if end is None else end
        if start > bottom or end < top:
            raise InputError(
                f"The new axis misses the data, which lie from {top:g} to {bottom:g} in "
                f"{conversion.target}. Check its start and end, and the velocities' unit."
            )
    count = math.floor((end - start) / interval + 1e-6) + 1
    return new_axis(conversion.target, start, interval, count, unit)
