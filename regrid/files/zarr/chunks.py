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

Index = tuple[int, ...]
Checksum = Literal["crc32c", "crc32", "zstd"] | None

#: Format 3 appends a CRC-32C. Format 2 has no checksum codec that all readers know: TensorStore
#: lacks the leading CRC-32 of release 1.0. So its chunks are Zstandard frames, with their own.
CHECKSUMS: dict[int, Checksum] = {3: "crc32c", 2: "zstd"}
#: A very fast level, which only shrinks runs of one value, such as mutes.
ZSTD_LEVEL = -50
_CHECKSUM_BYTES = 4
_PIECE_BYTES = 2**20


@dataclass(frozen=True)
class ChunkLayout:
    """How one array is cut into files."""

    name: str
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: DType
    zarr_format: int
    checksum: Checksum
    separator: str
    prefix: tuple[str, ...]

    @classmethod
    def standard(
        cls, name: str, shape: Index, chunks: Index, dtype: DType, zarr_format: int
    ) -> "ChunkLayout":
        """The layout that we write."""
        keys = ("/", ("c",)) if zarr_format == 3 else (".", ())
        little = dtype.newbyteorder("<")
        return cls(name, shape, chunks, little, zarr_format, CHECKSUMS[zarr_format], *keys)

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
        return size > 0 if self.checksum == "zstd" else size == self.file_size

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
        if self.checksum == "zstd":
            whole = block.shape == self.chunks and block.dtype == self.dtype
            padded = np.ravel(block).view(np.uint8) if whole else np.hstack([*self._pieces(block)])
            yield checked_zstd().encode(padded)
            return
        checksum = 0
        for piece in self._pieces(block):
            checksum = self._extend(checksum, piece)
            yield piece.data
        yield checksum.to_bytes(_CHECKSUM_BYTES, "little")

    def decode(self, content: Any, verify: bool = True) -> Array:
        """A padded chunk, as a view of its file's content. A ValueError says what is damaged."""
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


def checked_zstd() -> Any:
    """The codec that writes the chunks of format 2."""
    from numcodecs import Zstd

    return Zstd(ZSTD_LEVEL, checksum=True)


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
