"""Opening a file for the xarray engine, whose class is in the module ``regrid_xarray``."""

from typing import Any

import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from regrid.arrays import Array
from regrid.dataset.axes import Kind
from regrid.errors import check_choice
from regrid.files.open import open_any
from regrid.files.paths import PathLike
from regrid.files.segy.read import Scan
from regrid.tasks.sources import Source
from regrid_xarray import RegridBackend

# An editable install of release 1.0 looks for the engine here.
__all__ = ["RegridBackend", "open_for_xarray"]


def open_for_xarray(path: PathLike, kind: Kind | None = None, **options: Any) -> xr.Dataset:
    """Open a file. SEG-Y gets xarray's own lazy indexing, so that ``chunks=`` has its say."""
    check_choice("kind", kind or "cube", ("cube", "traces"))
    return open_any(path, kind, _lazily_indexed, **options)


def _lazily_indexed(scan: Scan) -> xr.Dataset:
    data = scan.dataset(indexing.LazilyIndexedArray(_Samples(scan.source)))
    data["amplitude"].encoding["preferred_chunks"] = dict(zip(scan.dims, scan.chunks, strict=True))
    return data


class _Samples(BackendArray):
    def __init__(self, source: Source) -> None:
        self.source, self.shape, self.dtype = source, source.shape, source.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER, self.source.__getitem__
        )
