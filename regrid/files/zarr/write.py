"""Writing a Dataset as a Zarr store."""

import json
import logging
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial, wraps
from typing import Any, TypeAlias, get_args

import numpy as np
import xarray as xr
from dask.base import tokenize

from regrid.arrays import Array, Mask
from regrid.dataset.absent import live_traces, mask_follows_data
from regrid.dataset.axes import LATERAL_DIMS, carried_names, kind_of, main_name
from regrid.errors import InputError, RunError, check_choice
from regrid.files.attributes import provenance
from regrid.files.conventions import storable
from regrid.files.paths import PathLike
from regrid.files.zarr.chunks import (
    CHECKSUMS,
    ChunkLayout,
    Compression,
    Index,
    mask_as_bits,
    mask_from_bits,
    shard_shapes,
)
from regrid.files.zarr.drafts import Draft, DraftPlan, open_draft
from regrid.files.zarr.folders import Folder, StorageOptions
from regrid.files.zarr.metadata import EMPTY_CHUNKS, LIVE_TRACES, metadata_files
from regrid.tasks.chunks import sensible_chunks, usual_chunks
from regrid.tasks.compute import AnyArray, LazyArray, compute, compute_here, is_lazy
from regrid.tasks.graph import Call, Graph, Ref, call

#: In a draft, the ending of the file that stands for a chunk of nothing but NaN.
_EMPTY = ".empty"
#: Data in memory that are smaller than this are written without Dask, which is slow to start.
_FEW_BYTES = 2**25

#: An array's name, and the index of one of its chunks.
Chunk: TypeAlias = tuple[str, Index]
#: For each stored chunk, its live traces as compressed bits. Empty if those are not recorded.
Receipts: TypeAlias = dict[Chunk, bytes]


@dataclass(frozen=True, repr=False)
class ChunkWriter:
    """Stores the chunks of one array. With ``lateral`` axes, it also notes the live traces."""

    draft: Draft
    layout: ChunkLayout
    lateral: tuple[int, ...] = ()

    def store(self, index: Index, block: Array) -> bytes:
        """Write a chunk, and give its receipt."""
        block, key = np.asarray(block), self.layout.key(index)
        if block.shape != self.layout.extent(index):
            raise RunError(
                f"The chunk {key} was computed with the shape {block.shape} and declared with "
                f"{self.layout.extent(index)}. Correct the chunks of the Dask array."
            )
        empty = self.layout.dtype.kind == "f" and _is_all_nan(block)
        content = b"" if empty else self.layout.encode(block)
        with self.draft.writing():
            self.draft.lock.confirm()
            self.draft.folder.write(key + _EMPTY * empty, content)
        return b"" if empty else self._receipt(block)

    def check(self, index: Index) -> bytes | None:
        """The receipt for a chunk that an earlier run stored, or None if it is damaged."""
        with self.draft.writing():
            content = self.draft.folder.read(self.layout.key(index))
        try:
            block = self.layout.decode(content or b"")
        except ValueError:
            return None
        return self._receipt(block[tuple(map(slice, self.layout.extent(index)))])

    def mask(self, receipts: Receipts) -> Mask:
        """The live traces of the whole array."""
        live = np.zeros([self.layout.shape[axis] for axis in self.lateral], bool)
        for index in self.layout.indices():
            if receipt := receipts[self.layout.name, index]:
                box = self.layout.box(index)
                part = live[tuple(box[axis] for axis in self.lateral)]
                part |= mask_from_bits(receipt, part.shape)
        return live

    def _receipt(self, block: Array) -> bytes:
        if not self.lateral:
            return b""
        count = len(self.lateral)
        live = live_traces(np.moveaxis(block, self.lateral, range(count)), count)
        return mask_as_bits(live)


