"""Offset vectors: those that traces were recorded with, those that are asked for, and their tiles.

A vector runs from source to receiver, as (east, north) in map units.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import xarray as xr

from regrid.arrays import Floats, Mask
from regrid.dataset.axes import map_units, unit_attrs
from regrid.dataset.grid_requests import frame_of
from regrid.errors import InputError
from regrid.steps.inverse.acquisition import as_numbers, offset_unit, with_midpoints
from regrid.steps.inverse.scatter import Scatter
from regrid.tasks.compute import load

#: A list of (east, north), or a mapping with the ``spacing`` of tiles and perhaps ``vectors``.
VectorsLike: TypeAlias = (
    list[tuple[float, float]] | dict[str, tuple[float, float] | list[tuple[float, float]]]
)

_MOST_VECTORS = 1000
#: The length of a unit, in metres.
_METRES = {"m": 1.0, "ft": 0.3048, "km": 1000.0}
#: A vector is in the recorded range if a trace's lies within this share of the longest offset.
_NEAR = 0.1


def require_lengths(units: str | None) -> None:
    """Refuse a map on which an offset vector has no length."""
    if units == "degrees":
        raise InputError(
            "Offset vectors need a map in m or ft, and this one is in degrees. Use a grid with a "
            "projected crs."
        )


def stated_vectors(data: xr.Dataset) -> xr.Variable | None:
    """The vectors [..., 2] that ``offset`` and ``azimuth`` state, in the unit of the data's map."""
    if not {"offset", "azimuth"} <= set(data.variables):
        return None
    length, angle = (data.variables[name].to_base_variable() for name in ("offset", "azimuth"))
    if not str(angle.attrs.get("units")).lower().startswith("rad"):
        angle = angle * (np.pi / 180)
    own, wanted = _METRES.get(str(offset_unit(data))), _METRES.get(str(map_units(data)))
    length = abs(length.astype(float)) * (own / wanted if own and wanted else 1)
    east, north = length * np.sin(angle), length * np.cos(angle)
    return xr.Variable((*east.dims, "part"), np.stack(load(east, north), axis=-1))


def vector_coords(
    dims: tuple[str, ...], vectors: Floats, attrs: Mapping[str, str]
) -> dict[Hashable, xr.Variable]:
    """``offset`` and ``azimuth`` for some vectors [..., 2]."""
    east, north = np.moveaxis(vectors, -1, 0)
    azimuth = np.degrees(np.arctan2(east + 0.0, north + 0.0)) % 360
    return {
        "offset": xr.Variable(dims, np.hypot(east, north), attrs),
        "azimuth": xr.Variable(dims, azimuth, {"units": "degrees"}),
    }


@dataclass(frozen=True, eq=False)
class OffsetVectors:
    """Traces with their ``recorded`` vectors, and the ``wanted`` ones with the size of their tiles.

    With reciprocity, a trace also stands for the opposite vector.
    """

    scatter: Scatter
    recorded: Floats
    wanted: Floats
    spacing: Floats
    reciprocal: bool

    @property
    def coords(self) -> dict[Hashable, xr.Variable]:
        """The labels of the ``offset_vector`` dimension."""
        return vector_coords(("offset_vector",), self.wanted, unit_attrs(self.scatter.frame.units))

    @property
    def usual_side(self) -> float:
        """The side of a tile with a fold of one, without reciprocity."""
        return _single_fold_side(self.scatter, self.recorded)

    def members(self, vector: Floats) -> Mask:
        """The traces in the tile round a vector. A tile holds its lower edges."""
        inside = np.zeros(len(self.recorded), bool)
        for sign in (1, -1)[: 1 + self.reciprocal]:
            away = (sign * self.recorded - vector) / self.spacing
            inside |= (np.floor(away + 0.5 + 1e-9) == 0).all(axis=1)
        return inside

    def described(self) -> dict[str, object]:
        """What a report says of them."""
        return {"tile_size": self.spacing.tolist(), "reciprocal": self.reciprocal}

    def tiles(self) -> list[Scatter]:
        """The traces of each tile."""
        return [self.scatter.subset(self.members(vector)) for vector in self.wanted]


def offset_vectors_of(
    data: xr.Dataset, scatter: Scatter, request: VectorsLike | None, reciprocal: bool
) -> OffsetVectors | None:
    """The traces that have an offset vector, and the vectors that an argument asks for, if any."""
    if request is None:
        if reciprocal:
            raise InputError("reciprocal applies to offset_vectors. Give those, or leave it out.")
        return None
    require_lengths(scatter.frame.units)
    recorded = recorded_vectors(data, scatter, "offset_vectors")
    usable = np.flatnonzero(np.isfinite(recorded).all(axis=1))
    scatter, recorded = scatter.subset(usable), recorded[usable]
    wanted, spacing = _parsed(request)
    both = np.vstack([recorded, -recorded]) if reciprocal else recorded
    if wanted is None:
        assert spacing is not None
        wanted = _occupied_tiles(both, spacing)
    else:
        _check_recorded(wanted, both, spacing, reciprocal)
    if spacing is None:
        spacing = np.full(2, _single_fold_side(scatter, recorded))
    return OffsetVectors(scatter, recorded, wanted, spacing, bool(reciprocal))


