"""Uncompressed Zarr chunks: their keys and their bytes.

Such a chunk is the array's own memory and a checksum. Handling it here spares the copies and the
event loop of zarr-python, which cost more than the interpolation does.
"""

import itertools
import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import google_crc32c
import numpy as np
from numpy.typing import NDArray

Index = tuple[int, ...]
Checksum = Literal["crc32c", "crc32"] | None

#: Format 3 appends a CRC-32C. Format 2 gets a leading CRC-32, which its oldest readers know.
CHECKSUMS: dict[int, Checksum] = {3: "crc32c", 2: "crc32"}
_CHECKSUM_BYTES = 4


@dataclass(frozen=True)
class Layout:
    """How one array is cut into files."""

    name: str
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype[Any]
    zarr_format: int
    checksum: Checksum
    separator: str
    prefix: tuple[str, ...]

    @classmethod
    def standard(
        cls, name: str, shape: Index, chunks: Index, dtype: np.dtype[Any], zarr_format: int
    ) -> "Layout":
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
        """The bytes in each chunk's file. Zarr pads the chunks at the edges to full size."""
        checksum = _CHECKSUM_BYTES if self.checksum else 0
        return math.prod(self.chunks) * self.dtype.itemsize + checksum

    def indices(self) -> Iterator[Index]:
        """The index of every chunk, in C order."""
        return itertools.product(*map(range, self.counts))

    def key(self, index: Index) -> str:
        """The path of a chunk inside the store."""
        return f"{self.name}/{self.separator.join((*self.prefix, *map(str, index))) or '0'}"

    def box(self, index: Index) -> tuple[slice, ...]:
        """The part of the array that a chunk holds."""
        return tuple(
            slice(i * chunk, min((i + 1) * chunk, size))
            for i, chunk, size in zip(index, self.chunks, self.shape, strict=True)
        )

    def extent(self, index: Index) -> tuple[int, ...]:
        """The shape of that part."""
        return tuple(part.stop - part.start for part in self.box(index))

    def encode(self, block: NDArray[Any]) -> list[Any]:
        """The buffers that make up a chunk's file."""
        if block.shape != self.chunks:
            padded = np.full(self.chunks, np.nan if self.dtype.kind in "fc" else 0, self.dtype)
            padded[tuple(map(slice, block.shape))] = block
            block = padded
        samples = np.ascontiguousarray(block, self.dtype).reshape(-1).view(np.uint8)
        checksum = self._checksum_of(samples)
        return [checksum, samples.data] if self.checksum == "crc32" else [samples.data, checksum]

    def decode(self, content: Any, verify: bool = True) -> NDArray[Any]:
        """A padded chunk, as a view of its file's content. A ValueError says what is damaged."""
        if len(content) != self.file_size:
            raise ValueError(f"it has {len(content):,} bytes and should have {self.file_size:,}")
        samples = np.frombuffer(content, np.uint8)
        if self.checksum:
            if self.checksum == "crc32":
                stored, samples = samples[:_CHECKSUM_BYTES], samples[_CHECKSUM_BYTES:]
            else:
                samples, stored = samples[:-_CHECKSUM_BYTES], samples[-_CHECKSUM_BYTES:]
            if verify and stored.tobytes() != self._checksum_of(samples):
                raise ValueError("its checksum does not match")
        return samples.view(self.dtype).reshape(self.chunks)

    def _checksum_of(self, samples: Any) -> bytes:
        function: Any = zlib.crc32 if self.checksum == "crc32" else google_crc32c.value
        return int(function(samples)).to_bytes(_CHECKSUM_BYTES, "little")