def write_store(
    data: xr.Dataset,
    path: PathLike,
    *,
    overwrite: bool = False,
    resume: bool = False,
    zarr_format: int = 3,
    compression: Compression = "none",
    shards: bool = False,
    storage_options: StorageOptions = None,
    job: str | None = None,
    fingerprint: str | None = None,
) -> None:
    """Compute a Dataset into a store, which opens only once it is whole.

    The options are those of ``save``. ``job`` is a text without credentials, which is kept in the
    attributes. ``fingerprint`` identifies the job and its inputs, and must be the same to resume.
    By default the names of the Dask arrays do that.
    """
    kind_of(data)
    _check_coding(zarr_format, compression, shards)
    output = Folder.at(path, storage_options)
    data, derive_mask = _with_mask_to_derive(storable(data))
    arrays = {
        str(name): variable.data
        for name, variable in data.variables.items()
        if variable.dtype.kind in "biufc"
    }
    coding = [zarr_format, compression, bool(shards)]
    plan = DraftPlan(
        fingerprint or _fingerprint_of(data, derive_mask, coding),
        of_job=fingerprint is not None,
        arrays={name: [*coding, a.dtype.str, *a.shape] for name, a in arrays.items()},
        chunks={name: _chunks_for(name, array) for name, array in arrays.items()},
        overwrite=overwrite,
    )
    for name, array in arrays.items() if shards else ():
        chunks = tuple(plan.chunks[name])
        if array.size and (array.ndim > 1 or chunks != array.shape):
            plan.chunks[name], plan.inner[name] = shard_shapes(array.shape, chunks, array.itemsize)
    data.attrs = provenance(data.attrs, job, plan.fingerprint)
    with open_draft(output, plan, resume) as draft:
        if draft is None:
            logging.getLogger("regrid").info("%s is already finished.", output)
            return
        # A resumed run keeps the first run's chunks, even if other workers tile otherwise.
        layouts = {
            name: ChunkLayout.standard(
                name,
                a.shape,
                tuple(draft.plan.chunks[name]),
                a.dtype,
                zarr_format,
                compression=compression,
                inner=tuple(draft.plan.inner.get(name, ())) or None,
            )
            for name, a in arrays.items()
        }
        metadata = metadata_files(data, layouts, zarr_format)
        writers = {name: ChunkWriter(draft, layout) for name, layout in layouts.items()}
        metadata |= _store_arrays(data, writers, arrays, derive_mask)
        with draft.writing():
            draft.publish(metadata | _settle(draft, layouts.values()))


@wraps(write_store)
def prepare_store(**arguments: Any) -> Callable[[], None]:
    """The call that writes a store. ``check_store_output`` has checked its place."""
    _check_coding(**arguments)
    return partial(write_store, **arguments)


def _check_coding(
    zarr_format: int = 3, compression: str = "none", shards: bool = False, **others: object
) -> None:
    if zarr_format not in CHECKSUMS:
        raise InputError(f"The Zarr format is {zarr_format!r}. Give 3, or 2 for older readers.")
    check_choice("compression", compression, get_args(Compression))
    if not isinstance(shards, bool | np.bool_):
        raise InputError(f"shards is {shards!r}. Give True or False: their size is chosen for you.")
    if zarr_format == 2 and (shards or compression == "blosc"):
        lacks = "shards" if shards else "checksum for Blosc"
        raise InputError(
            f"Zarr format 2 has no {lacks}. Use format 3, or compression='zstd' alone."
        )


def _store_arrays(
    data: xr.Dataset,
    writers: dict[str, ChunkWriter],
    arrays: dict[str, AnyArray],
    derive_mask: bool,
) -> dict[str, bytes]:
    """Store all chunks. Returns the file that records the live traces, if the data have a mask."""
    resumed = any(writer.draft.resumed for writer in writers.values())
    if "trace_mask" not in data.variables or not carried_names(data):
        _store_chunks(writers, arrays, resumed)
        return {}
    main = str(main_name(data))
    lateral = data.variables[main].get_axis_num(LATERAL_DIMS[kind_of(data)])
    writers = writers | {main: replace(writers[main], lateral=lateral)}
    mask_writer = {"trace_mask": writers.pop("trace_mask")} if derive_mask else {}
    live = writers[main].mask(_store_chunks(writers, arrays, resumed))
    _store_chunks(mask_writer, {"trace_mask": live}, False)
    return {f"{main}/{LIVE_TRACES}": mask_as_bits(live)}


def _with_mask_to_derive(data: xr.Dataset) -> tuple[xr.Dataset, bool]:
    """The data, and whether ``trace_mask`` is a stand-in, to be filled as chunks are written."""
    lacking = kind_of(data) == "cube" and "trace_mask" not in data.variables and carried_names(data)
    if not (lacking or mask_follows_data(data)):
        return data, False
    lateral = LATERAL_DIMS[kind_of(data)]
    stand_in = np.broadcast_to(False, [data.sizes[dim] for dim in lateral])
    attrs = {} if lacking else data["trace_mask"].attrs
    return data.assign_coords(trace_mask=(lateral, stand_in, attrs)), True


def _fingerprint_of(data: xr.Dataset, derive_mask: bool, coding: object) -> str | None:
    """A fingerprint of lazy data. Hashing data in memory takes as long as writing them again."""
    if not is_lazy(data):
        return None
    skipped = "trace_mask" if derive_mask else None
    return tokenize({name: v.data for name, v in data.variables.items() if name != skipped}, coding)


