"""Finding padding and mutes in a file that marks them only by zeros, such as ZGY.

Only the ends of the traces are read, as far as their first and last signal.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from regrid.arrays import Array, Integers, Mask, Window, shape_of
from regrid.dataset.absent import live_range, mute_coords, with_known_mask, zero_is_a_value
from regrid.files.scratch import windows
from regrid.tasks.sources import Source

#: The attribute that counts the traces of zeros which are taken for padding.
PADDING = "padding_traces"
#: Traces are read in tiles of about this many, and in slabs of this many samples: a ZGY brick.
_TILE, _SLAB = 64 * 64, 64
#: The meaning of zero is judged at this many places, from this many traces at each.
_PLACES, _NEIGHBOURS = 8, 64


class Ranges(NamedTuple):
    """Each trace's live range, whether it holds any signal, and whether it holds any number."""

    first: Integers
    last: Integers
    signal: Mask
    numbers: Mask


def scan_ranges(source: Source) -> Ranges:
    """The live ranges of ``source[..., sample]``."""
    lateral = source.shape[:-1]
    ranges = Ranges(*(np.zeros(lateral, kind) for kind in (np.intp, np.intp, bool, bool)))
    for tile in windows(lateral, _tile(_TILE, lateral)):
        traces = _ends(source, tile)
        ranges.first[tile], ranges.last[tile] = live_range(traces)
        ranges.signal[tile], ranges.numbers[tile] = _has_signal(traces), np.isfinite(traces).any(-1)
    return ranges


def judge_zeros(source: Source, ranges: Ranges, quantum: float | None = None) -> tuple[bool, bool]:
    """Whether traces of zeros are padding, and whether zeros at the ends of the others are mutes.

    ``quantum`` is the step between the values of a file of integers.
    """
    places = np.argwhere(ranges.signal)
    if not len(places):
        return False, False
    count, size = source.shape[-1], _tile(_NEIGHBOURS, ranges.signal.shape)
    longest = max(ranges.first[ranges.signal].max(), count - 1 - ranges.last[ranges.signal].min())
    if not longest and (ranges.signal == ranges.numbers).all():
        return True, False
    parts = []
    for place in np.random.default_rng(0).permutation(places)[:_PLACES]:
        box = tuple(slice(at // n * n, at // n * n + n) for at, n in zip(place, size, strict=True))
        parts.append(source[*box, :][ranges.signal[box]])
    values = np.concatenate(parts) if quantum is None else np.rint(np.concatenate(parts) / quantum)
    if (values == 0).any() and zero_is_a_value(values):
        return False, False
    # Amplitudes that cross zero at the end of a trace leave a zero there, and integers a few.
    return True, not (longest <= (1 if quantum is None else 3) and (values < 0).any())


def with_absence(
    data: xr.Dataset, name: str, ranges: Ranges, padding: bool, mutes: bool
) -> xr.Dataset:
    """The data with the ``trace_mask`` and the mutes of the variable whose ranges these are."""
    *lateral, vertical = map(str, data[name].dims)
    count, live = data.sizes[vertical], ranges.signal if padding else ranges.numbers
    if mutes:
        first = np.where(ranges.signal, ranges.first, 0)
        last = np.where(ranges.signal, ranges.last, count - 1)
        data = data.assign_coords(mute_coords(tuple(lateral), vertical, first, last, count))
    if padded := int((ranges.numbers & ~live).sum()):
        data = data.assign_attrs({PADDING: padded})
    return with_known_mask(data, live)


def _tile(traces: int, lateral: tuple[int, ...]) -> list[int]:
    return [round(traces ** (1 / len(lateral)))] * len(lateral)


def _has_signal(traces: Array) -> Mask:
    return np.asarray((np.isfinite(traces) & (traces != 0)).any(axis=-1))


def _ends(source: Source, tile: Window) -> Array:
    """The traces of a tile, without the slabs that lie between signal in every one of them."""
    slabs = [part for (part,) in windows(source.shape[-1:], [_SLAB])]
    traces = np.ones((*shape_of(tile), source.shape[-1]), np.result_type(source.dtype, "f4"))
    for end in (0, -1):
        found = np.zeros(shape_of(tile), bool)
        while slabs and not found.all():
            slab = slabs.pop(end)
            traces[..., slab] = source[*tile, slab]
            found |= _has_signal(traces[..., slab])
    return traces
