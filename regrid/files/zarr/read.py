"""Reading a Zarr store, ours or another program's, as a lazy Dataset."""

import base64
import hashlib
import struct
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from regrid.arrays import Mask
from regrid.dataset.absent import (
    Zeros,
    stated_mask,
    with_known_mask,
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
from regrid.files.attributes import FORMAT_VERSION, SOFTWARE
from regrid.files.conventions import is_packed, survey_from, under_zeros, unpacked
from regrid.files.paths import PathLike
from regrid.files.segy.fields import DEAD, DUMMY
from regrid.files.zarr.arrays import StoredArray, ZarrArray, layout_of
from regrid.files.zarr.chunks import ChunkLayout, mask_from_bits
from regrid.files.zarr.drafts import DraftPlan
from regrid.files.zarr.folders import Folder, Listing, StorageOptions
from regrid.files.zarr.metadata import EMPTY_CHUNKS, LIVE_TRACES, quiet_zarr, root_attributes
from regrid.tasks.compute import is_lazy
from regrid.tasks.sources import require_task_arrays

_TRACE_CODE = "trace_id_code"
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
    """An opened store. ``token`` changes whenever its files do."""

    folder: Folder
    files: Listing
    token: str
    mdio: bool
    zeros: Zeros


def store_token(path: PathLike, storage_options: StorageOptions = None) -> str:
    """A text that changes when any file of a store does."""
    folder = Folder.at(path, storage_options)
    with _reading(folder):
        return _digest(folder.files())


def open_store(
    path: PathLike, storage_options: StorageOptions = None, zeros: Zeros = "auto"
) -> xr.Dataset:
    """Open a store of Zarr format 2 or 3, or of MDIO 1. The samples are read when needed.

    ``zeros`` is the option of ``open_cube``. It also decides whether a fill value of 0 is a null.
    """
    require_task_arrays()
    folder = Folder.at(path, storage_options)
    with _reading(folder), quiet_zarr():
        attrs = _finished_attributes(folder)
        mdio = _is_mdio(attrs, folder)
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
            if (live := _live_by_trace_code(arrays[name])) is not None:
                mask = xr.Variable(_dims(folder, name, arrays[name]), live)
                variables["trace_mask"] = variables.get("trace_mask", mask).astype(bool) & mask
    with _reading(folder):
        data = survey_from(variables, attrs, str(folder))
        if carried_names(data) and _mask_is_exact(folder, data):
            data = with_known_mask(data)
    data = under_zeros(data, zeros)
    data.encoding["source"] = str(folder)
    return data


def _mask_is_exact(folder: Folder, data: xr.Dataset) -> bool:
    """Whether the writer found a number in every trace that ``trace_mask`` calls live."""
    if "trace_mask" not in data.variables or is_lazy(data.variables["trace_mask"]):
        return False
    if (bits := folder.read(f"{main_name(data)}/{LIVE_TRACES}")) is None:
        return False
    live = mask_from_bits(bits, tuple(data.sizes[dim] for dim in LATERAL_DIMS[kind_of(data)]))
    stated = stated_mask(data)
    return bool((live if stated is None else live[stated]).all())


def _reading(folder: Folder) -> AbstractContextManager[None]:
    needs = "the URL, the endpoint and the credentials" if folder.remote else "its permissions"
    return folder.failing_as(InputError, "read", f"Check {needs}.")


def _digest(files: Listing) -> str:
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


def _arrays(folder: Folder, files: Listing) -> dict[str, ZarrArray]:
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


def _check_regular(folder: Folder, files: Listing) -> None:
    """Refuse a store in which the chunks of an array differ in size."""
    for name, _, rest in (key.partition("/") for key in files):
        metadata = folder.read_json(f"{name}/{rest}") if rest == "zarr.json" else None
        grid = (metadata or {}).get("chunk_grid")
        if isinstance(grid, dict) and grid.get("name") != "regular":
            raise InputError(
                f"{folder}: the array {name} has {grid.get('name')} chunks, which differ in size, "
                "and only regular chunks can be read. Write the store again with one chunk shape."
            ) from None


def _dims(folder: Folder, name: str, array: ZarrArray) -> tuple[str, ...]:
    named = array.attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None)
    dims = tuple(named or ())
    if len(dims) != array.ndim or None in dims:
        raise InputError(
            f"{folder}: the array {name} does not name its dimensions. Write the store with "
            "xarray, or give each array dimension_names."
        )
    return dims


