"""A SEG-Y or SU file as the parts of a Dataset, with its samples still on disk."""

import logging
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from regrid.arrays import Array, Mask
from regrid.dataset.absent import absent_report, with_known_mask
from regrid.dataset.axes import unit_attrs
from regrid.errors import warn
from regrid.files.segy import fields
from regrid.files.segy.corrections import MOST_WEIGHTING
from regrid.files.segy.formats import FORMATS, IBM, IEEE
from regrid.files.segy.headers import Headers, SegyFile
from regrid.files.segy.loading import loading_whole
from regrid.files.segy.ranges import LiveRanges
from regrid.files.segy.source import TraceIndex, TraceSource
from regrid.files.segy.vertical import read_axis
from regrid.files.segy.zeros import absence_coords, zero_meaning
from regrid.tasks.budget import task_budget
from regrid.tasks.sources import lazy_array

_CHUNK_BYTES = 32 * 10**6
_LOG = logging.getLogger("regrid")


class Geometry(NamedTuple):
    """Where the traces go. ``traces`` has their indices in the file, and -1 for the dead."""

    dims: tuple[str, ...]
    traces: Array
    coords: dict[str, Any]
    table: Headers
    ranges: LiveRanges
    headers: dict[str, int | str]
    found_by: dict[str, str]


class Scan(NamedTuple):
    """Everything of a Dataset but the array that wraps its samples."""

    source: TraceSource
    dims: tuple[str, ...]
    coords: dict[str, Any]
    attrs: dict[str, Any]

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        """Lateral tiles of whole traces, and of whole gathers."""
        wanted = tuple(
            "auto" if dim in ("inline", "crossline", "trace") else -1 for dim in self.dims
        )
        limit = min(_CHUNK_BYTES, task_budget() // 4)
        return da.core.normalize_chunks(wanted, self.source.shape, limit, self.source.dtype)

    def dataset(self, samples: Any = None) -> xr.Dataset:
        """The Dataset, over a Dask array unless another lazy array is given."""
        if samples is None:
            chunks = self.chunks
            token = tokenize(self.source.identity, chunks)
            samples = loading_whole(lazy_array(self.source, chunks, token))
        data = xr.Dataset({"amplitude": (self.dims, samples)}, self.coords, self.attrs)
        data.encoding["source"] = str(self.source.layout.path)
        if _LOG.isEnabledFor(logging.INFO) and (report := absent_report(data)):
            _LOG.info("%s: %s", self.source.layout.path.name, report)
        return with_known_mask(data)


def assemble(
    file: SegyFile,
    geometry: Geometry,
    vertical: str | None,
    null: float | None,
    zeros: str = "auto",
    depth_units: str | None = None,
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
    meaning = zero_meaning(file, ranges, live, zeros, null)
    axis = read_axis(
        file, geometry.table, filled if meaning.padding else live, vertical, depth_units
    )
    index = TraceIndex.of(geometry.traces)
    weighting = _weighting(file, geometry.table[fields.WEIGHTING], filled)
    source = TraceSource(
        layout, index, len(axis.values), axis.shifts, null, weighting, meaning.mutes
    )
    absence, padding = absence_coords(geometry.dims, geometry.traces, ranges, axis, meaning)
    coords = geometry.coords | absence | {axis.dim: (axis.dim, axis.values, unit_attrs(axis.units))}
    report = _report(file, geometry) | {"zeros": "absent" if meaning.padding else "data"}
    attrs: dict[str, Any] = {"segy": report | ({"padding": padding} if padding else {})}
    attrs |= {"crs": file.declared.crs} if file.declared.crs else {}
    return Scan(source, (*geometry.dims, axis.dim), coords, attrs)


def _report(file: SegyFile, geometry: Geometry) -> dict[str, Any]:
    """Log what the file holds and which bytes were chosen, and give that for ``attrs``."""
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
    junk = max(-low, high) > MOST_WEIGHTING
    if junk or low < 0:
        warn(
            f"{file.name}: the trace weighting factor in bytes 169-170 is "
            f"{low if -low > high or not junk else high}, which is "
            f"{'absurd, so it is ignored' if junk else 'negative, and is applied all the same'}. "
            "To read the integers as they are, use assume={'weighting': 0}."
        )
    return 0 if junk else low if low == high else None


def _check_floats(file: SegyFile, filled: Mask) -> None:
    """An IBM fraction does not start with a zero digit. About one IEEE float in 16 seems to."""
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
