"""Open a SEG-Y or SU file as a Dataset. The headers are read now, and the samples lazily."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, get_args

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from regrid.arrays import Array, Integers, Mask
from regrid.dataset.absent import (
    Zeros,
    absent_report,
    mute_coords,
    with_known_mask,
    zero_is_a_value,
)
from regrid.dataset.axes import LATERAL, standard_unit, unit_attrs
from regrid.errors import InputError, check_choice, warn
from regrid.files.segy import fields
from regrid.files.segy.geometry import (
    Geometry,
    NotACubeError,
    cube_geometry,
    tied_centres,
    trace_geometry,
)
from regrid.files.segy.headers import SegyFile
from regrid.files.segy.kept_headers import header_coords
from regrid.files.segy.layout import looks_like_segy
from regrid.files.segy.ranges import LiveRanges
from regrid.files.segy.sample_formats import FORMATS, IBM, IEEE
from regrid.files.segy.source import TraceIndex, TraceSource
from regrid.files.segy.storage import stored_file
from regrid.files.segy.vertical import Axis, read_axis
from regrid.tasks.budget import task_budget
from regrid.tasks.sources import source_tiles, tiled_array

__all__ = ["Scan", "looks_like_segy", "scan_segy", "stored_file", "tied_centres"]

_CHUNK_BYTES = 32 * 10**6
#: The meaning of zero is judged from about this many samples, within these numbers of traces.
_JUDGED, _FEWEST_TRACES, _MOST_TRACES = 2**16, 64, 1000
#: Amplitudes that cross zero at the end of a trace give a run of at most this many zeros.
_CROSSING = {"i": 3, "f": 1, "ibm": 1}
_LOG = logging.getLogger("regrid")


class Scan(NamedTuple):
    """A scanned file: the source of its samples, and the labels of its Dataset."""

    source: TraceSource
    dims: tuple[str, ...]
    coords: dict[str, Any]
    attrs: dict[str, Any]
    quantity: str | None

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        """Lateral tiles of whole traces, and of whole gathers."""
        lateral = [dim in (*LATERAL, "trace") for dim in self.dims]
        return source_tiles(self.source, lateral, min(_CHUNK_BYTES, task_budget() // 4))

    def dataset(self, samples: object = None) -> xr.Dataset:
        """The Dataset, over a Dask array unless another lazy array is given."""
        if samples is None:
            samples = tiled_array(self.source, self.chunks, self.source.identity)
        stated = {"quantity": self.quantity} if self.quantity else {}
        data = xr.Dataset({"amplitude": (self.dims, samples, stated)}, self.coords, self.attrs)
        data.encoding["source"] = str(self.source.layout.file)
        if _LOG.isEnabledFor(logging.INFO) and (report := absent_report(data)):
            _LOG.info("%s: %s", self.source.layout.file.name, report)
        return with_known_mask(data)


def scan_segy(
    path: Path | str,
    kind: str | None,
    headers: Mapping[str, int | str] | None = None,
    assume: Mapping[str, float | str] | None = None,
    vertical: str | None = None,
    null: float | None = None,
    corners: ArrayLike | None = None,
    zeros: Zeros = "auto",
    depth_units: str | None = None,
    keep_headers: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Scan:
    """Scan the headers of a file as a ``cube`` or as ``traces``, or with None as whichever it is.

    The options are those of ``open_cube``, and are checked here. ``.dataset()`` of the result is
    the lazy Dataset.
    """
    if null is not None and not isinstance(null, int | float | np.number):
        raise InputError(f"null is {null!r}. Give the number that means no value, such as -999.25.")
    check_choice("zeros", zeros, get_args(Zeros))
    if depth_units is not None:
        check_choice("depth unit", depth_units := standard_unit(depth_units), ("m", "ft"))
    file = SegyFile.open(stored_file(path, storage_options), headers, assume)
    try:
        geometry = trace_geometry(file) if kind == "traces" else cube_geometry(file, corners)
    except NotACubeError as error:
        if kind == "cube" or corners is not None:
            raise
        _LOG.info("Read as traces. %s", error)
        geometry = trace_geometry(file)
    null = file.declared.null if null is None else float(null)
    return _assemble(file, geometry, vertical, null, zeros, depth_units, bool(keep_headers))


def _assemble(
    file: SegyFile,
    geometry: Geometry,
    vertical: str | None,
    null: float | None,
    zeros: str,
    depth_units: str | None,
    keep_headers: bool,
) -> Scan:
    """Join a geometry to the file's vertical axis and samples, and report what was chosen."""
    layout, ranges = file.layout, geometry.ranges
    _check_count(file)
    if null is not None:
        ranges.trim_undefined(null)
    live = np.zeros(layout.count, bool)
    live[geometry.traces[geometry.traces >= 0]] = True
    filled = ranges.with_signal(live)
    if layout.format in (FORMATS[IBM], FORMATS[IEEE]) and file.assumed.format is None:
        _check_floats(file, filled)
    meaning = _zero_meaning(file, ranges, live, zeros, null)
    axis = read_axis(
        file, geometry.table, filled if meaning.padding else live, vertical, depth_units
    )
    index = TraceIndex.of(geometry.traces)
    weighting = _weighting(file, geometry.table[fields.WEIGHTING], filled)
    scaled = layout.format.kind == "i" and file.assumed.weighting is None
    scale = (scaled and file.declared.scale) or 1
    source = TraceSource(
        layout, index, len(axis.values), axis.shifts, null, weighting, meaning.mutes, scale
    )
    absence, padding = _absence_coords(geometry.dims, geometry.traces, ranges, axis, meaning)
    coords = geometry.coords | absence | {axis.dim: (axis.dim, axis.values, unit_attrs(axis.units))}
    coords |= header_coords(file, geometry, keep_headers, weighted=weighting != 0)
    report = _report(file, geometry) | {"zeros": "absent" if meaning.padding else "data"}
    attrs: dict[str, Any] = {"segy": report | ({"padding": padding} if padding else {})}
    attrs |= {"crs": file.declared.crs} if file.declared.crs else {}
    return Scan(source, (*geometry.dims, axis.dim), coords, attrs, file.declared.quantity)


