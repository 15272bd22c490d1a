"""An analytic survey that is known at any x, y and t, to measure errors against.

It holds dipping reflectors, folded reflectors cut by a fault, and diffractions with steep flanks,
all with an 18 Hz Ricker wavelet. The pattern repeats, so a grid of any size and place is full of
events. No event dips by more than 0.625 ms/m, so bins of up to 15 m sample it without aliasing.

The land survey is pre-stack, and has an earth of its own: six planes that dip by up to 32 degrees
and three diffractors, in a medium of 2,500 m/s, with a 25 Hz Ricker wavelet. The planes' amplitudes
vary with offset and azimuth.
"""

from collections.abc import Callable, Iterator
from functools import partial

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

__all__ = ["GRID", "TIME", "amplitude", "cube", "land", "land_cube", "marine"]

#: The survey's own bins: rotated, oblong and far from the map's origin.
GRID = BinGrid((620200.0, 6074300.0), 32.0, (15.0, 12.5), (96, 128), first=(101, 301))
#: The survey's own sample times, in ms.
TIME: Floats = np.linspace(0, 508, 128, dtype=np.float64)

#: Amplitudes from the positions of traces, and ``time``.
_Earth = Callable[..., Floats]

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

_LAND_GRID = BinGrid((431000.0, 5812000.0), 90.0, (25.0, 25.0), (40, 40))
_LAND_TIME: Floats = np.linspace(1000, 1636, 160, dtype=np.float64)
_LAND_FREQUENCY, _LAND_VELOCITY = 0.025, 2.5  # kHz, m/ms
#: Positions in the land survey's earth are measured from here.
_LAND_CENTRE = np.array(_LAND_GRID.to_map(19.5, 19.5))
#: Each plane's time at the centre, dip, azimuth of dip, strength, and its loss at 1 km of offset.
_PLANES = (
    (1090.0, 0.0, 0.0, 1.0, 0.3),
    (1180.0, 10.0, 40.0, -0.8, -0.2),
    (1270.0, 18.0, 160.0, 0.7, 0.4),
    (1340.0, 32.0, 290.0, 0.8, 0.15),
    (1450.0, 25.0, 75.0, -0.7, 0.3),
    (1550.0, 6.0, 220.0, 0.9, -0.25),
)
#: (east, north, apex time, strength) of each diffractor, and (east, north, radius) of obstacles.
_POINTS = ((-210.0, 140.0, 1130.0, 0.6), (260.0, -90.0, 1300.0, -0.6), (30.0, 280.0, 1480.0, 0.6))
_OBSTACLES = ((-260.0, -180.0, 160.0), (240.0, 210.0, 140.0), (120.0, -330.0, 120.0))
_LINES, _STATIONS, _SCATTER, _SPREAD = 200.0, 50.0, 6.0, 1000.0  # m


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
        total += strength * _ricker(_PEAK_FREQUENCY * _TIME_PERIOD * cycles)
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
    return _cube(amplitude, grid, time, lazy)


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
        {"amplitude": (("trace", "time"), _sampled(amplitude, (x, y), time, lazy))},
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