def _chunks_for(name: str, array: AnyArray) -> Index:
    if not isinstance(array, LazyArray):
        return usual_chunks(array.shape, array.dtype.itemsize)
    if math.isnan(array.size):
        raise InputError(f"The size of {name} is unknown. Call compute_chunk_sizes on it first.")
    return sensible_chunks(array.shape, tuple(map(int, array.chunksize)), array.dtype.itemsize)


# Chunks. Each is written by one task, so no two tasks share a file.


def _store_chunks(
    writers: Mapping[str, ChunkWriter], arrays: Mapping[str, AnyArray], resumed: bool
) -> Receipts:
    """Store every chunk that is not there yet. The lazy arrays share one graph."""
    receipts = _sound_chunks(writers) if resumed else {}
    graph, here = Graph("store-chunk"), Graph("store-chunk")
    lazy: dict[Chunk, Call] = {}
    blocks: dict[Chunk, Array] = {}
    for name, writer in writers.items():
        array, layout = arrays[name], writer.layout
        missing = [index for index in layout.indices() if (name, index) not in receipts]
        if not isinstance(array, LazyArray):
            blocks |= {(name, index): array[layout.box(index)] for index in missing}
        elif missing:
            graph.depend_on(tiled := array.rechunk(layout.chunks, method="tasks"))
            lazy |= {(name, i): call(writer.store, i, Ref((tiled.name, *i))) for i in missing}
    if sum(block.nbytes for block in blocks.values()) < _FEW_BYTES:
        receipts |= {(name, i): writers[name].store(i, b) for (name, i), b in blocks.items()}
    else:
        calls = {(name, i): call(writers[name].store, i, b) for (name, i), b in blocks.items()}
        receipts |= _run(here, calls, compute_here)
    return receipts | _run(graph, lazy)


def _settle(draft: Draft, layouts: Iterable[ChunkLayout]) -> dict[str, bytes]:
    """Check that every chunk has arrived, and delete all other files of the draft.

    Returns the files that list each array's empty chunks.
    """
    draft.lock.confirm()
    files, lists = draft.folder.files(), {}
    for layout in layouts:
        empty = []
        for number, index in enumerate(layout.indices()):
            key = layout.key(index)
            if key not in files and key + _EMPTY in files:
                empty.append(number)
            elif not layout.is_whole(files.pop(key, (0,))[0]):
                raise RunError(
                    f"The chunk {key} was computed, but is not whole in {draft.folder}. Check "
                    "that every worker writes to the same storage, then go on with --resume."
                )
        lists[f"{layout.name}/{EMPTY_CHUNKS}"] = json.dumps({"empty": empty}).encode()
    draft.folder.remove(*files)
    return lists


def _sound_chunks(writers: Mapping[str, ChunkWriter]) -> Receipts:
    """Receipts for the chunks that an earlier run left, if they pass their checksums."""
    draft = next(iter(writers.values())).draft
    with draft.writing():
        files = draft.folder.files()
    keys = {
        (name, index): writer.layout.key(index)
        for name, writer in writers.items()
        for index in writer.layout.indices()
    }
    found = {chunk: b"" for chunk, key in keys.items() if key + _EMPTY in files}
    checks = {(n, i): call(writers[n].check, i) for (n, i), key in keys.items() if key in files}
    found |= _run(Graph("check-chunk"), checks)
    receipts = {chunk: receipt for chunk, receipt in found.items() if receipt is not None}
    logging.getLogger("regrid").info(
        "Resuming: %d of %d chunks are done.", len(receipts), len(keys)
    )
    return receipts


def _run(
    graph: Graph,
    calls: Mapping[Chunk, Call],
    run: Callable[[LazyArray], tuple[Array, ...]] = compute,
) -> dict[Chunk, Any]:
    """Make each call in a task of its own, and give the results."""
    if not calls:
        return {}
    listed = list(calls.values())
    results = graph.array([(1,) * len(calls)], object, lambda at: call(_boxed, listed[at[0].start]))
    return dict(zip(calls, run(results)[0], strict=True))


def _boxed(result: object) -> Array:
    return np.array([result], object)


def _is_all_nan(block: Array) -> bool:
    """Scattered samples are tested first, and then row by row, so that a live chunk exits early."""
    return all(np.isnan(part).all() for part in (block.flat[::4099], *np.atleast_2d(block)))
