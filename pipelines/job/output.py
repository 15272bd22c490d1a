"""A job's output: the checks of its place and its size, and how it is written."""

import hashlib
import json
import math
import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import regrid
from pipelines.facts import shape_text, size_text
from pipelines.job import paths
from pipelines.job.loader import Job
from pipelines.job.signatures import Keys
from regrid.arrays import Floats
from regrid.dataset.axes import LATERAL_DIMS, kind_of, main_name, vertical_dim
from regrid.dataset.grid_requests import frame_of
from regrid.dataset.grids import grid_of
from regrid.errors import InputError, OutputExistsError, warn
from regrid.files.formats import SEGY, input_format, output_format
from regrid.files.open import open_any
from regrid.files.save import check_output, prepare_save
from regrid.files.secrets import without_credentials
from regrid.files.segy.read import stored_file
from regrid.tasks.compute import is_lazy, load

_MOST_GROWTH = 100
#: Picks are gridded to maps of many times their size. One below this size is not worth a word.
_SMALL_MAP = 500e6
#: Empty chunks are not written, so the room that an output takes is only estimated. A job is
#: refused if the estimate is this many times the free space.
_MARGIN = 2
#: The live part of a grid is measured in this many cells each way, from so many positions.
_CELLS, _POSITIONS = 32, 250_000
#: An input is recognized again by this many blocks of this size.
_PROBES, _PROBE_BYTES = 64, 2**16
_REMEDY = "Check the grid, the sample interval and their units"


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
        if output_format(self.path).is_store:
            return "The finished chunks are kept: go on with --resume."
        return "The output was not written: run the job again."

    def check(self) -> None:
        """Refuse a destination that is taken or cannot be written, before there is a result."""
        check_output(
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
        if not found.lazy:
            return result
        kind = None if found.keeps_attrs or "trace" not in result.dims else kind_of(result)
        written = open_any(self.path, kind, storage_options=self.options.get("storage_options"))
        return written if found.keeps_attrs else written.assign_attrs(result.attrs)


def output_of(job: Job, *, resume: bool, overwrite: bool) -> Output:
    """What a job writes, and how. ``resume`` and ``overwrite`` add to what the job says."""
    options = job.output.stated()
    del options["path"]
    return Output(
        output_path(job),
        overwrite=options.pop("overwrite", False) or overwrite,
        resume=options.pop("resume", False) or resume,
        options=options,
        job=job.text,
        fingerprint=_fingerprint(job),
    )


def output_path(job: Job) -> str:
    """Where the job writes."""
    with job.blaming("output", "path"):
        return paths.resolve(job.output.path, job.folder)


def check_destinations(job: Job, output: Output) -> None:
    """Refuse an output or a report that cannot be written, or that would destroy something."""
    protected = [*job.source_paths.values(), *([str(job.file)] if job.file else [])]
    with job.blaming("output"):
        _check_apart(output.path, protected)
        output.check()
    if job.report is None:
        return
    with job.blaming("report"):
        path = paths.resolve(job.report, job.folder)
        if paths.is_url(path) or Path(path).suffix.lower() not in (".html", ".htm"):
            raise InputError(f"Found {job.report}. Give a local file that ends in .html.")
        _check_apart(path, [*protected, output.path])
        folder = paths.existing_parent(path)
        if Path(path).is_dir() or not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise InputError(f"{path} cannot be written. Choose a file in a writable folder.")
        if Path(path).exists() and not (output.overwrite or output.resume):
            raise OutputExistsError(f"{path} already exists. Replace it with --overwrite.")


def _check_apart(path: str, protected: list[str]) -> None:
    for other in protected:
        if paths.overlap(path, other) or paths.overlap(f"{path}.partial", other):
            raise InputError(
                f"Writing {path} would change {other}, which is this job's own input or file, "
                "and is never overwritten. Choose another name."
            )


def check_size(inputs: Sequence[xr.Dataset], result: xr.Dataset, output: Output) -> None:
    """Warn of an output that dwarfs its input or may not fit. Refuse one that cannot fit."""
    size, read = _sample_bytes(result), sum(map(_sample_bytes, inputs))
    found = f"The output is {shape_text(result)}, or {size_text(size)}"
    if size > _MOST_GROWTH * read > 0 and (vertical_dim(result) or size > _SMALL_MAP):
        warn(f"{found}, which is {size / read:,.0f} times the input. {_REMEDY}.")
    if paths.is_url(output.path):
        return
    folder = paths.existing_parent(output.path)
    needed, free = _file_bytes(result, output), shutil.disk_usage(folder).free
    if needed > free and output.resume:
        free += _bytes_written(output.path)
    if needed <= free:
        return
    room = (
        f"It needs up to {size_text(needed)}, and the disk of {folder} has {size_text(free)} free"
    )
    remedy = f"{_REMEDY}; or free some space, or write to another disk."
    if needed * _live_share(inputs, result) > _MARGIN * free:
        raise InputError(f"The result, {shape_text(result)}, does not fit. {room}. {remedy}")
    warn(f"The output may not fit. {room}. {remedy}")


def _sample_bytes(data: xr.Dataset) -> int:
    return sum(int(variable.nbytes) for variable in data.data_vars.values())


def _file_bytes(result: xr.Dataset, output: Output) -> int:
    """The size of the output if every trace is live. That of text is not known, but is larger."""
    dim, header = vertical_dim(result), output_format(output.path).trace_header_bytes
    if not header or dim is None:
        return _sample_bytes(result)
    samples = result[main_name(result)].size
    return 4 * samples + header * samples // max(result.sizes[dim], 1)


def _bytes_written(path: str) -> int:
    """What earlier runs have written of a store."""
    files = (file for name in (path, f"{path}.partial") for file in Path(name).rglob("*"))
    return sum(file.stat().st_size for file in files if file.is_file())


def _live_share(inputs: Sequence[xr.Dataset], result: xr.Dataset) -> float:
    """Roughly the share of a cube's area that holds data."""
    if kind_of(result) != "cube" or any("cdp_x" not in data for data in (*inputs, result)):
        return 1.0
    try:
        grid = grid_of(result)
    except InputError:
        return 1.0
    places = [frame_of(data).convert(*_some_positions(data), frame_of(result)) for data in inputs]
    index = np.column_stack(grid.to_index(*np.hstack(places))) + 0.5
    cells = np.minimum(grid.shape, _CELLS)
    inside = index[((index >= 0) & (index < grid.shape)).all(axis=1)]
    return len(np.unique(inside * cells // grid.shape, axis=0)) / float(cells.prod())


def _some_positions(data: xr.Dataset) -> tuple[Floats, Floats]:
    lateral = LATERAL_DIMS[kind_of(data)]
    most = _POSITIONS ** (1 / len(lateral))
    part = data.isel({dim: slice(None, None, math.ceil(data.sizes[dim] / most)) for dim in lateral})
    x, y = part["cdp_x"], part["cdp_y"]
    if "trace_mask" in part and not is_lazy(part["trace_mask"].variable):
        x = x.where(part["trace_mask"])
    east, north = load(*xr.broadcast(x, y))
    return east.ravel().astype(float), north.ravel().astype(float)


def _fingerprint(job: Job) -> str:
    """A text that changes with whatever could change the result: the job, or a file that it reads.

    The cluster, credentials, comments and the order of keys may change between runs.
    """
    stamps = []
    for place, path in job.source_paths.items():
        with job.blaming(*place):
            stamps.append(stamp(path, job.sources[place].storage_options))
    steps = [{step.name: _plain(step.arguments)} for step in job.steps]
    output = _plain(job.output)
    for key in ("path", "overwrite", "resume"):
        output.pop(key, None)
    parts = [regrid.__version__, _plain(list(job.inputs.values())), steps, output, sorted(stamps)]
    return hashlib.sha256(
        json.dumps(without_credentials(parts), sort_keys=True).encode()
    ).hexdigest()


def stamp(path: str, storage_options: Mapping[str, Any] | None) -> str:
    """A text that changes when a file does. Of a large file only some blocks are read."""
    if input_format(path).is_store:
        from regrid.files.zarr import store_token

        return store_token(path, storage_options)
    if paths.is_url(path) and input_format(path) is SEGY:
        return repr(stored_file(path, storage_options))
    status = Path(path).stat()
    digest = hashlib.sha256()
    with Path(path).open("rb") as file:
        for start in range(0, status.st_size, max(_PROBE_BYTES, status.st_size // _PROBES)):
            file.seek(start)
            digest.update(file.read(_PROBE_BYTES))
    return f"{status.st_size} {status.st_mtime_ns} {digest.hexdigest()}"


def _plain(value: Any) -> Any:
    if isinstance(value, Keys):
        return {key: _plain(inner) for key, inner in value.stated().items()}
    return [_plain(inner) for inner in value] if isinstance(value, list) else value
