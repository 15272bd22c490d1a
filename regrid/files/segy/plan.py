"""The plan of the SEG-Y file for a Dataset. Whatever the format cannot hold is refused here."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from regrid.arrays import Array
from regrid.dataset.absent import MUTE_COORDS, muted_names, stated_mask
from regrid.dataset.axes import (
    GATHERS,
    LATERAL,
    LATERAL_DIMS,
    TRACE_HEADER,
    Kind,
    carried_names,
    kind_of,
    map_units,
    standard_unit,
    vertical_axis,
    vertical_dim,
)
from regrid.dataset.grids import grid_of, regular_cube
from regrid.dataset.headers import BYTE, Origin, applied_steps, field_names
from regrid.errors import InputError, check_choice, warn
from regrid.files.segy import fields
from regrid.files.segy.encoding import Encoding, chosen_encoding
from regrid.files.segy.fields import PAIRED, Field
from regrid.files.segy.headers import entries
from regrid.files.segy.layout import FILE_HEADER_BYTES
from regrid.files.segy.positions import LINES
from regrid.files.segy.text import TEXT_BYTES
from regrid.geometry.bingrid import BinGrid
from regrid.tasks.compute import AnyArray, is_lazy, load

POSITIONS = ("cdp_x", "cdp_y", *PAIRED[1], *PAIRED[2])
#: The variables that go into trace headers.
_HELD = (*POSITIONS, *LATERAL, "offset", "azimuth", "shot")
_INT16, _UINT16, _INT32 = 2**15 - 1, 2**16 - 1, 2**31 - 1
_ZARR = "or save to Zarr"
#: The attribute of a named field that holds the scalar under which it was stored.
ELEVATION_SCALAR = "header_scalar"
#: Without these fields the file could not be read back.
_RESERVED = {
    fields.TRACE_CODE: "the trace code",
    fields.SCALAR: "the coordinate scalar",
    fields.UNIT_CODE: "the coordinate unit",
    fields.DELAY: "the delay",
    fields.SAMPLES: "the sample count",
    fields.INTERVAL: "the sample interval",
    fields.WEIGHTING: "the weighting factor",
    fields.CDP[0]: "cdp_x",
    fields.CDP[1]: "cdp_y",
    fields.INLINE: "inline",
    fields.CROSSLINE: "crossline",
    fields.TIME_SCALAR: "the time scalar",
}


@dataclass(frozen=True)
class HeaderAxis:
    """The vertical axis as the headers give it.

    ``interval`` is in thousandths of the unit, but in whole units for depth in revision 2.
    """

    dim: str
    units: str | None
    count: int
    step: float
    interval: float
    delay: int
    scalar: int
    revision: int

    @property
    def start(self) -> float:
        """The first time or depth."""
        return float(fields.scaled(np.array(self.delay), self.scalar))

    @property
    def short(self) -> tuple[int, int]:
        """The count and the interval for their 2-byte fields: zero if they are too large."""
        count, interval = (n if n <= _UINT16 else 0 for n in (self.count, round(self.interval)))
        return count, interval


@dataclass(frozen=True)
class Form:
    """What all the traces of a file share. ``shape`` counts them along ``dims``."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    sampling: HeaderAxis
    encoding: Encoding
    units: str | None
    #: The coordinate scalar, and whether it replaces that of every kept header.
    scalar: int
    rescales: bool
    grid: BinGrid | None
    crs: str | None
    muted: bool
    #: The fields of further variables, and the scalar of those that are elevations.
    extras: dict[str, Field]
    elevation_scalar: int
    #: Of the kept headers, if there are any. Its text is in the plan.
    origin: Origin | None
    #: The bytes before the first trace.
    start: int

    @property
    def factor(self) -> float:
        """What a coordinate is multiplied by. Angles are stored as seconds of arc."""
        return _factor(self.scalar) * (3600 if self.units == "degrees" else 1)

    @property
    def trace_bytes(self) -> int:
        """The length of a trace with its header."""
        return fields.HEADER_BYTES + self.encoding.size * self.sampling.count

    @property
    def gathers(self) -> bool:
        """Whether each bin has several offsets or offset vectors."""
        return self.dims[-1] in GATHERS


@dataclass(frozen=True)
class Plan:
    """The samples to write. ``columns`` has the header values, which broadcast against them."""

    form: Form
    samples: AnyArray
    columns: dict[str, AnyArray]
    steps: list[str]
    original_text: str


def extra_column(name: str) -> str:
    """The key in ``columns`` of a variable that goes to a chosen byte."""
    return f"extra {name}"


