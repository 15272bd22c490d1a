"""Trace headers that are kept: reading them lazily, and bringing them up to date for writing."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from regrid.arrays import Array, DType, Floats, Mask
from regrid.dataset.axes import LATERAL, TRACE_HEADER
from regrid.dataset.headers import BYTE, Origin
from regrid.errors import InputError
from regrid.files.segy import fields
from regrid.files.segy.fields import HEADER_BYTES, Field, parse_field
from regrid.files.segy.geometry import Geometry
from regrid.files.segy.headers import SegyFile
from regrid.files.segy.plan import ELEVATION_SCALAR, Form
from regrid.files.segy.positions import ARC_SECONDS
from regrid.files.segy.source import FileLayout, TraceIndex, read_box
from regrid.tasks.chunks import block_bytes
from regrid.tasks.sources import source_tiles, tiled_array

#: Where programs repeat the line numbers.
_LINE_COPIES = tuple(Field(byte) for byte in (5, 9, 17, 21, 221, 225))
_STANDARD = {"inline": fields.INLINE, "crossline": fields.CROSSLINE}
_STANDARD |= dict(zip("xy", fields.CDP, strict=True))
#: The times that the scalar in bytes 215-216 applies to.
_TIMES = tuple(fields.field_at(byte) for byte in range(95, 115, 2))
#: The first bytes of the 2-byte fields after byte 180, in SEG-Y and in SU.
_LATE_SHORTS = {False: (201, 203, 209, 211, 213, 215, 217, 223, 229, 231), True: range(209, 241, 2)}


# Reading


def header_coords(
    file: SegyFile, geometry: Geometry, keep: bool, weighted: bool
) -> dict[str, xr.Variable]:
    """The fields that the user named, and with ``keep`` all the bytes, for each bin or trace."""
    coords, held = {}, geometry.headed
    for name, field in file.named.items():
        values = geometry.table[field][held]
        attrs = {BYTE: field.spelling}
        scalar = _common(file.sample[fields.ELEVATION_SCALAR][file.sample_live])
        if field.byte in fields.ELEVATIONS and scalar not in (None, 0, 1):
            attrs[ELEVATION_SCALAR] = scalar
        values = np.where(held < 0, np.nan, values) if (held < 0).any() else values
        coords[name] = xr.Variable(geometry.dims, values, attrs)
    if keep:
        origin = _origin(file, geometry, weighted)
        read = [*file.chosen.values(), *file.named.values()]
        read += [parse_field(places[0]) for places in origin.fields.values()]
        source = HeaderSource(file.layout, TraceIndex.of(held), _big_endian_order(file, read))
        split = [dim != "offset" for dim in geometry.dims]
        chunks = source_tiles(source, [*split, False], block_bytes() // 4)
        identity = (repr(file.layout), held, source.order)
        array = tiled_array(source, chunks, identity)
        coords[TRACE_HEADER] = xr.Variable((*geometry.dims, BYTE), array, origin.attrs())
    return coords


@dataclass(frozen=True)
class HeaderSource:
    """The trace headers as an array of bins by bytes. A bin without a trace has zeros."""

    layout: FileLayout
    index: TraceIndex
    #: For each byte of a big-endian header, its place in the file's.
    order: tuple[int, ...]

    reads_rows: ClassVar[bool] = True
    dtype: ClassVar[DType] = np.dtype(np.uint8)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.index.shape, HEADER_BYTES)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, box: Any) -> Array:
        return read_box(self, self.index, box, self._read)

    def _read(self, traces: NDArray[np.int64], places: Array) -> Array:
        out = np.zeros((len(traces), HEADER_BYTES), np.uint8)
        rows = np.argsort(traces, kind="stable")[np.count_nonzero(traces < 0) :]
        for part, records in self.layout.windows(traces := traces[rows]):
            out[rows[part]] = records[traces[part] - traces[part.start], :HEADER_BYTES]
        places = np.array(self.order)[places]
        return out if np.array_equal(places, range(HEADER_BYTES)) else out.take(places, axis=1)


def _big_endian_order(file: SegyFile, read: Iterable[Field]) -> tuple[int, ...]:
    """The order that reverses each field of a little-endian file: as it is read, or as standard."""
    order, byte = list(range(HEADER_BYTES)), 1
    if file.layout.byte_order == ">":
        return tuple(order)
    sizes = dict.fromkeys(_LATE_SHORTS[file.header.revision is None], 2)
    sizes |= {field.byte: field.size for field in read}
    starts = {field.byte for field in read}
    while byte <= HEADER_BYTES:
        size = min(sizes.get(byte, fields.field_at(byte).size), HEADER_BYTES + 1 - byte)
        size = next((k for k in range(1, size) if byte + k in starts), size)
        order[byte - 1 : byte - 1 + size] = order[byte - 1 : byte - 1 + size][::-1]
        byte += size
    return tuple(order)


def _origin(file: SegyFile, geometry: Geometry, weighted: bool) -> Origin:
    def sampled(field: Field) -> Array:
        return np.asarray(file.sample[field][file.sample_live])

    given = {name: parse_field(place) for name, place in geometry.headers.items()}
    given |= {"shot": file.named.get("shot", fields.RECORD)}
    given |= {"scalar": file.chosen["scalar"]} if "scalar" in file.chosen else {}
    places = {name: [field] for name, field in given.items() if field.byte <= HEADER_BYTES}
    for name in set(LATERAL) & set(places):
        lines = sampled(given[name])
        others = (field for field in _LINE_COPIES if field not in map(given.get, LATERAL))
        places[name] += [field for field in others if np.array_equal(sampled(field), lines)]
    known = [sampled(field) for field in given.values()]
    extended = any(field.byte > HEADER_BYTES for field in given.values())
    known += [sampled(field) for field in fields.CDP if extended]
    occupied = [
        field.byte
        for field in _STANDARD.values()
        if sampled(field).any() and not any(np.array_equal(sampled(field), one) for one in known)
    ]
    return Origin(
        text=file.header_text(),
        binary=file.header.binary.hex(),
        fields={name: [field.spelling for field in found] for name, found in places.items()},
        scalar=_common(sampled(fields.SCALAR)),
        occupied=tuple(occupied) if file.header.revision is not None else (),
        weighted=weighted,
    )


def _common(values: Array) -> int | None:
    return int(values[0]) if len(values) and (values == values[0]).all() else None


# Writing


class _Rows(NamedTuple):
    """Rows of big-endian header bytes."""

    raw: NDArray[np.uint8]

    def get(self, field: Field) -> Array:
        return field.read(self.raw, ">")

    def put(self, field: Field, values: Array | float, rows: Mask | bool = True) -> None:
        """Set a field in some rows. A value that it cannot hold becomes zero."""
        chosen = np.flatnonzero(np.broadcast_to(rows, len(self.raw)))
        if len(chosen) and field.byte + field.size - 1 <= HEADER_BYTES:
            values = np.broadcast_to(values, len(self.raw))[chosen]
            part = np.empty((len(chosen), field.size), np.uint8)
            field._replace(byte=1).write(part, field.rounded(values)[0])
            self.raw[chosen, field.byte - 1 : field.byte - 1 + field.size] = part

    def pair(self, pair: Iterable[Field], factor: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            return np.nan_to_num([self.get(field) / factor for field in pair])


def updated_headers(
    form: Form, kept: Array, fresh: NDArray[np.uint8], columns: dict[str, Array]
) -> NDArray[np.uint8]:
    """Kept headers, with the fields that no longer hold changed.

    ``fresh`` are the headers that the traces would get if none were kept. A bin that had no trace
    gets those. ``columns`` are the values that they were made from.
    """
    assert form.origin
    if kept.dtype != np.uint8:  # xarray fills the headers of added lines with NaN.
        kept = np.nan_to_num(kept)
        if (kept != np.rint(kept).clip(0, 255)).any():
            raise InputError(
                f"{TRACE_HEADER} no longer holds bytes, as after xarray's interp or coarsen. Use "
                f"the regrid step, or drop it with drop_vars('{TRACE_HEADER}')."
            )
    new, ours = _Rows(np.array(kept, np.uint8, order="C")), _Rows(fresh)
    places = {name: list(map(parse_field, found)) for name, found in form.origin.fields.items()}
    differs = _update_positions(form, new, ours, places, columns) if "cdp_x" in columns else False
    # A restored trace has the header of a neighbour, with other line numbers and coordinates.
    lines = [name for name in LATERAL if name in places and name in columns]
    other = np.any([new.get(places[name][0]) != columns[name] for name in lines], axis=0)
    for field in (fields.IN_LINE_SEQUENCE, fields.IN_FILE_SEQUENCE):
        new.put(field, ours.get(field), form.origin.moved | (differs & other))
    _update_numbers(form, new, ours, places, columns)
    _update_sampling(form, new, ours)
    code = new.get(fields.TRACE_CODE)
    stale = np.isin(code, fields.DEPTH_CODES) & (form.sampling.dim == "time")
    new.put(fields.TRACE_CODE, fields.LIVE, stale)
    if form.origin.weighted or form.encoding.limits:
        new.put(fields.WEIGHTING, 0)
    blank = ~kept.any(axis=1)
    new.raw[blank] = fresh[blank]
    return new.raw


def _update_positions(
    form: Form, new: _Rows, ours: _Rows, places: dict[str, list[Field]], columns: dict[str, Array]
) -> Mask:
    """Write the positions that differ from the header's, and return which do."""
    assert form.origin
    angular, code = form.units == "degrees", new.get(fields.UNIT_CODE)
    in_seconds = angular & (code == ARC_SECONDS)
    factor = np.where(in_seconds, 3600, 1) / fields.scaled(
        np.ones(len(code)), new.get(fields.SCALAR)
    )
    pairs = [(places[x][0], places[y][0]) for x, y in fields.PAIRED if x in places and y in places]
    before = np.mean([new.pair(pair, factor) for pair in pairs or [fields.CDP]], axis=0)
    after = np.nan_to_num([columns["cdp_x"], columns["cdp_y"]], posinf=0, neginf=0)
    differs = (np.abs(after - before) * factor > 0.51).any(axis=0) | (angular & ~in_seconds)
    differs |= form.rescales
    stations = [new.pair(pair, factor) for pair in (fields.SOURCE, fields.RECEIVER)]
    factor = np.where(differs, form.factor, factor)
    stacked = form.origin.moved and "offset" not in columns
    for pair, old in zip((fields.SOURCE, fields.RECEIVER), stations, strict=True):
        # The source and the receiver move with their midpoint.
        shifted = np.where(before.any(axis=0) & (not stacked), old - before, 0) + after
        for field, value in zip(pair, shifted * factor, strict=True):
            if "source_x" in columns:
                new.put(field, ours.get(field), differs)
            else:
                new.put(field, value, differs & old.any(axis=0))
    for pair in pairs[:1] if "x" in places else []:
        for field, value in zip(pair, after * factor, strict=True):
            new.put(field, value, differs)
    for field in (*places.get("scalar", []), fields.SCALAR):
        new.put(field, ours.get(fields.SCALAR), differs)
    new.put(fields.UNIT_CODE, ours.get(fields.UNIT_CODE), differs & (angular | (code > 1)))
    for field, value in zip(fields.CDP, after * factor, strict=True):
        new.put(field, value, differs | ("trace" not in form.dims))
    return np.asarray(differs)