def _report(file: SegyFile, geometry: Geometry) -> dict[str, Any]:
    """Log what the file holds and which header bytes were chosen. Return that for ``attrs``."""
    layout = file.layout
    places = ", ".join(f"{name} at {place}" for name, place in geometry.headers.items())
    _LOG.info(
        "%s: %d traces of %d samples; %s", file.name, layout.count, layout.samples,
        places or "no geometry in the headers",
    )  # fmt: skip
    return {
        "revision": "SU" if file.header.revision is None else file.header.revision,
        "format": layout.format.name,
        "byte_order": "big" if layout.byte_order == ">" else "little",
        "traces": layout.count,
        "headers": geometry.headers,
        "found_by": geometry.found_by,
        "text": file.header.text,
    }


def _check_count(file: SegyFile) -> None:
    """Warn if a file that this package wrote has lost traces since."""
    layout = file.layout
    if layout.count < (written := file.declared.traces or 0):
        warn(
            f"{file.name} was written with {written} traces in "
            f"{layout.start + written * layout.trace_bytes} bytes, and has {layout.count} in "
            f"{layout.size}. Unless traces were removed on purpose, it is truncated: copy it again."
        )


def _weighting(file: SegyFile, factors: Array, filled: Mask) -> int | None:
    """The N for which integer samples count in units of 2^-N, or None if it varies by trace."""
    if file.assumed.weighting is not None:
        return file.assumed.weighting
    stated = factors[filled]
    if file.layout.format.kind not in ("i", "u") or not stated.any():
        return 0
    low, high = int(stated.min()), int(stated.max())
    junk = max(-low, high) > fields.MOST_WEIGHTING
    if junk or low < 0:
        warn(
            f"{file.name}: the trace weighting factor in bytes 169-170 is "
            f"{low if -low > high or not junk else high}, which is "
            f"{'absurd, so it is ignored' if junk else 'negative, and is applied all the same'}. "
            "To read the integers as they are, use assume={'weighting': 0}."
        )
    return 0 if junk else low if low == high else None


