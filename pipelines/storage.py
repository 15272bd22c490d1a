"""The files of a job: how each is opened, recognized again and written."""

import hashlib
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

import regrid
from regrid.dataset.axes import Kind
from regrid.errors import InputError
from regrid.files.atomic import check_file_output
from regrid.files.open import OPENERS, open_any
from regrid.files.paths import format_of, local_file, output_format
from regrid.files.save import prepare_save

_PROBES, _PROBE_BYTES = 64, 2**16


def open_data(
    path: str, options: Mapping[str, Any], stated: Kind | None, needed: Kind | None
) -> xr.Dataset:
    """Open a file as the kind that the job states, or else SEG-Y as the kind that it needs."""
    found = format_of(path)
    kind = stated or {"segy": needed, "table": "points", "zarr": None}[found]
    opener = getattr(regrid, OPENERS[kind or "cube"])  # type: ignore[index]
    for key in options:
        if key not in inspect.signature(opener).parameters:
            raise InputError(
                f"{key} does not apply to {kind or 'this file'}. Remove it, or set kind."
            )
    return (opener if kind else open_any)(path, **options)


def stamp(path: str, storage_options: Mapping[str, Any] | None) -> str:
    """A text that changes when an input does. Of a large file only some blocks are read."""
    if format_of(path) == "zarr":
        from regrid.files.zarr import store_token

        return store_token(path, storage_options)
    status = Path(path).stat()
    digest = hashlib.sha256()
    with Path(path).open("rb") as file:
        for start in range(0, status.st_size, max(_PROBE_BYTES, status.st_size // _PROBES)):
            file.seek(start)
            digest.update(file.read(_PROBE_BYTES))
    return f"{status.st_size} {status.st_mtime_ns} {digest.hexdigest()}"


@dataclass(frozen=True, repr=False)
class Output:
    """Where and how a job writes. ``options`` are the remaining arguments of ``save``."""

    path: str
    overwrite: bool
    resume: bool
    options: Mapping[str, Any]
    job: str
    fingerprint: str

    @property
    def remedy(self) -> str:
        """What to do after a run was cut short."""
        if output_format(self.path) == "zarr":
            return "The finished chunks are kept: go on with --resume."
        return "The output was not written: run the job again."

    def check(self) -> None:
        """Refuse a destination that is taken or cannot be written, before there is a result."""
        if output_format(self.path) != "zarr":
            return check_file_output(local_file(self.path), self.overwrite)
        from regrid.files.zarr import check_store_output

        return check_store_output(
            self.path,
            overwrite=self.overwrite,
            resume=self.resume,
            storage_options=self.options.get("storage_options"),
            fingerprint=self.fingerprint,
        )

    def prepare(self, result: xr.Dataset) -> Callable[[], None]:
        """Refuse a result that the format cannot hold, and return the call that writes it."""
        return prepare_save(
            result,
            self.path,
            overwrite=self.overwrite,
            resume=self.resume,
            job=self.job,
            fingerprint=self.fingerprint,
            **self.options,
        )

    def read_back(self, result: xr.Dataset) -> xr.Dataset:
        """The written result, which is cheap to slice, with what its steps had to report."""
        found = output_format(self.path)
        if found == "table":
            return result
        if found == "zarr":
            return open_any(self.path, storage_options=self.options.get("storage_options"))
        opener = regrid.open_traces if "trace" in result.dims else open_any
        return opener(self.path).assign_attrs(result.attrs)
