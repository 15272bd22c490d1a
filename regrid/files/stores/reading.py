"""Opening a Zarr store as a lazy Dataset."""

import hashlib
from collections.abc import Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.base import tokenize

from regrid.arrays import Mask
from regrid.convention.absent import with_trace_mask
from regrid.convention.datasets import GEOMETRY, LATERAL, VERTICAL, carried_names, kind_of
from regrid.errors import InputError, MissingFileError, warn
from regrid.files.paths import PathLike
from regrid.files.stores import foreign
from regrid.files.stores.arrays import StoredArray, layout_of
from regrid.files.stores.attributes import FORMAT_VERSION, SOFTWARE, restored_attrs
from regrid.files.stores.chunks import ChunkLayout
from regrid.files.stores.folders import Folder, StorageOptions
from regrid.files.stores.metadata import EMPTY_CHUNKS, quiet_zarr, root_attributes
from regrid.files.stores.outputs import DraftPlan

#: Geometry of more traces than this stays lazy.
_EAGER_TRACES = 2**23


def store_token(path: PathLike, storage_options: StorageOptions = None) -> str:
    """A text that changes when any file of a store does."""
    folder = Folder.at(path, storage_options)
    with _reading(folder):
        return _digest(folder.files())


def open_store(path: PathLike, storage_options: StorageOptions = None) -> xr.Dataset:
    """Open a store of Zarr format 2 or 3, or of MDIO 1. The samples are read when needed."""
    folder = Folder.at(path, storage_options)
    with _reading(folder), quiet_zarr():
        attrs = _finished_attributes(folder)
        ours, mdio = attrs.get("software") == SOFTWARE, foreign.is_mdio(attrs, folder)
        files = folder.files()
        token = tokenize(folder.path, _digest(files))
        variables = {
            name: _variable(folder, name, array, files, mdio, f"{name}-{token}")
            for name, array in _arrays(folder, files).items()
            # MDIO keeps whole SEG-Y headers as records, which no operation can carry.
            if np.dtype(array.dtype).kind != "V"
        }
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
            with dask.config.set(scheduler="synchronous"):
                data.coords[name] = data.variables[name].as_numpy()
    if not ours:
        data = foreign.conformed(data)
    if kind == "cube" and "trace_mask" not in geometry and carried_names(data):
        data = with_trace_mask(data)
    data.encoding["source"] = str(folder)
    return data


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
    except (ValueError, TypeError, KeyError, AttributeError, ImportError) as error:
        raise InputError(
            f"{folder} has unreadable Zarr metadata: {folder.without_secrets(str(error))}. "
            "Restore the store from a copy, or install the codec that it names."
        ) from None
    for name in arrays:
        # The group's metadata list its arrays, also those that an interrupted copy left out.
        if f"{name}/{'zarr.json' if zarr_format == 3 else '.zarray'}" not in files:
            raise InputError(f"{folder} has lost its array {name}. Restore it from a copy.")
    return arrays


def _variable(
    folder: Folder, name: str, array: Any, files: Mapping[str, Any], mdio: bool, token: str
) -> xr.Variable:
    attrs = dict(array.attrs)
    dims = attrs.pop("_ARRAY_DIMENSIONS", None) or getattr(array.metadata, "dimension_names", None)
    dims = tuple(dims or ())
    if len(dims) != array.ndim or None in dims:
        raise InputError(
            f"{folder}: the array {name} does not name its dimensions. Write the store with "
            "xarray, or give each array dimension_names."
        )
    layout, _ = layout_of(name, array)
    present = np.array([layout.key(index) in files for index in layout.indices()], bool)
    present = present.reshape(layout.counts)
    is_axis = dims in ((name,), ())
    if f"{name}/{EMPTY_CHUNKS}" in files:
        _check_lost(folder, layout, present, vital=is_axis or name in GEOMETRY)
    stored = StoredArray(folder, name, array, present, _blank(folder, array, dims, layout, present))
    numeric = layout.dtype.kind in "iuf"
    lazy = layout.dtype.kind in "biufc" and not is_axis and array.size > 0
    values = stored.lazy(token) if lazy else stored[()]
    if layout.dtype.kind == "T":
        values = values.astype(object)
    null = foreign.null_value(array, attrs, mdio) if numeric else None
    attrs.pop("_FillValue", None)
    if null is not None and not (is_axis and layout.dtype.kind != "f"):
        attrs["_FillValue"] = null
    return foreign.unpacked(xr.Variable(dims, values, attrs))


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


def _blank(
    folder: Folder, array: Any, dims: tuple[str, ...], layout: ChunkLayout, present: Mask
) -> Mask:
    """The unwritten chunks that read as NaN."""
    if layout.dtype.kind not in "fc":
        return np.zeros_like(present)
    if array.fill_value != 0:
        return ~present
    # Zarr also leaves out a chunk that equals the fill value, so these may be true zeros: a mute
    # if the same traces have samples elsewhere, and otherwise dead traces.
    vertical = tuple(axis for axis, dim in enumerate(dims) if dim in VERTICAL)
    if not vertical or not {*LATERAL, "trace"} & set(dims):
        return np.zeros_like(present)
    blank = np.broadcast_to(~present.any(vertical, keepdims=True), present.shape)
    if not present.all():
        warn(
            f"{folder}: {(~present).sum()} chunks of {layout.name} are unwritten, and its fill "
            "value is 0. Traces with no written chunk read as NaN, and the gaps in others as 0."
        )
    return blank


def _assemble(variables: dict[str, xr.Variable], attrs: dict[str, Any]) -> xr.Dataset:
    """A Dataset with the coordinates, dates and flags that xarray's attributes describe."""
    spans = {
        name: str(variable.attrs.get("dtype")).startswith("timedelta")
        for name, variable in variables.items()
    }
    data = xr.Dataset(variables, attrs=attrs)
    return xr.decode_cf(data, mask_and_scale=False, decode_timedelta=spans).drop_encoding()
