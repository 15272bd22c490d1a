"""Opening SEG-Y, SU, Zarr and text files as Datasets."""

import logging
import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, get_args

import numpy as np
import xarray as xr

from regrid.dataset.absent import Zeros, absent_report, with_zeros
from regrid.dataset.axes import LATERAL, Kind, kind_of, standard_unit
from regrid.dataset.grid_requests import GridLike
from regrid.dataset.horizons import pick_horizon
from regrid.errors import InputError, check_choice
from regrid.files.paths import PathLike, format_of, local_file
from regrid.files.segy.geometry import NotACubeError, cube_geometry, tied_centres, trace_geometry
from regrid.files.segy.headers import SegyFile
from regrid.files.segy.read import Scan, assemble

OPENERS: dict[Kind, str] = {"cube": "open_cube", "traces": "open_traces", "points": "open_points"}


def open_cube(
    path: PathLike,
    *,
    headers: Mapping[str, int | str] | None = None,
    assume: Mapping[str, float | str] | None = None,
    vertical: Literal["time", "depth"] | None = None,
    null: float | None = None,
    zeros: Zeros = "auto",
    depth_units: Literal["m", "ft"] | None = None,
    corners: Sequence[Sequence[float]] | None = None,
    crs: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Open a SEG-Y or SU file, or a Zarr store, as a lazy cube.

    The header bytes are found from the data and the text header. ``attrs["segy"]`` reports them.

    Parameters
    ----------
    headers
        First bytes of ``inline``, ``crossline``, ``x``, ``y`` and ``scalar``, counted from 1.
        Add a type where the field is not the standard integer, as in ``"17:int16"``.
        Naming ``offset`` opens regular gathers, with an ``offset`` dimension.
    assume
        Values to use where the file's are wrong: the sample ``format`` code, the ``interval`` and
        ``start`` of the vertical axis, the coordinate ``scalar``, and the map ``units``.
    vertical
        Whether the samples are in time or in depth, if the text header does not say.
    null
        A sample value that means "no value", such as -999.25. It becomes NaN.
    zeros
        ``absent`` takes a trace of zeros for dead, and zeros at the top or bottom of a trace for a
        mute. ``data`` takes every zero for a value. ``auto`` is ``absent`` for SEG-Y, unless zero
        is evidently a value, as in facies and noise-free synthetics. For a store it is what the
        store records, or else ``data``.
    depth_units
        The unit of a depth axis, ``m`` or ``ft``, where it is not the unit of the map.
    corners
        Three or four tie points, each (inline, crossline, x, y). They replace the coordinates.
    crs
        The coordinate reference system that the file is in, such as ``"EPSG:23031"``.
    storage_options
        Settings for fsspec, for a store at an address such as ``s3://``.
    """
    options: dict[str, Any] = {"headers": headers, "assume": assume, "vertical": vertical}
    options |= {"null": null, "zeros": zeros, "depth_units": depth_units}
    if format_of(path) != "zarr":
        return _from_segy(scan_segy(path, "cube", corners=corners, **options), crs)
    cube = _from_store(path, ("cube",), storage_options, crs, options)
    if corners is not None:
        x, y = tied_centres(corners, *(cube[dim].to_numpy() for dim in LATERAL))
        cube = cube.assign_coords(cdp_x=(LATERAL, x), cdp_y=(LATERAL, y))
    return cube


def open_traces(
    path: PathLike,
    *,
    headers: Mapping[str, int | str] | None = None,
    assume: Mapping[str, float | str] | None = None,
    vertical: Literal["time", "depth"] | None = None,
    null: float | None = None,
    zeros: Zeros = "auto",
    depth_units: Literal["m", "ft"] | None = None,
    crs: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Open a SEG-Y or SU file, or a Zarr store, as lazy traces in the sequence of the file.

    ``cdp_x`` and ``cdp_y`` are the CDP headers, or where those are empty, midway between source
    and receiver. ``offset`` keeps the sign of its header. ``azimuth`` points from the source to
    the receiver. A store that holds a cube gives the trace of each bin.

    Parameters
    ----------
    headers
        First bytes of ``x``, ``y``, ``scalar``, ``offset``, ``source_x``, ``source_y``,
        ``receiver_x`` and ``receiver_y``. Naming the stations and not ``x`` asks for midpoints.
    assume, vertical, null, zeros, depth_units, crs, storage_options
        As for :func:`open_cube`.
    """
    options: dict[str, Any] = {"headers": headers, "assume": assume, "vertical": vertical}
    options |= {"null": null, "zeros": zeros, "depth_units": depth_units}
    if format_of(path) != "zarr":
        return _from_segy(scan_segy(path, "traces", **options), crs)
    data = _from_store(path, ("traces", "cube"), storage_options, crs, options)
    if kind_of(data) == "traces":
        return data
    dims = [dim for dim in (*LATERAL, "offset") if dim in data.dims]
    traces = data.stack(trace=dims, create_index=False).drop_vars(LATERAL, errors="ignore")
    return traces.transpose("trace", ...)


def open_points(
    path: PathLike,
    *,
    columns: Sequence[str] | Mapping[str, int | str] | None = None,
    horizon: str | None = None,
    grid: GridLike | None = None,
    null: float | Sequence[float] | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    units: str | None = None,
    crs: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Open a text table, or a Zarr store, as points with ``z`` and any other columns.

    Parameters
    ----------
    columns
        Names for the columns from the left, such as ``["x", "y", "z"]``, where ``"-"`` skips one.
        Or the title or number (from 1) of ``x``, ``y``, ``z``, ``inline`` and ``crossline``.
    horizon
        The name of the one horizon to keep, from a file that holds several.
    grid
        The survey's grid, for picks that have only inline and crossline numbers.
    null
        The values that mean "no value", in place of -999.25. 1e30 and above always do.
    decimal, encoding
        The decimal mark and the code page, where the file does not show them.
    units, crs
        The unit (``m``, ``km``, ``ft`` or ``degrees``) and the reference system of the coordinates.
    storage_options
        Settings for fsspec, for a store at an address such as ``s3://``.
    """
    from regrid.files.tables.read import read_table

    found = format_of(path)
    if found == "segy":
        raise InputError(f"{path} is SEG-Y, not a table. Open it with open_cube or open_traces.")
    if found == "table":
        table = read_table(local_file(path), columns, opened_grid(grid), null, decimal, encoding)
        points = _with_crs(table, crs)
    else:
        options = {"columns": columns, "null": null, "decimal": decimal, "encoding": encoding}
        points = _from_store(path, ("points",), storage_options, crs, options)
    if units is not None:
        check_choice("unit", standard_unit(units), ("m", "km", "ft", "degrees"))
        for name in {"cdp_x", "cdp_y"} & set(points.variables):
            points[name].attrs["units"] = standard_unit(units)
    return points if horizon is None else pick_horizon(points, horizon)


def opened_grid(request: Any) -> Any:
    """An argument as it is, unless it is the grid ``{"like": path}``. That file is then opened."""
    if isinstance(request, Mapping) and isinstance(request.get("like"), str | os.PathLike):
        return {**request, "like": open_cube(request["like"])}
    return request


def open_any(path: PathLike, **options: Any) -> xr.Dataset:
    """Open a file as whatever it holds. SEG-Y that is not a cube gives traces."""
    found = format_of(path)
    if found == "table":
        return open_points(path, **options)
    if options.get("corners") is not None:
        return open_cube(path, **options)
    access, crs = options.pop("storage_options", None), options.pop("crs", None)
    if found == "zarr":
        return _from_store(path, ("cube", "traces", "points"), access, crs, options)
    return _from_segy(scan_segy(path, None, **options), crs)


def scan_segy(
    path: PathLike,
    kind: str | None,
    headers: Any = None,
    assume: Any = None,
    vertical: Any = None,
    null: Any = None,
    corners: Any = None,
    zeros: Zeros = "auto",
    depth_units: str | None = None,
) -> Scan:
    """Scan the headers of a SEG-Y or SU file, as a cube, as traces, or as whichever it is."""
    if null is not None and not isinstance(null, int | float | np.number):
        raise InputError(f"null is {null!r}. Give the number that means no value, such as -999.25.")
    depth_units = _checked(zeros, depth_units)
    file = SegyFile.open(local_file(path), headers, assume)
    try:
        geometry = trace_geometry(file) if kind == "traces" else cube_geometry(file, corners)
    except NotACubeError as error:
        if kind == "cube" or corners is not None:
            raise
        logging.getLogger("regrid").info("Read as traces. %s", error)
        geometry = trace_geometry(file)
    null = None if null is None else float(null)
    return assemble(file, geometry, vertical, null, zeros, depth_units)


def _checked(zeros: object, depth_units: object) -> str | None:
    """Refuse unknown choices, and return the depth unit in its standard spelling."""
    check_choice("zeros", zeros, get_args(Zeros))
    if depth_units is not None:
        check_choice("depth unit", standard_unit(depth_units), ("m", "ft"))
    return standard_unit(depth_units)


def _from_segy(survey: Scan, crs: str | None) -> xr.Dataset:
    return _with_crs(survey.dataset(), crs)


def _from_store(
    path: PathLike,
    kinds: tuple[Kind, ...],
    storage_options: Mapping[str, Any] | None,
    crs: str | None,
    options: Mapping[str, Any],
) -> xr.Dataset:
    from regrid.files.zarr import open_store

    refused = dict(options)
    zeros = refused.pop("zeros", "auto")
    depth_units = _checked(zeros, refused.pop("depth_units", None))
    data = open_store(path, storage_options, zeros)
    if given := [name for name, value in refused.items() if value is not None]:
        raise InputError(f"The input is a Zarr store, to which {given[0]} does not apply. Drop it.")
    if (kind := kind_of(data)) not in kinds:
        raise InputError(
            f"The store holds {'a cube' if kind == 'cube' else kind}, which {OPENERS[kinds[0]]} "
            f"cannot open. Use {OPENERS[kind]}; regularize puts traces and points on a grid."
        )
    if depth_units is not None:
        if "depth" not in data.coords:
            raise InputError("The store has no depth axis, to which depth_units applies. Drop it.")
        data["depth"].attrs["units"] = depth_units
    data = with_zeros(data, zeros)
    if report := absent_report(data):
        logging.getLogger("regrid").info("%s", report)
    return _with_crs(data, crs)


def _with_crs(data: xr.Dataset, crs: str | None) -> xr.Dataset:
    return data if crs is None else data.assign_attrs(crs=str(crs))
