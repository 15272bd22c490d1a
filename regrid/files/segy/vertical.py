"""The time or depth axis of a file."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from regrid.arrays import Array, Floats, Mask
from regrid.dataset.units import likely_slip
from regrid.errors import InputError, check_choice, warn
from regrid.files.segy import fields
from regrid.files.segy.headers import Headers, SegyFile

#: SU gives the sampling of data other than time data as floats.
_SU_INTERVAL, _SU_START = fields.Field(181, "float32"), fields.Field(185, "float32")
_LARGEST_SIGNED = 32767
_USUAL_INTERVAL = 4.0
#: In ms, m or ft. An assumed value outside these limits was probably given in another unit.
_FINEST, _COARSEST, _LATEST_SECOND, _LATEST_START = 0.02, 250, 10, 40_000
#: A header's interval up to this is too fine to be in thousandths of a ms, or of a metre or foot.
_WHOLE_UNITS = {"time": 8, "depth": 100}


class Axis(NamedTuple):
    """The axis, and how many samples down it each trace starts if they do not start together."""

    dim: str
    values: Floats
    units: str | None
    shifts: NDArray[np.float32] | None


def read_axis(
    file: SegyFile, table: Headers, live: Mask, dim: str | None, depth_units: str | None = None
) -> Axis:
    """The axis that covers every live trace. ``dim`` and ``depth_units`` override the file."""
    live = live if live.any() else ~live
    dim, units = _domain_and_unit(file, dim, depth_units)
    interval, delays = _su_sampling(file, dim) or (None, _delays(file, table, live))
    interval = (
        file.assumed.interval or interval or _interval(file, table[fields.INTERVAL][live], dim)
    )
    _check_assumed(file, interval, units)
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
    return Axis(dim, np.round(first + interval * np.arange(samples), 9), units, shifts)


def _domain_and_unit(
    file: SegyFile, dim: str | None, depth_units: str | None
) -> tuple[str, str | None]:
    dim = dim or ("depth" if depth_units is not None else _domain(file))
    check_choice("vertical axis", dim, ("time", "depth"))
    if depth_units is None:
        return dim, "ms" if dim == "time" else file.declared.depth_units or file.header.units
    if dim == "time":
        raise InputError("depth_units is given with vertical='time'. Drop one of them.")
    return dim, depth_units


def _check_assumed(file: SegyFile, interval: float, units: str | None) -> None:
    """Warn of an assumed interval or start that looks a thousand times too small or too large."""
    start, timed = file.assumed.start, units == "ms"
    doubts = []
    if file.assumed.interval:
        stated = np.isclose(1000 * interval, file.header.interval)
        if interval >= _COARSEST or (interval < _FINEST and not stated):
            doubts.append(("interval", interval, interval < _FINEST))
    if start and timed:
        # A true start this close to zero is a whole or a half number of samples.
        early = abs(start) < _LATEST_SECOND and abs(math.remainder(2 * start / interval, 1)) > 1e-6
        late = abs(start) >= max(_LATEST_START, 2 * interval * file.layout.samples)
        if (early and not doubts) or late:
            doubts.append(("start", start, early))
    for name, value, too_small in doubts:
        warn(
            f"{file.name}: the assumed {name} is {value:g}{f' {units}' if units else ''}, and is "
            f"used as given. {likely_slip(value, units, too_small)}"
        )


def _domain(file: SegyFile) -> str:
    domains = file.declared.domains
    coded = np.isin(file.sample[fields.TRACE_CODE], fields.DEPTH_CODES).mean() > 0.5
    if coded or ("depth" in domains and "time" not in domains):
        return "depth"
    if "depth" in domains or domains == ("depth migration",):
        warn(
            f"{file.name}: the text header leaves open whether the samples are in time or in "
            "depth, and time is assumed. "
            "Say which it is, with vertical='time' or vertical='depth'."
        )
    return "time"


def _su_sampling(file: SegyFile, dim: str) -> tuple[float, float] | None:
    if file.header.revision is not None or (dim == "time" and file.sample[fields.INTERVAL].any()):
        return None
    interval, start = (float(str(file.sample[field][0])) for field in (_SU_INTERVAL, _SU_START))
    if not (1e-9 < interval < 1e6 and abs(start) < 1e9):
        return None
    scale = 1000 if dim == "time" else 1
    return scale * interval, scale * start


def _delays(file: SegyFile, table: Headers, live: Mask) -> Array:
    delays, scalar = table[fields.DELAY], table[fields.TIME_SCALAR]
    if file.header.revision is None or not scalar.any():
        return delays.astype(float)
    allowed = fields.is_allowed(scalar)
    odd = live & ~allowed & (delays != 0)
    # In revision 0 these bytes were free, and may hold anything.
    if file.header.revision and file.assumed.start is None and odd.any():
        warn(
            f"{file.name}: bytes 215-216 scale the delay by {scalar[odd][0]}, where SEG-Y allows "
            f"only powers of ten. They are ignored, so the delay is {delays[odd][0]}. Confirm or "
            f"correct it, as in assume={{'start': {delays[odd][0]}}}."
        )
    return fields.scaled(delays, np.where(allowed, scalar, 1))


def _interval(file: SegyFile, stated: Array, dim: str) -> float:
    """The interval in ms, or in the unit of depth.

    Headers give thousandths of these. Revision 2 asks for whole metres or feet, but many programs
    write thousandths there too.
    """
    whole = dim == "depth" and file.header.revision == 2
    ours = file.declared.traces is not None
    interval = _header_interval(
        file, stated, (math.inf if ours else _WHOLE_UNITS[dim]) if whole else 0
    )
    if interval <= _WHOLE_UNITS[dim] / 1000 and file.header.interval % 1 == 0 and not ours:
        unit = "ms" if dim == "time" else "metres or feet"
        warn(
            f"{file.name}: the headers give a sample interval of {1000 * interval:g}, which is "
            f"read as {interval:g} {unit}. If they mean whole {unit}, use "
            f"assume={{'interval': {1000 * interval:g}}}."
        )
    return interval


def _header_interval(file: SegyFile, stated: Array, most_whole: float) -> float:
    """The interval on which the headers agree. Values up to ``most_whole`` are in whole units."""
    counts = np.bincount(stated, minlength=2)
    counts[0] = 0
    in_traces, in_binary = float(counts.argmax()), file.header.interval
    remedy = "If that is wrong, give it, as in assume={'interval': 2}."
    if not in_traces and not in_binary:
        if file.layout.samples > 1:
            warn(f"{file.name} gives no sample interval, so {_USUAL_INTERVAL:g} is used. {remedy}")
        return _USUAL_INTERVAL
    chosen = in_binary or in_traces
    agree = abs(chosen - in_traces) < 1  # A trace header holds no fraction.
    in_traces, in_binary, chosen = (
        value * 1000 if value <= most_whole else value for value in (in_traces, in_binary, chosen)
    )
    if (
        in_traces
        and not agree
        and abs(chosen - in_traces) >= 1
        and chosen <= 2 * _LARGEST_SIGNED + 1
    ):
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
