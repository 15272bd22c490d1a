"""The ``.seismic`` accessor on xarray Datasets."""

from functools import partial
from importlib import import_module
from typing import Any

import xarray as xr

from regrid.convention.cubes import grid_of
from regrid.geometry.bingrid import BinGrid


class _Method:
    def __init__(self, module: str) -> None:
        self._module = module

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, accessor: Any, owner: type) -> Any:
        function = getattr(import_module(f"regrid.operations.{self._module}"), self._name)
        return function if accessor is None else partial(function, accessor._data)


@xr.register_dataset_accessor("seismic")
class SeismicAccessor:
    """Seismic operations on a cube, traces or points."""

    def __init__(self, data: xr.Dataset) -> None:
        self._data = data

    @property
    def grid(self) -> BinGrid:
        """The bin grid, fitted to the coordinates of the live traces."""
        return grid_of(self._data)

    @property
    def plot(self) -> Any:
        """Pictures of the data."""
        return import_module("regrid.plots.plotter").Plotter(self._data)

    regrid = _Method("regridding")
    resample = _Method("vertical")
    shift = _Method("vertical")
    extract = _Method("extraction")
    respace = _Method("extraction")
    select = _Method("inverse.selection")
    bin = _Method("inverse.binning")
    regularize = _Method("inverse.regularizing")
    fill = _Method("inverse.filling")
    nmo = _Method("transforms.moveout")
    log_stretch = _Method("transforms.stretching")
    time_to_depth = _Method("transforms.depth")
    depth_to_time = _Method("transforms.depth")
    radial = _Method("transforms.radial")
    remove_ground_roll = _Method("transforms.radial")
    stolt = _Method("transforms.migration")
