"""The trace headers of an open file, and the user's corrections ``headers=`` and ``assume=``.

A sample of the headers is read whole, to find the fields. Those fields are then read from all.
"""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from regrid.arrays import Array, DType, Mask
from regrid.dataset.axes import standard_unit
from regrid.errors import InputError, check_choice, warn
from regrid.files.segy import fields
from regrid.files.segy.fields import MOST_WEIGHTING, PAIRED, Field, field_at
from regrid.files.segy.layout import FileHeader, read_layout
from regrid.files.segy.ranges import LiveRanges, seem_empty
from regrid.files.segy.sample_formats import FORMATS
from regrid.files.segy.source import FileLayout
from regrid.files.segy.text import Declared, read_declarations

_SAMPLED = 1024
#: The scan maps this many windows of the file at a time, since each mapping has a fixed cost.
_WINDOWS = 4
#: What every reader needs from each trace.
_ALWAYS = (
    fields.TRACE_CODE,
    fields.DELAY,
    fields.TIME_SCALAR,
    fields.SAMPLES,
    fields.INTERVAL,
    fields.WEIGHTING,
)
#: Time break, uphole, sweep, timing, water break, gun signatures, and the vibrator's own signals.
#: Codes 11 to 17 are the components of seismic sensors.
_AUXILIARY = (*range(4, 11), *range(18, 22))
_TYPES = ("int16", "uint16", "int32", "uint32", "int64", "float32", "float64", "ibm")
_NAMES = ("inline", "crossline", "offset", "scalar", *(name for pair in PAIRED for name in pair))


def _chosen_fields(headers: Mapping[str, int | str] | None, size: int) -> dict[str, Field]:
    """The fields that ``headers=`` names, in trace headers of ``size`` bytes."""
    fields = {}
    for name, place in _entries("headers", headers, "{'inline': 5, 'crossline': 21}"):
        check_choice("header", name, _NAMES)
        match = re.fullmatch(r"\s*(\d{1,6})\s*(?::\s*(\w+)\s*)?", str(place))
        if match and match[2]:
            check_choice("header type", match[2], _TYPES)
        byte = int(match[1]) if match else 0
        field = Field(byte, match[2]) if match and match[2] else field_at(byte)
        if not 1 <= byte <= size - field.size + 1:
            raise InputError(
                f"The {name} header is given as {place!r}. Give its first byte, from 1 to "
                f"{size - field.size + 1}, or a byte and a type such as '17:int16'."
            )
        fields[name] = field
    for x, y in PAIRED:
        if (x in fields) != (y in fields):
            raise InputError(f"The headers name only one of {x} and {y}. Give both.")
    return fields


class Assumed(NamedTuple):
    """Values that replace what a file states."""

    format: int | None = None
    interval: float | None = None
    start: float | None = None
    scalar: float | None = None
    units: str | None = None
    weighting: int | None = None


def _assumed_values(assume: Mapping[str, float | str] | None) -> Assumed:
    """The values that ``assume=`` gives."""
    values: dict[str, Any] = {}
    for name, value in _entries("assume", assume, "{'interval': 2}"):
        check_choice("assumption", name, Assumed._fields)
        if name == "units":
            values[name] = standard_unit(value)
            check_choice("unit", values[name], ("m", "ft", "degrees"))
            continue
        try:
            number = float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not math.isfinite(number) or (name == "interval" and number <= 0):
            needed = "a positive number" if name == "interval" else "a number"
            raise InputError(f"The assumed {name} is {value!r}. Give {needed}.")
        if name == "format" and number not in FORMATS:
            raise InputError(f"The assumed format is {value!r}. Use one of {list(FORMATS)}.")
        if name == "weighting" and not (number.is_integer() and abs(number) <= MOST_WEIGHTING):
            raise InputError(
                f"The assumed weighting is {value!r}. Give the whole number N for which the "
                f"samples count in units of 2^-N, from -{MOST_WEIGHTING} to {MOST_WEIGHTING}."
            )
        values[name] = int(number) if name in ("format", "weighting") else number
    return Assumed(**values)


def _entries(argument: str, given: object, example: str) -> list[tuple[str, Any]]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{argument} is {given!r}. Give a mapping, such as {example}.")
    return [(name, value) for name, value in (given or {}).items() if value is not None]


class Headers(dict[Field, Array]):
    """Fields of some traces. Given their raw headers, it decodes any field when asked."""

    def __init__(self, raw: NDArray[np.uint8] | None = None, byte_order: str = ">") -> None:
        super().__init__()
        self._raw, self._byte_order = raw, byte_order

    def __missing__(self, field: Field) -> Array:
        if self._raw is None:
            raise KeyError(field)
        return self.setdefault(field, field.read(self._raw, self._byte_order))


