"""The traces on disk, as records of one length and as an array that reads only what is indexed."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from regrid.arrays import Array, DType, Window
from regrid.dataset.absent import live_range
from regrid.errors import warn
from regrid.files.segy.fields import HEADER_BYTES, MOST_WEIGHTING, WEIGHTING
from regrid.files.segy.sample_formats import SampleFormat
from regrid.files.segy.storage import StoredFile
from regrid.tasks.compute import compute_here
from regrid.tasks.graph import Graph, call
from regrid.tasks.sources import Source

#: Traces are decoded in batches that stay in the processor's cache.
_BATCH_BYTES = 2**20
_Rows: TypeAlias = slice | Array
#: Mapped pages count as a worker's memory, so only this much of a file is mapped at a time.
_WINDOW_BYTES = 2**24
_MOST_THREADS = 4


@dataclass(frozen=True)
class FileLayout:
    """The traces of a file: ``count`` records of one length, from byte ``start``."""

    file: StoredFile
    byte_order: str
    format: SampleFormat
    samples: int
    start: int = 0
    header_bytes: int = HEADER_BYTES
    count: int = 0

    @property
    def size(self) -> int:
        """The length of the file."""
        return self.file.size

    @property
    def trace_bytes(self) -> int:
        """The length of one record, headers included."""
        return self.header_bytes + self.samples * self.format.size

    def windows(self, traces: Array, times: int = 1) -> Iterator[tuple[slice, NDArray[np.uint8]]]:
        """Visit ascending trace indices, a window of the file at a time.

        Yields a slice of ``traces``, and the records from its first trace to its last, as rows
        of bytes. Only the rows of the given traces may be used. A window is ``times`` as long as
        a worker's.
        """
        reach = max(times * _WINDOW_BYTES // self.trace_bytes, 1)
        with self.file.spans() as read:
            done = 0
            while done < len(traces):
                stop = int(np.searchsorted(traces, int(traces[done]) + reach))
                starts = self.start + traces[done:stop].astype(np.int64) * self.trace_bytes
                yield (
                    slice(done, stop),
                    read(starts, self.trace_bytes).reshape(-1, self.trace_bytes),
                )
                done = stop

    def visit_all(self, visit: Callable[[slice, NDArray[np.uint8]], None], times: int) -> None:
        """Call ``visit(traces, records)`` for every window, on a few threads of this process."""

        def run(window: Window) -> Array:
            start, stop = edges[window[0].start : window[0].stop + 1]
            for part, records in self.windows(np.arange(start, stop), times):
                visit(slice(start + part.start, start + part.stop), records)
            return np.ones(1, bool)

        parts = min(self.count, _MOST_THREADS, 1 + self.size // (times * _WINDOW_BYTES))
        edges = [self.count * k // parts for k in range(parts + 1)]
        if parts == 1:
            run((slice(0, 1),))
        else:
            compute_here(Graph("scan-headers").array([(1,) * parts], bool, partial(call, run)))

    def raw_samples(self, traces: Array) -> NDArray[np.uint8]:
        """The samples of a few traces, as rows of bytes."""
        length = self.trace_bytes - self.header_bytes
        starts = [self.start + k * self.trace_bytes + self.header_bytes for k in traces.tolist()]
        raw = b"".join(self.file.pieces(starts, length))
        return np.frombuffer(raw, np.uint8).reshape(len(traces), length)


@dataclass(frozen=True)
class TraceIndex:
    """Which trace lies in each bin, kept as runs: a sorted file needs a few for each line.

    Bin (i, j) has the place ``(i, j) @ strides``. The run that starts at the place ``starts[k]``
    holds the traces ``firsts[k]``, ``firsts[k] + step``, ..., or none if ``firsts[k]`` is -1.
    """

    shape: tuple[int, ...]
    strides: tuple[int, ...]
    step: int
    starts: Array
    firsts: Array

    @classmethod
    def of(cls, traces: Array) -> "TraceIndex":
        """The shortest index of an array of trace indices, with -1 where there is none."""
        best = None
        kind = np.int32 if max(traces.size, traces.max()) < 2**31 else np.int64
        for step, axes in itertools.product((1, -1), itertools.permutations(range(traces.ndim))):
            flat = traces.transpose(axes).ravel()
            empty = flat < 0
            breaks = (empty[1:] != empty[:-1]) | (~empty[1:] & (np.diff(flat) != step))
            starts = np.flatnonzero(np.r_[True, breaks])
            if best is None or len(starts) < len(best.starts):
                sizes = [traces.shape[axis] for axis in axes]
                strides = [int(np.prod(sizes[axes.index(k) + 1 :])) for k in range(traces.ndim)]
                runs = starts.astype(kind), flat[starts].astype(kind)
                best = cls(traces.shape, tuple(strides), step, *runs)
            if len(best.starts) <= 1 + traces.size // 100:
                break
        assert best is not None
        return best

    def lookup(self, indices: list[Array]) -> NDArray[np.int64]:
        """The traces in the bins where these indices of each axis cross."""
        along = zip(np.ix_(*indices), self.strides, strict=True)
        places = np.asarray(sum(index * stride for index, stride in along), self.starts.dtype)
        run = np.searchsorted(self.starts, places, side="right") - 1
        firsts = self.firsts[run].astype(np.int64)
        return np.where(firsts < 0, -1, firsts + self.step * (places - self.starts[run]))


@dataclass(frozen=True)
class TraceSource:
    """The samples as an array of bins by samples. Dead or missing traces and nulls are NaN.

    ``shifts`` gives the sample of the common axis at which each trace of the file starts.
    Samples count in units of 2^-``weighting``. None takes that from each trace's header.
    They are then multiplied by ``scale``.
    With ``mutes``, the zeros at the ends of a trace stay out of its interpolation.
    """

    layout: FileLayout
    index: TraceIndex
    samples: int
    shifts: NDArray[np.float32] | None = None
    null: float | None = None
    weighting: int | None = 0
    mutes: bool = False
    scale: float = 1

    #: An axis can be indexed by an array of integers, as well as by a slice.
    reads_rows: ClassVar[bool] = True

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.index.shape, self.samples)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> DType:
        return self.layout.format.dtype

    @property
    def identity(self) -> tuple[object, ...]:
        """All that the values depend on, the file's path, size and date included."""
        index = self.index
        runs = (index.strides, index.step, index.starts, index.firsts)
        return (
            repr(self.layout),
            self.shape,
            runs,
            self.shifts,
            self.null,
            self.weighting,
            self.mutes,
            self.scale,
        )

    def __getitem__(self, box: Any) -> Array:
        return read_box(self, self.index, box, self._read)

    def _read(self, traces: NDArray[np.int64], samples: Array) -> Array:
        out = np.empty((len(traces), len(samples)), self.dtype)
        out[traces < 0] = np.nan
        rows = np.argsort(traces, kind="stable")[np.count_nonzero(traces < 0) :]
        traces = traces[rows]
        low, high = int(samples.min()), int(samples.max()) + 1
        plain = self.shifts is None and np.array_equal(samples, np.arange(low, high))
        if self.shifts is not None:
            low, high = 0, self.layout.samples
        header, size = self.layout.header_bytes, self.layout.format.size
        columns = slice(header + low * size, header + high * size)
        most = max(_BATCH_BYTES // (columns.stop - columns.start), 1)
        overflows = 0
        for part, records in self.layout.windows(traces):
            first = traces[part.start]
            for within, target in _batches(traces[part] - first, rows[part], most):
                if plain and isinstance(target, slice):
                    overflows += self._decode(records, within, columns, out[target])
                    continue
                values = np.empty((len(records[within, 0]), high - low), self.dtype)
                overflows += self._decode(records, within, columns, values)
                if self.shifts is not None:
                    values = _shifted(values, self.shifts[first:][within], samples, self.mutes)
                elif not plain:
                    values = values[:, samples - low]
                out[target] = values
        if overflows:
            warn(
                f"{self.layout.file.name}: {overflows} IBM samples in traces {traces[0] + 1} to "
                f"{traces[-1] + 1} overflow a 4-byte IEEE float, and read as NaN. If the samples "
                "are really IEEE floats, use assume={'format': 5}."
            )
        return out

    def _decode(self, records: NDArray[np.uint8], rows: _Rows, columns: slice, out: Array) -> int:
        """Put the values of some records into ``out``. Return how many overflowed."""
        sample_format, byte_order = self.layout.format, self.layout.byte_order
        sample_format.decode(records[rows, columns], byte_order, out)
        overflows = sample_format.clear(out, self.null)
        if self.weighting is None:
            factors = WEIGHTING.read(records[rows, :HEADER_BYTES], byte_order)
            # The headers of padding may hold any factor.
            out *= 0.5 ** factors.clip(-MOST_WEIGHTING, MOST_WEIGHTING)[:, None]
        elif self.weighting:
            out *= 0.5**self.weighting
        if self.scale != 1:
            out *= self.scale
        return overflows


def read_box(
    source: Source, index: TraceIndex, box: Any, read: Callable[[Array, Array], Array]
) -> Array:
    """``source[box]``, where ``read(traces, columns)`` gives a row for each trace of the file."""
    box = box if isinstance(box, tuple) else (box,)
    box += (slice(None),) * (source.ndim - len(box))
    picked = [_indices(key, size) for key, size in zip(box, source.shape, strict=True)]
    shape = [len(indices) for indices in picked if indices.ndim]
    *lateral, columns = map(np.atleast_1d, picked)
    if 0 in shape:
        return np.empty(shape, source.dtype)
    return read(index.lookup(lateral).ravel(), columns).reshape(shape)


def _indices(key: slice | ArrayLike, size: int) -> Array:
    if isinstance(key, slice):
        return np.arange(*key.indices(size))
    indices = np.asarray(key, dtype=np.int64)
    if indices.size and not -size <= indices.min() <= indices.max() < size:
        raise IndexError(f"An index lies outside an axis of {size}.")
    return np.asarray(indices % size)


def _batches(sources: Array, targets: Array, most: int) -> Iterator[tuple[_Rows, _Rows]]:
    """Rows to copy from and to. Long runs come as slices, which NumPy serves without a copy."""
    breaks = np.flatnonzero((np.diff(sources) != 1) | (np.diff(targets) != 1)) + 1
    if len(breaks) * most > 16 * len(sources):
        for start in range(0, len(sources), most):
            yield sources[start : start + most], targets[start : start + most]
        return
    edges = sorted({*breaks.tolist(), *range(0, len(sources), most), len(sources)})
    for start, stop in itertools.pairwise(edges):
        source, target, count = int(sources[start]), int(targets[start]), stop - start
        yield slice(source, source + count), slice(target, target + count)


def _shifted(values: Array, shifts: Array, samples: Array, mutes: bool) -> Array:
    """Traces with different delays on the common axis. Fractional shifts are interpolated."""
    positions = samples - shifts[:, None].astype(float)
    nearest = np.floor(positions + 0.5).astype(np.intp)
    out = np.take_along_axis(values, nearest.clip(0, values.shape[1] - 1), axis=1)
    out[(nearest < 0) | (nearest >= values.shape[1])] = np.nan
    between = shifts != shifts.round()
    if between.any():
        from regrid.numerics.forward.axis import warp

        values, taken, nearest = values[between], out[between], nearest[between]
        first, last = (end[:, None] for end in live_range(values))
        if mutes:
            index = np.arange(values.shape[1])
            values[(index < first) | (index > last)] = np.nan
        muted = ((nearest < first) | (nearest > last)) & mutes
        out[between] = np.where(muted, taken, warp(values, positions[between], "bspline7"))
    return out
