"""Writing a Dataset as a Zarr store, one Dask task to a chunk."""

import json
import logging
import math
import uuid
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef
from numpy.typing import NDArray

from regrid.convention.datasets import LATERAL_DIMS, carried_names, is_lazy, kind_of
from regrid.convention.masks import live_traces, mask_follows_data, mask_source
from regrid.convention.memory import current_client
from regrid.errors import InputError, RunError
from regrid.files.stores.chunks import CHECKSUMS, Index, Layout
from regrid.files.stores.drafts import Draft, Plan, drafting, writing_to
from regrid.files.stores.folders import Folder, PathLike, StorageOptions
from regrid.files.stores.metadata import EMPTY_CHUNKS, metadata_files, provenance
from regrid.files.stores.preparing import storable
from regrid.files.stores.sizing import sensible_chunks, usual_chunks

#: In a draft, the ending of the file that stands for a chunk of nothing but NaN.
_EMPTY = ".empty"
#: What a task says of its chunk: the live traces as compressed bits, or no bytes at all.
Receipts = dict[tuple[str, Index], bytes]


def write_store(
    data: xr.Dataset,
    path: PathLike,
    *,
    overwrite: bool = False,
    resume: bool = False,
    zarr_format: int = 3,
    storage_options: StorageOptions = None,
    job: str | None = None,
    fingerprint: str | None = None,
    inputs: Iterable[PathLike] = (),
) -> None:
    """Compute a Dataset into a store, which opens only once it is whole.

    Parameters
    ----------
    overwrite
        Replace an existing store, when the new one is finished.
    resume
        Keep the sound chunks of an interrupted run, and compute only the others.
    zarr_format
        3, or 2 for older readers.
    storage_options
        Passed to fsspec when the path is a URL.
    job
        The text of the job, which is kept in the attributes.
    fingerprint
        Identifies the job and its inputs, and must be the same to resume. By default the names
        of the Dask arrays do that.
    inputs
        Paths that the output must neither replace nor lie in.
    """
    kind_of(data)
    if zarr_format not in CHECKSUMS:
        raise InputError(f"The Zarr format is {zarr_format!r}. Give 3, or 2 for older readers.")
    output = Folder.at(path, storage_options)
    data, traced = _with_mask_to_derive(storable(data))
    arrays = {
        str(name): variable.data
        for name, variable in data.variables.items()
        if variable.dtype.kind in "biufc"
    }
    plan = Plan(
        fingerprint or _fingerprint_of(data, traced),
        of_job=fingerprint is not None,
        arrays={name: [zarr_format, a.dtype.str, *a.shape] for name, a in arrays.items()},
        chunks={name: _chunks_for(name, array) for name, array in arrays.items()},
    )
    data.attrs = provenance(data.attrs, job and output.without_secrets(job), plan.fingerprint)
    with drafting(output, plan, overwrite, resume, inputs) as draft:
        if draft is None:
            logging.getLogger("regrid").info("%s is already finished.", output)
            return
        # A resumed run keeps the first run's chunks, even if other workers tile otherwise.
        layouts = {
            name: Layout.standard(
                name, a.shape, tuple(draft.plan.chunks[name]), a.dtype, zarr_format
            )
            for name, a in arrays.items()
        }
        metadata = metadata_files(data, layouts, zarr_format)
        writers = {name: _Writer(draft, layout) for name, layout in layouts.items()}
        if traced is None:
            _store(writers, arrays, {} if draft.plan is plan else _check(writers))
        else:
            lateral = data.variables[traced].get_axis_num(data["trace_mask"].dims)
            writers[traced] = _Writer(draft, layouts[traced], lateral)
            mask_writer = {"trace_mask": writers.pop("trace_mask")}
            receipts = _store(writers, arrays, {} if draft.plan is plan else _check(writers))
            _store(mask_writer, {"trace_mask": writers[traced].mask(receipts)}, {})
        with writing_to(output):
            draft.publish(metadata | _settle(draft, layouts.values()))


@dataclass(frozen=True, repr=False)
class _Writer:
    """Stores the chunks of one array. With ``lateral`` axes, it also notes the live traces."""

    draft: Draft
    layout: Layout
    lateral: tuple[int, ...] = ()

    def store(self, index: Index, block: Any) -> bytes:
        block, key = np.asarray(block), self.layout.key(index)
        if block.shape != self.layout.extent(index):
            raise RunError(
                f"The chunk {key} was computed with the shape {block.shape} and declared with "
                f"{self.layout.extent(index)}. Correct the chunks of the Dask array."
            )
        empty = block.dtype.kind == "f" and _is_all_nan(block)
        with writing_to(self.draft.output):
            parts = [] if empty else self.layout.encode(block)
            self.draft.lock.confirm()
            self.draft.folder.write(key + _EMPTY * empty, *parts)
        return b"" if empty else self._receipt(block)

    def check(self, index: Index) -> bytes | None:
        """The receipt for a chunk that an earlier run stored, or None if it is damaged."""
        with writing_to(self.draft.output):
            content = self.draft.folder.read(self.layout.key(index))
        try:
            block = self.layout.decode(content or b"")
        except ValueError:
            return None
        return self._receipt(block[tuple(map(slice, self.layout.extent(index)))])

    def mask(self, receipts: Receipts) -> NDArray[np.bool_]:
        """The live traces of the whole array."""
        live = np.zeros([self.layout.shape[axis] for axis in self.lateral], bool)
        for index in self.layout.indices():
            if receipt := receipts[self.layout.name, index]:
                box = self.layout.box(index)
                part = live[tuple(box[axis] for axis in self.lateral)]
                bits = np.frombuffer(zlib.decompress(receipt), np.uint8)
                part |= np.unpackbits(bits, count=part.size).view(bool).reshape(part.shape)
        return live

    def _receipt(self, block: NDArray[Any]) -> bytes:
        if not self.lateral:
            return b""
        count = len(self.lateral)
        live = live_traces(np.moveaxis(block, self.lateral, range(count)), count)
        return zlib.compress(np.packbits(live).tobytes(), 1)