@dataclass(frozen=True)
class SegyFile:
    """An open file: its layout, what its text header declares, and the user's corrections.

    ``sample`` has the headers of some traces. ``sample_live`` marks those that are neither dead nor
    padding, whose headers can be trusted.
    """

    layout: FileLayout
    header: FileHeader
    declared: Declared
    chosen: dict[str, Field]
    assumed: Assumed
    sample: Headers
    sample_live: Mask

    @classmethod
    def open(
        cls,
        path: Path,
        headers: Mapping[str, int | str] | None,
        assume: Mapping[str, float | str] | None,
    ) -> "SegyFile":
        """Read the file's own headers and a sample of its trace headers."""
        assumed = _assumed_values(assume)
        layout, header = read_layout(path, assumed.format)
        chosen = _chosen_fields(headers, layout.header_bytes)
        # Neighbours show the step of the line numbers, and scattered traces their range.
        scattered = np.random.default_rng(0).integers(layout.count, size=_SAMPLED)
        traces = np.union1d(np.arange(min(layout.count, _SAMPLED)), [*scattered, layout.count - 1])
        raws, zeros = [], []
        for part, records in layout.windows(traces, _WINDOWS):
            rows = traces[part] - traces[part.start]
            raws.append(records[rows, : layout.header_bytes])
            zeros.append(seem_empty(layout, records, rows))
        raw = np.concatenate(raws)
        sound = ~_meaningless(Headers(raw, layout.byte_order), layout, header)
        sample, padding = Headers(raw[sound], layout.byte_order), np.concatenate(zeros)[sound]
        live = _seismic(sample[fields.TRACE_CODE])
        live = live & ~padding if (live & ~padding).any() else live
        return cls(layout, header, read_declarations(header.text), chosen, assumed, sample, live)

    @property
    def name(self) -> str:
        """The file's name, for messages."""
        return self.layout.path.name

    def scan(self, wanted: Iterable[Field | None]) -> tuple[Headers, LiveRanges]:
        """Read these fields of every trace, along with its trace code and sampling.

        The same pass over the file finds each trace's live range.
        """
        layout = self.layout
        chosen = list({*_ALWAYS, *filter(None, wanted)})
        record, packed = _record_types(chosen, layout)
        table, ranges, raw = Headers(), LiveRanges.unmuted(layout), np.empty(layout.count, packed)

        def visit(part: slice, records: NDArray[np.uint8]) -> None:
            raw[part] = records.view(record)[:, 0]
            ranges.trim_zeros(part, records)

        layout.visit_all(visit, _WINDOWS)
        for field in chosen:
            column = raw[str(field)][:, None].view(np.uint8)
            table[field] = field._replace(byte=1).read(column, layout.byte_order)
        ranges.trim_undefined()
        noise = _meaningless(table, layout, self.header)
        if noise.any():
            warn(
                f"{self.name}: the headers of {noise.sum()} traces, from trace "
                f"{noise.argmax() + 1}, hold nonsense and are ignored. Check the samples there."
            )
            for column in table.values():
                column[noise] = 0
        return table, ranges

    def live(self, table: Headers) -> Mask:
        """Which traces are not flagged as dead, dummy or auxiliary."""
        codes = table[fields.TRACE_CODE]
        live = _seismic(codes)
        if auxiliary := np.count_nonzero(~live & np.isin(codes, _AUXILIARY)):
            warn(
                f"{self.name}: {auxiliary} auxiliary traces (codes 4 to 10 and 18 to 21 in bytes "
                "29-30) count as dead."
            )
        if not live.any():
            warn(f"{self.name}: every trace is flagged as dead, in bytes 29-30.")
        return live


def _record_types(chosen: list[Field], layout: FileLayout) -> tuple[DType, DType]:
    """Record types for some fields, as laid out in a trace and packed, so one copy reads them."""
    packed = np.dtype([(str(field), f"u{field.size}") for field in chosen])
    spread: Any = {
        "names": packed.names,
        "formats": [packed[k] for k in range(len(chosen))],
        "offsets": [field.byte - 1 for field in chosen],
        "itemsize": layout.trace_bytes,
    }
    return np.dtype(spread), packed


def _seismic(codes: Array) -> Mask:
    """Which trace codes are live. Auxiliary traces are live only in a file that has no others."""
    live = (codes != fields.DEAD) & (codes != fields.DUMMY)
    seismic = live & ~np.isin(codes, _AUXILIARY)
    return np.asarray(seismic if seismic.any() else live)


def _meaningless(table: Headers, layout: FileLayout, header: FileHeader) -> Mask:
    """Headers whose sample count and interval both match neither the file nor its first trace."""
    samples, interval = table[fields.SAMPLES], table[fields.INTERVAL]
    return np.asarray(
        ~np.isin(samples, (0, samples[0], layout.samples))
        & ~np.isin(interval, (0, interval[0], header.interval))
    )