def land(
    grid: BinGrid = _LAND_GRID,
    time: ArrayLike = _LAND_TIME,
    *,
    nmo: bool = True,
    seed: int = 0,
    lazy: bool = False,
) -> xr.Dataset:
    """An orthogonal land survey, by shot: the traces whose midpoints lie on a grid.

    Source lines run north and receiver lines east, 200 m apart. Stations are 50 m apart, with 6 m
    of scatter, and offsets reach 1,000 m each way. Three obstacles have no sources.

    Parameters
    ----------
    grid
        The bins to cover. By default 40 x 40 bins of 25 m, which ``land_cube`` also has.
    time
        The sample times, in ms. The events lie between 1,000 and 1,640 ms.
    nmo
        Whether the traces are corrected for normal moveout, at 2,500 m/s.
    seed
        Chooses the scatter of the stations.
    lazy
        Evaluate the samples chunk by chunk when they are needed, instead of now.

    Returns
    -------
    xarray.Dataset
        ``amplitude(trace, time)``, with ``cdp_x``, ``cdp_y``, ``offset``, ``azimuth``, ``shot``,
        and the positions of sources and receivers.

    Examples
    --------
    >>> import regrid
    >>> round(regrid.synthetic.land(lazy=True).sizes["trace"], -3)
    36000
    """
    shot, source, receiver = _land_stations(grid, np.random.default_rng(seed))
    (x, y), (east, north) = ((source + receiver) / 2).T, (receiver - source).T
    time = np.array(time, dtype=float)
    samples = _sampled(partial(_land_amplitude, nmo), (x, y, east, north), time, lazy)
    lengths = {"cdp_x": x, "cdp_y": y, "offset": np.hypot(east, north)}
    lengths |= {"source_x": source[:, 0], "source_y": source[:, 1]}
    lengths |= {"receiver_x": receiver[:, 0], "receiver_y": receiver[:, 1]}
    survey = xr.Dataset(
        {"amplitude": (("trace", "time"), samples)},
        {
            "time": ("time", time, {"units": "ms"}),
            **{name: ("trace", values, {"units": "m"}) for name, values in lengths.items()},
            "azimuth": ("trace", np.degrees(np.arctan2(east, north)) % 360, {"units": "degrees"}),
            "shot": ("trace", shot),
        },
        {"crs": grid.crs} if grid.crs else {},
    )
    return with_known_mask(survey)


def land_cube(
    offset_vector: tuple[float, float] = (0, 0),
    grid: BinGrid = _LAND_GRID,
    time: ArrayLike = _LAND_TIME,
    *,
    lazy: bool = False,
) -> xr.Dataset:
    """The true cube of the land survey for one offset vector, after NMO.

    Parameters
    ----------
    offset_vector
        From source to receiver, as (east, north) in m.
    grid, time, lazy
        As in ``land``.

    Returns
    -------
    xarray.Dataset
        ``amplitude(inline, crossline, time)``, with its ``offset`` and ``azimuth``.

    Examples
    --------
    >>> import regrid
    >>> float(regrid.synthetic.land_cube((0, 400)).offset)
    400.0
    """
    east, north = map(float, offset_vector)
    survey = _cube(partial(_land_amplitude, True, east=east, north=north), grid, time, lazy)
    return survey.assign_coords(
        offset=((), np.hypot(east, north), {"units": "m"}),
        azimuth=((), np.degrees(np.arctan2(east, north)) % 360, {"units": "degrees"}),
    )


def _land_stations(grid: BinGrid, random: np.random.Generator) -> tuple[Array, Floats, Floats]:
    """Each trace's shot number, and its source and receiver [trace, 2] on the map."""
    from scipy.spatial import KDTree

    corners = np.array(grid.corners)[:, 2:] - _LAND_CENTRE
    low, high = corners.min(axis=0) - _SPREAD, corners.max(axis=0) + _SPREAD

    def lattice(*steps: float) -> Floats:
        axes = (
            step * np.arange(first // step, last / step + 1) + _STATIONS / 2 * (step == _STATIONS)
            for first, last, step in zip(low, high, steps, strict=True)
        )
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)

    sources, receivers = lattice(_LINES, _STATIONS), lattice(_STATIONS, _LINES)
    for *centre, radius in _OBSTACLES:
        sources = sources[np.hypot(*(sources - centre).T) > radius]
    spreads = KDTree(receivers).query_ball_point(sources, _SPREAD, p=np.inf, return_sorted=True)
    shot = np.repeat(np.arange(len(sources)), [len(spread) for spread in spreads])
    sources, receivers = (
        _LAND_CENTRE + planned + random.normal(0, _SCATTER, planned.shape)
        for planned in (sources, receivers)
    )
    source, receiver = sources[shot], receivers[np.concatenate(list(spreads)).astype(int)]
    index = np.column_stack(grid.to_index(*((source + receiver) / 2).T)) + 0.5
    inside = ((index >= 0) & (index < grid.shape)).all(axis=1)
    return np.unique(shot[inside], return_inverse=True)[1] + 1, source[inside], receiver[inside]