def _variable(store: _Store, name: str, array: ZarrArray) -> xr.Variable:
    folder, dims = store.folder, _dims(store.folder, name, array)
    layout, _ = layout_of(name, array)
    # A shard of no bytes reads as if it were not there.
    fewest = 1 if array.shards else 0
    sizes = [store.files.get(layout.key(index), (-1,))[0] for index in layout.indices()]
    present = np.asarray(np.reshape(sizes, layout.counts) >= fewest)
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
    if store.zeros == "auto" and not is_packed(attrs):
        stored.warn_of_zeros = (
            null == 0 and "_FillValue" not in array.attrs and name not in GEOMETRY
        )
        if null != 0 and array.fill_value == 0 and layout.dtype.kind in "fc":
            _warn_of_unwritten_traces(folder, name, dims, present)
    lazy = layout.dtype.kind in "biufc" and not is_axis and array.size > 0
    values = stored.lazy(f"{name}-{store.token}") if lazy else stored[()]
    if layout.dtype.kind == "T":
        values = values.astype(object)
    return unpacked(xr.Variable(dims, values, attrs))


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


# Null values


def _null(store: _Store, array: ZarrArray, is_axis: bool) -> Any:
    """The null value of an array, or None. Line 0 and time 0 are never nulls."""
    kind, attrs = np.dtype(array.dtype).kind, dict(array.attrs)
    if kind not in ("f" if is_axis else "iuf"):
        return None
    null = _stated_null(array, attrs, store.mdio)
    zero_is_data = is_axis or (store.zeros == "data" and not is_packed(attrs))
    return None if null == 0 and zero_is_data else null


def _stated_null(array: ZarrArray, attrs: dict[str, Any], is_mdio: bool) -> Any:
    """The number that stands for "no value" in a zarr-python array, or None.

    As for xarray, that is the attribute ``_FillValue``, or in format 2 the array's fill value. In
    format 3 the fill value is only what unwritten chunks hold, except that MDIO marks nulls by it.
    """
    stated, fill = attrs.get("_FillValue"), array.fill_value
    if isinstance(stated, list):
        stated = stated[0] if len(stated) == 1 else None
    if isinstance(stated, str):
        return _spelt_number(stated)
    if stated is not None:
        return stated
    if is_mdio:
        return fill or None
    return fill if array.metadata.zarr_format == 2 else None


def _spelt_number(text: str) -> float | None:
    """A number in digits, or in the base 64 that xarray writes. None if the text is neither."""
    with suppress(ValueError):
        return float(text)
    with suppress(ValueError, struct.error):
        return float(struct.unpack("<d", base64.b64decode(text))[0])
    return None


# MDIO


def _is_mdio(attrs: dict[str, Any], path: object) -> bool:
    """Whether a store's attributes are those of MDIO 1. Earlier versions are refused."""
    if "api_version" in attrs and "dimension" in attrs:
        raise InputError(
            f"{path} is an MDIO store older than version 1. Export it as SEG-Y with the MDIO "
            "release that wrote it, and open that."
        )
    return "apiVersion" in attrs


def _live_by_trace_code(headers: ZarrArray) -> da.Array | None:
    """False where MDIO's array of SEG-Y headers calls a trace dead. None if it has no such field.

    MDIO's own ``trace_mask`` is True for every trace that the file held.
    """
    if _TRACE_CODE not in (np.dtype(headers.dtype).names or ()):
        return None
    codes = da.from_array(headers, headers.chunks, name=False)[_TRACE_CODE]
    return (codes != DEAD) & (codes != DUMMY)
