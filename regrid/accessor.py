"""The ``.seismic`` accessor, whose methods are the table of steps.

To add a step, write its module in ``regrid/steps`` and give it a line in ``SeismicAccessor``. That
makes it a typed method and a step of jobs, with the function's own arguments and documentation.
"""

import inspect
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial, wraps
from pathlib import Path
from types import MethodType
from typing import (
    TYPE_CHECKING,
    Any,
    Concatenate,
    Generic,
    ParamSpec,
    TypeVar,
    cast,
    get_args,
    get_type_hints,
    overload,
)

import xarray as xr

from regrid.dataset.axes import Kind
from regrid.dataset.data_arrays import as_data_array, as_dataset, name_of
from regrid.dataset.grids import grid_of
from regrid.files.open import open_any, opened_grid
from regrid.files.paths import PathLike
from regrid.geometry.bingrid import BinGrid
from regrid.steps import (
    amo,
    bin,
    crop,
    depth_to_time,
    extract,
    fill,
    flatten,
    horizon_slice,
    log_stretch,
    match,
    nmo,
    radial,
    regrid,
    regularize,
    remove_ground_roll,
    resample,
    respace,
    select,
    shift,
    stack,
    stolt,
    time_to_depth,
)
from regrid.steps.compare import compare as compare_surveys
from regrid.steps.lateral.headers import TraceRule, run_with_headers
from regrid.steps.merge import merge as merge_surveys
from regrid.steps.quantities.calls import Interpolation, by_quantity

if TYPE_CHECKING:
    from regrid.plots.plotter import Plotter

Data = TypeVar("Data")
Held = TypeVar("Held", xr.Dataset, xr.DataArray)
Arguments = ParamSpec("Arguments")


class Step(Generic[Data, Arguments]):
    """A line of the table of steps. On the accessor it is a method of the data.

    Parameters
    ----------
    function
        Takes a Dataset, or several, and returns a Dataset. It knows nothing of files.
    reads
        Whether a job opens SEG-Y for it as a cube or as traces. None if either will do.
    scans
        Whether calling it may read samples at once. A job then checks all its steps first.
    traces
        ``selects`` if it only picks traces, and ``restores`` if it gives dead traces values. Trace
        headers otherwise follow from the positions of its result.
    interpolates
        Where it makes new values of any quantity. It then gets angles as complex unit vectors.
    """

    def __init__(
        self,
        function: Callable[Concatenate[Data, Arguments], xr.Dataset],
        *,
        reads: Kind | None = None,
        scans: bool = False,
        traces: TraceRule | None = None,
        interpolates: Interpolation | None = None,
    ) -> None:
        self.reads, self.scans = reads, scans
        self._traces, self._interpolates = traces, interpolates
        self._function, self._signature = function, inspect.signature(function)
        self._hints = get_type_hints(function)

        @wraps(function)
        def call(*args: Any, **kwargs: Any) -> xr.Dataset | xr.DataArray:
            given = self._signature.bind(*args, **kwargs)
            array = self._unwrap(given)
            return self._run(given) if array is None else as_data_array(self._run(given), array)

        self.call = cast(Callable[Concatenate[Data, Arguments], xr.Dataset], call)

    @overload
    def __get__(self, accessor: None, owner: type) -> Callable[..., xr.Dataset]: ...

    @overload
    def __get__(
        self, accessor: "SeismicAccessor[Held]", owner: type
    ) -> Callable[Arguments, Held]: ...

    def __get__(self, accessor: Any, owner: type) -> Callable[..., Any]:
        return self.call if accessor is None else MethodType(self.call, accessor._data)

    @property
    def joins(self) -> bool:
        """Whether it takes several surveys, and makes one of them."""
        return self._hints[next(iter(self._signature.parameters))] != xr.Dataset

    def takes(self, name: str, kind: type) -> bool:
        """Whether the annotation of an argument allows this class."""
        return kind in (self._hints.get(name), *get_args(self._hints.get(name)))

    def _unwrap(self, given: inspect.BoundArguments) -> xr.DataArray | None:
        """Make Datasets of the DataArrays among the arguments. Returns that of the data, if any."""
        (first, data), *others = given.arguments.items()
        for name, value in others:
            if self.takes(name, xr.Dataset) and not self.takes(name, xr.DataArray):
                given.arguments[name] = as_dataset(value)
        several = self.joins and isinstance(data, list | tuple | Iterator)
        surveys = list(data) if several else [data]
        arrays = [survey for survey in surveys if isinstance(survey, xr.DataArray)]
        # Arrays that are merged are one variable, whatever each is called.
        whole = arrays[0] if arrays and len(arrays) == len(surveys) else None
        surveys = [as_dataset(s, None if whole is None else name_of(whole)) for s in surveys]
        given.arguments[first] = surveys if several else surveys[0]
        return whole

    def _run(self, given: inspect.BoundArguments) -> xr.Dataset:
        """Every call of a step passes through here, from Python and from jobs."""
        for name, value in given.arguments.items():
            given.arguments[name] = self._opened(name, value)
        (first, data), *settings = given.arguments.items()
        several = self.joins and isinstance(data, Iterable) and not isinstance(data, Mapping | str)

        def run(inputs: list[xr.Dataset]) -> xr.Dataset:
            given.arguments[first] = inputs if several else inputs[0]
            return self._function(*given.args, **given.kwargs)

        inputs = list(data) if several else [data]
        step = partial(by_quantity, run, self._interpolates, dict(settings))
        return run_with_headers(step, inputs, self._function.__name__, dict(settings), self._traces)

    def _opened(self, name: str, value: object) -> object:
        """An argument with its file opened, if it is a path where the step takes a Dataset."""
        is_path = isinstance(value, os.PathLike) or (isinstance(value, str) and Path(value).suffix)
        if is_path and self.takes(name, xr.Dataset) and not self.takes(name, str):
            return open_any(cast(PathLike, value))
        return opened_grid(value)


