"""Checks that the workers of a running scheduler can do a job, before it is sent to them.

The probes are nested functions, which are sent by value and so run where this package is absent.
"""

import os
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import regrid
from pipelines.paths import is_url
from regrid.errors import InputError


def check_software(client: Any) -> None:
    """Refuse a cluster that lacks this package or has another version of it."""

    def installed() -> str:
        try:
            return f"has seismic-regrid version {__import__('regrid').__version__}"
        except Exception as error:  # noqa: BLE001 (a broken install can raise anything)
            return f"cannot import seismic-regrid ({error})"

    wanted = installed()
    try:
        found = {f"The worker {name}": answer for name, answer in client.run(installed).items()}
        found["The scheduler"] = client.run_on_scheduler(installed)
    except Exception as error:  # noqa: BLE001 (so can another version of Python or Dask)
        found = {"The cluster": f"cannot run a test function ({error!r})"}
    for who, answer in found.items():
        if answer != wanted:
            raise InputError(
                f"{who} {answer}, and this job needs version {regrid.__version__}. Install the "
                "same versions of seismic-regrid, Dask and Python there, and restart it."
            )


def check_readable(client: Any, path: str, storage_options: Mapping[str, Any] | None) -> None:
    """Refuse an input that a worker cannot see, or sees as another file."""

    def size() -> int:
        if "://" in path:
            system, name = __import__("fsspec").url_to_fs(path, **(storage_options or {}))
            return len(system.ls(name)[:1])
        if Path(path).is_dir():
            return len(list(Path(path).iterdir()))
        with Path(path).open("rb") as file:
            return file.seek(0, 2)

    _agree(client, size, size(), f"read {path}")


def check_writable(client: Any, path: str) -> None:
    """Refuse an output whose folder is not the same, writable one on every worker."""
    if is_url(path):
        scheme = path.partition("://")[0]

        def supported() -> bool:
            return bool(__import__("fsspec").get_filesystem_class(scheme))

        return _agree(client, supported, True, f"write to {path}")
    folder = next(parent for parent in Path(path).parents if parent.exists())
    with tempfile.NamedTemporaryFile(dir=folder, prefix=".regrid-probe-") as probe:
        name = probe.name

        def shared() -> bool:
            return Path(name).exists() and os.access(folder, os.W_OK)

        return _agree(client, shared, True, f"write in {folder}")


def _agree(client: Any, probe: Callable[[], Any], expected: Any, action: str) -> None:
    for worker, answer in client.run(probe, on_error="return").items():
        if isinstance(answer, BaseException) or answer != expected:
            cause = answer if isinstance(answer, BaseException) else "it sees something else there"
            raise InputError(
                f"The worker {worker} cannot {action} ({cause}). Use a file system that is mounted "
                "at the same path on every machine, or S3 with s3fs and credentials on each."
            )
