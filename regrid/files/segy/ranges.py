"""The live range of each trace in a file, found from as few of its samples as can show it.

The result is that of ``absent.live_range``. But a trace is read only from its ends inwards, as far
as its mutes reach, and zeros are recognized by their bits. No compiled code is loaded.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from regrid.arrays import Array, Integers, Mask
from regrid.files.segy.records import FileLayout

#: Rows are searched in batches that stay in the processor's cache.
_BATCH_BYTES = 2**18
_PROBED = 16
#: Which samples of a block of undecoded ones pass a test.
_Test: TypeAlias = Callable[[Array], Mask]


@dataclass(frozen=True)
class LiveRanges:
    """The first and last sample of each trace between its mutes, and those samples undecoded.

    A trace without signal has ``first`` after ``last``. It is ``void`` if it has no zero either.
    """

    layout: FileLayout
    first: NDArray[np.int32]
    last: NDArray[np.int32]
    ends: Array
    void: Mask

    @classmethod
    def unmuted(cls, layout: FileLayout) -> "LiveRanges":
        """The ranges before any trace has been looked at."""
        count = layout.count
        first, last = np.zeros(count, np.int32), np.full(count, layout.samples - 1, np.int32)
        return cls(layout, first, last, np.empty((count, 2), _word(layout)), np.zeros(count, bool))

    def with_signal(self, live: Mask) -> Mask:
        """Those of the live traces that hold any signal, or all of them if none does."""
        filled = live & (self.first <= self.last)
        return filled if filled.any() else live

    def trim_zeros(self, part: slice, records: NDArray[np.uint8]) -> None:
        """Take the zeros off the ends of some neighbouring traces, given as rows of bytes."""
        samples, nonzero = _samples(self.layout, records), _nonzero(self.layout)
        first, last, ends = self.first[part], self.last[part], self.ends[part]
        ends[:, 0], ends[:, 1] = samples[:, 0], samples[:, -1]
        top, bottom = ~nonzero(ends).T
        empty = _only_zeros(self.layout, samples, np.flatnonzero(top & bottom))
        first[empty], last[empty] = samples.shape[1], -1
        top[empty] = bottom[empty] = False
        if len(rows := np.flatnonzero(top)):
            first[rows] = _leading(samples, rows, nonzero)
            ends[rows, 0] = samples[rows, first[rows]]
        if len(rows := np.flatnonzero(bottom)):
            last[rows] -= _leading(samples, rows, nonzero, upwards=True)
            ends[rows, 1] = samples[rows, last[rows]]

    def trim_undefined(self, null: float | None = None) -> None:
        """Look again at the traces that now begin or end with NaN, 1e30 or the null value."""
        layout, count = self.layout, self.layout.samples

        def defined(block: Array) -> Mask:
            return np.isfinite(_decoded(layout, block, null))

        def signal(block: Array) -> Mask:
            return np.abs(_decoded(layout, block, null)) > 0

        if null is None and layout.format.kind in ("i", "u"):
            return
        suspects = np.flatnonzero(~defined(self.ends).all(axis=1))
        for part, records in layout.windows(suspects):
            traces, samples = suspects[part], _samples(layout, records)
            rows = traces - traces[0]
            empty, void = np.zeros((2, len(rows)), bool)
            empty[:] = void[:] = _constant(samples, rows)
            for end, upwards in ((self.first, False), (self.last, True)):
                varied = np.flatnonzero(~empty)
                run = _leading(samples, rows[varied], signal, upwards)
                undefined = _leading(samples, rows[varied], defined, upwards)
                empty[varied], void[varied] = run == count, undefined == count
                muted = np.where(undefined < run, run, 0)
                end[traces[varied]] = count - 1 - muted if upwards else muted
            self.first[traces[empty]], self.last[traces[empty]] = count, -1
            self.void[traces] = void


def without_signal(layout: FileLayout, records: NDArray[np.uint8], rows: Integers) -> Mask:
    """Which of these rows of bytes hold traces of nothing but zeros."""
    return np.isin(rows, _only_zeros(layout, _samples(layout, records), rows))


def _word(layout: FileLayout) -> np.dtype[np.generic]:
    """A type that holds an undecoded sample."""
    size = layout.format.size
    return np.dtype("V3" if size == 3 else f"u{size}")


def _samples(layout: FileLayout, records: NDArray[np.uint8]) -> Array:
    return records[:, layout.header_bytes :].view(_word(layout))


def _decoded(layout: FileLayout, block: Array, null: float | None) -> Array:
    raw = np.ascontiguousarray(block).view(np.uint8)
    return layout.format.decode_few(raw, layout.byte_order, null)


def _nonzero(layout: FileLayout) -> _Test:
    """A float is zero whatever its sign, and an IBM float whatever its exponent."""
    size, kind = layout.format.size, layout.format.kind
    if size == 3:
        return lambda block: _decoded(layout, block, None) != 0
    if kind in ("i", "u"):
        return lambda block: block != 0
    bits = 2**24 - 1 if kind == "ibm" else 2 ** (8 * size - 1) - 1
    mask = np.array([bits], f"{layout.byte_order}u{size}").view(_word(layout))[0]
    return lambda block: block & mask != 0


def _only_zeros(layout: FileLayout, samples: Array, rows: Integers) -> Integers:
    """Those of the rows that are zero throughout."""
    nonzero, count = _nonzero(layout), samples.shape[1]
    rows = rows[~nonzero(samples[rows, count // 2, None])[:, 0]]
    if layout.format.size == 3 or not len(rows):
        return rows[_leading(samples, rows, nonzero) == count]
    bits = [np.bitwise_or.reduce(block, axis=1) for block in _blocks(samples, rows)]
    return rows[~nonzero(np.concatenate(bits))]


def _constant(samples: Array, rows: Integers) -> Mask:
    """Which of the rows repeat one sample."""
    same = samples[rows, 0] == samples[rows, samples.shape[1] // 2]
    if same.any():
        blocks = _blocks(samples, rows[same])
        same[same] = np.concatenate([(block == block[:, :1]).all(axis=1) for block in blocks])
    return np.asarray(same)


def _blocks(samples: Array, rows: Integers) -> Iterator[Array]:
    """Whole rows, a few at a time. Long runs of neighbours come without a copy."""
    most = max(_BATCH_BYTES // samples[0].nbytes, 1)
    breaks = np.flatnonzero(np.diff(rows) != 1) + 1
    if len(breaks) * most > 8 * len(rows):
        yield from (samples[rows[k : k + most]] for k in range(0, len(rows), most))
        return
    starts, stops = rows[np.r_[0, breaks]], rows[np.r_[breaks - 1, -1]] + 1
    yield from (samples[a:b] for a, b in zip(starts.tolist(), stops.tolist(), strict=True))


def _leading(samples: Array, rows: Integers, test: _Test, upwards: bool = False) -> Integers:
    """How many samples of each row fail a test before one passes, from the top or the bottom."""
    count = samples.shape[1]
    lengths, pending = np.full(len(rows), count), np.arange(len(rows))
    done, width = 0, 32
    if len(rows) > 8 * _PROBED:  # A few rows show how far most of the others must be read.
        probed = _leading(samples, rows[:: len(rows) // _PROBED], test, upwards)
        width = int(np.sort(probed)[len(probed) * 2 // 3]) + 4
    while len(pending) and done < count:
        stop = min(done + width, count)
        columns = slice(count - stop, count - done) if upwards else slice(done, stop)
        most = max(_BATCH_BYTES // (width * samples.itemsize), 1)
        for start in range(0, len(pending), most):
            some = pending[start : start + most]
            passed = test(samples[rows[some], columns])
            passed = passed[:, ::-1] if upwards else passed
            at = passed.argmax(axis=1)
            lengths[some] = np.where(passed[np.arange(len(some)), at], done + at, count)
        pending = pending[lengths[pending] == count]
        done, width = stop, max(32, stop // 2)
    return lengths
