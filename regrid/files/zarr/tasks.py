"""The Dask tasks that fill a draft: one for each chunk, so that each chunk has one writer."""

import json
import logging
import uuid
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef
from numpy.typing import NDArray

from regrid.arrays import Array, Mask
from regrid.dataset.absent import live_traces
from regrid.errors import RunError
from regrid.files.zarr.chunks import ChunkLayout, Index, mask_as_bits, mask_from_bits
from regrid.files.zarr.drafts import Draft
from regrid.files.zarr.metadata import EMPTY_CHUNKS
from regrid.tasks.budget import current_client
from regrid.tasks.compute import is_lazy

#: In a draft, the ending of the file that stands for a chunk of nothing but NaN.
_EMPTY = ".empty"
#: Less than this, in memory, is written faster than Dask is started.
_FEW_BYTES = 2**25

Chunk = tuple[str, Index]
#: What is known of each stored chunk: its live traces as compressed bits, or no bytes at all.
Receipts = dict[Chunk, bytes]


@dataclass(frozen=True, repr=False)
class ChunkWriter:
    """Stores the chunks of one array. With ``lateral`` axes, it also notes the live traces."""

    draft: Draft
    layout: ChunkLayout
    lateral: tuple[int, ...] = ()

    def store(self, index: Index, block: Any) -> bytes:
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


def store_chunks(
    writers: Mapping[str, ChunkWriter], arrays: Mapping[str, Any], resumed: bool
) -> Receipts:
    """Store every chunk that is not there yet. The lazy arrays share one graph."""
    receipts = _sound_chunks(writers) if resumed else {}
    blocks: dict[Chunk, Any] = {}
    lazy: dict[Chunk, Any] = {}
    sources = []
    for name, writer in writers.items():
        array, layout = arrays[name], writer.layout
        missing = [index for index in layout.indices() if (name, index) not in receipts]
        if not is_lazy(array):
            blocks |= {(name, index): array[layout.box(index)] for index in missing}
        elif missing:
            array = array.rechunk(layout.chunks, method="tasks")
            sources.append(array)
            lazy |= {(name, index): [TaskRef((array.name, *index))] for index in missing}
    if sum(block.nbytes for block in blocks.values()) < _FEW_BYTES:
        receipts |= {(name, i): writers[name].store(i, b) for (name, i), b in blocks.items()}
    else:
        # What is in this process's memory is written from here, and not sent to a cluster first.
        with dask.config.set({"scheduler": "threads"} if current_client() else {}):
            eager = {chunk: [DataNode(None, block)] for chunk, block in blocks.items()}
            receipts |= _compute("store", writers, eager)
    return receipts | _compute("store", writers, lazy, sources)


def settle(draft: Draft, layouts: Iterable[ChunkLayout]) -> dict[str, bytes]:
    """See that every chunk has arrived, and clear away all else.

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
    found |= _compute("check", writers, {chunk: [] for chunk, key in keys.items() if key in files})
    receipts = {chunk: receipt for chunk, receipt in found.items() if receipt is not None}
    logging.getLogger("regrid").info(
        "Resuming: %d of %d chunks are done.", len(receipts), len(keys)
    )
    return receipts


def _compute(
    method: str,
    writers: Mapping[str, ChunkWriter],
    work: Mapping[Chunk, Sequence[Any]],
    sources: Sequence[da.Array] = (),
) -> dict[Chunk, Any]:
    """Call a method of the writers for each chunk, with that chunk's further arguments."""
    if not work:
        return {}
    # These tasks act on files, so a scheduler must never take one run's for another's.
    label = f"{method}-chunk-{uuid.uuid4().hex}"
    methods = {name: getattr(writer, method) for name, writer in writers.items()}
    layer = {
        (label, number): Task((label, number), _call, methods[name], index, *arguments)
        for number, ((name, index), arguments) in enumerate(work.items())
    }
    graph = HighLevelGraph.from_collections(label, layer, sources)  # type: ignore[arg-type]
    results = da.Array(graph, label, ((1,) * len(work),), meta=np.empty(0, object))
    return dict(zip(work, results.compute(), strict=True))


def _call(function: Any, *arguments: Any) -> NDArray[np.object_]:
    return np.array([function(*arguments)], object)


def _is_all_nan(block: Array) -> bool:
    """A glance at scattered samples settles most chunks, and the first live row the others."""
    return all(np.isnan(part).all() for part in (block.flat[::4099], *np.atleast_2d(block)))
