"""The plan of the SEG-Y file for a Dataset. Whatever the format cannot hold is refused here."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from regrid.arrays import Array
from regrid.dataset.absent import MUTE_COORDS, muted_names, stated_mask
from regrid.dataset.axes import (
    LATERAL,
    LATERAL_DIMS,
    carried_names,
    kind_of,
    map_units,
    standard_unit,
    vertical_axis,
    vertical_dim,
)
from regrid.dataset.grids import grid_of, regular_cube
from regrid.errors import InputError, check_choice, warn
from regrid.files.segy.fields import PAIRED
from regrid.files.segy.positions import LINES
from regrid.files.segy.sample_formats import IBM, IEEE
from regrid.geometry.bingrid import BinGrid
from regrid.tasks.compute import AnyArray, is_lazy, load

POSITIONS = ("cdp_x", "cdp_y", *PAIRED[1], *PAIRED[2])
#: The variables that go into trace headers.
_HELD = (*POSITIONS, *LATERAL, "offset", "azimuth", "shot")
_INT16, _UINT16, _INT32 = 2**15 - 1, 2**16 - 1, 2**31 - 1
_ZARR = "or save to Zarr"


@dataclass(frozen=True)
class HeaderAxis:
    """The vertical axis as the headers give it. ``interval`` is in thousandths of the unit."""

    dim: str
    units: str | None
    count: int
    interval: int
    delay: int
    scalar: int


@dataclass(frozen=True)
class Form:
    """What all the traces of a file share. ``shape`` counts them along ``dims``."""

    variable: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    sampling: HeaderAxis
    code: int
    units: str | None
    divisor: int
    grid: BinGrid | None
    crs: str | None
    muted: bool


@dataclass(frozen=True)
class Plan:
    """The samples to write. ``columns`` has the header values, which broadcast against them."""

    form: Form
    samples: AnyArray
    columns: dict[str, AnyArray]


def plan_file(data: xr.Dataset, variable: str | None, sample_format: str) -> Plan:
    """Arrange a cube, gathers or traces for SEG-Y. No sample is computed."""
    check_choice("sample_format", sample_format, ("ieee", "ibm"))
    kind = kind_of(data)
    if kind == "points" or vertical_dim(data) is None:
        raise InputError(
            "SEG-Y holds traces, and the data have no time or depth dimension. "
            f"Save horizons and points as .xyz or .csv text, {_ZARR}."
        )
    if 0 in data.sizes.values():
        raise InputError(f"The data are empty: {dict(data.sizes)}. Check the selection.")
    name = _variable(data, variable)
    if kind == "cube":
        data = regular_cube(data, "SEG-Y")
    dims = LATERAL_DIMS[kind] + (("offset",) if "offset" in data[name].dims else ())
    data, sampling = _sampling(data)
    if extra := set(data[name].dims) - {*dims, sampling.dim}:
        raise InputError(
            f"{name} has the dimension {extra.pop()!r}, for which SEG-Y has no place. "
            f"Select one value of it, {_ZARR}."
        )
    shape = tuple(data.sizes[dim] for dim in dims)
    if np.prod(shape, dtype=float) > _INT32:
        raise InputError(f"SEG-Y cannot number {shape} traces. Write parts, {_ZARR}.")

    columns = _columns(data, dims)
    written = [*columns, *(["azimuth"] if "source_x" in columns else [])]
    _warn_of_left_out(data, name, written, chosen=variable is not None)
    units = map_units(data)
    grid = _grid(data) if kind == "cube" and "cdp_x" in columns else None
    form = Form(
        variable=name,
        dims=dims,
        shape=shape,
        sampling=sampling,
        code=IBM if sample_format == "ibm" else IEEE,
        units=units,
        divisor=_divisor(columns, grid, units),
        grid=grid,
        crs=str(data.attrs["crs"]) if data.attrs.get("crs") else None,
        muted=name in muted_names(data),
    )
    return Plan(form, data.variables[name].transpose(*dims, sampling.dim).data, columns)


def _variable(data: xr.Dataset, wanted: str | None) -> str:
    traces = [str(name) for name in carried_names(data) if vertical_dim(data[name])]
    if wanted is not None:
        check_choice("variable", wanted, traces)
    elif "amplitude" not in traces and len(traces) != 1:
        raise InputError(
            f"SEG-Y holds one variable with traces, and the data have {traces or 'none'}. "
            f"Choose one with variable=, {_ZARR}."
        )
    name = wanted or ("amplitude" if "amplitude" in traces else traces[0])
    if data[name].dtype.kind == "c":
        raise InputError(f"{name} is complex, and SEG-Y holds real samples. Write its parts.")
    return name


def _warn_of_left_out(data: xr.Dataset, name: str, written: Iterable[str], chosen: bool) -> None:
    """Warn of the variables that are not written, unless the user has ``chosen`` one."""
    kept = {name, *written, *data[name].dims, "trace_mask", *MUTE_COORDS}
    left = [
        str(other)
        for other, variable in data.variables.items()
        if other not in kept and (other in data.data_vars or set(variable.dims) - {other})
    ]
    if left and not chosen:
        warn(
            f"SEG-Y holds one variable: {name} is written, and {', '.join(left)} left out. "
            f"Choose with variable=, {_ZARR} to keep them all."
        )


def _sampling(data: xr.Dataset) -> tuple[xr.Dataset, HeaderAxis]:
    """The data with their vertical axis ascending, and that axis in header values."""
    dim = str(vertical_dim(data))
    count = data.sizes[dim]
    if count == 1 and dim in data.coords and data[dim].dtype.kind in "iuf":
        start, step = float(data[dim][0]), 1.0
    else:
        _, start, step = vertical_axis(data, "SEG-Y")
    if step < 0:
        data, start, step = data.isel({dim: slice(None, None, -1)}), float(data[dim][-1]), -step
    units = standard_unit(data[dim].attrs.get("units")) or ("ms" if dim == "time" else None)
    if units not in (("ms",) if dim == "time" else ("m", "ft", None)):
        raise InputError(
            f"The {dim} axis is in {units}, and SEG-Y holds ms, m or ft. Convert it, {_ZARR}."
        )
    if count > _UINT16:
        raise InputError(
            f"The traces have {count} samples, and SEG-Y revision 1 holds {_UINT16}. "
            f"Select a shorter window, resample, {_ZARR}."
        )
    interval = round(1000 * step)
    # No sample may move by more than a hundredth of the interval.
    if not 1 <= interval <= _INT16 or abs(interval / 1000 - step) * (count - 1) > 0.01 * step:
        raise InputError(
            f"The sample interval is {step:.9g}, and SEG-Y revision 1 holds whole thousandths "
            f"from 0.001 to {_INT16 / 1000}. Resample, {_ZARR}."
        )
    for scalar in (1, -10, -100, -1000, -10000, 10, 100, 1000):
        factor = scalar if scalar > 0 else -1 / scalar
        delay = np.rint(start / factor)
        if abs(delay) <= _INT16 and abs(delay * factor - start) <= 1e-4 * step:
            return data, HeaderAxis(dim, units, count, interval, int(delay), scalar)
    raise InputError(
        f"The first sample is at {start:.9g}, and SEG-Y holds a delay of up to {_INT16} times a "
        f"power of ten. Resample to a rounder start, {_ZARR}."
    )


def _columns(data: xr.Dataset, dims: tuple[str, ...]) -> dict[str, AnyArray]:
    """Line numbers, positions, offsets and the stated mask, each with an axis for every dim."""
    found = {
        name: data.variables[name]
        for name in _HELD
        if name in data.variables
        and set(data[name].dims) <= set(dims)
        and data[name].dtype.kind in "iuf"
    }
    for dim in set(dims) & {*LATERAL, "offset"} - set(found):
        if dim == "offset":
            raise InputError("The offset dimension has no numbers. Add them with assign_coords.")
        found[dim] = xr.Variable(dim, np.arange(1, data.sizes[dim] + 1))
    if (mask := stated_mask(data)) is not None:
        found["live"] = xr.Variable(dims[: mask.ndim], mask)
    for x, y in (("cdp_x", "cdp_y"), *PAIRED[1:]):
        if x not in found or y not in found:
            found = {name: column for name, column in found.items() if name not in (x, y)}
    if "cdp_x" not in found:
        warn("The data have no cdp_x and cdp_y, so the SEG-Y file gets no coordinates.")
    elif {"offset", "azimuth"} <= set(found) and "source_x" not in found:
        found |= _stations(found) if map_units(data) != "degrees" else {}
    found.pop("azimuth", None)
    for name in set(found) & {*LATERAL, "shot"}:
        _check_whole(name, load(found[name])[0])
    if "offset" in found:
        _check_offsets(load(found["offset"])[0], "offset" in dims, "source_x" in found)
    return {name: column.set_dims(dims).data for name, column in found.items()}


def _stations(found: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
    """Sources and receivers, half an offset either side of each midpoint."""
    half, angle = abs(found["offset"]) / 2, found["azimuth"].astype(float) * (np.pi / 180)
    east, north = half * np.sin(angle), half * np.cos(angle)
    x, y = found["cdp_x"], found["cdp_y"]
    return dict(zip(POSITIONS[2:], (x - east, y - north, x + east, y + north), strict=True))


def _check_whole(name: str, numbers: Array) -> None:
    numbers = numbers.astype(float).ravel()
    wrong = ~((np.abs(numbers - numbers.round()) < 1e-6) & (np.abs(numbers) <= _INT32))
    if wrong.any():
        raise InputError(
            f"The {name} number {numbers[wrong][0]:.12g} is not a whole number of four bytes, as "
            f"SEG-Y needs. Number the lines again, {_ZARR}."
        )


def _check_offsets(offsets: Array, classes: bool, kept_elsewhere: bool) -> None:
    offsets = offsets[np.isfinite(offsets)].astype(float)
    whole = offsets.round()
    _check_whole("offset", whole)
    if classes and len(np.unique(whole)) < len(whole):
        raise InputError(
            "SEG-Y holds offsets as whole numbers, and some of these classes would then be the "
            f"same. Use wider classes, {_ZARR}."
        )
    if not kept_elsewhere and np.abs(whole - offsets).max(initial=0) > 0.01:
        warn(f"SEG-Y holds offsets as whole numbers, so they are rounded. Accept that, {_ZARR}.")


def _divisor(columns: dict[str, AnyArray], grid: BinGrid | None, units: str | None) -> int:
    """The power of ten that multiplies the coordinates before they are rounded to integers."""
    if units not in ("m", "ft", "degrees", LINES, None):
        raise InputError(
            f"The coordinates are in {units}, and SEG-Y holds m, ft or degrees. "
            f"Convert them, {_ZARR}."
        )
    arrays = [columns[name] for name in POSITIONS if name in columns]
    arrays += [grid.corners[:, 2:]] if grid else []
    peaks = [np.nan_to_num(abs(array)).max() for array in arrays]
    largest = float(max(load(*peaks), default=0))
    # Angles are stored as seconds of arc.
    scale, divisors = (3600, (10000, 1000)) if units == "degrees" else (1, (1000, 100))
    for divisor in divisors:
        if largest * scale * divisor <= _INT32:
            return divisor
    raise InputError(
        f"A coordinate is {largest:.10g}, and SEG-Y holds {_INT32 / divisor / scale:.10g} at most "
        f"to the centimetre. Take off the zone prefix or false origin, {_ZARR}."
    )


def _grid(cube: xr.Dataset) -> BinGrid | None:
    """The bin grid, or None for a crooked line and the like, which SEG-Y holds as well."""
    if is_lazy(cube.variables.get("trace_mask")):  # It would cost a pass over the samples.
        cube = cube.drop_vars("trace_mask")
    try:
        return grid_of(cube)
    except InputError:
        return None
