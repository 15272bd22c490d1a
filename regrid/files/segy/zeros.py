"""What the zeros of a file mean, and the trace mask and mute coordinates that follow."""

from typing import Any, NamedTuple

import numpy as np

from regrid.arrays import Array, Integers, Mask
from regrid.dataset.absent import mute_coords, zero_is_a_value
from regrid.dataset.axes import LATERAL
from regrid.files.segy.headers import SegyFile
from regrid.files.segy.ranges import LiveRanges
from regrid.files.segy.vertical import Axis

#: The meaning of zero is judged from about this many samples, within these numbers of traces.
_JUDGED, _FEWEST_TRACES, _MOST_TRACES = 2**16, 64, 1000
#: Amplitudes that cross zero at the end of a trace give a run of at most this many zeros.
_CROSSING = {"i": 3, "f": 1, "ibm": 1}


class Meaning(NamedTuple):
    """Whether traces of zeros are dead, and whether zeros at the ends of the others are mutes."""

    padding: bool
    mutes: bool


def zero_meaning(
    file: SegyFile, ranges: LiveRanges, live: Mask, zeros: str, null: float | None
) -> Meaning:
    """What zeros are under the option ``zeros``, in a file with these live traces."""
    if zeros != "auto" or file.declared.muted:
        return Meaning(zeros != "data", zeros != "data")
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


def absence_coords(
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
