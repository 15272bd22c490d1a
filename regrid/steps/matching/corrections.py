"""Undoing a survey's stored differences from its reference."""

import math
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import scipy
import xarray as xr

from regrid.arrays import Array, Floats, Window, float_dtype
from regrid.dataset.absent import Mutes, stated_mask, with_known_mask, with_mutes, with_trace_mask
from regrid.dataset.axes import (
    LATERAL,
    carried_names,
    main_name,
    standard_order,
    standard_unit,
    vertical_axis,
)
from regrid.dataset.quantities import quantity_of, stated_quantity
from regrid.dataset.units import vertical_unit
from regrid.errors import InputError
from regrid.geometry.bingrid import BinGrid
from regrid.numerics.forward.axis import warp
from regrid.numerics.liveness import zero_mutes
from regrid.numerics.matching.filters import corrected_traces, shifted_filters
from regrid.steps.lateral.survey import Survey
from regrid.tasks.compute import is_planning, load
from regrid.tasks.slabs import map_slabs

#: A survey's differences from its reference, as ``attrs["match"]`` holds them.
Corrections: TypeAlias = dict[str, Any]
#: ``undo(traces, shifts, samples, keep)`` corrects traces that hold some samples of the axis.
_Undo: TypeAlias = Callable[[Array, Floats, slice, slice], Array]

#: A phase rotation or a shift by part of a sample reaches this many samples, in effect.
_LEAST_REACH = 48
#: The dominant period in samples, unless a matching filter has recorded it.
_USUAL_PERIOD = 10.0
#: The kernels that shift variables other than the amplitudes.
_KERNELS = {"amplitude": "bspline5", "class": "nearest", "angle": "nearest", "property": "linear"}
#: Maps that count or weigh traces, whatever their values.
_NOT_HORIZONS = ("fold", "share", "nrms", "predictability", "shift")


def stored_corrections(result: xr.Dataset) -> list[Corrections]:
    """The corrections that ``match`` or ``merge`` left in a result, for each of its surveys."""
    of_merge, of_match = result.attrs.get("merge"), result.attrs.get("match")
    found = of_merge.get("match") if isinstance(of_merge, Mapping) else None
    found = [of_match] if isinstance(of_match, Mapping) else found
    if not isinstance(found, list) or not all(
        isinstance(one, Mapping) and "gain" in one for one in found
    ):
        raise InputError(
            "The result holds no corrections to reuse. Give one that match made, or merge with "
            "match, and that was saved as Zarr or netCDF: SEG-Y does not keep them."
        )
    return [{key: value for key, value in one.items() if key != "horizons"} for one in found]


def mapped_shifts(corrections: Corrections, x: Floats, y: Floats) -> Floats:
    """How much later the survey is at some map positions: its constant shift and its shift map."""
    shifts = np.full(np.broadcast_shapes(np.shape(x), np.shape(y)), float(corrections["shift"]))
    if raster := corrections.get("shift_map"):
        away = np.array(np.broadcast_arrays(x - raster["origin"][0], y - raster["origin"][1]))
        index = np.tensordot(np.linalg.inv(np.transpose(raster["steps"])), away, 1)
        shifts += scipy.ndimage.map_coordinates(np.asarray(raster["shift"], float), index, order=1)
    return shifts


