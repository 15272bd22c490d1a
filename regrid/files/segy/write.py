"""Streaming SEG-Y output. Every trace has a fixed place, so tasks write side by side."""

import itertools
import math
import shutil
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from numpy.typing import NDArray

from regrid.arrays import Array, Integers, Mask
from regrid.errors import InputError, RunError, warn
from regrid.files.atomic import whole_file
from regrid.files.segy import fields
from regrid.files.segy.layout import FILE_HEADER_BYTES
from regrid.files.segy.output_headers import binary_header, text_header, trace_headers
from regrid.files.segy.plan import Form, Outgoing, prepare
from regrid.files.segy.sample_formats import IBM
from regrid.tasks.budget import task_budget
from regrid.tasks.compute import is_lazy, load

#: Traces are encoded in batches that stay in the processor's cache.
_BATCH_BYTES = 2**20


def prepare_segy(
    data: xr.Dataset,
    path: Path,
    overwrite: bool = False,
    variable: str | None = None,
    sample_format: str | None = None,
) -> Callable[[], None]:
    """Check that SEG-Y can hold the data, and return the call that writes them."""
    return partial(write_segy, prepare(data, variable, sample_format or "ieee"), path, overwrite)


def write_segy(outgoing: Outgoing, path: Path, overwrite: bool) -> None:
    """Compute the samples into a file, which gets its name when it is whole."""
    form = outgoing.form
    header = text_header(outgoing) + binary_header(form)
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
        if is_lazy(outgoing.samples):
            tasks = _writing_tasks(outgoing, draft)
            zeroed = tasks.sum(axis=tuple(range(len(form.shape)))).compute()
        else:
            values = load(*outgoing.columns.values())
            columns = dict(zip(outgoing.columns, values, strict=True))
            zeroed = _write_tile(draft, form, (0,) * len(form.shape), [outgoing.samples], columns)
        # Until now the draft has not been SEG-Y, so nothing could mistake it for a result.
        with draft.open("r+b") as file:
            file.write(header)
    gaps, masked = zeroed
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


def _writing_tasks(outgoing: Outgoing, draft: Path) -> da.Array:
    """One task for each lateral chunk, which writes its whole traces.

    Where those do not fit in a task, as with time slices, each chunk is first put in a scratch
    file, from which the traces are then gathered a few at a time.
    """
    samples = outgoing.samples
    lateral = samples.chunks[:-1]
    column_bytes = math.prod(map(max, lateral)) * samples.shape[-1] * samples.dtype.itemsize
    budget, run = task_budget(), tokenize(str(draft))
    if samples.numblocks[-1] > 1 and column_bytes > budget // 2:
        samples = samples.map_blocks(
            _spill,
            draft.parent,
            chunks=(1,) * samples.ndim,
            meta=np.empty((0,) * samples.ndim, object),
            name=f"spill-slab-{run}",
        )
    axes, counts = tuple(range(len(lateral))), len(lateral) + 1
    corners = [np.cumsum((0, *sizes[:-1])) for sizes in lateral]
    arguments: list[Any] = [samples, (*axes, len(axes))]
    for axis, starts in enumerate(corners):
        arguments += [da.from_array(starts, 1), (axis,)]
    lazy = {name: column for name, column in outgoing.columns.items() if is_lazy(column)}
    for column in lazy.values():
        chunks = [own if n > 1 else (1,) for own, n in zip(lateral, column.shape, strict=True)]
        arguments += [column.rechunk(chunks), axes]
    # The geometry that the client holds reaches the workers on disk, and keeps the graph small.
    stored = {name: draft.with_name(f"{name}.npy") for name in outgoing.columns if name not in lazy}
    for name, path in stored.items():
        np.save(path, outgoing.columns[name])
    return da.blockwise(
        _write_chunk,
        (*axes, counts),
        *arguments,
        name=f"write-traces-{run}",
        new_axes={counts: 2},
        adjust_chunks=dict.fromkeys(axes, 1),
        align_arrays=False,
        concatenate=False,
        meta=np.empty((0,) * (len(axes) + 1), np.int64),
        draft=draft,
        form=outgoing.form,
        names=tuple(lazy),
        stored=stored,
        most_bytes=budget // 4,
    )


class _Spilled:
    """A chunk in a scratch file, as rows of samples."""

    def __init__(self, path: Path, block: Array) -> None:
        self.path, self.shape, self.dtype = path, block.shape, block.dtype
        with path.open("wb") as file:
            file.write(np.ascontiguousarray(block).data)

    def rows(self, start: int, stop: int) -> Array:
        length = self.shape[-1]
        offset = start * length * self.dtype.itemsize
        values = np.fromfile(self.path, self.dtype, (stop - start) * length, offset=offset)
        return values.reshape(-1, length)


def _spill(block: Array, folder: Path, block_id: Any = None) -> NDArray[np.object_]:
    _check_visible(folder)
    spilled = _Spilled(folder / "-".join(map(str, ("slab", *block_id))), block)
    return np.full((1,) * block.ndim, spilled, object)


def _write_chunk(
    slabs: list[Any],
    *rest: Any,
    draft: Path,
    form: Form,
    names: tuple[str, ...],
    stored: dict[str, Path],
    most_bytes: int,
) -> NDArray[np.int64]:
    _check_visible(draft)
    count = len(form.shape)
    corner = tuple(int(start[0]) for start in rest[:count])
    slabs = [slab.item() if slab.dtype == object else slab for slab in slabs]
    columns = dict(zip(names, rest[count:], strict=True))
    box = tuple(slice(start, start + n) for start, n in zip(corner, slabs[0].shape, strict=False))
    for name, path in stored.items():
        columns[name] = np.broadcast_to(np.load(path, mmap_mode="r"), form.shape)[box]
    return _write_tile(draft, form, corner, slabs, columns, most_bytes).reshape(*(1,) * count, -1)


def _write_tile(
    draft: Path,
    form: Form,
    corner: tuple[int, ...],
    slabs: list[Any],
    columns: dict[str, Array],
    most_bytes: int = 2**25,
) -> NDArray[np.int64]:
    """Write the traces that these slabs make up. Return the sums of what ``_encode`` counts."""
    shape, zeroed = slabs[0].shape[:-1], np.zeros(2, np.int64)
    length = _trace_bytes(form)
    batch = max(_BATCH_BYTES // length, 1)
    records = np.empty((batch, length), np.uint8)
    with draft.open("r+b") as file:
        for start, stop in _ranges(math.prod(shape), max(most_bytes // (2 * length), 1)):
            local = np.unravel_index(np.arange(start, stop), shape)
            index = np.array(local) + np.array(corner)[:, None]
            values = {name: np.broadcast_to(c, shape)[local] for name, c in columns.items()}
            headers = trace_headers(form, index, values)
            stated = values.get("live", np.ones(stop - start, bool))
            numbers = np.ravel_multi_index(tuple(index), form.shape)
            parts = [_rows(slab, start, stop, local) for slab in slabs]
            traces = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
            for first, last in _ranges(stop - start, batch):
                some, out = slice(first, last), records[: last - first]
                out[:, : fields.HEADER_BYTES] = headers[some]
                zeroed += _encode(form, traces[some], stated[some], numbers[some], out)
                _put(file, numbers[some], out)
    return zeroed


def _ranges(count: int, most: int) -> Iterator[tuple[int, int]]:
    return itertools.pairwise([*range(0, count, most), count])


def _rows(slab: Any, start: int, stop: int, index: tuple[Integers, ...]) -> Array:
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
