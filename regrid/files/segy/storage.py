"""The bytes of a file: mapped from a disk, or fetched from an fsspec URL by range requests."""

import mmap
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO, TypeAlias

import numpy as np
from numpy.typing import NDArray

from regrid.arrays import Array
from regrid.errors import InputError, MissingFileError, RunError
from regrid.files.secrets import bare_url, scrub

#: ``read(starts, length)`` gives the bytes from the first of some rising starts to ``length`` after
#: the last. Only the ``length`` bytes at each start need be right.
SpanReader: TypeAlias = Callable[[Array, int], NDArray[np.uint8]]

#: Skipping fewer bytes than this saves less time than another request costs.
_SMALL_GAP = 2**16
#: What a file system may say of a file that changes when the file does.
_VERSION_KEYS = ("ETag", "etag", "generation", "LastModified", "last_modified", "mtime", "created")


@dataclass(frozen=True)
class LocalFile:
    """A file on a disk that every worker sees, as it was when it was opened."""

    path: Path
    size: int
    modified: int

    def __str__(self) -> str:
        return str(self.path)

    @property
    def name(self) -> str:
        return self.path.name

    @contextmanager
    def stream(self) -> Iterator[BinaryIO]:
        """The file, for a few small reads."""
        with self.path.open("rb") as file:
            yield file

    @contextmanager
    def spans(self) -> Iterator[SpanReader]:
        """Map parts of the file. Only the pages that the caller touches are read."""

        def read(starts: Array, length: int) -> NDArray[np.uint8]:
            skip = int(starts[0]) % mmap.ALLOCATIONGRANULARITY
            begin, end = int(starts[0]) - skip, int(starts[-1]) + length
            pages = mmap.mmap(file.fileno(), end - begin, offset=begin, access=mmap.ACCESS_READ)
            return np.frombuffer(pages, np.uint8, offset=skip)

        with self._reopened() as file:
            yield read

    def pieces(self, starts: list[int], length: int) -> list[bytes]:
        """So many bytes at each of a few places."""
        with self._reopened() as file:
            return [(file.seek(start), file.read(length))[1] for start in starts]

    def _reopened(self) -> BinaryIO:
        try:
            file = self.path.open("rb", buffering=0)
        except OSError as error:
            raise RunError(
                f"{self} cannot be read: {error.strerror}. It must stay in place, and every "
                "worker must see it under this path."
            ) from error
        status = os.fstat(file.fileno())
        if (status.st_size, status.st_mtime_ns) != (self.size, self.modified):
            file.close()
            raise _changed_error(self)
        return file


@dataclass(frozen=True)
class RemoteFile:
    """A file at a URL, as it was when it was opened. Its text and its errors hold no secrets."""

    address: str
    url: str = field(repr=False)
    options: Mapping[str, Any] = field(repr=False)
    size: int = 0
    modified: str = ""

    def __str__(self) -> str:
        return self.address

    @property
    def name(self) -> str:
        return PurePosixPath(self.address).name

    @contextmanager
    def stream(self) -> Iterator[BinaryIO]:
        """The file, for a few small reads."""
        with (
            self._connected(InputError) as (system, path),
            system.open(path, "rb", block_size=_SMALL_GAP, cache_type="blockcache") as file,
        ):
            yield file

    @contextmanager
    def spans(self) -> Iterator[SpanReader]:
        """Fetch parts of the file, with one request for each run of neighbours."""

        def read(starts: Array, length: int) -> NDArray[np.uint8]:
            breaks = np.flatnonzero(np.diff(starts) > length + _SMALL_GAP) + 1
            begins = starts[np.r_[0, breaks]].tolist()
            ends = (starts[np.r_[breaks - 1, -1]] + length).tolist()
            parts = self._fetched(begins, ends)
            if len(parts) == 1:
                return np.frombuffer(parts[0], np.uint8)
            span = np.zeros(ends[-1] - begins[0], np.uint8)
            for begin, part in zip(begins, parts, strict=True):
                span[begin - begins[0] :][: len(part)] = np.frombuffer(part, np.uint8)
            return span

        yield read
        if self.as_it_is(RunError) != self:
            raise _changed_error(self)

    def pieces(self, starts: list[int], length: int) -> list[bytes]:
        """So many bytes at each of a few places."""
        return self._fetched(starts, [start + length for start in starts])

    def as_it_is(self, failure: type[Exception] = InputError) -> "RemoteFile":
        """The file with the size and the version that it has now."""
        with self._connected(failure) as (system, path):
            info = system.info(path)
        if info.get("type") != "file" or info.get("size") is None:
            raise failure(f"{self} is a folder, or its server states no size. Check the URL.")
        version = " ".join(str(info[key]) for key in _VERSION_KEYS if key in info)
        return replace(self, size=int(info["size"]), modified=version)

    def _fetched(self, begins: list[int], ends: list[int]) -> list[bytes]:
        with self._connected(RunError) as (system, path):
            parts = system.cat_ranges([path] * len(begins), begins, ends, on_error="return")
            for part in parts:
                if isinstance(part, Exception):
                    raise part
        if any(len(part) != b - a for part, a, b in zip(parts, begins, ends, strict=True)):
            raise RunError(
                f"{self} did not give the range of bytes that was asked for. It has changed since "
                "it was opened, or its server ignores range requests. Open it again, or copy it."
            )
        return list(parts)

    @contextmanager
    def _connected(self, failure: type[Exception]) -> Iterator[tuple[Any, str]]:
        """The file system and the path in it. Whatever goes wrong there is raised as a failure."""
        import fsspec

        try:
            yield fsspec.url_to_fs(self.url, **{"use_listings_cache": False, **self.options})
        except (InputError, RunError, Warning):
            raise
        except Exception as error:  # noqa: BLE001  Each file system has exceptions of its own.
            if isinstance(error, FileNotFoundError) and failure is InputError:
                raise MissingFileError(f"There is no file {self}. Check the URL.") from None
            reason = scrub(str(error) or type(error).__name__, self.url, self.options)
            raise failure(
                f"{self} cannot be read: {reason}. Check the URL and storage_options. "
                "For s3:// install the extra named s3."
            ) from None


StoredFile: TypeAlias = LocalFile | RemoteFile


def stored_file(path: Path | str, storage_options: Mapping[str, Any] | None = None) -> StoredFile:
    """The file at a local path, or at a URL given as text."""
    if isinstance(path, Path):
        status = path.stat()
        return LocalFile(path, status.st_size, status.st_mtime_ns)
    return RemoteFile(bare_url(path), path, dict(storage_options or {})).as_it_is()


def _changed_error(file: StoredFile) -> RunError:
    return RunError(f"{file} has changed since it was opened. Open it again.")
