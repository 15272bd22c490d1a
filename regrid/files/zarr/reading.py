"""Opening a Zarr store as a lazy Dataset."""

import hashlib
import logging
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.base import tokenize

from regrid.arrays import Mask
from regrid.dataset.absent import (
    Zeros,
    absent_report,
    stated_mask,
    with_known_mask,
    with_trace_mask,
    with_zeros,
)
from regrid.dataset.axes import (
    GEOMETRY,
    LATERAL,
    LATERAL_DIMS,
    MUTE_COORDS,
    VERTICAL,
    carried_names,
    kind_of,
    main_name,
)
from regrid.errors import InputError, MissingFileError, warn
from regrid.files.paths import PathLike
from regrid.files.zarr import foreign
from regrid.files.zarr.arrays import StoredArray, layout_of
from regrid.files.zarr.attributes import FORMAT_VERSION, SOFTWARE, restored_attrs
from regrid.files.zarr.chunks import ChunkLayout, mask_from_bits
from regrid.files.zarr.folders import Folder, StorageOptions
from regrid.files.zarr.metadata import EMPTY_CHUNKS, LIVE_TRACES, quiet_zarr, root_attributes
from regrid.files.zarr.outputs import DraftPlan
from regrid.tasks.compute import is_lazy
from regrid.tasks.sources import require_task_arrays

#: Geometry of more traces than this stays lazy.
_EAGER_TRACES = 2**23
_METADATA_ERRORS = (
    ValueError,
    TypeError,
    KeyError,
    AttributeError,
    ImportError,
    NotImplementedError,
)


@dataclass(frozen=True)
class _Store:
    """What the reading of each array must know about its store."""

    folder: Folder
    files: Mapping[str, Any]
    token: str
    mdio: bool
    zeros: str


def store_token(path: PathLike, storage_options: StorageOptions = None) -> str:
    """A text that changes when any file of a store does."""
    folder = Folder.at(path, storage_options)
    with _reading(folder):
        return _digest(folder.files())


def open_store(
    path: PathLike, storage_options: StorageOptions = None, zeros: Zeros = "auto"
) -> xr.Dataset:
    """Open a store of Zarr format 2 or 3, or of MDIO 1. The samples are read when needed.

    ``zeros`` is the option of ``open_cube``. Here it only settles what a fill value of 0 means.
    """
    require_task_arrays()
    folder = Folder.at(path, storage_options)
    with _reading(folder), quiet_zarr():
        attrs = _finished_attributes(folder)
        ours, mdio = attrs.get("software") == SOFTWARE, foreign.is_mdio(attrs, folder)
        files = folder.files()
        token = tokenize(folder.path, _digest(files), zeros)
        store = _Store(folder, files, token, mdio, zeros)
        arrays = _arrays(folder, files)
        # MDIO keeps whole SEG-Y headers as records, which no operation can carry.
        records = [name for name, array in arrays.items() if np.dtype(array.dtype).kind == "V"]
        variables = {
            n: _variable(store, n, array) for n, array in arrays.items() if n not in records
        }
        for name in records if mdio else ():
            if (live := foreign.live_by_trace_code(arrays[name])) is not None:
                mask = xr.Variable(_dims(folder, name, arrays[name]), live)
                variables["trace_mask"] = variables.get("trace_mask", mask).astype(bool) & mask
    if ours:
        attrs = restored_attrs(attrs)
        for variable in variables.values():
            variable.attrs = restored_attrs(variable.attrs)
    try:
        data = foreign.with_our_names(_assemble(variables, attrs))
        kind = kind_of(data)
    except ValueError as error:
        raise InputError(f"{folder}: {error}") from None
    geometry = [name for name in GEOMETRY if name in data.variables]
    data = data.set_coords(geometry)
    for name in geometry:
        if data[name].size <= _EAGER_TRACES:
            with _reading(folder), dask.config.set(scheduler="synchronous"):
                data.coords[name] = data.variables[name].as_numpy()
    if not ours:
        data = foreign.conformed(data)
    if kind == "cube" and "trace_mask" not in geometry and carried_names(data):
        data = with_trace_mask(data)
    elif "trace_mask" in geometry and carried_names(data) and _mask_is_exact(folder, data):
        data = with_known_mask(data)
    data = with_zeros(data, zeros)
    if report := absent_report(data):
        logging.getLogger("regrid").info("%s", report)
    data.encoding["source"] = str(folder)
    return data


