"""Zarr stores, on disk or in object storage."""

from regrid.files.zarr.drafts import check_store_output
from regrid.files.zarr.read import open_store, store_token
from regrid.files.zarr.write import write_store

__all__ = ["check_store_output", "open_store", "store_token", "write_store"]
