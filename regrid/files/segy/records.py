"""The traces of a file as records of one length, visited a window at a time."""

import mmap
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from regrid.arrays import Array
from regrid.errors import RunError
from regrid.files.segy.fields import HEADER_BYTES
from regrid.files.segy.formats import SampleFormat

#: Mapped pages count as a worker's memory, so only this much of a file is mapped at a time.
_WINDOW_BYTES = 2**24


@dataclass(frozen=True)
class FileLayout:
    """The traces of a file: ``count`` records of one length, from byte ``start``."""

    path: Path
    size: int
    modified: int
    byte_order: str
    format: SampleFormat
    samples: int
    start: int = 0
    header_bytes: int = HEADER_BYTES
    count: int = 0

    @property
    def trace_bytes(self) -> int:
        """The length of one record, headers included."""
        return self.header_bytes + self.samples * self.format.size

    def windows(self, traces: Array, times: int = 1) -> Iterator[tuple[slice, NDArray[np.uint8]]]:
        """Visit ascending trace indices, a window of the file at a time.

        Yields a slice of ``traces``, and the records from its first trace to its last, as rows
        of bytes. Only the pages that the caller touches are read. A window is ``times`` as
        long as a worker's.
        """
        reach = max(times * _WINDOW_BYTES // self.trace_bytes, 1)
        with self._reopened() as file:
            done = 0
            while done < len(traces):
                first = int(traces[done])
                stop = int(np.searchsorted(traces, first + reach))
                shape = (int(traces[stop - 1]) - first + 1, self.trace_bytes)
                begin = self.start + first * self.trace_bytes
                skip = begin % mmap.ALLOCATIONGRANULARITY
                length = skip + shape[0] * shape[1]
                pages = mmap.mmap(
                    file.fileno(), length, offset=begin - skip, access=mmap.ACCESS_READ
                )
                yield slice(done, stop), np.frombuffer(pages, np.uint8, offset=skip).reshape(shape)
                done = stop

    def raw_samples(self, traces: Array) -> NDArray[np.uint8]:
        """The samples of a few traces, as rows of bytes."""
        raw = np.empty((len(traces), self.trace_bytes - self.header_bytes), np.uint8)
        with self._reopened() as file:
            for row, trace in zip(raw, traces.tolist(), strict=True):
                file.seek(self.start + trace * self.trace_bytes + self.header_bytes)
                row[:] = np.frombuffer(file.read(len(row)), np.uint8)
        return raw

    def _reopened(self) -> BinaryIO:
        try:
            file = self.path.open("rb", buffering=0)
        except OSError as error:
            raise RunError(
                f"{self.path} cannot be read: {error.strerror}. It must stay in place, and every "
                "worker must see it under this path."
            ) from error
        status = os.fstat(file.fileno())
        if (status.st_size, status.st_mtime_ns) != (self.size, self.modified):
            file.close()
            raise RunError(f"{self.path} has changed since it was opened. Open it again.")
        return file
