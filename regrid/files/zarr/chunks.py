"""The keys and the bytes of Zarr chunks.

An uncompressed chunk is the array's own memory and a checksum. Writing it directly, and mapping it
to read a window, saves the copies that zarr-python makes. ``benchmarks/zarr_to_zarr.py`` measures
the gain on whole jobs. zarr-python handles the metadata and all other codecs.
"""

import itertools
import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import fastcrc
import numpy as np
from numpy.typing import NDArray

from regrid.arrays import Array, DType, Mask, Window, shape_of
from regrid.files.zarr.folders import Buffer
from regrid.tasks.budget import task_budget
from regrid.tasks.chunks import grown_chunks

Index = tuple[int, ...]
Checksum = Literal["crc32c", "crc32", "zstd"] | None
Compression = Literal["zstd", "blosc", "none"]

#: Format 3 appends a CRC-32C. Format 2 has no checksum codec that all readers know: TensorStore
#: lacks the leading CRC-32 of release 1.0. So its chunks are Zstandard frames, with their own.
CHECKSUMS: dict[int, Checksum] = {3: "crc32c", 2: "zstd"}
#: A very fast level, which only shrinks runs of one value, such as mutes.
_FAST_LEVEL = -50
#: The level when compression is asked for. Higher ones gain next to nothing on samples.
_ASKED_LEVEL = 1
#: The chunks within a shard have this size at most, if their shape can be divided.
INNER_BYTES = 2**21
_THINNEST = 16
_CHECKSUM_BYTES = 4
_PIECE_BYTES = 2**20


