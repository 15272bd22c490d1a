"""The ``.seismic`` accessor on xarray Datasets."""

from collections.abc import Callable
from functools import wraps
from types import MethodType
from typing import TYPE_CHECKING, Any, Concatenate, Generic, ParamSpec, cast

import xarray as xr

from regrid.dataset.grids import grid_of
from regrid.files.open import opened_grid
from regrid.geometry.bingrid import BinGrid
from regrid.steps import (
    bin,
    depth_to_time,
    extract,
    fill,
    log_stretch,
    nmo,
    radial,
    regrid,
    regularize,
    remove_ground_roll,
    resample,
    respace,
    select,
    shift,
    stolt,
    time_to_depth,
)
from regrid.steps import merge as merging

if TYPE_CHECKING:
    from regrid.plots.plotter import Plotter

Arguments = ParamSpec("Arguments")


def _opening_grids(operation: Callable[Arguments, xr.Dataset]) -> Callable[Arguments, xr.Dataset]:
    """Let an operation, which knows nothing of files, take the grid ``{"like": path}``."""

    @wraps(operation)
    def call(*args: Any, **kwargs: Any) -> xr.Dataset:
        return operation(
            *map(opened_grid, args), **{key: opened_grid(kwargs[key]) for key in kwargs}
        )

    return call


class _Method(Generic[Arguments]):
    """An operation as a method: the accessor's Dataset becomes its first argument."""

    def __init__(self, operation: Callable[Concatenate[xr.Dataset, Arguments], xr.Dataset]) -> None:
        self._operation = _opening_grids(operation)

    def __get__(self, accessor: Any, owner: type) -> Callable[Arguments, xr.Dataset]:
        bound = self._operation if accessor is None else MethodType(self._operation, accessor._data)
        return cast(Callable[Arguments, xr.Dataset], bound)


merge = _opening_grids(merging.merge)


@xr.register_dataset_accessor("seismic")
class SeismicAccessor:
    """Seismic operations on a cube, traces or points. Each is also a step of a job."""

    def __init__(self, data: xr.Dataset) -> None:
        self._data = data

    @property
    def grid(self) -> BinGrid:
        """The bin grid, fitted to the coordinates of the live traces."""
        return grid_of(self._data)

    @property
    def plot(self) -> "Plotter":
        """Pictures of the data."""
        from regrid.plots.plotter import Plotter

        return Plotter(self._data)

    regrid = _Method(regrid.regrid)
    resample = _Method(resample.resample)
    shift = _Method(shift.shift)
    extract = _Method(extract.extract)
    respace = _Method(respace.respace)
    select = _Method(select.select)
    bin = _Method(bin.bin)
    regularize = _Method(regularize.regularize)
    fill = _Method(fill.fill)
    nmo = _Method(nmo.nmo)
    log_stretch = _Method(log_stretch.log_stretch)
    time_to_depth = _Method(time_to_depth.time_to_depth)
    depth_to_time = _Method(depth_to_time.depth_to_time)
    radial = _Method(radial.radial)
    remove_ground_roll = _Method(remove_ground_roll.remove_ground_roll)
    stolt = _Method(stolt.stolt)
