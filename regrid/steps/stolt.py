"""Stolt's migration at constant velocity, of lines and cubes."""

import math
from functools import partial

import numpy as np
import xarray as xr
from scipy.fft import next_fast_len

from regrid.arrays import Array, Mask, float_dtype
from regrid.dataset.absent import marked
from regrid.dataset.axes import LATERAL, kind_of, map_units, require_positions
from regrid.dataset.grids import grid_of, regular_cube
from regrid.errors import InputError, check_number, warn
from regrid.numerics.kernels.kernel import DEFAULT_KERNEL, KernelLike, basis_of
from regrid.numerics.liveness import is_muted, live_traces
from regrid.numerics.transforms.stolt import from_wavenumbers, stolt_traces, to_wavenumbers
from regrid.steps.quantities.checks import require_amplitudes
from regrid.steps.vertical.arguments import check_share, in_any_layout, samples_of
from regrid.steps.vertical.traces import map_vertical
from regrid.steps.vertical.velocities import check_speed, constant_velocity, length_unit
from regrid.tasks.compute import AnyArray, load
from regrid.tasks.maps import any_sample, map_blocks, map_whole_axes, map_whole_traces

#: Degrees by which the axes may miss a right angle. It changes the velocity by up to 0.4 %.
_MOST_SKEW = 0.5
#: How far the traces of a line may lie from even positions, in trace spacings.
_MOST_UNEVEN = 0.25
_MOST_PADDING = 500
#: If a wave crosses more bins than this in one sample, the velocity is in the wrong unit.
_MOST_BINS_A_SAMPLE = 30


@in_any_layout
def stolt(
    data: xr.Dataset, velocity: float, *, padding: float = 1.0, kernel: KernelLike = DEFAULT_KERNEL
) -> xr.Dataset:
    """Migrate zero-offset data in time by Stolt's map, w -> sqrt(w² + v² k² / 4).

    A cube is migrated in 3-D. A single line of one, or evenly spaced traces, are migrated in 2-D.
    Absent samples count as zero, and energy may migrate into a mute. Dead traces stay dead;
    ``fill`` them first, or their edges will smile.

    Parameters
    ----------
    data
        A stacked cube or line in time.
    velocity
        The velocity of the medium, in map units a second.
    padding
        The zeros added to each axis, as a share of its length; laterally no more than energy can
        travel. Less is faster. With less, the kernel leaves more artefacts, and events that
        migrate out of the survey are mirrored back into it.
    kernel
        The interpolator along frequency.

    Returns
    -------
    xarray.Dataset
        The migrated image, on the same bins and times.

    Examples
    --------
    >>> import regrid
    >>> line = regrid.synthetic.cube().sel(inline=[128])
    >>> line.seismic.stolt(3200).amplitude.shape
    (1, 128, 128)
    """
    time = samples_of(data, "time", "Stolt migration")
    require_amplitudes(data, "Stolt migration")
    basis_of(kernel)
    velocity = constant_velocity(velocity, length_unit(map_units(data)))
    if not 0 <= check_number("padding", padding) <= _MOST_PADDING:
        raise InputError(f"The padding is {padding:g}. Give 0 or more, as a share such as 1.")
    check_share("padding", padding)
    if kind_of(data) == "cube":
        data = regular_cube(data, "Stolt migration")
    spacings = _spacings(data)
    interval, duration = time[1] - time[0], max(time[-1], 0) - min(time[0], 0)
    aperture = velocity / 2 * np.abs(time).max() / 1000
    _check_velocity(velocity, aperture, interval, min(spacings.values()), map_units(data))

    # Events rise towards time zero, and need room there if the traces start later.
    length = _padded(
        len(time), max(padding * len(time), round(duration / interval) + 1 - len(time))
    )
    function = partial(_remap, time[0] / interval, length, kernel)
    sizes, squares = {}, []
    for dim, spacing in spacings.items():
        sizes[dim] = _padded(data.sizes[dim], min(padding * data.sizes[dim], aperture / spacing))
        wavenumbers = np.pi * np.arange(sizes[dim]) / (sizes[dim] * spacing)
        squares.append(xr.Variable(dim, (velocity / 2 * wavenumbers * interval / 1000) ** 2))

    def apply(variable: xr.Variable) -> AnyArray:
        dims, array = variable.dims, variable.data
        if not set(sizes) <= set(dims):
            return array
        if array.dtype.kind == "c":
            return apply(variable.real) + 1j * apply(variable.imag)
        live = any_sample(_recorded, array, array.ndim - 1)[..., None]
        array = map_blocks(_zero_filled, array)
        array = map_whole_axes(
            to_wavenumbers, array, {dims.index(dim): sizes[dim] for dim in sizes}
        )
        extras = [square.set_dims(dims[:-1]).data for square in squares]
        array = map_whole_traces(function, array, len(time), extras)
        array = map_whole_axes(
            from_wavenumbers, array, {dims.index(d): data.sizes[d] for d in sizes}
        )
        return map_blocks(_blanked, array, live)

    return map_vertical(marked(data), apply)


