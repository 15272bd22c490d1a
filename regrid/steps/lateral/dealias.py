"""De-aliasing for ``regrid``: lines put between a cube's own, by the ``fourier`` regularizer."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy
import xarray as xr

from regrid.arrays import Array, Floats, Window, float_dtype, shape_of
from regrid.dataset.absent import blanked
from regrid.dataset.axes import carried_names, standard_order, vertical_dim
from regrid.dataset.grids import grid_coords
from regrid.dataset.quantities import quantity_of
from regrid.errors import InputError
from regrid.geometry.bingrid import BinGrid, ground_steps
from regrid.geometry.crs import MapFrame
from regrid.numerics.inverse.holes import LIVE, OUTSIDE, RESTORED
from regrid.numerics.inverse.mutes import recorded
from regrid.numerics.inverse.regularizers.fourier import USUAL, Fourier
from regrid.numerics.inverse.restoration import Restorer
from regrid.numerics.inverse.spectral_fit import HOP
from regrid.steps.lateral.survey import GridMap, Survey
from regrid.tasks.compute import AnyArray, compute_here, is_lazy
from regrid.tasks.graph import Call, Graph, call
from regrid.tasks.tiling import Cost, Tiling, with_halo
from regrid.tasks.windows import Reader

#: Lines are made at most this many times as dense. The kernel does the rest.
_FINEST = 4
#: The fit's windows start this many of the input's lines apart.
_HOP = 8
#: Positions this close to a line, in bins, are on it.
_ON_LINE = 0.01
_COST = Cost(bin=3000, bin_sample=60, samples=256)


def dealiased(
    cube: xr.Dataset,
    plain: xr.Dataset,
    grid: BinGrid,
    frame: MapFrame,
    regrid: Callable[[xr.Dataset], xr.Dataset],
) -> xr.Dataset:
    """``plain``, the cube on a grid, with the amplitudes that ``regrid`` gives from denser lines.

    Its dead traces, its mutes and its other variables stay as they are.
    """
    survey = Survey.of(cube, "regrid")
    names = [
        name
        for name in carried_names(survey.data)
        if vertical_dim(cube[name]) and quantity_of(cube[name]) == "amplitude"
    ]
    if not names:
        raise InputError(
            "dealias follows events from low frequencies to high ones, and the cube has no "
            "amplitudes along time or depth. Leave it out."
        )
    factors = _factors(survey, grid, frame)
    if factors == (1, 1):
        return plain
    fine, data = _finer(survey.grid, factors), blanked(survey.data)
    steps = ground_steps(fine, survey.frame.units)
    metric = steps / math.sqrt(abs(np.linalg.det(steps)))
    variables = {
        name: (old.dims, _refined(old.data, factors, fine.shape, metric))
        for name in names
        for old in [standard_order(data.variables[name])]
    }
    coords = grid_coords(fine, survey.frame.units, any(is_lazy(data[name]) for name in names))
    vertical = str(vertical_dim(data))
    coords |= {vertical: data.variables[vertical]} if vertical in data.variables else {}
    sharp = regrid(xr.Dataset(variables, coords, {"crs": fine.crs} if fine.crs else {}))
    result = {}
    for name in names:
        old, new = plain.variables[name], sharp.variables[name]
        kept = (old == 0) | ~np.isfinite(old) | ~np.isfinite(new)
        result[name] = old.copy(data=old.where(kept, new).data)
    return plain.assign(result)


def _factors(survey: Survey, grid: BinGrid, frame: MapFrame) -> tuple[int, int]:
    """How many times denser the lines must be. Bins that lie on the input's lines need no more."""
    matrix = GridMap(grid, frame, survey.grid, survey.frame).matrix(0, 0)
    drift = np.abs(matrix - np.rint(matrix)) @ [grid.shape[0] - 1, grid.shape[1] - 1, 1]
    wanted = np.ceil(np.hypot(*np.linalg.pinv(matrix[:, :2])) - _ON_LINE).clip(2, _FINEST)
    needless = (drift < _ON_LINE) | (np.array(survey.grid.shape) == 1)
    rows, columns = np.where(needless, 1, wanted).astype(int).tolist()
    return rows, columns


def _finer(grid: BinGrid, factors: tuple[int, int]) -> BinGrid:
    """The grid with denser lines, which reach the outer edges of its bins."""
    (p, q), (rows, columns) = factors, grid.shape
    x, y = grid.to_map(-(p // 2) / p, -(q // 2) / q)
    return replace(
        grid,
        origin=(float(x), float(y)),
        spacing=(grid.spacing[0] / p, grid.spacing[1] / q),
        shape=(rows * p + 1 - p % 2, columns * q + 1 - q % 2),
        first=(1, 1),
        step=(1, 1),
    )


def _refined(
    array: AnyArray, factors: tuple[int, int], shape: tuple[int, int], metric: Floats
) -> AnyArray:
    """An array [i, j, ..., time] on the finer grid, made tile by tile."""
    hop, dtype = _HOP * max(factors), float_dtype(array.dtype)
    regularizer = Fourier(USUAL, hop=hop)
    halo = (2 * hop, 2 * hop, *[0] * (array.ndim - 3), regularizer.vertical_halo)
    tiling = Tiling(shape, (2 * hop, 2 * hop), _COST, multiple=hop)
    slabs = tiling.slabs(array.shape[-1], halo[-1], dtype.itemsize, HOP)
    chunks = [*tiling.chunks, *((1,) * size for size in array.shape[2:-1]), slabs]
    graph = Graph("dealias", array, factors, metric, chunks) if is_lazy(array) else Graph("dealias")
    reader, restorer = Reader(graph, array), Restorer(((regularizer, 1.0),), metric, False)

    def block(core: Window) -> Call:
        window, inner = with_halo(core, halo, (*shape, *array.shape[2:]))
        source, places = [], []
        for span, factor in zip(window, factors, strict=False):
            first, last = (-((factor // 2 - end) // factor) for end in (span.start, span.stop))
            source.append(slice(first, last))
            places.append(slice(first * factor + factor // 2 - span.start, None, factor))
        traces = reader.window((*source, *window[2:]))
        return call(_restored, restorer, traces, tuple(places), shape_of(window), inner)

    result = graph.array(chunks, dtype, block)
    return result if is_lazy(array) else compute_here(result)[0]


def _restored(
    restorer: Restorer, traces: Array, places: Window, shape: tuple[int, ...], core: Window
) -> Array:
    """A part of a fine window, from the traces at some of its places."""
    window, live = np.full(shape, np.nan, float_dtype(traces.dtype)), np.zeros(shape[:2], bool)
    window[places], live[places] = traces, recorded(traces)
    near = scipy.ndimage.maximum_filter(live, [place.step // 2 * 2 + 1 for place in places])
    return restorer(window, np.select([live, near], [LIVE, RESTORED], OUTSIDE), core)
