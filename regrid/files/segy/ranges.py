"""The live range of each trace in a file: its first and last sample between the mutes.

The result is that of ``absent.live_range``. But a trace is read only from its ends inwards, as far
as its mutes reach, and zeros are recognized by their bits. No compiled code is loaded.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from regrid.arrays import Array, Integers, Mask
from regrid.files.segy.source import FileLayout

#: Rows are searched in batches that stay in the processor's cache.
_BATCH_BYTES = 2**18
_PROBED = 16
#: Turns a block of undecoded samples into one that is nonzero where they pass a test.
_Test: TypeAlias = Callable[[Array], Array]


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
        samples, nonzero = _samples(self.layout, records), _value_bits(self.layout)
        first, last, ends = self.first[part], self.last[part], self.ends[part]
        ends[:, 0], ends[:, 1] = samples[:, 0], samples[:, -1]
        top, bottom = (nonzero(ends) == 0).T.copy()
        if not (top.any() or bottom.any()):
            return
        empty = _only_zeros(self.layout, samples, np.flatnonzero(top & bottom))
        first[empty], last[empty] = samples.shape[1], -1
        top[empty] = bottom[empty] = False
        if len(rows := np.flatnonzero(top)):
            first[rows], ends[rows, 0] = _first_passing(samples, rows, nonzero)
        if len(rows := np.flatnonzero(bottom)):
            muted, ends[rows, 1] = _first_passing(samples, rows, nonzero, upwards=True)
            last[rows] -= muted

    def trim_undefined(self, null: float | None = None) -> None:
        """Look again at the traces that now begin or end with NaN, 1e30 or the null value."""
        layout, count = self.layout, self.layout.samples

        def defined(block: Array) -> Mask:
            return np.isfinite(_decoded(layout, block, null))

        def signal(block: Array) -> Mask:
            return np.abs(_decoded(layout, block, null)) > 0

        if null is None and layout.format.kind in ("i", "u"):
            return
        top, bottom = defined(self.ends).T
        suspects = np.flatnonzero(~(top & bottom))
        for part, records in layout.windows(suspects):
            traces, samples = suspects[part], _samples(layout, records)
            rows = traces - traces[0]
            empty, void = np.zeros((2, len(rows)), bool)
            empty[:] = void[:] = _constant(samples, rows)
            for end, upwards in ((self.first, False), (self.last, True)):
                varied = np.flatnonzero(~empty)
                run, _ = _first_passing(samples, rows[varied], signal, upwards)
                undefined, _ = _first_passing(samples, rows[varied], defined, upwards)
                empty[varied], void[varied] = run == count, undefined == count
                muted = np.where(undefined < run, run, 0)
                end[traces[varied]] = count - 1 - muted if upwards else muted
            self.first[traces[empty]], self.last[traces[empty]] = count, -1
            self.void[traces] = void


def seem_empty(layout: FileLayout, records: NDArray[np.uint8], rows: Integers) -> Mask:
    """Which of these rows of bytes are zero at three places, which is a hint of padding."""
    places = np.arange(1, 4) * layout.samples // 4
    probed = _samples(layout, records)[rows[:, None], places]
    return np.asarray(~_value_bits(layout)(probed).any(axis=1))


def _word(layout: FileLayout) -> np.dtype[np.generic]:
    """A type that holds an undecoded sample."""
    size = layout.format.size
    return np.dtype("V3" if size == 3 else f"u{size}")


def _samples(layout: FileLayout, records: NDArray[np.uint8]) -> Array:
    return records[:, layout.header_bytes :].view(_word(layout))


def _decoded(layout: FileLayout, block: Array, null: float | None) -> Array:
    raw = np.ascontiguousarray(block).view(np.uint8)
    return layout.format.decode_few(raw, layout.byte_order, null)


def _value_bits(layout: FileLayout) -> _Test:
    """A float is zero whatever its sign, and an IBM float whatever its exponent."""
    size, kind = layout.format.size, layout.format.kind
    if size == 3:
        return lambda block: _decoded(layout, block, None) != 0
    if kind in ("i", "u"):
        return lambda block: block
    bits = 2**24 - 1 if kind == "ibm" else 2 ** (8 * size - 1) - 1
    mask = np.array([bits], f"{layout.byte_order}u{size}").view(_word(layout))[0]
    return lambda block: block & mask


def _only_zeros(layout: FileLayout, samples: Array, rows: Integers) -> Integers:
    """Those of the rows that are zero throughout."""
    nonzero, count = _value_bits(layout), samples.shape[1]
    rows = rows[nonzero(samples[rows, count // 2, None])[:, 0] == 0]
    if layout.format.size == 3 or not len(rows):
        return rows[_first_passing(samples, rows, nonzero)[0] == count]
    bits = [np.bitwise_or.reduce(block, axis=1) for block in _blocks(samples, rows)]
    return rows[nonzero(np.concatenate(bits)) == 0]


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


def _first_passing(
    samples: Array, rows: Integers, test: _Test, upwards: bool = False
) -> tuple[Integers, Array]:
    """How many samples of each row fail a test from the top or the bottom, and the next one."""
    count, size = samples.shape[1], samples.itemsize
    lengths, found = np.full(len(rows), count), np.empty(len(rows), samples.dtype)
    pending, done = np.arange(len(rows)), 0
    width = max(_BATCH_BYTES // (8 * size * max(len(rows), 1)), 16)
    if len(rows) > 8 * _PROBED:  # A few rows show how far most of the others must be read.
        probed, _ = _first_passing(samples, rows[:: len(rows) // _PROBED], test, upwards)
        width = int(np.sort(probed)[len(probed) * 3 // 4]) + 1
    while len(pending) and done < count:
        stop = min(done + width, count)
        columns = slice(count - stop, count - done) if upwards else slice(done, stop)
        at, passed, found[pending] = _search(samples[:, columns], rows[pending], test, upwards)
        lengths[pending] = np.where(passed, done + at, count)
        pending, done, width = pending[~passed], stop, max(32, stop // 2)
    return lengths, found


def _search(
    strip: Array, rows: Integers, test: _Test, upwards: bool
) -> tuple[Integers, Mask, Array]:
    """In some rows of a strip: where the first passing sample is, whether it passes, and itself."""
    width, count = strip.shape[1], len(rows)
    # NumPy gathers whole rows fastest as single items.
    items = strip.view(f"V{width * strip.itemsize}")[:, 0]
    most = max(_BATCH_BYTES // items.itemsize, 1)
    at, found = np.empty(count, np.intp), np.empty(count, strip.dtype)
    starts = np.arange(min(most, count)) * width
    for start in range(0, count, most):
        some = slice(start, start + most)
        block = items[rows[some]].view(strip.dtype)
        passed = test(block.reshape(-1, width))
        if upwards:
            passed = (passed.ravel() != 0)[::-1].copy().reshape(-1, width)
        # As booleans, the bytes are searched fast, and only up to the first that is set.
        first = passed.view(bool).argmax(axis=1) // passed.itemsize
        at[some] = first = first[::-1] if upwards else first
        found[some] = block[starts[: len(first)] + (width - 1 - first if upwards else first)]
    return at, test(found[:, None])[:, 0] != 0, found