def _mask_is_exact(folder: Folder, data: xr.Dataset) -> bool:
    """Whether the writer found a number in every trace that ``trace_mask`` calls live."""
    with _reading(folder):
        bits = folder.read(f"{main_name(data)}/{LIVE_TRACES}")
    if bits is None or is_lazy(data.variables["trace_mask"]):
        return False
    live = mask_from_bits(bits, tuple(data.sizes[dim] for dim in LATERAL_DIMS[kind_of(data)]))
    stated = stated_mask(data)
    return bool((live if stated is None else live[stated]).all())


def _reading(folder: Folder) -> AbstractContextManager[None]:
    needs = "the URL, the endpoint and the credentials" if folder.remote else "its permissions"
    return folder.failing_as(InputError, "read", f"Check {needs}.")


def _digest(files: Mapping[str, Any]) -> str:
    return hashlib.sha256(repr(sorted(files.items())).encode()).hexdigest()


def _finished_attributes(folder: Folder) -> dict[str, Any]:
    attrs = root_attributes(folder)
    if attrs is None:
        if DraftPlan.saved_for(folder):
            raise InputError(
                f"{folder} is unfinished: the job that writes it was stopped, or is still "
                "running. Finish it with regrid run --resume."
            )
        if not folder.names() and not folder.is_file():
            raise MissingFileError(f"{folder} does not exist, or is empty. Check the path.")
        raise InputError(
            f"{folder} is not a Zarr store of named arrays: it has no readable zarr.json or "
            ".zgroup that describes a group. Give the store's top folder."
        )
    if attrs.get("software") == SOFTWARE and attrs.get("format_version") not in range(
        1, FORMAT_VERSION + 1
    ):
        raise InputError(
            f"{folder} has format version {attrs.get('format_version')}, and this release reads "
            f"up to {FORMAT_VERSION}. Upgrade {SOFTWARE}."
        )
    return attrs


def _arrays(folder: Folder, files: Mapping[str, Any]) -> dict[str, Any]:
    """The store's arrays, opened by zarr-python."""
    import zarr

    options = dict(folder.options) if folder.remote and folder.options else None
    zarr_format: Any = 3 if "zarr.json" in files else 2
    try:
        # Given text, zarr-python would read "#" in a path, and some schemes, in its own way.
        store: Any = zarr.storage.LocalStore(Path(folder.path), read_only=True)
        if folder.remote:
            store = zarr.storage.FsspecStore.from_url(str(folder.url), options, read_only=True)
        group = zarr.open_group(store, mode="r", zarr_format=zarr_format)
        arrays = dict(sorted(group.arrays()))
        for name, array in arrays.items():
            layout_of(name, array)
    except _METADATA_ERRORS as error:
        _check_regular(folder, files)
        raise InputError(
            f"{folder} has unreadable Zarr metadata: {folder.without_secrets(str(error))}. "
            "Restore the store from a copy, or install the codec that it names."
        ) from None
    for name in arrays:
        # The group's metadata list its arrays, also those that an interrupted copy left out.
        if f"{name}/{'zarr.json' if zarr_format == 3 else '.zarray'}" not in files:
            raise InputError(f"{folder} has lost its array {name}. Restore it from a copy.")
    return arrays


def _check_regular(folder: Folder, files: Mapping[str, Any]) -> None:
    """Refuse a store in which the chunks of an array differ in size."""
    for name, _, rest in (key.partition("/") for key in files):
        metadata = folder.read_json(f"{name}/{rest}") if rest == "zarr.json" else None
        grid = (metadata or {}).get("chunk_grid")
        if isinstance(grid, dict) and grid.get("name") != "regular":
            raise InputError(
                f"{folder}: the array {name} has {grid.get('name')} chunks, which differ in size, "
                "and only regular chunks can be read. Write the store again with one chunk shape."
            ) from None


def _dims(folder: Folder, name: str, array: Any) -> tuple[str, ...]:
    named = array.attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None)
    dims = tuple(named or ())
    if len(dims) != array.ndim or None in dims:
        raise InputError(
            f"{folder}: the array {name} does not name its dimensions. Write the store with "
            "xarray, or give each array dimension_names."
        )
    return dims