def recorded_vectors(data: xr.Dataset, scatter: Scatter, purpose: str) -> Floats:
    """The vector of each trace on the grid's map, which may be turned against the data's."""
    data = with_midpoints(data)
    stated = stated_vectors(data)
    if stated is None or stated.dims != ("trace", "part") or np.isnan(stated.values).all():
        raise InputError(
            f"{purpose} needs the offset and the azimuth of each trace, and the data lack "
            "them. Open a file that has source and receiver positions with open_traces, or add "
            "offset and azimuth, or source_x, source_y, receiver_x and receiver_y, with "
            "assign_coords."
        )
    vectors, frame = stated.values[scatter.rows], frame_of(data)
    if frame.units == "degrees":
        own, wanted = _METRES.get(str(offset_unit(data))), _METRES.get(str(scatter.frame.units))
        return vectors * (own / wanted if own and wanted else 1)
    if frame == scatter.frame:
        return vectors
    middle = np.array(load(data["cdp_x"], data["cdp_y"]))[:, scatter.rows]
    ends = (middle + side * vectors.T for side in (-0.5, 0.5))
    source, receiver = (frame.convert(x, y, scatter.frame) for x, y in ends)
    return np.subtract(receiver, source).T


def _parsed(request: object) -> tuple[Floats | None, Floats | None]:
    """The vectors and the spacing that an argument gives, of which one may be None."""
    given = request if isinstance(request, Mapping) else {"vectors": request}
    listed, spacing = given.get("vectors"), given.get("spacing")
    rows = [as_numbers(row) for row in listed] if isinstance(listed, Sequence | np.ndarray) else []
    sizes = as_numbers(spacing)
    if (
        set(given) - {"vectors", "spacing"}
        or (listed is None and spacing is None)
        or (listed is not None and not (rows and all(map(_is_pair, rows))))
        or (spacing is not None and not (_is_pair(sizes) and (sizes > 0).all()))
    ):
        raise InputError(
            f"offset_vectors is {request!r}. Give a list of (east, north), as in [[400, 0], "
            "[0, 400]], or the size of tiles, as in {'spacing': [400, 400]}."
        )
    if len(np.unique(rows, axis=0)) < len(rows):
        raise InputError("offset_vectors holds a vector twice. Give each once.")
    return np.array(rows) if rows else None, None if spacing is None else sizes


def _is_pair(values: Floats) -> bool:
    return len(values) == 2 and bool(np.isfinite(values).all())


def _occupied_tiles(recorded: Floats, spacing: Floats) -> Floats:
    """The centres of the tiles that hold traces. They lie at multiples of the spacing."""
    tiles = np.unique(np.floor(recorded / spacing + 0.5 + 1e-9) @ [1, 1j])
    if len(tiles) > _MOST_VECTORS:
        raise InputError(
            f"A spacing of {spacing[0]:g} by {spacing[1]:g} makes {len(tiles):,} offset-vector "
            f"tiles. Give a wider one, in map units, for at most {_MOST_VECTORS}."
        )
    return np.column_stack([tiles.real, tiles.imag]) * spacing


def _check_recorded(
    wanted: Floats, recorded: Floats, spacing: Floats | None, reciprocal: bool
) -> None:
    """Refuse a vector that lies well beyond all recorded ones in some direction."""
    angles = np.linspace(0, 2 * np.pi, 32, endpoint=False)
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    reach = np.array([(recorded @ direction).max() for direction in directions])
    slack = _NEAR * reach.max() if spacing is None else np.abs(directions) @ spacing / 2
    for vector in wanted:
        if (directions @ vector > reach + slack).any():
            opposite = not reciprocal and (directions @ -vector <= reach + slack).all()
            (west, south), (east, north) = recorded.min(axis=0), recorded.max(axis=0)
            raise InputError(
                f"The offset vector ({vector[0]:g}, {vector[1]:g}) is outside the recorded range: "
                f"east {west:.0f} to {east:.0f}, and north {south:.0f} to {north:.0f}. Give "
                f"vectors within it{', or reciprocal=True' if opposite else ''}."
            )


def _single_fold_side(scatter: Scatter, recorded: Floats) -> float:
    """The side of the square tile that holds about one trace for each bin.

    That is the usual distance from a trace's vector to the nearest other one in the same bin.
    """
    from scipy.spatial import KDTree

    bins = scatter.bins
    longest = max(float(np.abs(recorded).max()), scatter.unit)
    places = np.column_stack([8 * longest * bins, recorded])
    places = places[np.argsort(places[:, 0], kind="stable")[len(places) // 4 :][:200_000]]
    apart = KDTree(places).query(places, k=2, distance_upper_bound=4 * longest)[0][:, 1]
    apart = apart[np.isfinite(apart) & (apart > scatter.unit)]
    if not len(apart):
        return 2 * longest
    return float(f"{np.quantile(apart, 0.75):.2g}")