def _land_amplitude(
    nmo: bool, x: Floats, y: Floats, east: ArrayLike, north: ArrayLike, time: Floats
) -> Floats:
    """The land survey at midpoints and offset vectors. Traveltimes follow from image sources."""
    x, y, speed = x - _LAND_CENTRE[0], y - _LAND_CENTRE[1], _LAND_VELOCITY
    east, north = np.asarray(east), np.asarray(north)
    square = east**2 + north**2
    recorded = np.sqrt(time**2 + square / speed**2) if nmo else time
    total = np.zeros(np.broadcast_shapes(x.shape, recorded.shape))
    for start, dip, azimuth, strength, loss in _PLANES:
        u, v = np.sin(np.radians(dip)) * np.sin(np.radians([azimuth, azimuth + 90]))
        path = (speed * start + 2 * (u * x + v * y)) ** 2 + square - (u * east + v * north) ** 2
        gain = strength * (1 - loss * (1.2 * east**2 + 0.8 * north**2) / 1e6)
        total += gain * _ricker(_LAND_FREQUENCY * (recorded - np.sqrt(path) / speed))
    for u, v, apex, strength in _POINTS:
        down, up = (
            np.hypot(np.hypot(x + side * east - u, y + side * north - v), speed * apex / 2)
            for side in (-0.5, 0.5)
        )
        gain = strength * (speed * apex / (down + up)) ** 2
        total += gain * _ricker(_LAND_FREQUENCY * (recorded - (down + up) / speed))
    return total


def _ricker(cycles: Floats) -> Floats:
    """The wavelet, so many periods of its peak frequency from its centre."""
    phase = np.minimum((np.pi * cycles) ** 2, 50.0)
    return (1 - 2 * phase) * np.exp(-phase)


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


def _cube(earth: _Earth, grid: BinGrid, time: ArrayLike, lazy: bool) -> xr.Dataset:
    time = np.array(time, dtype=float)
    coords = grid_coords(grid, "m", lazy)
    x, y = coords["cdp_x"][1], coords["cdp_y"][1]
    survey = xr.Dataset(
        {"amplitude": ((*LATERAL, "time"), _sampled(earth, (x, y), time, lazy))},
        coords | {"time": ("time", time, {"units": "ms"})},
        {"crs": grid.crs} if grid.crs else {},
    )
    return with_known_mask(survey)


def _sampled(earth: _Earth, places: tuple[AnyArray, ...], time: Floats, lazy: bool) -> AnyArray:
    if not lazy:
        return _traces(earth, time, *map(np.asarray, places))
    side = max(1, round((2**22 / len(time)) ** (1 / places[0].ndim)))
    chunks = [*(regular_chunks(size, side) for size in places[0].shape), (len(time),)]
    graph = Graph("synthetic", earth, places, time)
    readers = [Reader(graph, as_lazy(axis).rechunk(side)) for axis in places]

    def block(window: Window) -> Call:
        return call(_traces, earth, time, *(axis.window(window[:-1]) for axis in readers))

    return graph.array(chunks, np.float32, block)


def _traces(earth: _Earth, time: Floats, *places: Floats) -> Array:
    traces = np.empty((places[0].size, len(time)), np.float32)
    columns = [axis.reshape(-1, 1) for axis in places]
    step = max(1, _CACHED_SAMPLES // len(time))
    for start in range(0, len(traces), step):
        part = slice(start, start + step)
        traces[part] = earth(*(column[part] for column in columns), time=time)
    return traces.reshape(*places[0].shape, len(time))