def _check_floats(file: SegyFile, filled: Mask) -> None:
    """Warn if floats stated as IBM look like IEEE, or the other way round.

    The fraction of an IBM float never starts with a zero hex digit. Read as IBM, about one IEEE
    float in 16 does.
    """
    layout = file.layout
    traces = np.flatnonzero(filled | ~filled.any())
    traces = np.unique(traces[np.linspace(0, len(traces) - 1, 9).astype(int)])
    words = layout.raw_samples(traces).view(layout.byte_order + "u4")
    words = np.sort(words[words & 0xFFFFFF != 0])
    words = words[np.diff(words, prepend=0) != 0]
    zero_digits = int(np.count_nonzero(words & 0xF00000 == 0))
    if layout.format.kind == "ibm":
        stated, likely, wrong = "IBM", "IEEE", zero_digits > 4 + 0.02 * len(words)
    else:
        varied = len(words) > 500 and len(np.flatnonzero(np.bincount(words >> 24 & 0x7F))) > 2
        stated, likely, wrong = "IEEE", "IBM", varied and not zero_digits
    if wrong and file.header.revision is not None:
        warn(
            f"{file.name} states {stated} floats and is read so, but its samples look like "
            f"{likely} floats. Say which they are: assume={{'format': 5}} for IEEE, or 1 for IBM."
        )


class Meaning(NamedTuple):
    """Whether traces of zeros are dead, and whether zeros at the ends of the others are mutes."""

    padding: bool
    mutes: bool


def _zero_meaning(
    file: SegyFile, ranges: LiveRanges, live: Mask, zeros: str, null: float | None
) -> Meaning:
    """Decide whether zeros are padding and mutes, from the option ``zeros`` and from the data."""
    if zeros != "auto" or file.declared.muted:
        return Meaning(zeros != "data", zeros != "data")
    if file.declared.quantity == "class":
        return Meaning(False, False)
    layout = file.layout
    traces = np.flatnonzero(live & (ranges.first <= ranges.last))
    if not len(traces):
        return Meaning(False, False)
    longest = max(ranges.first[traces].max(), layout.samples - 1 - ranges.last[traces].min())
    most = np.clip(_JUDGED // layout.samples, _FEWEST_TRACES, _MOST_TRACES)
    if len(traces) > most:
        traces = np.sort(np.random.default_rng(0).choice(traces, most, replace=False))
    values = layout.format.decode_few(layout.raw_samples(traces), layout.byte_order, null)
    if (values == 0).any() and zero_is_a_value(values):
        return Meaning(False, False)
    crossings = longest <= _CROSSING.get(layout.format.kind, 0) and (values < 0).any()
    return Meaning(True, not crossings)


def _absence_coords(
    dims: tuple[str, ...], traces: Array, ranges: LiveRanges, axis: Axis, meaning: Meaning
) -> tuple[dict[str, Any], int]:
    """``trace_mask`` and the mutes of the bins that hold ``traces``, and how many are padding."""
    held = (traces >= 0) & ~ranges.void[traces]
    padding = held & (ranges.first > ranges.last)[traces] & meaning.padding
    live, count = held & ~padding, len(axis.values)
    coords: dict[str, Any] = {}
    gathers = len(dims) > len(LATERAL)
    if meaning.mutes or (gathers and padding.any()):
        muted = live & meaning.mutes
        first, last = (ends[traces] for ends in _on_axis(ranges, axis))
        first = np.where(padding, count, np.where(muted, first, 0))
        coords = mute_coords(dims, axis.dim, first, np.where(muted, last, count - 1), count)
    coords["trace_mask"] = (LATERAL, live.any(axis=2)) if gathers else (dims, live)
    return coords, int(padding.sum())


def _on_axis(ranges: LiveRanges, axis: Axis) -> tuple[Integers, Integers]:
    """The live ranges in samples of the common axis. A sample is muted if its nearest one is."""
    first, last = ranges.first.astype(np.intp), ranges.last.astype(np.intp)
    if axis.shifts is None:
        return first, last
    shifts = np.ceil(axis.shifts.astype(float) - 0.5).astype(np.intp)
    return (
        np.where(first > 0, first + shifts, 0),
        np.where(last < ranges.layout.samples - 1, last + shifts, len(axis.values) - 1),
    )
