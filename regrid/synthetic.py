"""An analytic survey that is known at any x, y and t, to measure errors against.

It holds dipping reflectors, folded reflectors cut by a fault, and diffractions with steep flanks,
all with an 18 Hz Ricker wavelet. The pattern repeats, so a grid of any size and place is full of
events. No event dips by more than 0.625 ms/m, so bins of up to 15 m sample it without aliasing.
"""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtr

from regrid.arrays import Array, Floats, Window
from regrid.dataset.absent import with_known_mask
from regrid.dataset.axes import LATERAL
from regrid.dataset.grids import grid_coords
from regrid.errors import InputError
from regrid.geometry.bingrid import BinGrid
from regrid.tasks.chunks import regular_chunks
from regrid.tasks.compute import AnyArray, as_lazy
from regrid.tasks.graph import Call, Graph, call
from regrid.tasks.windows import Reader

__all__ = ["GRID", "TIME", "amplitude", "cube", "marine"]

#: The survey's own bins: rotated, oblong and far from the map's origin.
GRID = BinGrid((620200.0, 6074300.0), 32.0, (15.0, 12.5), (96, 128), first=(101, 301))
#: The survey's own sample times, in ms.
TIME: Floats = np.linspace(0, 508, 128, dtype=np.float64)

_PEAK_FREQUENCY = 0.018  # kHz
_VELOCITY = 3.2  # m/ms
_TIME_PERIOD = 512.0  # ms
_MAP_PERIOD = 3000.0  # m
#: (time, strength) of each reflector, and (u, v, apex time, strength) of each diffractor.
_DIPPING = ((70.0, 0.7), (112.0, -0.5))
_FOLDED = ((350.0, 0.8), (398.0, -0.6), (440.0, 0.5))
_DIFFRACTORS = ((400.0, 430.0, 165.0, 1.0), (1020.0, 1130.0, 185.0, -0.9))
_THROW = 22.0  # ms
_CACHED_SAMPLES = 2**14

_STREAMERS, _CHANNELS = 12, 4


def amplitude(x: ArrayLike, y: ArrayLike, time: ArrayLike) -> Floats:
    """The true amplitude of the survey.

    Parameters
    ----------
    x, y, time
        Map positions in m and times in ms, which are broadcast together.

    Returns
    -------
    numpy.ndarray
        The amplitudes, in the broadcast shape.

    Examples
    --------
    >>> import regrid
    >>> regrid.synthetic.amplitude(620900, 6074800, [100, 104, 108]).shape
    (3,)
    """
    time = np.asarray(time, dtype=float)
    total = np.zeros(np.broadcast_shapes(np.shape(x), np.shape(y), time.shape))
    for arrival, strength in _events(x, y):
        cycles = time / _TIME_PERIOD - arrival / _TIME_PERIOD
        cycles -= np.rint(cycles)
        phase = np.minimum((np.pi * _PEAK_FREQUENCY * _TIME_PERIOD * cycles) ** 2, 50.0)
        total += strength * (1 - 2 * phase) * np.exp(-phase)
    return total


def cube(grid: BinGrid = GRID, time: ArrayLike = TIME, *, lazy: bool = False) -> xr.Dataset:
    """The survey as a cube on any grid.

    Parameters
    ----------
    grid
        The bins to cover. By default the survey's own.
    time
        The sample times, in ms.
    lazy
        Evaluate the samples chunk by chunk when they are needed, instead of now.

    Returns
    -------
    xarray.Dataset
        ``amplitude(inline, crossline, time)`` in float32, with ``cdp_x`` and ``cdp_y``.

    Examples
    --------
    >>> import regrid
    >>> regrid.synthetic.cube(lazy=True).amplitude.shape
    (96, 128, 128)
    """
    time = np.array(time, dtype=float)
    coords = grid_coords(grid, "m", lazy)
    x, y = coords["cdp_x"][1], coords["cdp_y"][1]
    survey = xr.Dataset(
        {"amplitude": ((*LATERAL, "time"), _sampled(x, y, time, lazy))},
        coords | {"time": ("time", time, {"units": "ms"})},
        {"crs": grid.crs} if grid.crs else {},
    )
    return with_known_mask(survey)


