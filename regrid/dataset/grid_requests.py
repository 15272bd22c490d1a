"""The ``grid`` argument of a step: its forms, its defaults and its checks."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from regrid.arrays import Floats, Mask
from regrid.dataset.absent import live_positions
from regrid.dataset.axes import kind_of, map_units
from regrid.dataset.grids import grid_of
from regrid.dataset.units import SLIP, likely_slip, spacing_slip
from regrid.errors import InputError, suggestion, warn
from regrid.geometry.bingrid import BinGrid, grid_from_corners, perimeter
from regrid.geometry.crs import MapFrame
from regrid.tasks.compute import load

#: A BinGrid, a cube whose grid is copied, or a mapping with the keys of ``grid:`` in a job.
GridLike: TypeAlias = BinGrid | xr.Dataset | Mapping[str, Any]

_FIELDS = [field.name for field in fields(BinGrid)]
#: A covering grid gains no line for a trace that lies less than this many bins outside it.
_SLACK = 0.02
_MOST_BINS = 2**32
#: A spacing that looks like a slip of units is refused if it makes more bins than this.
_MOST_DOUBTFUL_BINS = 10**8
#: A bin may be this many times as long as the whole survey.
_WIDEST_BIN = 100
_LARGEST = 1e12
#: Surveys share a numbering if it places their corners to within this many bins.
_SAME_LATTICE = 0.1
#: A covering grid raises a warning if it has this many times the bins that the surveys need.
_EMPTIEST = 10
#: At most this share of the positions, at each side, can be outliers.
_MOST_OUTLIERS = 0.1
#: Gaps of fewer lines than this raise no warning.
_FEW_LINES = 30
#: Scattered positions have no spacing of their own, and may be gridded with this many lines.
_MOST_LINES = 5000


def frame_of(data: xr.Dataset) -> MapFrame:
    """The reference system and unit that the data state."""
    return MapFrame(data.attrs.get("crs"), map_units(data))


def resolve_grid(
    request: GridLike, surveys: Sequence[xr.Dataset], fitted: Sequence[BinGrid] = ()
) -> tuple[BinGrid, MapFrame]:
    """The grid that a request means for these surveys, and the frame that it lies in.

    Bring positions into that frame with ``frame_of(survey).convert(x, y, frame)``.
    ``fitted`` are the surveys' own grids, if they are known already.
    """
    if not isinstance(request, BinGrid | Mapping):
        raise InputError(
            f"The grid is a {type(request).__name__}. Give a BinGrid, a cube to copy, "
            "or a mapping such as {'azimuth': 18, 'spacing': [20, 20]}."
        )
    frames = [frame_of(survey) for survey in surveys]
    if isinstance(request, BinGrid):
        grid, frame = request, MapFrame.shared(frames, MapFrame(request.crs))
        _check_spacing(grid, surveys, fitted, frame)
    elif "like" in (keys := _as_keys(request)):
        _check_keys(keys, ["like"])
        grid, wanted = _copied(keys["like"])
        frame = MapFrame.shared(frames, wanted)
    else:
        frame = MapFrame.shared(frames, MapFrame(keys.get("crs")))
        _check_magnitudes(keys)
        if "corners" in keys:
            _check_keys(keys, ["corners", "step", "crs"])
            grid = grid_from_corners(**keys)
        else:
            _check_keys(keys, _FIELDS)
            grid = _completed(keys, surveys, fitted, frame)
        if keys.get("spacing") is not None or "corners" in keys:
            _check_spacing(grid, surveys, fitted, frame)
    if grid.shape[0] * grid.shape[1] > _MOST_BINS:
        raise InputError(
            f"The grid would have {grid.shape[0]:,} x {grid.shape[1]:,} bins. Check that its "
            "spacing is in the units of the coordinates, and look for wild coordinates."
        )
    return replace(grid, crs=frame.crs), frame


def outline(
    survey: xr.Dataset, frame: MapFrame, grid: BinGrid | None = None
) -> tuple[Floats, Floats]:
    """Positions in a frame that enclose a survey: a cube's edges, or every live trace or point."""
    if kind_of(survey) == "cube":
        grid = grid or grid_of(survey)
        x, y = grid.to_map(*perimeter(grid.shape))
    else:
        x, y = live_positions(survey)
    return frame_of(survey).convert(x, y, frame)


