"""Reading windows of a store's arrays. A chunk that is damaged or lost is named in the error."""

import itertools
import math
import mmap
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import dask.array as da
import numpy as np

from regrid.arrays import Array, Mask
from regrid.dataset.absent import clear_undefined
from regrid.errors import InputError, warn
from regrid.files.zarr.chunks import INNER_BYTES, Checksum, ChunkLayout, Index
from regrid.files.zarr.folders import Folder
from regrid.tasks.chunks import grown_chunks, joined_chunks, sensible_chunks
from regrid.tasks.sources import lazy_array

#: An array of zarr-python, whose own annotations differ from release to release.
ZarrArray: TypeAlias = Any

_SHARD_READ_BYTES = 2**24


def layout_of(name: str, array: ZarrArray) -> tuple[ChunkLayout, bool]:
    """The layout of a zarr-python array, and whether its chunks are plain memory."""
    metadata, dtype = array.metadata, np.dtype(array.dtype)
    checksum: Checksum
    if metadata.zarr_format == 3:
        keys = metadata.chunk_key_encoding
        separator, prefix = keys.separator, ("c",) if keys.name == "default" else ()
        first, *others = (codec.to_dict() for codec in metadata.codecs)
        little = first.get("configuration", {}).get("endian", "little") == "little"
        plain = first["name"] == "bytes" and little and others in ([], [{"name": "crc32c"}])
        checksum = "crc32c" if others else None
    else:
        separator, prefix = metadata.dimension_separator, ()
        compressor = metadata.compressor and metadata.compressor.get_config()
        plain = not metadata.filters and metadata.order == "C"
        plain &= compressor in (None, {"id": "crc32"}, {"id": "crc32", "location": "start"})
        checksum = "crc32" if compressor else None
    chunks, zarr_format = array.shards or array.chunks, metadata.zarr_format
    layout = ChunkLayout(name, array.shape, chunks, dtype, zarr_format, checksum, separator, prefix)
    return layout, plain and dtype.kind in "biufc"