def marine(
    grid: BinGrid = GRID,
    time: ArrayLike = TIME,
    *,
    density: float = 2.0,
    feathering: float = 4.0,
    seed: int = 0,
    lazy: bool = False,
) -> xr.Dataset:
    """The survey as irregular marine traces over a grid: one offset class after NMO, by shot.

    The boat sails to and fro along the inlines. Currents swing its streamers, so that neighbouring
    swaths overlap in some places and leave gaps in others.

    Parameters
    ----------
    grid
        The bins to cover. By default the survey's own.
    time
        The sample times, in ms.
    density
        Mean number of traces in a bin.
    feathering
        Largest angle between streamers and sail line, in degrees. The widest gaps are about 1.4
        bins for each degree.
    seed
        Chooses the currents and the scatter of the positions.
    lazy
        Evaluate the samples chunk by chunk when they are needed, instead of now.

    Returns
    -------
    xarray.Dataset
        ``amplitude(trace, time)``, with ``cdp_x``, ``cdp_y``, ``offset`` and ``azimuth``.

    Examples
    --------
    >>> import regrid
    >>> regrid.synthetic.marine(lazy=True).amplitude.dims
    ('trace', 'time')
    """
    if not density > 0:
        raise InputError(f"The density is {density}. Give a positive number of traces for a bin.")
    random = np.random.default_rng(seed)
    rows, columns = grid.shape
    swath, pop = 0.8 * _STREAMERS, _CHANNELS / (0.8 * density)
    line, shot, streamer, channel = np.ix_(
        np.arange(-1, rows / swath + 1),
        np.arange(-1, columns / pop + 1),
        np.arange(_STREAMERS) / _STREAMERS,
        np.arange(_CHANNELS) / _CHANNELS,
    )
    heading = 1 - 2 * (line % 2)
    along = pop * (np.where(heading > 0, shot, shot[:, ::-1]) - heading * channel)
    tide, reach = random.uniform(0, 2 * np.pi, line.shape), random.uniform(18, 40, line.shape)
    feather = np.radians(feathering) * np.sin(along / reach + tide)
    half_offset = 40 * grid.spacing[0] + channel * pop * grid.spacing[1]
    across = swath * (line + streamer) + half_offset / grid.spacing[0] * np.sin(feather)
    i, j = (a + random.normal(0, 0.15, across.shape) for a in (across, along))
    inside = (np.abs(i - (rows - 1) / 2) < rows / 2) & (np.abs(j - (columns - 1) / 2) < columns / 2)
    x, y = grid.to_map(i[inside], j[inside])
    offset = np.broadcast_to(2 * half_offset, i.shape)[inside]
    azimuth = grid.azimuth + 90 * (1 + heading) + np.degrees(feather)
    time = np.array(time, dtype=float)
    survey = xr.Dataset(
        {"amplitude": (("trace", "time"), _sampled(x, y, time, lazy))},
        {
            "time": ("time", time, {"units": "ms"}),
            "cdp_x": ("trace", x, {"units": "m"}),
            "cdp_y": ("trace", y, {"units": "m"}),
            "offset": ("trace", offset, {"units": "m"}),
            "azimuth": ("trace", np.broadcast_to(azimuth, i.shape)[inside] % 360),
        },
        {"crs": grid.crs} if grid.crs else {},
    )
    return with_known_mask(survey)


def _events(x: ArrayLike, y: ArrayLike) -> Iterator[tuple[Floats, Floats | float]]:
    """Each event's arrival time and strength at map positions."""
    i, j = GRID.to_index(x, y)
    u, v = i * GRID.spacing[0], j * GRID.spacing[1]
    slope = 0.03 * (u - 700) + 0.045 * (v - 800)
    for time, strength in _DIPPING:
        yield time + slope, strength
    fold = 26 * np.cos((u - 150) / 260) * np.cos((v - 700) / 330) + 0.015 * (v - 800)
    for time, strength in _FOLDED:
        # The fault plane leans. Migration blurs a fault, so its two blocks fade into each other.
        distance = 0.5 * u + 0.866 * v - 800 - 0.6 * time
        fallen = ndtr(np.sin(2 * np.pi * distance / _MAP_PERIOD) * _MAP_PERIOD / (2 * np.pi) / 18)
        yield time + fold, strength * (1 - fallen)
        yield time + fold + _THROW, strength * fallen
    for apex_u, apex_v, time, strength in _DIFFRACTORS:
        du, dv = (
            (d + _MAP_PERIOD / 2) % _MAP_PERIOD - _MAP_PERIOD / 2 for d in (u - apex_u, v - apex_v)
        )
        radius = np.hypot(du, dv)
        yield np.hypot(time, 2 * radius / _VELOCITY), strength * np.exp(-((radius / 380) ** 2))


def _sampled(x: AnyArray, y: AnyArray, time: Floats, lazy: bool) -> AnyArray:
    if not lazy:
        return _traces(np.asarray(x), np.asarray(y), time)
    side = max(1, round((2**22 / len(time)) ** (1 / x.ndim)))
    chunks = [*(regular_chunks(size, side) for size in x.shape), (len(time),)]
    graph = Graph("synthetic", x, y, time)
    places = [Reader(graph, as_lazy(axis).rechunk(side)) for axis in (x, y)]

    def block(window: Window) -> Call:
        return call(_traces, *(axis.window(window[:-1]) for axis in places), time)

    return graph.array(chunks, np.float32, block)


def _traces(x: Floats, y: Floats, time: Floats) -> Array:
    traces = np.empty((x.size, len(time)), np.float32)
    east, north = x.reshape(-1, 1), y.reshape(-1, 1)
    step = max(1, _CACHED_SAMPLES // len(time))
    for start in range(0, x.size, step):
        part = slice(start, start + step)
        traces[part] = amplitude(east[part], north[part], time)
    return traces.reshape(*x.shape, len(time))