def missed_error(grid: BinGrid, x: Floats, y: Floats) -> InputError:
    """The error for a grid that holds none of the data, which lie at or within (x, y)."""

    def box(x: Floats, y: Floats) -> str:
        (west, south), (east, north) = np.nanmin([x, y], axis=1), np.nanmax([x, y], axis=1)
        return f"x {west:.8g} to {east:.8g}, y {south:.8g} to {north:.8g}"

    return InputError(
        f"The grid misses the data. It spans {box(*grid.corners[:, 2:].T)}; the data span "
        f"{box(x, y)}. {_position_slip(grid.origin, x, y)}Check the grid's origin, azimuth and "
        "handedness, or leave out origin and shape to cover the data."
    )


def _position_slip(origin: tuple[float, float], x: Floats, y: Floats) -> str:
    """A hint that a far origin is in the wrong unit, or an empty string if that is no cause."""
    low, high = np.nanmin([x, y], axis=1), np.nanmax([x, y], axis=1)
    centre, size = (low + high) / 2, np.hypot(*(high - low))
    slips = {
        SLIP: "km, and the data in m",
        1 / SLIP: "m, and the data in km",
        0.3048: "ft, and the data in m",
        1 / 0.3048: "m, and the data in ft",
    }
    for factor, units in slips.items():
        before, after = (np.hypot(*(np.multiply(origin, by) - centre)) for by in (1, factor))
        if after < 2 * size and _EMPTIEST * max(after, size) < before:
            return f"The grid seems to be in {units}. "
    return ""


def _as_keys(request: Mapping[str, Any] | xr.Dataset) -> dict[str, Any]:
    return {"like": request} if isinstance(request, xr.Dataset) else dict(request)


def _check_keys(request: Mapping[str, Any], allowed: list[str]) -> None:
    for key in request:
        if key in allowed:
            continue
        if key in (*_FIELDS, "corners"):
            raise InputError(f"A grid given by '{allowed[0]}' cannot also have '{key}'. Drop one.")
        raise InputError(
            f"A grid has no key {key!r}. {suggestion(key, [*_FIELDS, 'like', 'corners'])}"
        )


def _check_magnitudes(request: Mapping[str, Any]) -> None:
    """Refuse numbers with which the grid's own arithmetic would overflow."""
    for key in ("origin", "spacing", "shape", "first", "step", "corners"):
        try:
            sizes = np.abs(np.array(request.get(key, ()), dtype=float))
        except (TypeError, ValueError):  # BinGrid says what is wrong with these.
            continue
        tiny = (sizes > 0) & (sizes < 1 / _LARGEST) & (key in ("spacing", "step"))
        if (absurd := tiny | (np.isfinite(sizes) & (sizes > _LARGEST))).any():
            raise InputError(
                f"The grid's {key} holds {sizes[absurd][0]:g}, which is out of range. Correct it."
            )


def _copied(other: object) -> tuple[BinGrid, MapFrame]:
    if isinstance(other, BinGrid):
        return other, MapFrame(other.crs)
    if not isinstance(other, xr.Dataset):
        raise InputError(f"The grid is to be like {other!r}. Give a cube, as from open_cube.")
    return grid_of(other), frame_of(other)


