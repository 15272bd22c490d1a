"""The xarray engine: ``xarray.open_dataset("survey.sgy", engine="regrid")``."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from regrid.errors import check_choice
from regrid.files import opening


class _Samples(BackendArray):
    def __init__(self, source: Any) -> None:
        self.source, self.shape, self.dtype = source, source.shape, source.dtype

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER, self.source.__getitem__
        )


class RegridBackend(BackendEntrypoint):
    """Opens SEG-Y and SU with the arguments of ``open_cube``.

    ``kind`` is ``cube`` or ``traces``. Without it, a file that is not a cube gives traces.
    """

    description = "Open SEG-Y and Seismic Unix files with seismic-regrid"
    open_dataset_parameters = (
        *("filename_or_obj", "drop_variables", "kind"),
        *("headers", "assume", "vertical", "null", "zeros", "depth_units", "corners", "crs"),
    )

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        """Whether the name is that of a SEG-Y or SU file."""
        named = isinstance(filename_or_obj, str | os.PathLike)
        return named and Path(filename_or_obj).suffix.lower() in (".sgy", ".segy", ".su")

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        kind: str | None = None,
        crs: str | None = None,
        **options: Any,
    ) -> xr.Dataset:
        """The file as a Dataset whose samples are read when they are needed."""
        check_choice("kind", kind or "cube", ("cube", "traces"))
        if opening.format_of(filename_or_obj) != "segy":
            data = opening.open_any(filename_or_obj, crs=crs, **options)
            return data.drop_vars(drop_variables or (), errors="ignore")
        survey = opening.scan_segy(filename_or_obj, kind, **options)
        data = survey.dataset(indexing.LazilyIndexedArray(_Samples(survey.source)))
        tiles = zip(survey.dims, survey.chunks, strict=True)
        data["amplitude"].encoding["preferred_chunks"] = dict(tiles)
        data.attrs |= {"crs": str(crs)} if crs else {}
        return data.drop_vars(drop_variables or (), errors="ignore")