def corrected(survey: Survey, corrections: Corrections) -> tuple[xr.Dataset, list[str]]:
    """The survey with its differences undone, and the names of the horizons that were shifted.

    Its position is corrected in its coordinates, so its bins move.
    """
    data, main = survey.data, main_name(survey.data)
    dim, _, step = vertical_axis(data, "match")
    unit, stated = vertical_unit(data[dim]), corrections.get("units")
    if corrections.get("domain", dim) != dim or (unit and stated and unit != stated):
        raise InputError(
            f"The corrections are for {corrections['domain']} in {stated}, and the data are in "
            f"{dim} ({unit}). Apply them to a volume of the same survey, in the same domain."
        )
    raster = corrections.get("shift_map", {"shift": 0})
    extremes = corrections["shift"] + np.r_[0, np.ravel(raster["shift"])]
    horizons = [name for name in carried_names(data) if extremes.any() and _is_horizon(data, name)]
    shifts_in = partial(_shifts_in, corrections, survey.grid)
    reach = max(_LEAST_REACH, round(0.75 * corrections.get("spectrum", {}).get("length", 0) / step))
    changed = {}
    for name in carried_names(data):
        variable = standard_order(data.variables[name])
        if dim in variable.dims:
            undo: _Undo = partial(_only_shifted, _KERNELS[quantity_of(variable)])
            if name == main and quantity_of(variable) == "amplitude" and variable.dtype.kind != "c":
                undo = _filter_for(corrections, data[dim].to_numpy(), step, reach)
            halo = reach + int(np.abs(extremes).max() / step) + 1
            values = map_slabs(partial(_undone_slab, undo, shifts_in, step), variable.data, halo)
            changed[name] = xr.Variable(variable.dims, values, variable.attrs)
        elif name in horizons:
            shifts = shifts_in(tuple(slice(0, size) for size in variable.shape))
            moved = variable.data - shifts.astype(float_dtype(variable.dtype))
            changed[name] = xr.Variable(variable.dims, moved, variable.attrs)
    for name, move in zip(("cdp_x", "cdp_y"), corrections.get("position", (0, 0)), strict=True):
        if move:
            changed[name] = data.variables[name].copy(data=data.variables[name].data - move)
    mask = stated_mask(data)
    result = data.assign(changed).set_coords([name for name in changed if name in data.coords])
    result = with_mutes(result, survey.mutes and _moved_mutes(survey.mutes, extremes / step))
    if survey.known:
        result = with_known_mask(result)
    elif mask is None:
        result = with_trace_mask(result)
    return result, [str(name) for name in horizons]


def _is_horizon(data: xr.Dataset, name: Hashable) -> bool:
    """A map in the unit of the vertical axis; or without a unit, and with values on that axis."""
    variable, axis = data.variables[name], data[vertical_axis(data, "match")[0]]
    if set(variable.dims) != set(LATERAL) or name in _NOT_HORIZONS or stated_quantity(variable):
        return False
    if unit := standard_unit(variable.attrs.get("units")):
        return unit == vertical_unit(axis)
    if is_planning() or variable.dtype.kind != "f":
        return False
    (values,) = load(variable.data[:: -(-variable.shape[0] // 64), :: -(-variable.shape[1] // 64)])
    values = values[np.isfinite(values)]
    low, high = float(axis[1]), float(axis[-1])
    return len(values) > 0 and bool(np.mean((values >= low) & (values <= high)) > 0.9)


def _moved_mutes(mutes: Mutes, shifts: Floats) -> Mutes:
    """Live ranges that leave out the mutes under any of these shifts, in samples."""
    index = np.arange(mutes.number.size)
    return mutes.resampled(index + shifts.min())._replace(
        last=mutes.resampled(index + shifts.max()).last
    )


def _shifts_in(corrections: Corrections, grid: BinGrid, window: Window) -> Floats:
    return mapped_shifts(corrections, *grid.to_map(*np.ogrid[window[:2]]))


def _undone_slab(
    undo: _Undo,
    shifts_in: Callable[[Window], Floats],
    step: float,
    block: Array,
    window: Window,
    keep: slice,
) -> Array:
    traces = block.reshape(-1, block.shape[-1]).astype(float_dtype(block.dtype), copy=False)
    shifts = np.repeat(shifts_in(window) / step, math.prod(block.shape[2:-1]))
    result = zero_mutes(undo(traces, shifts, window[-1], keep), in_place=True)
    return result.reshape(*block.shape[:-1], -1)


def _only_shifted(kernel: str, traces: Array, shifts: Floats, _: slice, keep: slice) -> Array:
    return warp(traces, np.arange(keep.start, keep.stop) + shifts[:, None], kernel)


def _filter_for(corrections: Corrections, times: Floats, step: float, reach: int) -> _Undo:
    """What undoes the gain, the phase, the spectrum and the shifts of amplitudes."""
    curve = corrections.get("gain_curve", {"at": [0], "gain": [1]})
    scale = 1 / (corrections["gain"] * np.interp(times, curve["at"], curve["gain"]))
    spectrum = corrections.get("spectrum", {"frequency": [0], "amplitude": [1], "phase": [0]})
    phases = np.radians(spectrum["phase"]) - np.radians(corrections["phase"])
    frequencies = np.multiply(spectrum["frequency"], step / 1000)
    filters = shifted_filters(frequencies, spectrum["amplitude"] * np.exp(1j * phases), reach)
    period = max(spectrum["period"] / step, 4.0) if "period" in spectrum else _USUAL_PERIOD
    return partial(_filtered, scale, filters, period)


def _filtered(
    scale: Floats,
    filters: Floats,
    period: float,
    traces: Array,
    shifts: Floats,
    samples: slice,
    keep: slice,
) -> Array:
    return corrected_traces(traces, scale[samples], filters, shifts, keep, period)