def _is_all_nan(block: NDArray[Any]) -> bool:
    return all(np.isnan(part).all() for part in (block.flat[::4099], *np.atleast_2d(block)))


def _with_mask_to_derive(data: xr.Dataset) -> tuple[xr.Dataset, str | None]:
    """The data, and the variable whose chunks will give ``trace_mask``, if that is to be."""
    lacking = kind_of(data) == "cube" and "trace_mask" not in data.variables and carried_names(data)
    if not (lacking or mask_follows_data(data)):
        return data, None
    lateral = LATERAL_DIMS[kind_of(data)]
    stand_in = np.broadcast_to(False, [data.sizes[dim] for dim in lateral])
    attrs = {} if lacking else data["trace_mask"].attrs
    return data.assign_coords(trace_mask=(lateral, stand_in, attrs)), str(mask_source(data))


def _fingerprint_of(data: xr.Dataset, traced: str | None) -> str | None:
    """Data in memory get none: hashing them would take as long as writing them again."""
    if not is_lazy(data):
        return None
    skipped = "trace_mask" if traced else None
    return tokenize({name: v.data for name, v in data.variables.items() if name != skipped})


def _chunks_for(name: str, array: Any) -> tuple[int, ...]:
    if not is_lazy(array):
        return usual_chunks(array.shape, array.dtype.itemsize)
    if math.isnan(array.size):
        raise InputError(f"The size of {name} is unknown. Call compute_chunk_sizes on it first.")
    return sensible_chunks(array.shape, array.chunksize, array.dtype.itemsize)


def _check(writers: Mapping[str, _Writer]) -> Receipts:
    """Receipts for the sound chunks that an earlier run left."""
    draft = next(iter(writers.values())).draft
    with writing_to(draft.output):
        present = draft.folder.files()
    receipts: Receipts = {}
    work: dict[tuple[str, Index], tuple[Any, ...]] = {}
    total = 0
    for name, writer in writers.items():
        for index in writer.layout.indices():
            key, total = writer.layout.key(index), total + 1
            if key in present:
                work[name, index] = ()
            elif key + _EMPTY in present:
                receipts[name, index] = b""
    checked = _compute("check", writers, work, [])
    receipts |= {chunk: receipt for chunk, receipt in checked.items() if receipt is not None}
    logging.getLogger("regrid").info("Resuming: %d of %d chunks are done.", len(receipts), total)
    return receipts


def _store(writers: Mapping[str, _Writer], arrays: Mapping[str, Any], done: Receipts) -> Receipts:
    """Store every chunk that is not done. The lazy arrays share one graph."""
    eager: dict[tuple[str, Index], tuple[Any, ...]] = {}
    lazy: dict[tuple[str, Index], tuple[Any, ...]] = {}
    sources = []
    for name, writer in writers.items():
        array, layout = arrays[name], writer.layout
        missing = [index for index in layout.indices() if (name, index) not in done]
        if not is_lazy(array):
            eager |= {(name, i): (DataNode(None, array[layout.box(i)]),) for i in missing}
        elif missing:
            array = array.rechunk(layout.chunks, method="tasks")
            sources.append(array)
            lazy |= {(name, i): (TaskRef((array.name, *i)),) for i in missing}
    # What is in this process's memory is written from here, and not sent to a cluster first.
    with dask.config.set({"scheduler": "threads"} if current_client() else {}):
        stored = _compute("store", writers, eager, [], quietly=bool(lazy))
    return done | stored | _compute("store", writers, lazy, sources)


def _compute(
    method: str,
    writers: Mapping[str, _Writer],
    work: Mapping[tuple[str, Index], tuple[Any, ...]],
    sources: list[da.Array],
    quietly: bool = False,
) -> dict[tuple[str, Index], Any]:
    """Call a method of the writers for each chunk, with that chunk's further arguments."""
    if not work:
        return {}
    label = f"{method}-chunk-{uuid.uuid4().hex}"
    layer = {
        (label, n): Task((label, n), _call, getattr(writers[name], method), index, *arguments)
        for n, ((name, index), arguments) in enumerate(work.items())
    }
    graph = HighLevelGraph.from_collections(label, layer, sources)
    results = da.Array(graph, label, ((1,) * len(work),), meta=np.empty(0, object))
    return dict(zip(work, results.compute(), strict=True))


def _call(function: Any, *arguments: Any) -> NDArray[np.object_]:
    return np.array([function(*arguments)], object)


def _settle(draft: Draft, layouts: Iterable[Layout]) -> dict[str, bytes]:
    """See that every chunk has arrived, clear away all else, and list the empty ones."""
    draft.lock.confirm()
    files, lists = draft.folder.files(), {}
    for layout in layouts:
        empty = []
        for number, index in enumerate(layout.indices()):
            key = layout.key(index)
            if key not in files and key + _EMPTY in files:
                empty.append(number)
            elif files.pop(key, (None,))[0] != layout.file_size:
                raise RunError(
                    f"The chunk {key} was computed, but is not whole in {draft.folder}. Check "
                    "that every worker writes to the same storage, then go on with --resume."
                )
        lists[f"{layout.name}/{EMPTY_CHUNKS}"] = json.dumps({"empty": empty}).encode()
    draft.folder.remove(*files)
    return lists
