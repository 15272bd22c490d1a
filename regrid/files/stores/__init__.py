"""Zarr stores, on disk or in object storage."""

from regrid.files.stores.outputs import check_store_output
from regrid.files.stores.reading import open_store, store_token
from regrid.files.stores.writing import write_store

__all__ = ["check_store_output", "open_store", "store_token", "write_store"]
