"""The attributes and Zarr metadata of the stores that we write."""

import json
import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from regrid.files.stores.chunks import Layout
from regrid.files.stores.folders import Folder

SOFTWARE = "seismic-regrid"
#: Raise this when an earlier release would misread a new store.
FORMAT_VERSION = 1
#: The files that make a folder open as a Zarr group, in the order in which they are written.
ROOT_KEYS = (".zattrs", ".zmetadata", ".zgroup", "zarr.json")
#: In each array's folder, the chunks that were left out for being all NaN. Any other is lost.
EMPTY_CHUNKS = "empty-chunks.json"
#: JSON has no such numbers, so they are spelt as Zarr spells fill values.
_NOT_FINITE = ("NaN", "Infinity", "-Infinity")


def root_attributes(folder: Folder) -> dict[str, Any] | None:
    """The attributes of a finished Zarr group, or None if the folder is none."""
    root = folder.read_json("zarr.json")
    if root is not None:
        return root.get("attributes", {}) if root.get("node_type") == "group" else None
    if "zarr_format" in (folder.read_json(".zgroup") or {}):
        return folder.read_json(".zattrs") or {}
    return None


def provenance(attrs: Mapping[Any, Any], job: Any, fingerprint: str | None) -> dict[Any, Any]:
    """A Dataset's attributes, with what made this store in place of what made its input."""
    result = {key: value for key, value in attrs.items() if key != "fingerprint"}
    if "software" in result and "job" in result:
        result["earlier_jobs"] = [*result.get("earlier_jobs", ()), result.pop("job")]
    stamps = {
        "software": SOFTWARE,
        "software_version": version(SOFTWARE),
        "format_version": FORMAT_VERSION,
        "job": job,
        "fingerprint": fingerprint,
    }
    return result | {key: value for key, value in stamps.items() if value is not None}


def to_json(value: Any) -> Any:
    """Any attribute as strict JSON can hold it."""
    if isinstance(value, np.ndarray | np.generic):
        value = (value.astype(str) if value.dtype.kind in "mM" else value).tolist()
    if isinstance(value, Mapping):
        return {str(key): to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [to_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return json.dumps(value)
    if isinstance(value, bytes):
        return value.decode("latin-1")
    return value if isinstance(value, str | int | float | None) else str(value)


def from_json(value: Any) -> Any:
    """Attributes with their NaNs and infinities as numbers again."""
    if isinstance(value, dict):
        return {key: from_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [from_json(item) for item in value]
    return float(value) if value in _NOT_FINITE else value


@contextmanager
def quiet_zarr() -> Iterator[None]:
    """Hide zarr-python's remarks on what its specification does not cover yet."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*(specification|not recognized as a comp)")
        yield


def metadata_files(
    data: xr.Dataset, layouts: Mapping[str, Layout], zarr_format: Any
) -> dict[str, bytes]:
    """The store's metadata by key, with the chunks of the variables that have no layout."""
    import numcodecs
    import zarr
    from zarr.codecs import Crc32cCodec

    files: dict[str, Any] = {}
    store = zarr.storage.MemoryStore(files)
    checksum = Crc32cCodec() if zarr_format == 3 else numcodecs.CRC32()
    # xarray takes the variables named here for coordinates.
    coordinates = " ".join(str(name) for name in data.coords if name not in data.dims)
    root = data.attrs | ({"coordinates": coordinates} if coordinates else {})
    with quiet_zarr():
        group = zarr.create_group(store, zarr_format=zarr_format, attributes=to_json(root))
        for name, variable in data.variables.items():
            layout, dims = layouts.get(str(name)), [str(dim) for dim in variable.dims]
            attributes = to_json(variable.attrs)
            options: dict[str, Any] = {"dimension_names": dims}
            if zarr_format == 2:
                # In format 2 xarray masks every value that equals the fill value.
                options, attributes["_ARRAY_DIMENSIONS"] = {"fill_value": None}, dims
            if variable.dtype.kind in "fc":
                options["fill_value"] = np.nan
            text = variable.dtype.kind == "O"
            array = group.create_array(
                str(name),
                shape=variable.shape,
                chunks=layout.chunks if layout else tuple(max(n, 1) for n in variable.shape),
                dtype=layout.dtype if layout else str if text else variable.dtype,
                compressors=checksum,
                attributes=attributes,
                **options,
            )
            if layout is None:
                array[...] = variable.to_numpy()
        zarr.consolidate_metadata(store, zarr_format=zarr_format)
    return {key: content.to_bytes() for key, content in files.items()}
