"""Azimuth moveout: a common-offset cube moved to another offset vector."""

import numpy as np
import xarray as xr

from regrid.arrays import Floats, float_dtype
from regrid.dataset.axes import LATERAL, kind_of, map_units, unit_attrs
from regrid.dataset.grids import grid_of, regular_cube
from regrid.errors import InputError, warn
from regrid.numerics.transforms.amo import AzimuthMoveout
from regrid.steps.inverse.acquisition import as_numbers
from regrid.steps.inverse.offset_vectors import require_lengths, stated_vectors, vector_coords
from regrid.steps.quantities.checks import require_amplitudes
from regrid.steps.vertical.arguments import in_any_layout, samples_of
from regrid.steps.vertical.traces import map_vertical
from regrid.tasks.compute import AnyArray
from regrid.tasks.tiling import Cost, map_tiles

#: On a single line, a vector may point this many degrees off it.
_OFF_LINE = 2.0


@in_any_layout
def amo(
    data: xr.Dataset, to: tuple[float, float], *, given: tuple[float, float] | None = None
) -> xr.Dataset:
    """Move an NMO-corrected common-offset cube from one offset vector to another.

    This is the log-stretch f-k operator, which needs no velocity and assumes a constant one. Flat
    events stay where they are, and dipping ones move as they would have been recorded. Absent
    samples count as zero and stay absent, so ``fill`` dead traces first. Samples earlier than a
    twentieth of the last time are not moved.

    Parameters
    ----------
    data
        A cube in time. Gathers along ``offset_vector`` or ``offset`` are moved cube by cube.
    to
        The new vector from source to receiver, as (east, north) in map units. (0, 0) gives DMO.
    given
        The vector that the data have now. By default it follows from ``offset`` and ``azimuth``.

    Returns
    -------
    xarray.Dataset
        The moved cube, lazy if the input is. A single cube has its new ``offset`` and ``azimuth``.
        Several keep the labels of the vectors that they came from.

    Examples
    --------
    >>> import regrid
    >>> section = regrid.synthetic.land_cube((300, 0), time=range(1200, 1328, 4))
    >>> float(section.seismic.amo(to=(0, 300)).azimuth)
    0.0
    """
    if kind_of(data) != "cube":
        raise InputError(
            f"AMO needs a cube, and these data are {kind_of(data)}. Put them on a grid first, "
            "with regularize and offset_vectors."
        )
    time, target = positive_times(data), _vector("to", to)
    require_amplitudes(data, "AMO")
    data = regular_cube(data, "AMO")
    require_lengths(map_units(data))
    grid, sources = grid_of(data), _sources(data, given)
    _check_reach(np.vstack([sources.values.reshape(-1, 2), target]), grid.matrix, grid.shape)

    def moved(array: AnyArray, source: Floats) -> AnyArray:
        return moved_cube(array, AzimuthMoveout(time, grid.matrix, source, target))

    def apply(variable: xr.Variable) -> AnyArray:
        if variable.dims[:2] != LATERAL:
            return variable.data
        if sources.ndim == 1:
            return moved(variable.data, sources.values)
        dim = sources.dims[0]
        if dim not in variable.dims:
            return variable.data
        parts = [variable.isel({dim: [k]}) for k in range(len(sources))]
        pairs = zip(parts, sources.values, strict=True)
        return xr.Variable.concat(
            [xr.Variable(p.dims, moved(p.data, v)) for p, v in pairs], dim
        ).data

    result = map_vertical(data, apply).assign_attrs(amo={"to": target.tolist()})
    if sources.ndim > 1 or "offset" in data.dims:
        return result
    return result.assign_coords(vector_coords((), target, unit_attrs(map_units(data))))


def positive_times(data: xr.Dataset) -> Floats:
    """The times of the samples, of which the log stretch needs two above zero."""
    time = samples_of(data, "time", "AMO")
    if not 0 < time[-2] < time[-1]:
        raise InputError(
            f"AMO needs rising, positive times, and the traces run from {time[0]:g} to "
            f"{time[-1]:g} ms. Check the time axis."
        )
    return time


def moved_cube(array: AnyArray, operator: AzimuthMoveout) -> AnyArray:
    """An array [i, j, ..., time] after AMO, in tiles of whole traces with a halo."""
    count, size = len(operator.time), float_dtype(array.dtype).itemsize
    cost = Cost(2000, size * (4 + 5 * len(operator.log_time) / count), samples=count)
    halo = (*operator.halo, count)
    return map_tiles(operator, [array], halo, cost, label="amo", multiple=(1, count))


def _vector(name: str, given: object) -> Floats:
    values = as_numbers(given)
    if len(values) != 2 or not np.isfinite(values).all():
        raise InputError(f"{name} is {given!r}. Give an offset vector (east, north), as [900, 0].")
    return values


def _sources(data: xr.Dataset, given: object) -> xr.Variable:
    """The offset vector of the cube, or of each of its cubes, as [..., 2]."""
    if given is not None:
        if any(data.sizes.get(dim, 1) > 1 for dim in ("offset", "offset_vector")):
            raise InputError(
                "given is one offset vector, and the data hold several. Select one, or leave "
                "given out and give the data an azimuth with assign_coords."
            )
        return xr.Variable("part", _vector("given", given))
    stated = stated_vectors(data)
    if stated is None or stated.ndim > 2 or set(stated.dims) & set(LATERAL):
        raise InputError(
            "The cube does not state one offset and one azimuth. Give its offset vector as "
            "given=(east, north)."
        )
    if stated.ndim == 2 and "amo" in data.attrs:  # Their labels are those of before that AMO.
        return xr.Variable("part", np.array(data.attrs["amo"]["to"]))
    return stated


def _check_reach(vectors: Floats, steps: Floats, shape: tuple[int, int]) -> None:
    """Refuse vectors that leave a single line, and warn of those in the wrong unit."""
    lengths, spacing = np.hypot(*vectors.T), np.hypot(*steps)
    across = np.abs(np.linalg.solve(steps, vectors.T)) * spacing[:, None]
    if (across[np.array(shape) == 1] > np.sin(np.radians(_OFF_LINE)) * lengths).any():
        raise InputError(
            "The data are a single line, and an offset vector points off it. Give vectors along "
            "the line, or a cube."
        )
    if 0 < lengths.max() < spacing.min() / 2:
        warn(
            f"The longest offset, {lengths.max():g}, is less than half a bin, so AMO moves "
            "nothing. Give offset vectors in map units (m, not km)."
        )