def _variable(store: _Store, name: str, array: Any) -> xr.Variable:
    folder, dims = store.folder, _dims(store.folder, name, array)
    layout, _ = layout_of(name, array)
    present = np.array([layout.key(index) in store.files for index in layout.indices()], bool)
    present = present.reshape(layout.counts)
    is_axis = dims in ((name,), ())
    written_here = f"{name}/{EMPTY_CHUNKS}" in store.files
    if written_here:
        _check_lost(folder, layout, present, vital=is_axis or name in GEOMETRY)
    attrs = {k: v for k, v in array.attrs.items() if k not in ("_ARRAY_DIMENSIONS", "_FillValue")}
    if (null := _null(store, array, is_axis)) is not None:
        attrs["_FillValue"] = null
    stored = StoredArray(folder, name, array, present)
    # What we wrote comes back exactly as it was given.
    stored.clears_undefined = not written_here and name not in MUTE_COORDS
    if store.zeros == "auto" and not foreign.is_packed(attrs):
        stored.warn_of_zeros = (
            null == 0 and "_FillValue" not in array.attrs and name not in GEOMETRY
        )
        if null != 0 and array.fill_value == 0 and layout.dtype.kind in "fc":
            _warn_of_unwritten_traces(folder, name, dims, present)
    lazy = layout.dtype.kind in "biufc" and not is_axis and array.size > 0
    values = stored.lazy(f"{name}-{store.token}") if lazy else stored[()]
    if layout.dtype.kind == "T":
        values = values.astype(object)
    return foreign.unpacked(xr.Variable(dims, values, attrs))


def _null(store: _Store, array: Any, is_axis: bool) -> Any:
    """The null value of an array, or None. Line 0 and time 0 are never nulls."""
    kind, attrs = np.dtype(array.dtype).kind, dict(array.attrs)
    if kind not in ("f" if is_axis else "iuf"):
        return None
    null = foreign.null_value(array, attrs, store.mdio)
    zero_is_data = is_axis or (store.zeros == "data" and not foreign.is_packed(attrs))
    return None if null == 0 and zero_is_data else null


def _check_lost(folder: Folder, layout: ChunkLayout, present: Mask, vital: bool) -> None:
    """Name the chunks that we wrote and that are no longer there."""
    empty = (folder.read_json(f"{layout.name}/{EMPTY_CHUNKS}") or {}).get("empty", [])
    lost = np.setdiff1d(np.flatnonzero(~present), empty)
    if not len(lost):
        return
    keys = [layout.key(tuple(np.unravel_index(number, layout.counts))) for number in lost[:3]]
    found = f"{folder} has lost {len(lost)} of its chunks: {', '.join(keys)}"
    found += " and more." if len(lost) > len(keys) else "."
    remedy = "Restore them from a copy, or write the store again."
    if vital or layout.dtype.kind not in "fc":
        raise InputError(f"{found} {remedy}")
    warn(f"{found} They read as NaN. {remedy}")


def _warn_of_unwritten_traces(
    folder: Folder, name: str, dims: tuple[str, ...], present: Mask
) -> None:
    """Zarr leaves out a chunk that equals the fill value, so these may be padding or true zeros."""
    vertical = tuple(axis for axis, dim in enumerate(dims) if dim in VERTICAL)
    if vertical and {*LATERAL, "trace"} & set(dims) and not present.any(vertical).all():
        warn(
            f"{folder}: some traces of {name} have no written chunk, and its fill value is 0. They "
            'count as data. Open the store with zeros="absent" if they are padding, or with '
            'zeros="data" if they are not.'
        )


def _assemble(variables: dict[str, xr.Variable], attrs: dict[str, Any]) -> xr.Dataset:
    """A Dataset with the coordinates, dates and flags that xarray's attributes describe."""
    spans = {
        name: str(variable.attrs.get("dtype")).startswith("timedelta")
        for name, variable in variables.items()
    }
    data = xr.Dataset(variables, attrs=attrs)
    return xr.decode_cf(data, mask_and_scale=False, decode_timedelta=spans).drop_encoding()
