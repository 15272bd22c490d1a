"""The logarithmic stretch of the time axis, and its inverse."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from regrid.arrays import Floats
from regrid.dataset.units import check_interval, check_level
from regrid.errors import InputError, check_number, warn
from regrid.numerics.kernels.kernel import DEFAULT_KERNEL, KernelLike, basis_of
from regrid.steps.quantities.bounds import stretch_as
from regrid.steps.vertical.arguments import (
    default_axis,
    in_any_layout,
    new_axis,
    round_down,
    samples_of,
)
from regrid.steps.vertical.traces import map_traces


@in_any_layout
def log_stretch(
    data: xr.Dataset,
    *,
    start: float | None = None,
    interval: float | None = None,
    inverse: bool = False,
    kernel: KernelLike = DEFAULT_KERNEL,
) -> xr.Dataset:
    """Resample time t to s = start ln(t / start), in which a scaling of time is a shift.

    The new axis is still called ``time``, and is in ms. The old one is kept in
    ``attrs["log_stretch"]``, and the inverse restores it, with NaN before ``start``.

    Parameters
    ----------
    data
        A cube or traces in time.
    start
        The positive time, in ms, that becomes s = 0; by default the first. Earlier samples are
        dropped. A later start gives shorter traces. The inverse needs it if that record is lost.
    interval
        The new sample interval, in ms. The default is just fine enough to keep every frequency to
        the end of the trace. A coarser one aliases the late times.
    inverse
        Go back from stretched time to time.
    kernel
        The interpolator.

    Returns
    -------
    xarray.Dataset
        The stretched traces, or with ``inverse`` the restored ones.

    Examples
    --------
    >>> import regrid
    >>> cube = regrid.synthetic.cube().isel(inline=slice(4), crossline=slice(4))
    >>> stretched = cube.seismic.log_stretch(start=100)
    >>> stretched.sizes["time"], stretched.seismic.log_stretch(inverse=True).sizes["time"]
    (209, 128)
    """
    time = samples_of(data, "time", "The log stretch")
    basis_of(kernel)
    noted = data.attrs.get("log_stretch") if inverse else None
    if start is None and inverse and not noted:
        raise InputError("The data do not say how they were stretched. Give the same start again.")
    given = start is not None
    if start is None:
        start = noted["start"] if noted else float(time[0])
    if not check_number("start", start) > 0:
        raise InputError(
            f"The log stretch would start at {start:g} ms, which has no logarithm. "
            "Give a positive start, such as start=100."
        )
    if given and not inverse:
        check_level("start", start, data["time"])
    elif noted and not np.isclose(start, noted["start"]):
        warn(f"The start is {start:g} ms, and the data were stretched from {noted['start']:g} ms.")
    if interval is not None:
        interval = check_number("interval", interval, positive=True)

    step = float(time[1] - time[0])
    attrs = {key: value for key, value in data.attrs.items() if key != "log_stretch"}
    if inverse:
        axis = _unstretched_axis(time, start, interval, noted)
        wanted = start * np.log(np.maximum(axis.values / start, 1e-300))
    else:
        axis = _stretched_axis(time, start, interval)
        wanted = start * np.exp(axis.values / start)
        attrs["log_stretch"] = {"start": float(start), "time": [*time[[0, -1]].tolist(), step]}
    function = partial(stretch_as, (wanted[None] - time[0]) / step, kernel)
    result = map_traces(data, function, axis)
    result.attrs = attrs
    return result


def _stretched_axis(time: Floats, start: float, interval: float | None) -> xr.Variable:
    if start >= time[-1]:
        raise InputError(f"The traces end at {time[-1]:g} ms. Give a start before that.")
    step = round_down((time[1] - time[0]) * start / time[-1])
    return _time_axis(0, start * np.log(time[-1] / start), step, interval)


def _unstretched_axis(
    stretched: Floats, start: float, interval: float | None, noted: dict[str, Any] | None
) -> xr.Variable:
    if noted:
        first, last, step = noted["time"]
    else:
        first, last = start * np.exp(np.minimum(stretched[[0, -1]] / start, 50))
        step = round_down((stretched[1] - stretched[0]) * last / start)
    return _time_axis(first, last, step, interval)


def _time_axis(first: float, last: float, step: float, interval: float | None) -> xr.Variable:
    """An axis with the interval that is asked for, or else with ``step``."""
    wanted = interval or step
    axis = new_axis("time", first, wanted, round((last - first) / wanted) + 1, "ms")
    check_interval(wanted, default_axis("time", first, last, step, "ms"))
    return axis
