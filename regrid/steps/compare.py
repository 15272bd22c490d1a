"""Maps of how well two surveys repeat each other."""

from functools import partial

import numpy as np
import xarray as xr

from regrid.arrays import Array, Floats
from regrid.dataset.absent import blanked, with_trace_mask, without_mutes
from regrid.dataset.axes import (
    LATERAL_DIMS,
    kind_of,
    main_name,
    require_positions,
    standard_order,
    unit_attrs,
    vertical_axis,
)
from regrid.dataset.grid_requests import frame_of
from regrid.dataset.grids import regular_cube
from regrid.dataset.units import vertical_unit
from regrid.errors import InputError
from regrid.numerics.kernels.kernel import DEFAULT_KERNEL, basis_of
from regrid.numerics.matching.repeatability import repeatability
from regrid.steps.extract import extract
from regrid.steps.matching.window import (
    DesignWindow,
    WindowLike,
    check_same_domain,
    require_seismic,
)
from regrid.steps.regrid import regrid
from regrid.steps.resample import resampled
from regrid.tasks.compute import load
from regrid.tasks.maps import map_whole_traces

#: Traces within this share of the distance between traces are at the same place.
_SAME_PLACE = 0.02


def compare(
    base: xr.Dataset, monitor: xr.Dataset, *, window: WindowLike | None = None
) -> xr.Dataset:
    """Measure the repeatability of two surveys, trace by trace.

    The monitor is first put on the base's traces and samples. Only samples that are live in both
    count. The measures are those of Kragh and Christie (2002)::

        nrms = 200 rms(a - b) / (rms(a) + rms(b))
        predictability = sum(xcorr(a, b)^2) / sum(xcorr(a, a) xcorr(b, b))

    Parameters
    ----------
    base, monitor
        Cubes or single lines, as cubes or as traces.
    window
        The first and last time to measure on, or a horizon to stay above.

    Returns
    -------
    xarray.Dataset
        Maps on the base's traces, lazy if either survey is. ``nrms`` is in per cent: 0 for equal
        traces, 141 for unrelated ones. ``predictability`` runs from 0 to 1, and ignores gain, phase
        and small shifts. ``shift`` is how much later the monitor is.

    Examples
    --------
    >>> import regrid
    >>> base = regrid.synthetic.cube().isel(inline=slice(8), crossline=slice(8))
    >>> maps = regrid.compare(base, 3 * base)
    >>> round(float(maps.nrms.mean())), round(float(maps.predictability.mean()), 2)
    (100, 1.0)
    """
    for data in (base, monitor):
        require_seismic(data, "compare")
    check_same_domain(base, monitor, "compare")
    base = regular_cube(base, "compare") if kind_of(base) == "cube" else base
    design, (dim, _, step) = DesignWindow.of(window, base), vertical_axis(base, "compare")
    samples = design.samples(base, monitor)
    if len(samples) < 2:
        raise InputError(f"The surveys share no range of {dim}. Check their axes, and the window.")
    ends = design.ends(base)
    base, monitor = (data[[main_name(data), *_positions(data)]] for data in (base, monitor))
    base, monitor = blanked(base).sel({dim: samples}), _on_traces(base, monitor)
    monitor = blanked(resampled(monitor, samples, abs(step), basis_of(DEFAULT_KERNEL), True))
    one, two = (standard_order(data.variables[main_name(data)]) for data in (base, monitor))
    if one.sizes != two.sizes:
        raise InputError(
            f"The base has the dimensions {dict(one.sizes)}, and the monitor {dict(two.sizes)}. "
            "Give both the same offsets, or stack them."
        )
    if two.chunks and not one.chunks:
        one = one.chunk(dict(two.chunksizes))
    extras = [two.transpose(*one.dims).data, ends.set_dims(one.dims[:-1]).data]
    values = map_whole_traces(partial(_measured, samples), one.data, 3, extras)
    units = unit_attrs(vertical_unit(base[dim]))
    maps = {
        "nrms": (one.dims[:-1], values[..., 0], {"units": "%"}),
        "predictability": (one.dims[:-1], values[..., 1]),
        "shift": (one.dims[:-1], values[..., 2] * step, units),
    }
    kept = without_mutes(base).drop_dims(dim).drop_attrs(deep=False).assign(maps)
    return with_trace_mask(
        kept.assign_attrs({"crs": base.attrs["crs"]} if "crs" in base.attrs else {})
    )


def _positions(data: xr.Dataset) -> list[str]:
    return [name for name in ("cdp_x", "cdp_y", "trace_mask") if name in data.data_vars]


def _measured(samples: Floats, base: Array, monitor: Array, ends: Floats) -> Array:
    return repeatability(np.where(samples <= ends[:, None], base, np.nan), monitor)


def _on_traces(base: xr.Dataset, monitor: xr.Dataset) -> xr.Dataset:
    """The monitor at the base's positions. A line of traces gives its nearest trace, if near."""
    from scipy.spatial import KDTree

    sizes = [[data.sizes[dim] for dim in LATERAL_DIMS[kind_of(data)]] for data in (base, monitor)]
    if not any("cdp_x" in data.variables for data in (base, monitor)) and sizes[0] == sizes[1]:
        return monitor
    for data in (base, monitor):
        require_positions(data)
    if kind_of(monitor) == "cube" and min(sizes[1]) > 1:
        return regrid(monitor, base) if kind_of(base) == "cube" else extract(monitor, base)
    ours, theirs = _places(base, base), _places(monitor, base)
    known = np.flatnonzero(np.isfinite(theirs).all(axis=1))
    spacing = np.median(
        KDTree(distinct := np.unique(theirs[known], axis=0)).query(distinct, 2)[0][:, 1]
    )
    if sizes[0] == sizes[1] and np.allclose(ours, theirs, 0, _SAME_PLACE * spacing, equal_nan=True):
        return monitor
    if len(distinct) < len(known):
        raise InputError(
            "The monitor has several traces at one position, and they are not the base's. Compare "
            "stacks, or gathers with the same traces in the same order."
        )
    distance, nearest = KDTree(theirs[known]).query(np.nan_to_num(ours))
    if not (near := distance <= 0.71 * spacing).any():
        raise InputError(
            "No trace of the monitor lies at one of the base's. Check their positions."
        )
    dims, own = LATERAL_DIMS[kind_of(base)], LATERAL_DIMS[kind_of(monitor)]
    rows = np.unravel_index(known[nearest], sizes[1])
    name, monitor = main_name(monitor), blanked(monitor)
    index = {
        dim: xr.Variable(dims, row.reshape(sizes[0])) for dim, row in zip(own, rows, strict=True)
    }
    traces = monitor.variables[name].isel(index).where(xr.Variable(dims, near.reshape(sizes[0])))
    vertical = vertical_axis(monitor, "compare")[0]
    return xr.Dataset({name: traces}, {vertical: monitor.variables[vertical]})


def _places(data: xr.Dataset, like: xr.Dataset) -> Floats:
    """Rows of (x, y) for the traces, in the coordinates of other data."""
    sizes = {dim: data.sizes[dim] for dim in LATERAL_DIMS[kind_of(data)]}
    x, y = load(*(data.variables[name].set_dims(sizes) for name in ("cdp_x", "cdp_y")))
    return np.column_stack(frame_of(data).convert(x.ravel(), y.ravel(), frame_of(like)))