@dataclass(frozen=True)
class ChunkLayout:
    """How one array is cut into files. ``chunks`` is the shape of a file, which may be a shard."""

    name: str
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: DType
    zarr_format: int
    checksum: Checksum
    separator: str
    prefix: tuple[str, ...]
    compression: Compression = "none"
    #: The shape of the chunks within a shard.
    inner: Index | None = None

    @classmethod
    def standard(
        cls, name: str, shape: Index, chunks: Index, dtype: DType, zarr_format: int, **coding: Any
    ) -> "ChunkLayout":
        """The layout that we write."""
        keys = ("/", ("c",)) if zarr_format == 3 else (".", ())
        little, checksum = dtype.newbyteorder("<"), CHECKSUMS[zarr_format]
        return cls(name, shape, chunks, little, zarr_format, checksum, *keys, **coding)

    @property
    def is_coded(self) -> bool:
        """Whether zarr-python encodes and decodes the files that we write."""
        return self.zarr_format == 3 and (self.compression != "none" or self.inner is not None)

    def array_options(self) -> dict[str, Any]:
        """The arguments with which zarr-python creates an array in this layout."""
        return {
            "chunks": self.inner or self.chunks,
            "shards": self.chunks if self.inner else None,
            "dtype": self.dtype,
            "compressors": codecs(self.zarr_format, self.compression),
        } | ({"fill_value": np.nan} if self.dtype.kind in "fc" else {})

    @property
    def counts(self) -> tuple[int, ...]:
        """The number of chunks along each axis."""
        return tuple(-(-size // chunk) for size, chunk in zip(self.shape, self.chunks, strict=True))

    @property
    def file_size(self) -> int:
        """The bytes in an uncompressed chunk's file. Zarr pads the chunks at the edges."""
        checksum = _CHECKSUM_BYTES if self.checksum else 0
        return math.prod(self.chunks) * self.dtype.itemsize + checksum

    def is_whole(self, size: int) -> bool:
        """Whether a file of this many bytes can be a chunk."""
        return size > 0 if self.checksum == "zstd" or self.is_coded else size == self.file_size

    def indices(self) -> Iterator[Index]:
        """The index of every chunk, in C order."""
        return itertools.product(*map(range, self.counts))

    def key(self, index: Index) -> str:
        """The path of a chunk inside the store."""
        return f"{self.name}/{self.separator.join((*self.prefix, *map(str, index))) or '0'}"

    def box(self, index: Index) -> Window:
        """The part of the array that a chunk holds."""
        return tuple(
            slice(i * chunk, min((i + 1) * chunk, size))
            for i, chunk, size in zip(index, self.chunks, self.shape, strict=True)
        )

    def extent(self, index: Index) -> tuple[int, ...]:
        """The shape of that part."""
        return shape_of(self.box(index))

    def encode(self, block: Array) -> Iterator[Buffer]:
        """The buffers that make up a chunk's file."""
        if self.is_coded:
            files: dict[str, Any] = {}
            self._one_file(files, block.shape)[...] = block
            yield files[self._first_key].as_numpy_array().data
            return
        if self.checksum == "zstd":
            whole = block.shape == self.chunks and block.dtype == self.dtype
            padded = np.ravel(block).view(np.uint8) if whole else np.hstack([*self._pieces(block)])
            yield checked_zstd(self.compression).encode(padded)
            return
        checksum = 0
        for piece in self._pieces(block):
            checksum = self._extend(checksum, piece)
            yield piece.data
        yield checksum.to_bytes(_CHECKSUM_BYTES, "little")

    def decode(self, content: Any, verify: bool = True) -> Array:
        """A padded chunk, as a view of its file's content. A ValueError says what is damaged."""
        if self.is_coded:
            return self._decode_coded(content)
        if self.checksum == "zstd":
            try:
                return np.frombuffer(checked_zstd().decode(content), self.dtype).reshape(
                    self.chunks
                )
            except (RuntimeError, MemoryError) as error:
                raise ValueError(str(error)) from None
        if len(content) != self.file_size:
            raise ValueError(f"it has {len(content):,} bytes and should have {self.file_size:,}")
        samples = np.frombuffer(content, np.uint8)
        if self.checksum:
            if self.checksum == "crc32":
                stored, samples = samples[:_CHECKSUM_BYTES], samples[_CHECKSUM_BYTES:]
            else:
                samples, stored = samples[:-_CHECKSUM_BYTES], samples[-_CHECKSUM_BYTES:]
            if verify and int.from_bytes(stored.data, "little") != self._extend(0, samples):
                raise ValueError("its checksum does not match")
        return samples.view(self.dtype).reshape(self.chunks)

    @property
    def _first_key(self) -> str:
        return self.key((0,) * len(self.shape)).removeprefix(f"{self.name}/")

    def _one_file(self, files: dict[str, Any], shape: Index) -> Any:
        """An array of zarr-python, kept in ``files``, that is just one chunk or shard."""
        import zarr

        # Within a shard of floats, chunks of nothing but NaN are left out.
        config: Any = {"write_empty_chunks": not (self.inner and self.dtype.kind == "f")}
        store = zarr.storage.MemoryStore(files)
        return zarr.create_array(store, shape=shape, config=config, **self.array_options())

    def _decode_coded(self, content: bytes) -> Array:
        if not content:
            raise ValueError("it is empty")
        files: dict[str, Any] = {}
        array = self._one_file(files, self.chunks)
        files[self._first_key] = type(files["zarr.json"]).from_bytes(content)
        try:
            return np.asarray(array[...])
        except Exception as error:  # noqa: BLE001 (each codec has errors of its own)
            raise ValueError(str(error)) from None

    def _pieces(self, block: Array) -> Iterator[NDArray[np.uint8]]:
        """A padded chunk's bytes, in pieces that stay in the cache from checksum to file."""
        block, (height, *others) = np.atleast_1d(block), self.chunks or (1,)
        step = max(1, _PIECE_BYTES // (math.prod(others) * self.dtype.itemsize))
        for start in range(0, height, step):
            piece, shape = block[start : start + step], (min(step, height - start), *others)
            if piece.shape != shape:
                padded = np.full(shape, np.nan if self.dtype.kind in "fc" else 0, self.dtype)
                padded[tuple(map(slice, piece.shape))] = piece
                piece = padded
            yield np.ascontiguousarray(piece, self.dtype).reshape(-1).view(np.uint8)

    def _extend(self, checksum: int, samples: NDArray[np.uint8]) -> int:
        if self.checksum == "crc32":
            return zlib.crc32(samples.data, checksum)
        # The CRC-32C that zarr-python brings holds the GIL, and so would stop the other tasks.
        return int(fastcrc.crc32.iscsi(samples.data, checksum))


def codecs(zarr_format: int, compression: Compression = "none") -> list[Any]:
    """The codecs that a store's metadata name."""
    from numcodecs import Zstd
    from zarr.codecs import BloscCodec, Crc32cCodec, ZstdCodec

    if zarr_format == 2:
        # TensorStore refuses Zstandard's option "checksum". Readers check any frame that has one.
        return [Zstd(checked_zstd(compression).level)]
    chosen: dict[str, list[Any]] = {
        "zstd": [ZstdCodec(level=_ASKED_LEVEL)],
        "blosc": [BloscCodec(cname="zstd", clevel=_ASKED_LEVEL, shuffle="shuffle")],
    }
    return [*chosen.get(compression, []), Crc32cCodec()]


def checked_zstd(compression: Compression = "none") -> Any:
    """The codec that writes the chunks of format 2."""
    from numcodecs import Zstd

    return Zstd(_FAST_LEVEL if compression == "none" else _ASKED_LEVEL, checksum=True)


def shard_shapes(shape: Index, chunks: Index, itemsize: int) -> tuple[Index, Index]:
    """The shapes of a shard that joins whole chunks, and of the smaller chunks within it."""
    inner = list(chunks)
    while math.prod(inner) * itemsize > INNER_BYTES:
        # Only a divisor keeps shards in line with the chunks, unless one chunk spans the axis.
        cuts = [
            (size, -parts, axis)
            for axis, size in enumerate(inner)
            for parts in (2, 3, 5, 7)
            if size >= parts * _THINNEST and (size % parts == 0 or chunks[axis] >= shape[axis])
        ]
        if not cuts:
            break
        size, parts, axis = max(cuts)
        inner[axis] = -(size // parts)
    shard = grown_chunks(shape, chunks, itemsize, task_budget() // 4)
    return tuple(-(-size // n) * n for size, n in zip(shard, inner, strict=True)), tuple(inner)


def mask_as_bits(mask: Mask) -> bytes:
    """A mask in few bytes."""
    return zlib.compress(np.packbits(mask).tobytes(), 1)


def mask_from_bits(content: bytes, shape: Index) -> Mask:
    """The inverse of :func:`mask_as_bits`. Damaged bytes give a mask that is False throughout."""
    try:
        bits = np.frombuffer(zlib.decompress(content), np.uint8)
    except zlib.error:
        return np.zeros(shape, bool)
    return np.unpackbits(bits, count=math.prod(shape)).view(bool).reshape(shape)
