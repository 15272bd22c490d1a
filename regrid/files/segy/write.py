"""Write SEG-Y. Every trace has a fixed place in the file, so tasks write in parallel."""

import itertools
import math
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from regrid.arrays import Array, Integers, Mask, Window, shape_of
from regrid.errors import InputError, RunError, warn
from regrid.files.atomic import whole_file
from regrid.files.segy import fields
from regrid.files.segy.layout import FILE_HEADER_BYTES
from regrid.files.segy.output_headers import binary_header, text_header, trace_headers
from regrid.files.segy.plan import Form, Plan, plan_file
from regrid.files.segy.sample_formats import IBM
from regrid.tasks.budget import task_budget
from regrid.tasks.compute import AnyArray, LazyArray, compute, is_lazy, load
from regrid.tasks.graph import Call, Graph, Ref, call
from regrid.tasks.windows import Reader

#: Traces are encoded in batches that stay in the processor's cache.
_BATCH_BYTES = 2**20
#: How many kinds of altered samples and traces ``_encode`` counts.
_COUNTS = 2


def prepare_segy(
    data: xr.Dataset,
    path: Path,
    overwrite: bool = False,
    variable: str | None = None,
    sample_format: str | None = None,
) -> Callable[[], None]:
    """Check that SEG-Y can hold the data, and return the call that writes them."""
    return partial(_write, plan_file(data, variable, sample_format or "ieee"), path, overwrite)


def _write(plan: Plan, path: Path, overwrite: bool) -> None:
    """Compute the samples into a file, which gets its name when it is whole."""
    form = plan.form
    header = text_header(plan) + binary_header(form)
    size = FILE_HEADER_BYTES + math.prod(form.shape) * _trace_bytes(form)
    with whole_file(path, overwrite) as draft:
        if (free := shutil.disk_usage(draft.parent).free) < size:
            raise RunError(
                f"{path} needs {size:,} bytes, and the disk has {free:,} free. "
                "Free some space, or choose another output."
            )
        with draft.open("wb") as file:
            if sys.platform != "win32":  # There it would first write the whole file as zeros.
                file.truncate(size)
        if isinstance(plan.samples, LazyArray):
            (counts,) = compute(_write_lazily(plan, plan.samples, draft))
        else:
            whole = tuple(slice(0, length) for length in form.shape)
            columns = load(*plan.columns.values())
            counts = _write_tile(draft, form, whole, tuple(plan.columns), *columns, plan.samples)
        # The file header comes last, so that no program takes an unfinished draft for SEG-Y.
        with draft.open("r+b") as file:
            file.write(header)
    gaps, masked = counts.sum(axis=0)
    if gaps:
        warn(
            f"{path.name}: {gaps} NaN samples or infinities within live traces are written as "
            "zeros."
        )
    if masked:
        warn(
            f"{path.name}: {masked} traces hold values where trace_mask is False, and are written "
            "as dead traces of zeros. To keep the values, use drop_vars('trace_mask') first."
        )


def _trace_bytes(form: Form) -> int:
    return fields.HEADER_BYTES + 4 * form.sampling.count