def plan_file(
    data: xr.Dataset,
    variable: str | None,
    sample_format: str,
    scale: float | None,
    null: float | None,
    headers: Mapping[str, int | str] | None,
) -> Plan:
    """Arrange a cube, gathers or traces for SEG-Y. No sample is computed."""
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
    dims = LATERAL_DIMS[kind] + tuple(dim for dim in GATHERS if dim in data[name].dims)[:1]
    data, sampling = _sampling(data)
    if extra := set(data[name].dims) - {*dims, sampling.dim}:
        raise InputError(
            f"{name} has the dimension {extra.pop()!r}, for which SEG-Y has no place. "
            f"Select one value of it, {_ZARR}."
        )
    shape = tuple(data.sizes[dim] for dim in dims)
    if np.prod(shape, dtype=float) > _INT32:
        raise InputError(f"SEG-Y cannot number {shape} traces. Write parts, {_ZARR}.")

    encoding = chosen_encoding(data[name], sample_format, scale, null)
    columns, extras = _columns(data, dims), _extras(data, dims, headers)
    written = [*columns, *extras, *(["azimuth"] if "source_x" in columns else [])]
    columns |= {extra_column(key): _extra(data, key, dims, one) for key, one in extras.items()}
    origin = _add_kept_headers(data, dims, columns)
    _warn_of_left_out(data, name, written, chosen=variable is not None)
    units, text = map_units(data), _whole_records(origin.text if origin else "")
    grid = _grid(data) if kind == "cube" and "cdp_x" in columns else None
    scalar, rescales = _coordinate_scalar(columns, grid, units, origin, kind)
    scalars = (data[key].attrs.get(ELEVATION_SCALAR) for key in extras if key in data.variables)
    form = Form(
        dims=dims,
        shape=shape,
        sampling=sampling,
        encoding=encoding,
        units=units,
        scalar=scalar,
        rescales=rescales,
        grid=grid,
        crs=str(data.attrs["crs"]) if data.attrs.get("crs") else None,
        muted=name in muted_names(data),
        extras=extras,
        elevation_scalar=int(next(filter(None, scalars), 1)),
        origin=origin and origin._replace(text=""),
        start=FILE_HEADER_BYTES + len(text),
    )
    samples = data.variables[name].transpose(*dims, sampling.dim).data
    return Plan(form, samples, columns, applied_steps(data), text)


