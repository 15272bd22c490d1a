"""Turn picks that lie on a lattice into a surface, without interpolating them."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from regrid.arrays import Array, Floats, Integers
from regrid.dataset.axes import LATERAL, carried_names, kind_of, map_units, require_positions
from regrid.dataset.grid_requests import GridLike
from regrid.dataset.grids import grid_coords
from regrid.dataset.horizons import require_one_horizon
from regrid.errors import InputError, warn
from regrid.files.tables.read import survey_grid
from regrid.files.tables.write import NODE_NUMBERS
from regrid.geometry.bingrid import BinGrid, fit_grid

MOST_NODES = 2 * 10**8
#: How far a pick may lie from its node, as a share of the smaller spacing. This allows for
#: coordinates that are rounded to whole metres.
_TOLERANCE = 0.15
#: The same limit in map units, where the lattice is found from the picks themselves.
_ROUNDING = 1.5
#: The lattice's steps are sought among the neighbours of this many picks, and this many of each.
_SEEDS, _NEIGHBOURS = 200, 512
_REMEDY = "Open them with open_points, and grid them with regularize."


def node_coords(grid: BinGrid, units: str | None) -> dict[str, Any]:
    """Coordinates whose line numbers only count the nodes, and are marked as no survey's."""
    coords = grid_coords(grid, units)
    return coords | {dim: (dim, coords[dim], dict(NODE_NUMBERS)) for dim in LATERAL}


def as_surface(data: xr.Dataset, survey: GridLike | None = None) -> xr.Dataset:
    """The maps of a cube, or points on their lattice. ``survey`` supplies the line numbers."""
    name = Path(data.encoding.get("source", "the data")).name
    if kind_of(data) != "points":
        data = _maps(data, name)
        if survey is None:
            return data
        data = data.stack(point=LATERAL, create_index=False).drop_vars(LATERAL, errors="ignore")
        data = data.compute().dropna("point", how="all", subset=list(data.data_vars))
    require_positions(data)
    points = data.compute()
    points = points.isel(point=np.isfinite(points["cdp_x"].data + points["cdp_y"].data))
    if "z" not in points or not points.sizes["point"]:
        raise InputError(f"There is no z in {name}. Name its column, as in columns={{'z': 3}}.")
    require_one_horizon(points)
    xy = np.column_stack([points["cdp_x"], points["cdp_y"]]).astype(float)
    units, attrs = map_units(points), dict(points.attrs)
    numbered = survey is not None or all(dim in points.variables for dim in LATERAL)
    if survey is not None:
        bins, frame = survey_grid(survey)
        grid, index = _on_survey(xy, bins, name)
        units, attrs = units or frame.units, ({"crs": frame.crs} if frame.crs else {}) | attrs
    elif numbered:
        grid, index = _by_line_numbers(np.column_stack([points[d] for d in LATERAL]), xy, name)
    else:
        grid, index = _by_positions(xy, name)
    coords = grid_coords(grid, units) if numbered else node_coords(grid, units)
    surface = xr.Dataset(_gridded(points, index, grid, name), coords, attrs)
    surface.encoding = dict(data.encoding)
    return surface


def _maps(data: xr.Dataset, name: str) -> xr.Dataset:
    """A cube without its variables of three or more dimensions. An only map is called ``z``."""
    if kind_of(data) == "cube":
        maps = data.drop_dims([dim for dim in data.dims if dim not in LATERAL])
        if names := [key for key in carried_names(maps) if key in maps.data_vars]:
            return maps.rename({names[0]: "z"}) if len(names) == 1 else maps
    raise InputError(
        f"There is no surface in {name}, only traces. Open it with open_cube or open_traces."
    )


def _gridded(
    points: xr.Dataset, index: Integers, grid: BinGrid, name: str
) -> dict[str, xr.Variable]:
    """Each column of numbers on the grid, with NaN at the nodes that have no pick."""
    z = points["z"].to_numpy()
    # Where a node has several picks, one with a value comes last and is kept.
    order = np.argsort(np.isfinite(z), kind="stable")
    variables = {}
    for key, column in points.data_vars.items():
        if column.dims == ("point",) and column.dtype.kind in "biuf":
            values = np.full(grid.shape, np.nan, np.result_type(column.dtype, np.float32))
            values[tuple(index[order].T)] = column.to_numpy()[order]
            variables[str(key)] = xr.Variable(LATERAL, values, column.attrs)
        elif len(np.unique(column.astype(str))) > 1:
            warn(f"A surface cannot hold {key}, which is left out. Use open_points to keep it.")
    kept = variables["z"].to_numpy()[tuple(index.T)]
    if (differ := np.flatnonzero(np.isfinite(z) & (z != kept))).size:
        first = differ[0]
        x, y = grid.to_map(*index[first])
        raise InputError(
            f"There are two picks at ({x:.10g}, {y:.10g}) in {name}: {z[first]:g} and "
            f"{kept[first]:g}. If they are of different horizons, choose one with horizon=. "
            "To average them, open them with open_points and use bin or regularize."
        )
    return variables


def _span(lines: Floats, name: str) -> tuple[Integers, Integers, Integers, tuple[int, int]]:
    """For whole numbers: their array indices, and the first, step and count along each axis."""
    whole = lines.round().astype(np.intp)
    first = whole.min(axis=0)
    step = np.maximum(np.gcd.reduce(whole - first, axis=0), 1)
    index = (whole - first) // step
    rows, columns = (int(last) + 1 for last in index.max(axis=0))
    if rows * columns > min(max(1000 * len(lines), 10**6), MOST_NODES):
        raise InputError(
            f"The {len(lines):,} picks of {name} are spread over {rows:,} x {columns:,} nodes. "
            f"Remove any stray picks. If there are none: {_REMEDY}"
        )
    return index, first, step, (rows, columns)


