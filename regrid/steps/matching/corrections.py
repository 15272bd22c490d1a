"""Undoing a survey's stored differences from its reference."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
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
from regrid.dataset.quantities import stated_quantity
from regrid.dataset.units import vertical_unit
from regrid.errors import InputError
from regrid.geometry.bingrid import BinGrid
from regrid.numerics.forward.axis import warp
from regrid.numerics.liveness import zero_mutes
from regrid.numerics.matching.filters import corrected_traces, padded_size
from regrid.steps.lateral.survey import Survey
from regrid.tasks.compute import is_planning, load
from regrid.tasks.slabs import map_slabs

#: A survey's differences from its reference, as ``attrs["match"]`` holds them.
Corrections: TypeAlias = dict[str, Any]

#: A phase rotation or a shift by part of a sample reaches this many samples, in effect.
_LEAST_REACH = 48
_USUAL_PERIOD = 10.0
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
    dim, first, step = vertical_axis(data, "match")
    unit, stated = vertical_unit(data[dim]), corrections.get("units")
    if corrections.get("domain", dim) != dim or (unit and stated and unit != stated):
        raise InputError(
            f"The corrections are for {corrections['domain']} in {stated}, and the data are in "
            f"{dim} ({unit}). Apply them to a volume of the same survey, in the same domain."
        )
    extremes = (
        corrections["shift"] + np.r_[0, np.ravel(corrections.get("shift_map", {}).get("shift", 0))]
    )
    changed, horizons = (
        {},
        [name for name in carried_names(data) if extremes.any() and _is_horizon(data, name)],
    )
    for name in carried_names(data):
        variable = standard_order(data.variables[name])
        if dim in variable.dims:
            filtered = name == main and stated_quantity(variable) in (None, "amplitude")
            undo = _Undo(corrections, survey.grid, first, step, filtered, stated_quantity(variable))
            halo = undo.reach + int(np.abs(extremes).max() / step) + 1
            changed[name] = xr.Variable(
                variable.dims, map_slabs(undo, variable.data, halo), variable.attrs
            )
        elif name in horizons:
            shifts = mapped_shifts(
                corrections,
                *survey.grid.to_map(*np.ogrid[: variable.shape[0], : variable.shape[1]]),
            )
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


@dataclass(frozen=True)
class _Undo:
    """The work on a slab. Amplitudes are ``filtered``, and other variables are only shifted."""

    corrections: Corrections
    grid: BinGrid
    first: float
    step: float
    filtered: bool
    quantity: str | None

    @property
    def reach(self) -> int:
        length = self.corrections.get("spectrum", {}).get("length", 0)
        return max(_LEAST_REACH, round(0.75 * length / self.step))

    def __call__(self, block: Array, window: Window, keep: slice) -> Array:
        shifts = (
            mapped_shifts(self.corrections, *self.grid.to_map(*np.ogrid[window[:2]])) / self.step
        )
        shifts = np.broadcast_to(
            shifts.reshape(*shifts.shape, *[1] * (block.ndim - 3)), block.shape[:-1]
        ).ravel()
        traces = block.reshape(-1, block.shape[-1]).astype(float_dtype(block.dtype), copy=False)
        if not self.filtered or traces.dtype.kind == "c":
            kernel = {"class": "nearest", "angle": "nearest", "property": "linear"}.get(
                self.quantity or "", "bspline5"
            )
            result = warp(traces, np.arange(keep.start, keep.stop) + shifts[:, None], kernel)
        else:
            size = padded_size(traces.shape[1], self.reach + int(np.abs(shifts).max()))
            period = self._period()
            times = self.first + self.step * np.arange(window[-1].start, window[-1].stop)
            result = corrected_traces(
                traces, self._scale(times), self._response(size), shifts, size, keep, period
            )
        return zero_mutes(result).reshape(*block.shape[:-1], -1)

    def _period(self) -> float:
        """The dominant period in samples, where a filter has recorded it."""
        period = self.corrections.get("spectrum", {}).get("period")
        return _USUAL_PERIOD if period is None else max(period / self.step, 4.0)

    def _scale(self, times: Floats) -> Floats:
        curve = self.corrections.get("gain_curve", {"at": [0], "gain": [1]})
        return np.asarray(
            1 / (self.corrections["gain"] * np.interp(times, curve["at"], curve["gain"]))
        )

    def _response(self, size: int) -> Array:
        frequencies = 1000 * np.fft.rfftfreq(size, self.step)
        response = np.full(len(frequencies), np.exp(-1j * np.radians(self.corrections["phase"])))
        if stored := self.corrections.get("spectrum"):
            values = np.multiply(stored["amplitude"], np.exp(1j * np.radians(stored["phase"])))
            response *= np.interp(frequencies, stored["frequency"], values)
        # Cut to its reach, the filter gives the same result in any slab.
        lags = np.abs(np.fft.fftfreq(size, 1 / size))
        taper = np.sin(np.pi / 2 * np.clip(3 * (1 - lags / self.reach), 0, 1)) ** 2
        return np.fft.rfft(np.fft.irfft(response, size) * taper)
