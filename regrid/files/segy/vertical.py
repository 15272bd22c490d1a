"""The time or depth axis of a file."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from regrid.arrays import Array, Floats, Mask
from regrid.errors import InputError, check_choice, warn
from regrid.files.segy import fields
from regrid.files.segy.headers import Headers, SegyFile

#: The trace codes of depth data, in revision 2 and in SU.
_DEPTH_CODES = (25, 130)
#: SU gives the sampling of data other than time data as floats.
_SU_INTERVAL, _SU_START = fields.Field(181, "float32"), fields.Field(185, "float32")
_LARGEST_SIGNED = 32767
_USUAL_INTERVAL = 4.0


class Axis(NamedTuple):
    """The axis, and how many samples down it each trace starts if they do not start together."""

    dim: str
    values: Floats
    units: str | None
    shifts: NDArray[np.float32] | None


def read_axis(file: SegyFile, table: Headers, live: Mask, dim: str | None) -> Axis:
    """The axis that covers every live trace. ``dim`` is the user's word on time or depth."""
    live = live if live.any() else ~live
    dim = dim or _domain(file)
    check_choice("vertical axis", dim, ("time", "depth"))
    interval, delays = _su_sampling(file, dim) or (None, _delays(file, table))
    interval = file.assumed.interval or interval or _interval(file, table[fields.INTERVAL][live])
    delays = np.broadcast_to(
        delays if file.assumed.start is None else file.assumed.start, live.shape
    )
    first, last = delays[live].min(), delays[live].max()
    samples, shifts = file.layout.samples, None
    if last > first:
        extra = int(np.ceil((last - first) / interval - 1e-3))
        if extra > max(10 * samples, 20_000):
            raise InputError(
                f"{file.name}: the delays of the traces run from {first:g} to {last:g}, which is "
                f"{extra} samples for traces of {samples}. If they are wrong, give one start for "
                "all, as in assume={'start': 0}."
            )
        samples += extra
        shifts = np.where(live, (delays - first) / interval, 0).astype(np.float32)
        if np.abs(shifts - shifts.round()).max() < 1e-3:
            shifts = shifts.round()
        else:
            warn(
                f"{file.name}: the delays of the traces differ by fractions of a sample, so they "
                "are interpolated onto one axis. To ignore the delays, use assume={'start': 0}."
            )
    units = "ms" if dim == "time" else file.declared.depth_units or file.header.units
    return Axis(dim, np.round(first + interval * np.arange(samples), 9), units, shifts)


def _domain(file: SegyFile) -> str:
    domains = file.declared.domains
    coded = np.isin(file.sample[fields.TRACE_CODE], _DEPTH_CODES).mean() > 0.5
    if coded or ("depth" in domains and "time" not in domains):
        return "depth"
    if "depth" in domains or domains == ("depth migration",):
        warn(
            f"{file.name}: the text header leaves open whether the samples are in time or in "
            "depth, and time is assumed. "
            "Say which it is, with vertical='time' or vertical='depth'."
        )
    return "time"


def _su_sampling(file: SegyFile, dim: str) -> tuple[float, Any] | None:
    if file.header.revision is not None or (dim == "time" and file.sample[fields.INTERVAL].any()):
        return None
    interval, start = (float(str(file.sample[field][0])) for field in (_SU_INTERVAL, _SU_START))
    if not (1e-9 < interval < 1e6 and abs(start) < 1e9):
        return None
    scale = 1000 if dim == "time" else 1
    return scale * interval, scale * start


def _delays(file: SegyFile, table: Headers) -> Array:
    delays, scalar = table[fields.DELAY], table[fields.TIME_SCALAR]
    if file.header.revision is None or not scalar.any():
        return delays.astype(float)
    if file.header.revision == 0:  # These bytes were free then, and may hold anything.
        scalar = np.where(np.isin(np.abs(scalar), (10, 100, 1000, 10000)), scalar, 1)
    return fields.scaled(delays, scalar)


def _interval(file: SegyFile, stated: Array) -> float:
    """The interval in ms, or in the unit of depth. Headers give thousandths of these."""
    counts = np.bincount(stated, minlength=2)
    counts[0] = 0
    in_traces, in_binary = int(counts.argmax()), file.header.interval
    remedy = "If that is wrong, give it, as in assume={'interval': 2}."
    if not in_traces and not in_binary:
        if file.layout.samples > 1:
            warn(f"{file.name} gives no sample interval, so {_USUAL_INTERVAL:g} is used. {remedy}")
        return _USUAL_INTERVAL
    chosen = in_binary or in_traces
    if in_traces and abs(chosen - in_traces) >= 1 and chosen <= 2 * _LARGEST_SIGNED + 1:
        # A binary header that has the sample count wrong is stale.
        stale = file.header.samples != file.layout.samples
        if in_traces <= _LARGEST_SIGNED and (stale or in_binary > _LARGEST_SIGNED):
            chosen = in_traces
        warn(
            f"{file.name}: the sample interval is {in_binary / 1000:g} in the binary header and "
            f"{in_traces / 1000:g} in the trace headers. {chosen / 1000:g} is used. {remedy}"
        )
    elif np.count_nonzero(counts) > 1:
        warn(
            f"{file.name}: the sample interval varies from trace to trace, and {chosen / 1000:g} "
            f"is used for all. {remedy}"
        )
    return chosen / 1000