def _write_lazily(plan: Plan, samples: LazyArray, draft: Path) -> LazyArray:
    """One task for each lateral chunk, which writes its whole traces and returns a row of counts.

    If those traces do not fit in a task, as with time slices, each chunk first goes to a scratch
    file. The task then gathers a few traces at a time from those files.
    """
    graph, budget = Graph("write-traces"), task_budget()
    *lateral, slabs = ([slice(*ends) for ends in _edges(sizes)] for sizes in samples.chunks)
    tiles = list(itertools.product(*lateral))
    tile_bytes = math.prod(samples.chunksize[:-1]) * samples.shape[-1] * samples.dtype.itemsize
    spills = len(slabs) > 1 and tile_bytes > budget // 2
    reader = Reader(graph, samples)
    columns = [_column(graph, draft, *item) for item in enumerate(plan.columns.values())]
    write = partial(_write_tile, draft, plan.form, most_bytes=budget // 4)

    def task(row: Window) -> Call:
        tile = tiles[number := row[0].start]
        parts: list[Call | Ref] = [reader.window((*tile, slab)) for slab in slabs]
        if spills:
            paths = (draft.with_name(f"slab-{number}-{slab.start}") for slab in slabs)
            parts = [graph.add("spill", _Spilled, *pair) for pair in zip(paths, parts, strict=True)]
        return call(write, tile, tuple(plan.columns), *(one(tile) for one in columns), *parts)

    return graph.array([(1,) * len(tiles), (_COUNTS,)], np.int64, task)


def _edges(sizes: Iterable[int]) -> Iterator[tuple[int, int]]:
    return itertools.pairwise(itertools.accumulate(sizes, initial=0))


def _column(graph: Graph, draft: Path, number: int, column: AnyArray) -> Callable[[Window], Call]:
    """Makes the task argument for a tile of header values."""
    if is_lazy(column):
        read = Reader(graph, column).window
    else:  # These reach the workers on disk, which keeps the graph small.
        np.save(path := draft.with_name(f"column-{number}.npy"), column)
        read = partial(call, _load_window, path)

    def window(tile: Window) -> Call:
        parts = zip(tile, column.shape, strict=False)
        own = [part if size > 1 else slice(0, 1) for part, size in parts]
        return read((*own, *(slice(0, size) for size in column.shape[len(tile) :])))

    return window


def _load_window(path: Path, window: Window) -> Array:
    _check_visible(path)
    return np.asarray(np.load(path, mmap_mode="r")[window])


class _Spilled:
    """A chunk in a scratch file, as rows of samples."""

    def __init__(self, path: Path, block: Array) -> None:
        _check_visible(path.parent)
        self.path, self.shape, self.dtype = path, block.shape, block.dtype
        with path.open("wb") as file:
            file.write(np.ascontiguousarray(block).data)

    def rows(self, start: int, stop: int) -> Array:
        length = self.shape[-1]
        offset = start * length * self.dtype.itemsize
        values = np.fromfile(self.path, self.dtype, (stop - start) * length, offset=offset)
        return values.reshape(-1, length)


def _write_tile(
    draft: Path,
    form: Form,
    tile: Window,
    names: tuple[str, ...],
    *arrays: Any,
    most_bytes: int = 2**25,
) -> NDArray[np.int64]:
    """Write the traces of a tile. Return the sums of what ``_encode`` counts, as one row.

    ``arrays`` are the header values with these ``names``, and then the slabs of samples.
    """
    _check_visible(draft)
    columns, slabs = dict(zip(names, arrays, strict=False)), arrays[len(names) :]
    shape, corner = shape_of(tile), np.array([[part.start] for part in tile])
    counts, length = np.zeros((1, _COUNTS), np.int64), _trace_bytes(form)
    batch = max(_BATCH_BYTES // length, 1)
    records = np.empty((batch, length), np.uint8)
    with draft.open("r+b") as file:
        for start, stop in _ranges(math.prod(shape), max(most_bytes // (2 * length), 1)):
            local = np.unravel_index(np.arange(start, stop), shape)
            index = np.array(local) + corner
            values = {name: np.broadcast_to(c, shape)[local] for name, c in columns.items()}
            headers = trace_headers(form, index, values)
            stated = values.get("live", np.ones(stop - start, bool))
            numbers = np.ravel_multi_index(tuple(index), form.shape)
            parts = [_rows(slab, start, stop, local) for slab in slabs]
            traces = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
            for first, last in _ranges(stop - start, batch):
                some, out = slice(first, last), records[: last - first]
                out[:, : fields.HEADER_BYTES] = headers[some]
                counts += _encode(form, traces[some], stated[some], numbers[some], out)
                _put(file, numbers[some], out)
    return counts


def _ranges(count: int, most: int) -> Iterator[tuple[int, int]]:
    return itertools.pairwise([*range(0, count, most), count])


def _rows(slab: Array | _Spilled, start: int, stop: int, index: tuple[Integers, ...]) -> Array:
    if isinstance(slab, _Spilled):
        return slab.rows(start, stop)
    if slab.flags.c_contiguous:
        return np.asarray(slab).reshape(-1, slab.shape[-1])[start:stop]
    return np.asarray(slab[index])


def _encode(
    form: Form,
    traces: Array,
    live: Mask,
    numbers: Integers,
    records: NDArray[np.uint8],
) -> tuple[int, int]:
    """Put samples into their records, and flag and zero the dead traces.

    Return the number of absent samples in live traces, and of masked traces that held values.
    """
    gaps = masked = 0
    given = traces
    with np.errstate(over="ignore"):
        traces = traces.astype(np.float32, copy=form.code == IBM)
    if not (live.all() and np.isfinite(traces).all()):
        missing = ~np.isfinite(given)
        masked = int((~missing[~live] & (given[~live] != 0)).any(axis=1).sum())
        missing[~live] = True
        live = np.asarray(~missing.all(axis=1))
        gaps = int(np.count_nonzero(missing[live]))
        traces = np.where(missing, np.float32(0), traces)
        if (infinite := np.isinf(traces).any(axis=1)).any():
            raise InputError(
                f"Trace {numbers[infinite][0] + 1} of {form.variable} has a sample that is too "
                "large for a 4-byte float. Mask or scale it, or save to Zarr."
            )
        fields.TRACE_CODE.write(records, np.where(live, fields.LIVE, fields.DEAD))
    words = np.ascontiguousarray(traces).view(np.uint32)
    if form.code == IBM:
        from regrid.files.segy.ibm import to_ibm

        to_ibm(words.reshape(-1))
    records[:, fields.HEADER_BYTES :].view(">u4")[...] = words
    return gaps, masked


def _put(file: BinaryIO, numbers: Integers, records: NDArray[np.uint8]) -> None:
    breaks = np.flatnonzero(np.diff(numbers) != 1) + 1
    for first, last in itertools.pairwise([0, *breaks, len(numbers)]):
        file.seek(FILE_HEADER_BYTES + int(numbers[first]) * records.shape[1])
        file.write(records[first:last].data)


def _check_visible(path: Path) -> None:
    if not path.exists():
        raise RunError(
            f"A worker cannot see {path}. Write SEG-Y to a folder that all workers share, "
            "under the same path."
        )
