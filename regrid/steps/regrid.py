"""A cube on another bin grid."""

from functools import partial

import xarray as xr

from regrid.dataset.axes import main_name
from regrid.dataset.grid_requests import GridLike, missed_error, outline, resolve_grid
from regrid.dataset.grids import grid_coords
from regrid.errors import InputError
from regrid.numerics.kernels.kernel import DEFAULT_KERNEL, KernelLike, basis_of
from regrid.steps.lateral.dealias import dealiased
from regrid.steps.lateral.footprint import nearest_mask, nearest_mutes
from regrid.steps.lateral.placement import place
from regrid.steps.lateral.survey import Survey, lateral_variables, rebuilt
from regrid.steps.quantities.bounds import placement_for
from regrid.tasks.compute import AnyArray, is_lazy


def regrid(
    cube: xr.Dataset,
    grid: GridLike,
    *,
    kernel: KernelLike = DEFAULT_KERNEL,
    antialias: bool = True,
    dealias: bool = False,
) -> xr.Dataset:
    """Put a cube on another bin grid: shifted, dilated, rotated, mirrored or skewed.

    Every numeric variable on inline and crossline is carried, horizons and gathers included. An
    output bin is live where its centre lies in the bin of a live trace, and NaN elsewhere. It has
    the mute of that trace.

    Parameters
    ----------
    grid
        A :class:`BinGrid`, a cube to copy the grid of, or a mapping as in a job. Without origin and
        shape it covers the input. With a ``crs`` other than the cube's, the cube is reprojected.
    kernel
        The interpolator. A higher degree keeps more of the high wavenumbers, and is a little
        slower. ``nearest`` never filters. Classes, angles and properties go by their ``quantity``.
    antialias
        Remove the wavenumbers that coarser bins cannot hold.
    dealias
        Restore steep events that the input's bins alias. Lines are first put between the input's
        own by the ``fourier`` regularizer, which takes far longer than the kernel.

    Returns
    -------
    xarray.Dataset
        The cube on the new grid, lazy if the input is.

    Examples
    --------
    >>> import regrid
    >>> cube = regrid.synthetic.cube(time=range(0, 64, 4))
    >>> turned = cube.seismic.regrid({"azimuth": 50, "spacing": (12.5, 12.5)})
    >>> round(turned.seismic.grid.azimuth, 3), turned.amplitude.shape
    (50.0, (150, 157, 16))
    """
    basis, survey = basis_of(kernel), Survey.of(cube, "regrid", by_ranges=True)
    request, (grid, frame) = grid, resolve_grid(grid, [survey.data], [survey.grid])
    placed = survey.placed_on(grid, frame, basis, antialias)
    if placed is None:
        if survey.live is not None and not survey.live.any():
            raise InputError("Every trace of the cube is dead. Check its trace_mask.")
        raise missed_error(grid, *outline(survey.data, frame))
    variables, masks, (placement, _) = {}, {}, placed
    for name, old in lateral_variables(survey.data).items():
        own = placement_for(old, placement)
        values, masks[name] = place(
            old.data, survey.live, own, grid.shape, survey.mutes is not None, survey.ranges
        )
        variables[name] = xr.Variable(old.dims, values, old.attrs)
    main = main_name(survey.data)
    samples = variables[main].data
    live: AnyArray | None = masks[main]
    if live is None and survey.known:
        live = nearest_mask(survey.live, placement, samples)
    coords = grid_coords(grid, frame.units, any(map(is_lazy, variables.values())), request)
    mutes = nearest_mutes(survey.mutes, placement, samples)
    result = rebuilt(survey.data, variables, coords, grid.crs, live, mutes)
    if not dealias:
        return result
    again = partial(regrid, grid=grid, kernel=kernel, antialias=antialias)
    return dealiased(cube, result, grid, frame, again)