def _completed(
    given: dict[str, Any], surveys: Sequence[xr.Dataset], fitted: Sequence[BinGrid], frame: MapFrame
) -> BinGrid:
    """A grid with what was left out taken from the first survey, and sized to cover them all."""
    given = {key: value for key, value in given.items() if value is not None}
    default = not given
    if "shape" in given and "origin" not in given:
        raise InputError(
            "The grid has a shape and no origin. Give both, or neither to cover the data."
        )
    if "shape" in given and {"azimuth", "spacing"} <= given.keys():
        return BinGrid(**given)
    own: Sequence[BinGrid | None] = list(fitted) or [
        grid_of(survey) if kind_of(survey) == "cube" else None for survey in surveys
    ]
    given = _inherited(own[0], frame_of(surveys[0]), frame, given) | given
    if "shape" in given:
        return BinGrid(**given)
    outlines = [outline(survey, frame, grid) for survey, grid in zip(surveys, own, strict=True)]
    x, y = np.hstack(outlines)
    # Anchored on the first bin of a cube, the same or half the spacing keeps its traces in place.
    anchor: dict[str, Any] = {"origin": (x[0], y[0]), "shape": (1, 1)}
    grid = BinGrid(**(anchor | given))
    index = np.array(grid.to_index(x, y))
    low, high = index.min(axis=1), index.max(axis=1)
    if "origin" in given:
        low = np.zeros(2)
    elif default and (lattice := _shared_lattice(grid, surveys, own, frame)):
        grid, low, high = lattice
    elif own[0]:
        low = np.floor(low + _SLACK)
    lines = np.ceil(high - low - _SLACK) + 1
    if lines.min() < 1:
        raise missed_error(grid, x, y)
    east, north = grid.to_map(*low)
    grid = replace(grid, origin=(float(east), float(north)), shape=(lines[0], lines[1]))
    if cause := _inflation(grid, outlines, scattered=not all(own)):
        warn(f"The grid that covers the data has {_bins_text(grid.shape)} bins, {cause}")
    return grid


def _shared_lattice(
    lattice: BinGrid, surveys: Sequence[xr.Dataset], own: Sequence[BinGrid | None], frame: MapFrame
) -> tuple[BinGrid, Floats, Floats] | None:
    """The first survey's bins with its line numbers, and the range of indices over all surveys.

    None unless there are several surveys, and that numbering gives each its own line numbers.
    """
    grids = [grid for grid in own if grid]
    if len(grids) < max(len(surveys), 2):
        return None
    first, step = np.array(grids[0].first), np.array(grids[0].step)
    corners = []
    for survey, grid in zip(surveys, grids, strict=True):
        places = frame_of(survey).convert(grid.corners[:, 2], grid.corners[:, 3], frame)
        corners.append((grid.corners[:, :2] - first) / step)
        if np.abs(np.column_stack(lattice.to_index(*places)) - corners[-1]).max() > _SAME_LATTICE:
            return None
    low, high = np.floor(np.min(corners, axis=(0, 1)) + _SLACK), np.max(corners, axis=(0, 1))
    return replace(lattice, first=tuple(first + step * low), step=grids[0].step), low, high


def _inflation(grid: BinGrid, outlines: Sequence[tuple[Floats, Floats]], scattered: bool) -> str:
    """Why a covering grid is nearly empty, and the remedy. An empty string if it is not."""
    x, y = np.hstack(outlines)
    indices = [np.maximum(grid.to_index(*places), 0) for places in outlines]
    index = np.hstack(indices)
    if scattered and (far := _outliers(index[0]) | _outliers(index[1])).any():
        one = np.flatnonzero(far)[0]
        return (
            f"because of positions far from the rest: {far.sum():,} of {len(x):,}, the first at "
            f"x {x[one]:.10g}, y {y[one]:.10g}. The rest need "
            f"{_bins_text(np.ptp(index[:, ~far], axis=1) + 1)}. Correct or drop the outliers, or "
            "give the grid an origin and a shape."
        )

    def needed(part: Floats) -> float:
        return float(np.prod(np.ptp(part, axis=1) + _FEW_LINES))

    if np.prod(grid.shape, dtype=float) > _EMPTIEST * needed(index):
        return (
            f"because its origin lies far from them. {_position_slip(grid.origin, x, y)}Correct "
            "the origin, or leave it out."
        )
    if np.prod(grid.shape, dtype=float) > _EMPTIEST * sum(map(needed, indices)):
        centres = np.array([np.mean(places, axis=1) for places in outlines])
        away = np.hypot(*(centres - np.median([centres[0], *centres], axis=0)).T)
        east, north = centres[away.argmax()]
        return (
            f"nearly all empty, because survey {away.argmax() + 1} lies far from the rest, at "
            f"x {east:.8g}, y {north:.8g}. Check its coordinates, their unit and its crs, or give "
            "the grid an origin and a shape."
        )
    return ""