class StoredArray:
    """Reads any box of an array.

    ``present`` tells which chunks have a file. The others hold the array's fill value, or NaN if
    it is of floats and has none.
    """

    #: Whether to warn of zeros in a box, because they will be read as nulls.
    warn_of_zeros = False
    #: Whether samples of 1e30 and beyond, which other programs write for nulls, read as NaN.
    clears_undefined = False

    def __init__(self, folder: Folder, name: str, array: ZarrArray, present: Mask) -> None:
        self.folder, self.present = folder, present
        self.layout, plain = layout_of(name, array)
        self.shape, self.ndim = self.layout.shape, len(self.layout.shape)
        self.dtype = self.layout.dtype
        if self.dtype.kind in "biufc":
            self.dtype = self.dtype.newbyteorder("=")
        self._coded = None if plain else array
        self._undefined = array.fill_value is None and self.dtype.kind in "fc"
        self._fill = array.fill_value or 0
        self._stamp = self._store_stamp()
        self._verified: set[tuple[Index, int, int]] = set()

    def lazy(self, token: str) -> da.Array:
        """The Dask array."""
        size = self.dtype.itemsize
        if self._coded is None and self.folder.remote is None:
            return lazy_array(self, sensible_chunks(self.shape, self.layout.chunks, size), token)
        # Here part of a chunk costs as much as all of it, so tasks had better share whole chunks.
        whole = self.layout.chunks if self._coded is None else self._coded.chunks
        chunks = joined_chunks(self.shape, whole, size)
        if whole != self.layout.chunks:
            # The chunks within shards are small, so any window can be read for little more.
            chunks = grown_chunks(self.shape, whole, size, _SHARD_READ_BYTES)
            if self.folder.remote is None and math.prod(whole) * size <= INNER_BYTES:
                return lazy_array(self, chunks, token)
        meta = np.empty((0,) * self.ndim, self.dtype)
        return da.from_array(self, chunks, name=f"read-chunks-{token}", fancy=False, meta=meta)

    def __getitem__(self, box: Any) -> Array:
        box = box if isinstance(box, tuple) else (box,)
        box += (slice(None),) * (self.ndim - len(box))
        ranges: list[range] = []
        finish: Any = []
        for part, size in zip(box, self.shape, strict=True):
            chosen = range(size)[part]
            if isinstance(chosen, range):
                finish.append(slice(None, None, 1 if chosen.step > 0 else -1))
                ranges.append(chosen[finish[-1]])
            else:
                finish.append(0)
                ranges.append(range(chosen, chosen + 1))
        with self.folder.failing_as(InputError, "read", "Check that the store is within reach."):
            result = self._read(ranges)
            if self._store_stamp() != self._stamp:
                raise InputError(
                    f"{self.folder} was replaced or removed after it was opened, or this worker "
                    "cannot see it. Open it again, from storage that every worker shares."
                )
        if self.clears_undefined:
            clear_undefined(result)
        if self.warn_of_zeros and not result.all():
            warn(
                f"{self.folder}: the zeros of {self.layout.name} read as NaN, as in xarray, "
                'because its fill value is 0. To keep them, open the store with zeros="data".'
            )
        return np.asarray(result[tuple(finish)])

    def _read(self, ranges: list[range]) -> Array:
        cuts = [_cuts(*pair) for pair in zip(ranges, self.layout.chunks, strict=True)]
        pieces: list[Any] = [
            tuple(zip(*piece, strict=True)) or ((), (), ()) for piece in itertools.product(*cuts)
        ]
        if self._coded is None:
            result = np.empty([len(chosen) for chosen in ranges], self.dtype)
        else:
            result = self._decode(ranges, [index for index, _, _ in pieces])
        for index, inside, target in pieces:
            if self._undefined and not self.present[index]:
                result[target] = np.nan
            elif self._coded is None:
                result[target] = self._chunk(index)[inside] if self.present[index] else self._fill
        return result

    def _chunk(self, index: Index) -> Array:
        """A plain chunk. On disk it is mapped, and checked the first time that it is used."""
        key = self.layout.key(index)
        try:
            if self.folder.remote:
                return self.layout.decode(self.folder.read(key) or b"")
            path = Path(self.folder.path, key)
            status = path.stat()
            with path.open("rb") as file:
                content = status.st_size and mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            state = (index, status.st_mtime_ns, status.st_ctime_ns)
            chunk = self.layout.decode(content or b"", verify=state not in self._verified)
        except FileNotFoundError:
            raise self._damaged(index, "it has gone, or this worker cannot see it") from None
        except ValueError as error:
            raise self._damaged(index, str(error)) from None
        self._verified.add(state)
        return chunk

    def _decode(self, ranges: list[range], indices: list[Index]) -> Array:
        """A box through zarr-python, which knows every codec but does not say where one failed."""
        coded: ZarrArray = self._coded
        # zarr-python would take a file that has gone, or an emptied shard, for an unwritten one.
        for index in indices if self.folder.remote is None else ():
            file = Path(self.folder.path, self.layout.key(index))
            if self.present[index] and not (file.exists() and file.stat().st_size):
                raise self._damaged(index, "it is empty or has gone, or this worker cannot see it")
        box = tuple(
            slice(chosen.start, chosen[-1] + 1, chosen.step) if chosen else slice(0)
            for chosen in ranges
        )
        try:
            return np.require(coded[box], self.dtype, "W")
        except (OSError, MemoryError):
            raise
        except Exception:
            for index in indices:
                try:
                    coded[self.layout.box(index)]
                except Exception as error:  # noqa: BLE001 (each codec has errors of its own)
                    raise self._damaged(index, str(error).rstrip(".")) from None
            raise

    def _damaged(self, index: Index, reason: str) -> InputError:
        return InputError(
            f"{self.folder}: the chunk {self.layout.key(index)} is damaged: "
            f"{self.folder.without_secrets(reason)}. "
            "Restore it from a copy, or write the store again."
        )

    def _store_stamp(self) -> int | None:
        """When a store on disk was finished. A store that has replaced it has another time."""
        if self.folder.remote is None:
            root = "zarr.json" if self.layout.zarr_format == 3 else ".zgroup"
            with suppress(FileNotFoundError):
                return Path(self.folder.path, root).stat().st_mtime_ns
        return None


def _cuts(chosen: range, chunk: int) -> list[tuple[int, slice, slice]]:
    """For each chunk that a rising range meets: its number, the part of it, and where that goes."""
    cuts, done = [], 0
    while done < len(chosen):
        number, start = divmod(chosen[done], chunk)
        count = min(len(range(start, chunk, chosen.step)), len(chosen) - done)
        inside = slice(start, start + (count - 1) * chosen.step + 1, chosen.step)
        cuts.append((number, inside, slice(done, done + count)))
        done += count
    return cuts