def _whole_records(text: str) -> str:
    return text.ljust(-(-len(text) // TEXT_BYTES) * TEXT_BYTES)


def _add_kept_headers(
    data: xr.Dataset, dims: tuple[str, ...], columns: dict[str, AnyArray]
) -> Origin | None:
    """Add the bytes of the kept headers to the columns, and return where they came from."""
    header = data.variables.get(TRACE_HEADER)
    if header is None:
        return None
    if header.sizes.get(BYTE) != fields.HEADER_BYTES or not set(header.dims) <= {*dims, BYTE}:
        raise InputError(
            f"{TRACE_HEADER} has the sizes {dict(header.sizes)}, and needs 240 bytes for each "
            f"trace. Drop it with drop_vars('{TRACE_HEADER}')."
        )
    columns[TRACE_HEADER] = header.set_dims((*dims, BYTE)).data
    origin = Origin.of(header)
    if origin.occupied and "trace" not in dims:
        warn(
            f"The fields at bytes {', '.join(map(str, origin.occupied))} of the kept headers are "
            "replaced by the standard line numbers and coordinates. To keep one, read it with "
            f"headers={{'name': {origin.occupied[0]}}}, and save it to a free byte likewise."
        )
    return origin


def _extras(
    data: xr.Dataset, dims: tuple[str, ...], headers: Mapping[str, int | str] | None
) -> dict[str, Field]:
    """The fields that ``headers=`` chooses, and those that variables were read from, if free."""
    extras: dict[str, Field] = {}
    reserved = _RESERVED | ({fields.OFFSET: "offset"} if set(GATHERS) & set(dims) else {})
    reserved |= {fields.IN_ENSEMBLE: "offset_vector"} if "offset_vector" in dims else {}

    def holder(field: Field) -> str | None:
        taken = reserved | {one: name for name, one in extras.items()}
        return next((name for one, name in taken.items() if one.overlaps(field)), None)

    for given, place in entries("headers", headers, "{'water_depth': 61}"):
        name = f"cdp_{given}" if given in ("x", "y") and given not in data.variables else given
        field = fields.parse_field(place, given, fields.HEADER_BYTES)
        if reserved.get(field) == name:
            continue
        if other := holder(field):
            raise InputError(
                f"{given} cannot go to byte {field.byte}, where {other} is written. "
                "Choose another byte; 233 and 237 are free in every revision."
            )
        extras[name] = field
    for name in field_names(data):
        field = fields.parse_field(data[name].attrs[BYTE], name)
        scaled = any(map(field.overlaps, (*fields.SOURCE, *fields.RECEIVER)))
        fits = field.byte + field.size - 1 <= fields.HEADER_BYTES and set(data[name].dims) <= {
            *dims
        }
        if name not in extras and fits and not (holder(field) or scaled):
            extras[name] = field
    return extras


def _extra(data: xr.Dataset, name: str, dims: tuple[str, ...], field: Field) -> AnyArray:
    """The values of a variable that goes to a chosen byte."""
    check_choice("header variable", name, map(str, data.variables))
    variable = data.variables[name].to_base_variable()
    if not set(variable.dims) <= set(dims) or variable.dtype.kind not in "biuf":
        raise InputError(
            f"{name} is not one number for each trace, so it cannot go into the trace headers. "
            "Drop it from headers."
        )
    if not is_lazy(variable):
        held_values(name, field, variable.to_numpy())
    values: AnyArray = variable.set_dims(dims).data
    return values


def held_values(name: str, field: Field, values: Array) -> Array:
    """A variable's values as its field holds them. Those that are too large are refused."""
    held, outside = field.rounded(values)
    if outside.any():
        raise InputError(
            f"{name} has the value {values[outside][0]:.10g}, which the {field.type} at byte "
            f"{field.byte} cannot hold. Scale it, or give a wider type, as in '233:float32'."
        )
    return held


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
    kept = {name, *written, *data[name].dims, "trace_mask", *MUTE_COORDS, TRACE_HEADER}
    # The distance to the nearest recorded trace only describes how the samples were made.
    kept |= {"distance"} if "offset_vector" in kept else set()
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
    if not 1e-5 <= step <= 1e8:
        raise InputError(f"The sample interval is {step:.9g}. Check the {dim} axis, {_ZARR}.")
    interval: float = round(1000 * step)
    # Revision 1 holds whole thousandths. No sample may move by more than a hundredth of a step.
    exact = 1 <= interval <= _INT16 and abs(interval / 1000 - step) * (count - 1) <= 0.01 * step
    revision = 1 if exact and count <= _UINT16 else 2
    step = interval / 1000 if exact else float(f"{step:.14g}")
    if revision == 2:
        interval = step if dim == "depth" else 1000 * step
    for scalar in (1, -10, -100, -1000, -10000, 10, 100, 1000):
        factor = scalar if scalar > 0 else -1 / scalar
        delay = np.rint(start / factor)
        if abs(delay) <= _INT16 and abs(delay * factor - start) <= 1e-4 * step:
            return data, HeaderAxis(dim, units, count, step, interval, int(delay), scalar, revision)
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
    if "offset_vector" in dims and (len(dims) < 3 or "source_x" not in found):
        raise InputError(
            "SEG-Y holds offset vectors as the sources and receivers of a cube's gathers. Give the "
            f"data offset, azimuth and map positions in m or ft, {_ZARR}."
        )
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


def _factor(scalar: int) -> float:
    """What a value is multiplied by when it is stored under a scalar."""
    return -scalar if scalar < 0 else 1 / max(scalar, 1)


def _coordinate_scalar(
    columns: dict[str, AnyArray],
    grid: BinGrid | None,
    units: str | None,
    origin: Origin | None,
    kind: Kind,
) -> tuple[int, bool]:
    """The scalar for the coordinates that are written, and whether all traces must get it.

    That of kept headers stays if it resolves centimetres, or the coordinates are still its own.
    """
    finest = -_divisor(columns, grid, units)
    if origin is None or "cdp_x" not in columns:
        return finest, True
    kept = origin.scalar
    if kept is None or kept < finest or units == "degrees" or not fields.is_allowed(np.array(kept)):
        return finest, origin.moved
    if kept <= -100:
        return kept, origin.moved
    if not origin.moved:
        x, y, live = load(columns["cdp_x"], columns["cdp_y"], columns.get("live", True))
        x, y, live = np.broadcast_arrays(x * _factor(kept), y * _factor(kept), live)
        exact = np.maximum(np.abs(x - np.rint(x)), np.abs(y - np.rint(y))) < 1e-6
        if 2 * np.count_nonzero(exact & live) > np.count_nonzero(live):
            return kept, False
    return finest, origin.moved or kind == "cube"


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