def _outliers(index: Floats) -> Mask:
    """The few positions along an axis that lie beyond a gap wider than all the others' spread."""
    ordered, tail = np.sort(index), max(int(_MOST_OUTLIERS * len(index)), 1)
    if len(index) < 6:
        return np.zeros(len(index), bool)
    widest = max(ordered[-tail - 1] - ordered[tail], _FEW_LINES)
    gaps = np.flatnonzero(np.diff(ordered) > widest)
    low = ordered[gaps[gaps < tail].max(initial=-1) + 1]
    high = ordered[gaps[gaps >= tail].min(initial=len(index) - 1)]
    return (index < low) | (index > high)


def _bins_text(shape: Sequence[float] | Floats) -> str:
    return f"{shape[0]:,.0f} x {shape[1]:,.0f}"


def _check_spacing(
    grid: BinGrid, surveys: Sequence[xr.Dataset], fitted: Sequence[BinGrid], frame: MapFrame
) -> None:
    """Warn of a spacing that seems to be in another unit, or refuse it if the grid is huge."""
    if fitted:
        own = [
            _inherited(survey_grid, frame_of(survey), frame, {})["spacing"]
            for survey, survey_grid in zip(surveys, fitted, strict=True)
        ]
        extent = float(np.max(np.multiply(own, [survey_grid.shape for survey_grid in fitted])))
        slip = spacing_slip(min(grid.spacing), np.min(own), extent, frame.units)
        slip = slip or spacing_slip(max(grid.spacing), np.max(own), extent, frame.units)
        if slip and max(grid.spacing) > _WIDEST_BIN * extent:
            raise InputError(slip)
    else:
        slip = _scattered_spacing_slip(grid, surveys[0], frame)
    if slip and grid.shape[0] * grid.shape[1] > _MOST_DOUBTFUL_BINS:
        raise InputError(
            f"The grid would have {_bins_text(grid.shape)} bins. Check its unit. {slip}"
        )
    if slip:
        warn(slip)


def _scattered_spacing_slip(grid: BinGrid, survey: xr.Dataset, frame: MapFrame) -> str | None:
    finest, coarsest = sorted(grid.spacing)
    if (finest >= 1 and frame.units in ("m", "ft")) or not {"cdp_x", "cdp_y"} <= {
        *survey.variables
    }:
        return None
    # The mask is left aside, since a lazy one can cost as much as the samples.
    x, y = load(*xr.broadcast(survey["cdp_x"], survey["cdp_y"]))
    known = np.isfinite(x) & np.isfinite(y)
    if not known.any():
        return None
    places = frame_of(survey).convert(x[known].astype(float), y[known].astype(float), frame)
    sides = np.diff(np.quantile(places, [0.01, 0.99], axis=1), axis=0)[0]
    extent = float(np.hypot(*sides))
    if extent > _MOST_LINES * finest:
        typical = max(np.sqrt(sides.prod() / known.sum()), extent / known.sum())
        return spacing_slip(finest, typical, np.inf, frame.units)
    stated = frame.units in ("km", "degrees")
    if frame.units not in ("m", "ft") and 0 < extent * (1 if stated else 2) < coarsest:
        return (
            f"The spacing is {coarsest:g}, and all the data lie within {extent:.3g}. "
            + likely_slip(coarsest, frame.units, too_small=False)
        )
    return None


def _inherited(
    grid: BinGrid | None, source: MapFrame, frame: MapFrame, given: dict[str, Any]
) -> dict[str, Any]:
    if grid is None:
        if "spacing" not in given:
            raise InputError("The grid has no spacing. Give the bin size, as spacing: [25, 25].")
        return {"azimuth": 0.0}
    places = np.array(source.convert(*grid.to_map([0, 1, 0], [0, 0, 1]), frame))
    grid = BinGrid.from_matrix(places[:, 0], places[:, 1:] - places[:, :1], grid.shape)
    if "azimuth" in given:
        return {"spacing": grid.spacing}
    return {"spacing": grid.spacing, "azimuth": grid.azimuth, "handedness": grid.handedness}
