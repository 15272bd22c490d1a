"""A folder on disk or a prefix in object storage, with the few operations that stores need."""

import json
import os
import re
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import fsspec

from regrid.errors import InputError, RunError
from regrid.files.atomic import short_token
from regrid.files.paths import PathLike, plain_path
from regrid.files.secrets import bare_url, scrub

StorageOptions: TypeAlias = Mapping[str, Any] | None
#: The size of each file and a stamp of its last change, by its key.
Listing: TypeAlias = dict[str, tuple[int, str]]
#: Bytes, or a view of them.
Buffer: TypeAlias = bytes | memoryview

#: Files that desktops and network file systems leave in any folder.
_LITTER = re.compile(r"\._.*|\.DS_Store|Thumbs\.db|desktop\.ini|\.nfs\w+", re.I)


@dataclass(frozen=True, repr=False)
class Folder:
    """An absolute ``path``, on the local disk if ``remote`` is None, else in that file system."""

    path: str
    remote: Any = None
    url: str = ""
    options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def at(cls, path: PathLike, storage_options: StorageOptions = None) -> "Folder":
        """The folder that a user's path or URL names."""
        text = plain_path(path)
        if "://" not in text:
            return cls(os.path.realpath(Path(text).expanduser()))
        named = cls("", url=text.rstrip("/"), options=dict(storage_options or {}))
        try:
            # Other processes write here too, so a cached listing would be out of date.
            remote, inner = fsspec.url_to_fs(text, **{"use_listings_cache": False, **named.options})
        except (ImportError, TypeError, ValueError) as error:
            raise InputError(
                f"{named} cannot be reached: {named.without_secrets(str(error))}. Check the URL "
                "and storage_options. For s3:// install the extra named s3."
            ) from None
        return replace(named, path=inner.rstrip("/"), remote=remote)

    def __repr__(self) -> str:
        return bare_url(self.url) or self.path

    def __truediv__(self, name: str) -> "Folder":
        return self.with_ending(f"/{name}")

    def with_ending(self, ending: str) -> "Folder":
        """The folder whose path is this one's with some text appended."""
        return replace(self, path=self.path + ending, url=self.url and self.url + ending)

    def without_secrets(self, text: str) -> str:
        """The text with this folder's credentials blanked out."""
        return scrub(text, self.url, self.options)

    @contextmanager
    def failing_as(self, kind: type[Exception], action: str, remedy: str) -> Iterator[None]:
        """Turn a failure of the storage into one of our errors, free of credentials."""
        try:
            yield
        except (InputError, RunError):
            raise
        except Exception as error:
            # The clients of object stores raise classes of their own.
            if self.remote is None and not isinstance(error, OSError):
                raise
            reason = self.without_secrets(getattr(error, "strerror", None) or str(error))
            raise kind(f"{self} cannot be {action}: {reason.rstrip('.')}. {remedy}") from None

    def is_file(self) -> bool:
        """Whether a file stands where the folder would be."""
        return bool(self.remote.isfile(self.path) if self.remote else Path(self.path).is_file())

    def names(self) -> list[str]:
        """The names directly inside, except litter. A folder that does not exist has none."""
        return [name for name in self._all_names() if not _LITTER.fullmatch(name)]

    def _all_names(self) -> list[str]:
        try:
            if self.remote is None:
                return sorted(entry.name for entry in Path(self.path).iterdir())
            inside = (path.rstrip("/") for path in self.remote.ls(self.path, detail=False))
            return sorted(path.rpartition("/")[2] for path in inside if path != self.path)
        except (FileNotFoundError, NotADirectoryError):
            return []

    def files(self) -> Listing:
        """Every file in the folder and its subfolders, except litter."""
        found = self._all_files().items()
        return {key: about for key, about in found if not _LITTER.fullmatch(key.rpartition("/")[2])}

    def _all_files(self) -> Listing:
        if self.remote is None:
            return dict(_walk(self.path, ""))
        stamps = ("ETag", "etag", "mtime", "LastModified", "created")
        return {
            path[len(self.path) + 1 :]: (
                info["size"],
                str(next((info[stamp] for stamp in stamps if stamp in info), "")),
            )
            for path, info in self.remote.find(self.path, detail=True).items()
            if path.startswith(f"{self.path}/")
        }

    def read(self, key: str) -> bytes | None:
        """The contents of a file, or None if there is none."""
        path = f"{self.path}/{key}"
        try:
            return self.remote.cat_file(path) if self.remote else Path(path).read_bytes()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def read_json(self, key: str) -> dict[str, Any] | None:
        """The mapping in a JSON file, or None if the file is absent or holds none."""
        try:
            content = json.loads(self.read(key) or b"")
        except ValueError:
            return None
        return content if isinstance(content, dict) else None

    def write(self, key: str, content: bytes | Iterable[Buffer]) -> None:
        """Write bytes, or a series of buffers, as a file that appears whole or not at all."""
        parts: Iterable[Buffer] = [content] if isinstance(content, bytes) else content
        if self.remote:
            self.remote.pipe_file(f"{self.path}/{key}", b"".join(parts))
            return
        path = Path(self.path, key)
        passing = path.with_name(f"{path.name}.{short_token()}.tmp")
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with passing.open("wb") as file:
                file.writelines(parts)
            passing.replace(path)
        except BaseException:
            passing.unlink(missing_ok=True)
            raise

    def create(self, key: str, content: bytes) -> bool:
        """Write a file unless it exists. Of several processes that try, one gets True."""
        if self.remote is None:
            Path(self.path).mkdir(parents=True, exist_ok=True)
        try:
            if self.remote:
                self.remote.pipe_file(f"{self.path}/{key}", content, mode="create")
            else:
                with Path(self.path, key).open("xb") as file:
                    file.write(content)
        except FileExistsError:
            return False
        return True

    def remove(self, *keys: str) -> None:
        """Delete those of these files that exist."""
        if self.remote is None:
            for key in keys:
                Path(self.path, key).unlink(missing_ok=True)
        elif keys:
            with suppress(FileNotFoundError):
                self.remote.rm([f"{self.path}/{key}" for key in keys])

    def clear(self) -> None:
        """Delete the folder and all that it holds."""
        if self.remote:
            self.remove(*self._all_files())
            return
        # macOS deletes "._name" along with "name", which can trip the first attempt.
        shutil.rmtree(self.path, ignore_errors=True)
        if Path(self.path).exists():
            shutil.rmtree(self.path)

    def remove_if_empty(self) -> None:
        """Delete the folder if it holds nothing but litter."""
        if not self.names():
            self.remove(*filter(_LITTER.fullmatch, self._all_names()))
            if self.remote is None:
                Path(self.path).rmdir()


def _walk(path: str, prefix: str) -> Iterator[tuple[str, tuple[int, str]]]:
    with suppress(FileNotFoundError), os.scandir(path) as entries:
        for entry in entries:
            if entry.is_dir():
                yield from _walk(entry.path, f"{prefix}{entry.name}/")
                continue
            with suppress(FileNotFoundError):
                status = entry.stat()
                yield prefix + entry.name, (status.st_size, str(status.st_mtime_ns))
