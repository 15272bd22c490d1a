"""The trace headers of an open file, and the user's corrections ``headers=`` and ``assume=``.

A sample of the headers is read whole, to find the fields. Those fields are then read from all.
"""

import difflib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from regrid.arrays import Array, DType, Mask
from regrid.dataset.axes import GEOMETRY, VERTICAL, standard_unit
from regrid.dataset.headers import BYTE
from regrid.errors import InputError, check_choice, warn
from regrid.files.segy import fields
from regrid.files.segy.fields import MOST_WEIGHTING, PAIRED, Field, parse_field
from regrid.files.segy.layout import FILE_HEADER_BYTES, FileHeader, read_layout
from regrid.files.segy.ranges import LiveRanges, seem_empty
from regrid.files.segy.sample_formats import FORMATS
from regrid.files.segy.source import FileLayout
from regrid.files.segy.storage import RemoteFile, StoredFile
from regrid.files.segy.text import TEXT_BYTES, Declared, read_declarations, text_record

_SAMPLED, _RUN = 1024, 16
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
_NAMES = ("inline", "crossline", "offset", "scalar", *(name for pair in PAIRED for name in pair))
_SYNONYMS = {"il": "inline", "iline": "inline", "xl": "crossline", "xline": "crossline"}
_SYNONYMS |= {"cdpx": "x", "cdpy": "y"}


def _chosen_fields(
    headers: Mapping[str, int | str] | None, size: int
) -> tuple[dict[str, Field], dict[str, Field]]:
    """The fields that ``headers=`` names: those of the geometry, and those to read as variables."""
    chosen: dict[str, Field] = {}
    named: dict[str, Field] = {}
    for name, place in entries("headers", headers, "{'inline': 5, 'crossline': 21}"):
        if name not in _NAMES:
            _check_variable_name(name)
        (chosen if name in _NAMES else named)[name] = parse_field(place, name, size)
    for x, y in PAIRED:
        if (x in chosen) != (y in chosen):
            raise InputError(f"The headers name only one of {x} and {y}. Give both.")
    return chosen, named


def _check_variable_name(name: object) -> None:
    """Refuse a name that is taken, or that looks like a slip for one of the geometry."""
    if not isinstance(name, str) or not name.strip() or "/" in name:
        raise InputError(f"A header is named {name!r}. Give names with bytes: {{'fold': 33}}.")
    word = name.lower().replace("_", "").replace("-", "").strip()
    spellings = {known.replace("_", ""): known for known in _NAMES} | _SYNONYMS
    close = difflib.get_close_matches(word, _NAMES[:4], 1, 0.85)
    if close and word.startswith(close[0]) and word != close[0] + "s":
        close = []  # A name such as offset_x is no slip.
    if meant := spellings.get(word, close[0] if close else None):
        raise InputError(
            f"Unknown header {name!r}. Did you mean '{meant}'? To read the field as a variable "
            "of its own, give it a more distinct name."
        )
    if name in ("amplitude", "trace", "point", BYTE, *VERTICAL, *GEOMETRY):
        raise InputError(f"The name {name!r} is taken. Give the header another one.")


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
    for name, value in entries("assume", assume, "{'interval': 2}"):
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


def entries(argument: str, given: object, example: str) -> list[tuple[str, Any]]:
    """The items of an argument that must be a mapping, without those that are None."""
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
    named: dict[str, Field]
    assumed: Assumed
    sample: Headers
    sample_live: Mask

    @classmethod
    def open(
        cls,
        stored: StoredFile,
        headers: Mapping[str, int | str] | None,
        assume: Mapping[str, float | str] | None,
    ) -> "SegyFile":
        """Read the file's own headers and a sample of its trace headers."""
        assumed = _assumed_values(assume)
        layout, header = read_layout(stored, assumed.format)
        chosen, named = _chosen_fields(headers, layout.header_bytes)
        # Neighbours show the step of the line numbers, and scattered traces their range.
        scattered = np.random.default_rng(0).integers(layout.count, size=_SAMPLED)
        if isinstance(stored, RemoteFile):  # Short runs of traces take fewer requests.
            runs = scattered[: _SAMPLED // _RUN, None] + np.arange(_RUN)
            scattered = runs.ravel() % layout.count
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
        declared = read_declarations(header.text)
        return cls(layout, header, declared, chosen, named, assumed, sample, live)

    @property
    def name(self) -> str:
        """The file's name, for messages."""
        return self.layout.file.name

    def header_text(self) -> str:
        """The text header and the extended ones, 3200 characters each. Blank ones are left out."""
        if self.header.revision is None:
            return ""
        extended = range(FILE_HEADER_BYTES, self.layout.start - TEXT_BYTES + 1, TEXT_BYTES)
        records = map(text_record, self.layout.file.pieces([0, *extended], TEXT_BYTES))
        return "".join(record for record in records if record.strip())

    def scan(self, wanted: Iterable[Field | None]) -> tuple[Headers, LiveRanges]:
        """Read these fields of every trace, along with its trace code and sampling.

        The same pass over the file finds each trace's live range.
        """
        layout = self.layout
        chosen = list({*_ALWAYS, *self.named.values(), *filter(None, wanted)})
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
        if auxiliary := np.count_nonzero(~live & np.isin(codes, fields.AUXILIARY)):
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
    seismic = live & ~np.isin(codes, fields.AUXILIARY)
    return np.asarray(seismic if seismic.any() else live)


def _meaningless(table: Headers, layout: FileLayout, header: FileHeader) -> Mask:
    """Headers whose sample count and interval both match neither the file nor its first trace."""
    samples, interval = table[fields.SAMPLES], table[fields.INTERVAL]
    return np.asarray(
        ~np.isin(samples, (0, samples[0], layout.samples))
        & ~np.isin(interval, (0, interval[0], header.interval))
    )