def _update_numbers(
    form: Form, new: _Rows, ours: _Rows, places: dict[str, list[Field]], columns: dict[str, Array]
) -> None:
    """Write the line numbers, shots and offsets, wherever the file had them and as standard."""
    assert form.origin
    moved = form.origin.moved
    if "shot" in columns:
        new.put(places.get("shot", [fields.RECORD])[0], columns["shot"])
    if "offset" in columns and ("offset" in places or moved):
        for field in {
            *places.get("offset", []),
            *[fields.OFFSET] * (moved or "offset" in form.dims),
        }:
            # Positions refine an offset by up to one unit.
            changed = moved | (np.abs(new.get(field) - columns["offset"]) > 1)
            new.put(field, columns["offset"], changed)
    elif moved:
        for field in places.get("offset", []):
            new.put(field, 0)
    lines = [name for name in LATERAL if name in columns or moved]
    for name in lines:
        for field in places.get(name, []):
            if not ("cdp_x" in columns and any(map(field.overlaps, fields.CDP))):
                new.put(field, ours.get(_STANDARD[name]))
    for name in lines:
        new.put(_STANDARD[name], ours.get(_STANDARD[name]))


def _update_sampling(form: Form, new: _Rows, ours: _Rows) -> None:
    """Write the sampling. The time scalar is changed only if the delay cannot be held under it."""
    for field in (fields.SAMPLES, fields.INTERVAL):
        new.put(field, ours.get(field))
    sampling, scalar = form.sampling, new.get(fields.TIME_SCALAR)
    allowed = fields.is_allowed(scalar)
    unit = fields.scaled(np.ones(len(scalar)), np.where(allowed, scalar, 1))
    delay = sampling.start / unit
    held = (np.abs(delay - np.rint(delay)) < 1e-6) & (np.abs(delay) < 2**15)
    held &= allowed | (delay == 0)
    new.put(fields.DELAY, delay, held)
    if not held.all():
        for field in _TIMES:
            new.put(
                field, new.get(field) * unit / fields.scaled(np.ones(1), sampling.scalar), ~held
            )
        for field in (fields.DELAY, fields.TIME_SCALAR):
            new.put(field, ours.get(field), ~held)
