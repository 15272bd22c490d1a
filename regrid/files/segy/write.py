"""Write SEG-Y. Every trace has a fixed place in the file, so tasks write in parallel."""

import itertools
import logging
import math
import shutil
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from regrid.arrays import Array, DType, Integers, Mask, Window, shape_of
from regrid.errors import RunError, warn
from regrid.files.atomic import whole_file
from regrid.files.segy.encoding import Encoding, Sizes, encode, sizes_of, with_scale
from regrid.files.segy.fields import HEADER_BYTES
from regrid.files.segy.output_headers import file_header, flag_dead, trace_headers
from regrid.files.segy.plan import Form, Plan, extra_column, plan_file
from regrid.tasks.budget import task_budget
from regrid.tasks.chunks import even_chunks
from regrid.tasks.compute import AnyArray, LazyArray, compute, is_lazy, load
from regrid.tasks.graph import Call, Graph, Ref, call
from regrid.tasks.windows import Reader

#: Traces are encoded in batches that stay in the processor's cache.
_BATCH_BYTES = 2**20
_LOG = logging.getLogger("regrid")


def prepare_segy(
    data: xr.Dataset,
    path: Path,
    overwrite: bool = False,
    variable: str | None = None,
    sample_format: str = "ieee",
    scale: float | None = None,
    null: float | None = None,
    headers: Mapping[str, int | str] | None = None,
) -> Callable[[], None]:
    """Check that SEG-Y can hold the data, and return the call that writes them."""
    plan = plan_file(data, variable, sample_format, scale, null, headers)
    return partial(_write, plan, path, overwrite)


class _Written(NamedTuple):
    """The encoding of some traces, with its scale chosen, and counts of what it altered."""

    encoding: Encoding
    counts: Counter[str]


def _write(plan: Plan, path: Path, overwrite: bool) -> None:
    """Compute the samples into a file, which gets its name when it is whole."""
    form, samples = plan.form, plan.samples
    size = form.start + math.prod(form.shape) * form.trace_bytes
    needed = size + (samples.nbytes if isinstance(samples, LazyArray) and _spills(plan) else 0)
    with whole_file(path, overwrite) as draft:
        if (free := shutil.disk_usage(draft.parent).free) < needed:
            raise RunError(
                f"{path} needs {needed:,} bytes, and the disk has {free:,} free. "
                "Free some space, or choose another output."
            )
        with draft.open("wb") as file:
            if sys.platform != "win32":  # There it would first write the whole file as zeros.
                file.truncate(size)
        tiles = _write_lazily(plan, draft) if is_lazy(samples) else _write_at_once(plan, draft)
        encoding, counts = tiles[0].encoding, sum((tile.counts for tile in tiles), Counter())
        # The file header comes last, so that no program takes an unfinished draft for SEG-Y.
        with draft.open("r+b") as file:
            file.write(file_header(plan, encoding, counts["clipped"]))
    _report(path.name, form, encoding, counts)


def _report(name: str, form: Form, encoding: Encoding, counts: Counter[str]) -> None:
    """Tell the user how the file differs from the data."""
    if form.sampling.revision == 2:
        _LOG.info("%s is SEG-Y revision 2, since revision 1 cannot hold its sampling.", name)
    if encoding.limits:
        stated = (name, encoding.scale, counts["clipped"])
        _LOG.info("%s: a value is its integer times %.9g. %d samples are clipped.", *stated)
    if counts["clipped"] and encoding.limits and encoding.scale:
        warn(
            f"{name}: {counts['clipped']} samples are clipped at "
            f"{encoding.limits[1] * encoding.scale:.6g}, with a scale of {encoding.scale:.6g}. "
            "To keep them, give a larger scale, or a wider sample_format."
        )
    if counts["gaps"] and encoding.null is None:
        warn(
            f"{name}: {counts['gaps']} NaN samples or infinities within live traces are written as "
            "zeros. To mark them, give a value such as null=-999."
        )
    if counts["null"]:
        warn(
            f"{name}: {counts['null']} samples equal the null value, and will read as absent. "
            "Choose another null."
        )
    if counts["masked"]:
        warn(
            f"{name}: {counts['masked']} traces hold values where trace_mask is False, and are "
            f"written as dead traces of {'the null value' if encoding.null else 'zeros'}. "
            "To keep the values, use drop_vars('trace_mask') first."
        )
    for variable, field in form.extras.items():
        if rounded := counts[extra_column(variable)]:
            warn(
                f"{name}: {rounded} values of {variable} are rounded to whole numbers. To keep "
                f"the fractions, scale it, or give a type, as in '{field.byte}:float32'."
            )