def _on_survey(xy: Floats, survey: BinGrid, name: str) -> tuple[BinGrid, Integers]:
    """The part of a survey's lattice that the picks cover, and each pick's indices in it."""
    place = np.column_stack(survey.to_index(*xy.T))
    if not (_distance(place, survey.matrix) <= _TOLERANCE).all() or np.abs(place).max() > 1e9:
        raise InputError(
            f"The nodes of {name} do not lie on the bins of the given grid. Open it without "
            "grid=, and put it on that grid with regrid or regularize."
        )
    index, first, step, shape = _span(place, name)
    lines = {"first": survey.first + first * survey.step, "step": survey.step * step}
    grid = BinGrid.from_matrix(survey.to_map(*first), survey.matrix * step, shape, **lines)
    return grid, index


def _by_line_numbers(lines: Floats, xy: Floats, name: str) -> tuple[BinGrid, Integers]:
    """The grid fitted to picks that have both line numbers and positions."""
    if not (np.abs(lines) < 2**31).all() or np.abs(lines - lines.round()).max() > 1e-3:
        raise InputError(f"Some line numbers in {name} are missing or are fractions. {_REMEDY}")
    index, first, step, shape = _span(lines, name)
    fit = fit_grid(
        index[:, 0], index[:, 1], xy[:, 0], xy[:, 1], shape, first=tuple(first), step=tuple(step)
    )
    if fit.wild.mean() > 0.2:
        raise _no_lattice(name)
    if fit.wild.any():
        warn(
            f"{fit.wild.sum()} picks of {name} have coordinates outside their own bin. "
            "They are placed by their line numbers."
        )
    return fit.grid, index


def _by_positions(xy: Floats, name: str) -> tuple[BinGrid, Integers]:
    """The lattice of picks that have only positions.

    The steps between neighbours give a first estimate. It is then fitted to the picks in ever
    larger circles, so that its error never adds up to half a step.
    """
    distinct = np.unique(xy[:, 0] + 1j * xy[:, 1])
    distinct = np.column_stack([distinct.real, distinct.imag])
    matrix, origin = _steps(distinct, name)
    distance = np.hypot(*(distinct - origin).T)
    radius = 2 * np.hypot(*matrix).max()
    while True:
        near = distinct[distance <= radius] - origin
        index = np.linalg.solve(matrix, near.T).T.round()
        design = np.column_stack([index, np.ones(len(index))])
        change = np.linalg.lstsq(design, near - index @ matrix.T)[0]
        matrix, origin = matrix + change[:2].T, origin + change[2]
        if not abs(np.linalg.det(matrix)) > 0.1 * np.hypot(*matrix).prod():
            raise _no_lattice(name)
        if len(near) == len(distinct):
            break
        radius *= 2
    place = np.linalg.solve(matrix, (xy - origin).T).T
    # A few scattered picks lie near some lattice by chance, so they must fit it more closely.
    tolerance = min(
        _TOLERANCE * min(len(distinct) / 12, 1) ** 2, _ROUNDING / np.hypot(*matrix).min()
    )
    if _distance(place, matrix).max() > tolerance or np.abs(place).max() > 1e9:
        raise _no_lattice(name)
    index, _, _, shape = _span(place, name)
    return fit_grid(index[:, 0], index[:, 1], xy[:, 0], xy[:, 1], shape).grid, index


def _steps(xy: Floats, name: str) -> tuple[Floats, Floats]:
    """A matrix of the lattice's two shortest steps, and a pick at which to start fitting it.

    The first step is the one nearer to east, and the second is anticlockwise of it.
    """
    if len(xy) < 4:
        raise _no_lattice(name)
    seeds = xy[np.random.default_rng(0).permutation(len(xy))[:_SEEDS]]
    distance, found = KDTree(xy).query(seeds, min(_NEIGHBOURS, len(xy)))
    offsets = (xy[found[:, 1:]] - seeds[:, None]).reshape(-1, 2) @ [1, 1j]
    reach = 0.4 * np.abs(offsets).min()
    one = _shortest(offsets, reach)
    across = offsets[np.abs(np.sin(np.angle(offsets / one))) > 0.7]
    if not len(across):
        raise _no_lattice(name)
    one, two = sorted((one, _shortest(across, reach)), key=lambda step: -abs(step.real / abs(step)))
    one = one if one.real > 0 else -one
    two = two if (two / one).imag > 0 else -two
    densest = seeds[distance[:, :30].sum(axis=1).argmin()]
    return np.array([[one.real, two.real], [one.imag, two.imag]]), densest


def _shortest(offsets: Array, reach: float) -> complex:
    """The shortest of some complex offsets, averaged over those within ``reach`` of it."""
    shortest = offsets[np.abs(offsets).argmin()]
    both = np.concatenate([offsets, -offsets])
    return complex(np.mean(both[np.abs(both - shortest) <= reach]))


def _distance(place: Floats, matrix: Floats) -> Floats:
    """How far fractional indices lie from their nodes, as a share of the smaller spacing."""
    return np.hypot(*matrix @ (place - place.round()).T) / np.hypot(*matrix).min()


def _no_lattice(name: str) -> InputError:
    return InputError(f"The picks of {name} do not lie on a regular lattice. {_REMEDY}")