def _recorded(block: Array, lateral: int) -> Mask:
    """The traces that hold a number or a mute."""
    live = live_traces(block, lateral)
    return live if live.all() else live | is_muted(block).any(axis=-1)


def _zero_filled(block: Array) -> Array:
    known = np.isfinite(block)
    return np.asarray(block if known.all() else np.where(known, block, 0), float_dtype(block.dtype))


def _blanked(block: Array, live: Mask) -> Array:
    return block if live.all() else np.where(live, block, np.nan)


def _check_velocity(
    velocity: float, aperture: float, interval: float, spacing: float, unit: str | None
) -> None:
    """Warn of a velocity that does not suit the bins. ``aperture`` is how far energy travels."""
    if aperture < spacing / 2:
        warn(
            f"At a velocity of {velocity:g}, nothing migrates farther than {aperture:.2g}, which "
            "is less than half a bin. Give it in map units a second (m/s, not km/s), and times "
            "in ms."
        )
    elif unit is None and velocity / 2 * interval / 1000 > _MOST_BINS_A_SAMPLE * spacing:
        warn(
            f"At a velocity of {velocity:g}, one sample spans over {_MOST_BINS_A_SAMPLE} bins of "
            f"{spacing:g}. If that is m/s on a map in km, give it in km/s."
        )
    else:
        check_speed(velocity, unit)


def _spacings(data: xr.Dataset) -> dict[str, float]:
    """The distance between traces along each lateral dimension that has several."""
    require_positions(data)
    if map_units(data) == "degrees":
        raise InputError("The coordinates are in degrees. Regrid to a projected system first.")
    dims = [dim for dim in (*LATERAL, "trace") if data.sizes.get(dim, 1) > 1]
    if not dims:
        raise InputError("Stolt migration needs a line or a cube, and this is a single trace.")
    if dims != ["trace"]:
        grid = grid_of(data)
        if len(dims) == 2 and abs(grid.skew) > _MOST_SKEW:
            raise InputError(
                f"The grid is skewed by {grid.skew:.2g} degrees. Regrid to a square one first."
            )
        return {dim: grid.spacing[LATERAL.index(dim)] for dim in dims}
    steps = np.hypot(*np.diff(load(data["cdp_x"], data["cdp_y"])))
    spacing = steps.mean()
    if not np.abs(np.cumsum(steps - spacing)).max() < _MOST_UNEVEN * spacing:
        raise InputError(
            f"Stolt migration needs evenly spaced traces, and their steps run from {steps.min():g} "
            f"to {steps.max():g}. Use respace for a line, or regularize for a survey."
        )
    return {"trace": spacing}


def _padded(size: int, zeros: float) -> int:
    return next_fast_len(size + math.ceil(zeros), real=True) if zeros else size


def _remap(first: float, length: int, kernel: KernelLike, traces: Array, *squares: Array) -> Array:
    cutoffs = np.sqrt(np.sum(squares, axis=0))
    return stolt_traces(traces, cutoffs, first=first, length=length, kernel=kernel)
