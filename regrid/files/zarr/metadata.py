"""The Zarr metadata of the stores that we write."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import xarray as xr

from regrid.files.attributes import stored_attrs
from regrid.files.zarr.chunks import ChunkLayout, checked_zstd, codecs
from regrid.files.zarr.folders import Folder

#: The files that make a folder open as a Zarr group, in the order in which they are written.
ROOT_KEYS = (".zattrs", ".zmetadata", ".zgroup", "zarr.json")
#: In each array's folder, the chunks that were left out for being all NaN. Any other is lost.
EMPTY_CHUNKS = "empty-chunks.json"
#: In the main variable's folder, which of its traces hold a number, as compressed bits.
LIVE_TRACES = "live-traces.bits"


def root_attributes(folder: Folder) -> dict[str, Any] | None:
    """The attributes of a finished Zarr group, or None if the folder is none."""
    root = folder.read_json("zarr.json")
    if root is not None:
        return root.get("attributes", {}) if root.get("node_type") == "group" else None
    if "zarr_format" in (folder.read_json(".zgroup") or {}):
        return folder.read_json(".zattrs") or {}
    return None


@contextmanager
def quiet_zarr() -> Iterator[None]:
    """Hide zarr-python's remarks on what its specification does not cover yet."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*(specification|not recognized as a comp)")
        yield


def metadata_files(
    data: xr.Dataset, layouts: Mapping[str, ChunkLayout], zarr_format: Any
) -> dict[str, bytes]:
    """The store's metadata by key, with the chunks of the variables that have no layout."""
    import zarr

    files: dict[str, Any] = {}
    store = zarr.storage.MemoryStore(files)
    # xarray takes the variables named here for coordinates.
    coordinates = " ".join(str(name) for name in data.coords if name not in data.dims)
    root = data.attrs | ({"coordinates": coordinates} if coordinates else {})
    with quiet_zarr():
        group = zarr.create_group(store, zarr_format=zarr_format, attributes=stored_attrs(root))
        for name, variable in data.variables.items():
            layout, dims = layouts.get(str(name)), [str(dim) for dim in variable.dims]
            attributes = stored_attrs(variable.attrs)
            options: dict[str, Any] = {"dimension_names": dims}
            if zarr_format == 2:
                # In format 2 xarray masks every value that equals the fill value.
                options, attributes["_ARRAY_DIMENSIONS"] = {"fill_value": None}, dims
            if layout:
                options |= layout.array_options()
            else:
                chunks = tuple(max(size, 1) for size in variable.shape)
                options |= {"chunks": chunks, "dtype": str, "compressors": codecs(zarr_format)}
            array = group.create_array(
                str(name), shape=variable.shape, attributes=attributes, **options
            )
            if layout is None:
                array[...] = variable.to_numpy()
                if zarr_format == 2:
                    _add_checksums(files, str(name))
        zarr.consolidate_metadata(store, zarr_format=zarr_format)
    return {key: content.to_bytes() for key, content in files.items()}


def _add_checksums(files: dict[str, Any], name: str) -> None:
    """Give a checksum to the Zstandard frames that zarr-python wrote for an array."""
    codec = checked_zstd()
    for key, content in files.items():
        if key.startswith(f"{name}/") and not key.startswith(f"{name}/."):
            files[key] = type(content).from_bytes(codec.encode(codec.decode(content.to_bytes())))
