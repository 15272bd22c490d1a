"""From the ways in which a user can ask for a grid to a BinGrid."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from regrid.arrays import Floats
from regrid.convention.absent import live_positions
from regrid.convention.cubes import grid_of
from regrid.convention.datasets import kind_of, map_units
from regrid.errors import InputError, suggestion
from regrid.geometry.bingrid import BinGrid, perimeter
from regrid.geometry.fitting import grid_from_corners
from regrid.geometry.reference import MapFrame

#: A BinGrid, a cube whose grid is copied, or a mapping with the keys of ``grid:`` in a job.
GridLike: TypeAlias = BinGrid | xr.Dataset | Mapping[str, Any]

_FIELDS = [field.name for field in fields(BinGrid)]
#: A covering grid gains no line for a trace that lies less than this many bins outside it.
_SLACK = 0.02
_MOST_BINS = 2**32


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
    elif "like" in (keys := _as_keys(request)):
        _check_keys(keys, ["like"])
        grid, wanted = _copied(keys["like"])
        frame = MapFrame.shared(frames, wanted)
    else:
        frame = MapFrame.shared(frames, MapFrame(keys.get("crs")))
        if "corners" in keys:
            _check_keys(keys, ["corners", "step", "crs"])
            grid = grid_from_corners(**keys)
        else:
            _check_keys(keys, _FIELDS)
            grid = _completed(keys, surveys, fitted, frame)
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
        f"{box(x, y)}. Check the grid's origin, azimuth and handedness, or leave out origin and "
        "shape to cover the data."
    )


def _as_keys(request: Any) -> dict[str, Any]:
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
    x, y = np.hstack(
        [outline(survey, frame, grid) for survey, grid in zip(surveys, own, strict=True)]
    )
    # Anchored on the first bin of a cube, the same or half the spacing keeps its traces in place.
    anchor: dict[str, Any] = {"origin": (x[0], y[0]), "shape": (1, 1)}
    grid = BinGrid(**(anchor | given))
    index = np.array(grid.to_index(x, y))
    low = index.min(axis=1)
    if "origin" in given:
        low = np.zeros(2)
    elif own[0]:
        low = np.floor(low + _SLACK)
    rows, columns = np.ceil(index.max(axis=1) - low - _SLACK).astype(int) + 1
    if min(rows, columns) < 1:
        raise missed_error(grid, x, y)
    east, north = grid.to_map(*low)
    return replace(grid, origin=(float(east), float(north)), shape=(rows, columns))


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