@xr.register_dataarray_accessor("seismic")
@xr.register_dataset_accessor("seismic")
class SeismicAccessor(Generic[Held]):
    """Seismic operations on a cube, traces or points. Each is also a step of a job.

    A step on a Dataset gives a Dataset, and on a DataArray it gives a DataArray.
    """

    def __init__(self, data: Held) -> None:
        self._data: Held = data

    @property
    def grid(self) -> BinGrid:
        """The bin grid, fitted to the coordinates of the live traces.

        Returns
        -------
        BinGrid
            The grid of a cube, with its line numbers.

        Examples
        --------
        >>> import regrid
        >>> regrid.synthetic.cube().seismic.grid.shape
        (96, 128)
        """
        return grid_of(as_dataset(self._data))

    @property
    def plot(self) -> "Plotter":
        """Pictures of the data.

        Returns
        -------
        Plotter
            Call it for an overview, or call a method such as ``inline``, ``slice`` or ``fold``.

        Examples
        --------
        >>> import regrid
        >>> regrid.synthetic.cube().seismic.plot.inline(120).get_title()
        'Inline 120'
        """
        from regrid.plots.plotter import Plotter

        return Plotter(as_dataset(self._data))

    regrid = Step(regrid.regrid, reads="cube", interpolates="laterally")
    resample = Step(resample.resample, interpolates="vertically")
    shift = Step(shift.shift, interpolates="vertically")
    extract = Step(extract.extract, reads="cube", interpolates="laterally")
    respace = Step(respace.respace, interpolates="laterally")
    select = Step(select.select, reads="traces", traces="selects")
    bin = Step(bin.bin, reads="traces", interpolates="laterally")
    regularize = Step(
        regularize.regularize,
        reads="traces",
        scans=True,
        traces="restores",
        interpolates="laterally",
    )
    fill = Step(fill.fill, reads="cube", scans=True, traces="restores", interpolates="holes")
    nmo = Step(nmo.nmo, reads="traces", interpolates="vertically")
    log_stretch = Step(log_stretch.log_stretch, interpolates="vertically")
    time_to_depth = Step(time_to_depth.time_to_depth, interpolates="vertically")
    depth_to_time = Step(depth_to_time.depth_to_time, interpolates="vertically")
    radial = Step(radial.radial, reads="traces")
    remove_ground_roll = Step(remove_ground_roll.remove_ground_roll, reads="traces")
    stolt = Step(stolt.stolt)
    match = Step(match.match, reads="cube", scans=True, interpolates="laterally")
    crop = Step(crop.crop, traces="selects")
    horizon_slice = Step(horizon_slice.horizon_slice, interpolates="vertically")
    flatten = Step(flatten.flatten, interpolates="vertically")
    amo = Step(amo.amo, reads="cube")
    stack = Step(stack.stack)


_MERGE = Step(merge_surveys, reads="cube", scans=True, interpolates="laterally")
merge = _MERGE.call
compare = Step(compare_surveys).call

#: Every step of a job, by name.
STEPS: dict[str, Step[Any, ...]] = {
    **{name: step for name, step in vars(SeismicAccessor).items() if isinstance(step, Step)},
    "merge": _MERGE,
}
