"""Writing a Dataset as a Zarr store."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from regrid.dataset.absent import mask_follows_data
from regrid.dataset.axes import LATERAL_DIMS, carried_names, kind_of, main_name
from regrid.errors import InputError
from regrid.files.paths import PathLike
from regrid.files.zarr.attributes import provenance
from regrid.files.zarr.chunks import CHECKSUMS, ChunkLayout, mask_as_bits
from regrid.files.zarr.drafts import drafting
from regrid.files.zarr.folders import Folder, StorageOptions
from regrid.files.zarr.metadata import LIVE_TRACES, metadata_files
from regrid.files.zarr.outputs import DraftPlan
from regrid.files.zarr.preparing import storable
from regrid.files.zarr.tasks import ChunkWriter, settle, store_chunks
from regrid.tasks.chunks import sensible_chunks, usual_chunks
from regrid.tasks.compute import is_lazy


def prepare_store(
    data: xr.Dataset,
    path: PathLike,
    overwrite: bool = False,
    resume: bool = False,
    zarr_format: int = 3,
    storage_options: StorageOptions = None,
    job: str | None = None,
    fingerprint: str | None = None,
) -> Callable[[], None]:
    """The call that writes a store."""
    return partial(write_store, **locals())


def write_store(
    data: xr.Dataset,
    path: PathLike,
    *,
    overwrite: bool = False,
    resume: bool = False,
    zarr_format: int = 3,
    storage_options: StorageOptions = None,
    job: str | None = None,
    fingerprint: str | None = None,
) -> None:
    """Compute a Dataset into a store, which opens only once it is whole.

    Parameters
    ----------
    overwrite
        Replace an existing store, when the new one is finished.
    resume
        Keep the sound chunks of an interrupted run, and compute only the others.
    zarr_format
        3, or 2 for older readers.
    storage_options
        Passed to fsspec when the path is a URL.
    job
        The job, free of credentials, to be kept in the attributes.
    fingerprint
        Identifies the job and its inputs, and must be the same to resume. By default the names
        of the Dask arrays do that.
    """
    kind_of(data)
    if zarr_format not in CHECKSUMS:
        raise InputError(f"The Zarr format is {zarr_format!r}. Give 3, or 2 for older readers.")
    output = Folder.at(path, storage_options)
    data, traced = _with_mask_to_derive(storable(data))
    arrays = {
        str(name): variable.data
        for name, variable in data.variables.items()
        if variable.dtype.kind in "biufc"
    }
    plan = DraftPlan(
        fingerprint or _fingerprint_of(data, traced),
        of_job=fingerprint is not None,
        arrays={name: [zarr_format, a.dtype.str, *a.shape] for name, a in arrays.items()},
        chunks={name: _chunks_for(name, array) for name, array in arrays.items()},
        overwrite=overwrite,
    )
    data.attrs = provenance(data.attrs, job, plan.fingerprint)
    with drafting(output, plan, resume) as draft:
        if draft is None:
            logging.getLogger("regrid").info("%s is already finished.", output)
            return
        # A resumed run keeps the first run's chunks, even if other workers tile otherwise.
        layouts = {
            name: ChunkLayout.standard(
                name, a.shape, tuple(draft.plan.chunks[name]), a.dtype, zarr_format
            )
            for name, a in arrays.items()
        }
        metadata = metadata_files(data, layouts, zarr_format)
        writers = {name: ChunkWriter(draft, layout) for name, layout in layouts.items()}
        metadata |= _store_arrays(data, writers, arrays, derive_mask=traced is not None)
        with draft.writing():
            draft.publish(metadata | settle(draft, layouts.values()))


def _store_arrays(
    data: xr.Dataset, writers: dict[str, ChunkWriter], arrays: dict[str, Any], derive_mask: bool
) -> dict[str, bytes]:
    """Store all chunks. Returns the file that records the live traces, if the data have a mask."""
    resumed = any(writer.draft.resumed for writer in writers.values())
    if "trace_mask" not in data.variables or not carried_names(data):
        store_chunks(writers, arrays, resumed)
        return {}
    main = str(main_name(data))
    lateral = data.variables[main].get_axis_num(LATERAL_DIMS[kind_of(data)])
    writers = writers | {main: replace(writers[main], lateral=lateral)}
    mask_writer = {"trace_mask": writers.pop("trace_mask")} if derive_mask else {}
    live = writers[main].mask(store_chunks(writers, arrays, resumed))
    store_chunks(mask_writer, {"trace_mask": live}, False)
    return {f"{main}/{LIVE_TRACES}": mask_as_bits(live)}


def _with_mask_to_derive(data: xr.Dataset) -> tuple[xr.Dataset, str | None]:
    """The data, and the variable whose chunks will give ``trace_mask``, if that is to be."""
    lacking = kind_of(data) == "cube" and "trace_mask" not in data.variables and carried_names(data)
    if not (lacking or mask_follows_data(data)):
        return data, None
    lateral = LATERAL_DIMS[kind_of(data)]
    stand_in = np.broadcast_to(False, [data.sizes[dim] for dim in lateral])
    attrs = {} if lacking else data["trace_mask"].attrs
    return data.assign_coords(trace_mask=(lateral, stand_in, attrs)), str(main_name(data))


def _fingerprint_of(data: xr.Dataset, traced: str | None) -> str | None:
    """Data in memory get none: hashing them would take as long as writing them again."""
    if not is_lazy(data):
        return None
    skipped = "trace_mask" if traced else None
    return tokenize({name: v.data for name, v in data.variables.items() if name != skipped})


def _chunks_for(name: str, array: Any) -> tuple[int, ...]:
    if not is_lazy(array):
        return usual_chunks(array.shape, array.dtype.itemsize)
    if math.isnan(array.size):
        raise InputError(f"The size of {name} is unknown. Call compute_chunk_sizes on it first.")
    return sensible_chunks(array.shape, array.chunksize, array.dtype.itemsize)