def _write_at_once(plan: Plan, draft: Path) -> list[_Written]:
    form, encoding, samples = plan.form, plan.form.encoding, np.asarray(plan.samples)
    columns = dict(zip(plan.columns, load(*plan.columns.values()), strict=True))
    if encoding.scale is None:
        encoding = with_scale(encoding, sizes_of(samples, columns.get("live")))
    whole = tuple(slice(0, length) for length in form.shape)
    arrays = (*columns.values(), samples)
    return list(_write_tile(draft, form, tuple(columns), whole, encoding, *arrays))


def _spills(plan: Plan) -> bool:
    """Whether lazy samples pass through scratch files.

    They do if the scale must be chosen from all of them, so that each is computed only once. They
    also do if a chunk's whole traces do not fit in a task, as with time slices.
    """
    samples = plan.samples
    assert isinstance(samples, LazyArray)
    tile_bytes = math.prod(samples.chunksize[:-1]) * samples.shape[-1] * samples.dtype.itemsize
    sliced = samples.numblocks[-1] > 1 and tile_bytes > task_budget() // 2
    return sliced or plan.form.encoding.scale is None


def _write_lazily(plan: Plan, draft: Path) -> list[_Written]:
    """Write each lateral chunk in a task, or in several if it comes from scratch files."""
    form, samples = plan.form, plan.samples
    assert isinstance(samples, LazyArray)
    graph, budget, spills = Graph("write-traces"), task_budget(), _spills(plan)
    *lateral, slabs = map(_slices, samples.chunks)
    reader, unscaled = Reader(graph, samples), form.encoding.scale is None
    columns = {
        name: _column(graph, draft, k, plan.columns[name]) for k, name in enumerate(plan.columns)
    }
    work: list[tuple[Window, list[Call]]] = []
    sizes: list[Ref] = []
    for number, tile in enumerate(itertools.product(*lateral)):
        parts = [reader.window((*tile, slab)) for slab in slabs]
        if not spills:
            work.append((tile, parts))
            continue
        live = columns["live"](tile) if unscaled and "live" in columns else None
        spilled = [
            graph.add("spill", _spill, draft.with_name(f"slab-{number}-{k}"), part, unscaled, live)
            for k, part in enumerate(parts)
        ]
        sizes += spilled
        lines, *rest = shape_of(tile)
        for some in _slices(even_chunks(lines, budget // (4 * HEADER_BYTES * math.prod(rest)))):
            moved = slice(tile[0].start + some.start, tile[0].start + some.stop)
            work.append(((moved, *tile[1:]), [call(_Spilled.lines, one, some) for one in spilled]))
    encoding = graph.add("scale", _scaled, form, *sizes) if unscaled else call(_scaled, form)
    write = partial(_write_tile, draft, form, tuple(columns), most_bytes=budget // 4)

    def task(row: Window) -> Call:
        tile, parts = work[row[0].start]
        return call(write, tile, encoding, *(read(tile) for read in columns.values()), *parts)

    return list(compute(graph.array([(1,) * len(work)], object, task))[0])


def _slices(sizes: Iterable[int]) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(sizes, initial=0))]


def _column(graph: Graph, draft: Path, number: int, column: AnyArray) -> Callable[[Window], Call]:
    """Makes the task argument for a tile of header values."""
    if is_lazy(column):
        read = Reader(graph, column, direct=True).window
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


class _Spilled(NamedTuple):
    """A chunk in a scratch file, as rows of samples from the row ``first``."""

    path: Path
    shape: tuple[int, ...]
    dtype: DType
    sizes: Sizes | None
    first: int = 0

    def lines(self, some: slice) -> "_Spilled":
        """A part of the chunk, along its first axis."""
        shape = (some.stop - some.start, *self.shape[1:])
        return self._replace(shape=shape, first=some.start * math.prod(self.shape[1:-1]))

    def rows(self, start: int, stop: int) -> Array:
        length = self.shape[-1]
        offset = (self.first + start) * length * self.dtype.itemsize
        values = np.fromfile(self.path, self.dtype, (stop - start) * length, offset=offset)
        return values.reshape(-1, length)


def _spill(path: Path, block: Array, measure: bool, live: Mask | None) -> _Spilled:
    _check_visible(path.parent)
    with path.open("wb") as file:
        file.write(np.ascontiguousarray(block).data)
    return _Spilled(path, block.shape, block.dtype, sizes_of(block, live) if measure else None)


def _scaled(form: Form, *chunks: _Spilled) -> Encoding:
    sizes = [chunk.sizes for chunk in chunks if chunk.sizes]
    return with_scale(form.encoding, *sizes) if sizes else form.encoding


def _write_tile(
    draft: Path,
    form: Form,
    names: tuple[str, ...],
    tile: Window,
    encoding: Encoding,
    *arrays: Any,
    most_bytes: int = 2**25,
) -> NDArray[np.object_]:
    """Write the traces of a tile. Return an array of one ``_Written``.

    ``arrays`` are the header values with these ``names``, and then the slabs of samples.
    """
    _check_visible(draft)
    shape, corner = shape_of(tile), np.array([[part.start] for part in tile])
    columns = {
        name: np.broadcast_to(array, shape + array.shape[len(shape) :])
        for name, array in zip(names, arrays, strict=False)
    }
    counts: Counter[str] = Counter()
    most = max(most_bytes // (2 * (HEADER_BYTES + 4 * form.sampling.count)), 1)
    with draft.open("r+b") as file:
        for start, stop in _ranges(math.prod(shape), most):
            local = np.unravel_index(np.arange(start, stop), shape)
            index = np.array(local) + corner
            values = {name: column[local] for name, column in columns.items()}
            parts = [_rows(slab, start, stop, local) for slab in arrays[len(names) :]]
            traces = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
            headers = trace_headers(form, index, values, counts)
            live = values.get("live", np.ones(stop - start, bool))
            numbers = np.ravel_multi_index(tuple(index), form.shape)
            counts += _write_traces(file, form, encoding, numbers, headers, traces, live)
    result = np.empty(1, object)
    result[0] = _Written(encoding, counts)
    return result


def _write_traces(
    file: BinaryIO,
    form: Form,
    encoding: Encoding,
    numbers: Integers,
    headers: NDArray[np.uint8],
    traces: Array,
    stated: Mask,
) -> Counter[str]:
    """Encode traces in batches, and put each at its place in the file."""
    counts: Counter[str] = Counter()
    batch = max(_BATCH_BYTES // form.trace_bytes, 1)
    records = np.empty((min(batch, len(numbers)), form.trace_bytes), np.uint8)
    # Padding that passes through keeps its header, which need not flag it.
    keeps_padding = bool(form.origin and not form.origin.moved and not encoding.null)
    for first, last in _ranges(len(numbers), batch):
        some, out = slice(first, last), records[: last - first]
        out[:, :HEADER_BYTES] = headers[some]
        samples = out[:, HEADER_BYTES:]
        live, altered = encode(encoding, traces[some], stated[some], numbers[some], samples)
        counts += altered
        if form.origin or not live.all():
            padding = ~live & keeps_padding
            padding[padding] = ~traces[some][padding].any(axis=1)
            flag_dead(out, live, padding)
        _put(file, form.start, numbers[some], out)
    return counts


def _ranges(count: int, most: int) -> Iterator[tuple[int, int]]:
    return itertools.pairwise([*range(0, count, most), count])


def _rows(slab: Array | _Spilled, start: int, stop: int, index: tuple[Integers, ...]) -> Array:
    if isinstance(slab, _Spilled):
        return slab.rows(start, stop)
    if slab.flags.c_contiguous:
        return np.asarray(slab).reshape(-1, slab.shape[-1])[start:stop]
    return np.asarray(slab[index])


def _put(file: BinaryIO, start: int, numbers: Integers, records: NDArray[np.uint8]) -> None:
    breaks = np.flatnonzero(np.diff(numbers) != 1) + 1
    for first, last in itertools.pairwise([0, *breaks, len(numbers)]):
        file.seek(start + int(numbers[first]) * records.shape[1])
        file.write(records[first:last].data)


def _check_visible(path: Path) -> None:
    if not path.exists():
        raise RunError(
            f"A worker cannot see {path}. Write SEG-Y to a folder that all workers share, "
            "under the same path."
        )
