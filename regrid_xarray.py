"""The xarray engine: ``xarray.open_dataset("survey.sgy", engine="regrid")``.

xarray imports every installed engine the first time that it opens any file. So this module lies
outside the package ``regrid``, and imports that only to open a file of its own.
"""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import xarray as xr
from xarray.backends import BackendEntrypoint

#: The suffixes that no other engine claims.
SUFFIXES = (".sgy", ".segy", ".su")


class RegridBackend(BackendEntrypoint):
    """Opens a seismic file with the arguments of ``regrid.open_cube``.

    ``kind`` is ``cube`` or ``traces``. Without it, a file that is not a cube gives traces.
    """

    description = "Open SEG-Y and Seismic Unix files with seismic-regrid"
    open_dataset_parameters = (
        *("filename_or_obj", "drop_variables", "kind"),
        *("headers", "assume", "vertical", "null", "zeros", "depth_units", "corners", "crs"),
        "quantity",
    )

    def guess_can_open(self, filename_or_obj: object) -> bool:
        """Whether the name is that of a seismic file."""
        if not isinstance(filename_or_obj, str | os.PathLike):
            return False
        return Path(filename_or_obj).suffix.lower() in SUFFIXES

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        **options: Any,
    ) -> xr.Dataset:
        """The file as a Dataset whose samples are read when they are needed."""
        from regrid.files.backend import open_for_xarray

        data = open_for_xarray(filename_or_obj, **options)
        return data.drop_vars(drop_variables or (), errors="ignore")
