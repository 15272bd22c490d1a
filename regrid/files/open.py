"""Opening files of any format as Datasets."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, get_args

import xarray as xr

from regrid.dataset.absent import Zeros
from regrid.dataset.axes import LATERAL, TRACE_HEADER, kind_of, standard_unit
from regrid.dataset.grid_requests import GridLike
from regrid.dataset.headers import without_trace_headers
from regrid.dataset.horizons import pick_horizon
from regrid.dataset.quantities import QUANTITIES, Quantity, with_quantity
from regrid.errors import InputError, check_choice
from regrid.files.formats import TABLE, Content, input_format
from regrid.files.paths import PathLike
from regrid.files.segy.read import Scan, tied_centres

OPENERS: dict[Content, str] = {kind: f"open_{kind}" for kind in get_args(Content)}


def open_cube(
    path: PathLike,
    *,
    headers: Mapping[str, int | str] | None = None,
    keep_headers: bool | None = None,
    assume: Mapping[str, float | str] | None = None,
    vertical: Literal["time", "depth"] | None = None,
    null: float | None = None,
    zeros: Zeros = "auto",
    quantity: Quantity | None = None,
    depth_units: Literal["m", "ft"] | None = None,
    corners: Sequence[Sequence[float]] | None = None,
    crs: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Open a SEG-Y, SU, ZGY or netCDF file, or a Zarr store, as a lazy cube.

    The header bytes are found from the data and the text header. ``attrs["segy"]`` reports them.

    Parameters
    ----------
    headers
        First bytes of ``inline``, ``crossline``, ``x``, ``y`` and ``scalar``, counted from 1.
        Add a type where the field is not the standard integer, as in ``"17:int16"``.
        Naming ``offset`` opens regular gathers, with an ``offset`` dimension.
        Any other name reads that field as a variable, as in ``{"water_depth": 61}``.
    keep_headers
        Keep the text header and all the bytes of each trace header, as ``trace_header``, so that
        ``save`` writes them again. A job from SEG-Y to SEG-Y does so by default.
    assume
        Values to use where the file's are wrong: the sample ``format`` code, the ``interval`` and
        ``start`` of the vertical axis, the coordinate ``scalar``, and the map ``units``.
    vertical
        Whether the samples are in time or in depth, if the text header does not say.
    null
        A sample value that means "no value", such as -999.25. It becomes NaN.
    zeros
        ``absent`` takes a trace of zeros for dead, and zeros at the top or bottom of a trace for a
        mute. ``data`` takes every zero for a value. ``auto`` is ``absent`` for SEG-Y, ZGY and
        seisnc, unless zero is evidently a value, as in facies and noise-free synthetics. For Zarr
        and other netCDF it is what the file records, or else ``data``.
    quantity
        What the samples are: ``amplitude``, ``class``, ``angle`` or ``property``. It is kept as an
        attribute, and tells each step how to interpolate. With ``class``, ``auto`` keeps zeros.
    depth_units
        The unit of a depth axis, ``m`` or ``ft``, where it is not the unit of the map.
    corners
        Three or four tie points, each (inline, crossline, x, y). They replace the coordinates.
    crs
        The coordinate reference system that the file is in, such as ``"EPSG:23031"``.
    storage_options
        Settings for fsspec, for a store or a SEG-Y file at an address such as ``s3://``.

    Returns
    -------
    xarray.Dataset
        ``amplitude(inline, crossline, time)``, or ``depth``, with ``cdp_x``, ``cdp_y`` and
        ``trace_mask``. The samples are read when they are needed.

    Examples
    --------
    >>> import regrid
    >>> regrid.save(regrid.synthetic.cube(time=[0, 4, 8]), "survey.sgy")
    >>> regrid.open_cube("survey.sgy").amplitude.dims
    ('inline', 'crossline', 'time')
    """
    return open_any(kind="cube", **locals())


def open_traces(
    path: PathLike,
    *,
    headers: Mapping[str, int | str] | None = None,
    keep_headers: bool | None = None,
    assume: Mapping[str, float | str] | None = None,
    vertical: Literal["time", "depth"] | None = None,
    null: float | None = None,
    zeros: Zeros = "auto",
    quantity: Quantity | None = None,
    depth_units: Literal["m", "ft"] | None = None,
    crs: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Open any format of :func:`open_cube` as lazy traces, in the sequence of the file.

    ``cdp_x`` and ``cdp_y`` are the CDP headers, or where those are empty, midway between source
    and receiver. ``offset`` keeps the sign of its header. ``azimuth`` points from the source to
    the receiver. A ZGY, netCDF or Zarr cube gives the trace of each bin.

    Parameters
    ----------
    headers
        First bytes of ``x``, ``y``, ``scalar``, ``offset``, ``source_x``, ``source_y``,
        ``receiver_x`` and ``receiver_y``. Naming the stations and not ``x`` asks for midpoints.
        Any other name reads that field as a variable.
    keep_headers, assume, vertical, null, zeros, quantity, depth_units, crs, storage_options
        As for :func:`open_cube`.

    Returns
    -------
    xarray.Dataset
        ``amplitude(trace, time)``, or ``depth``, with the position of each trace.

    Examples
    --------
    >>> import regrid
    >>> regrid.save(regrid.synthetic.cube(time=[0, 4, 8]), "survey.sgy")
    >>> regrid.open_traces("survey.sgy").amplitude.dims
    ('trace', 'time')
    """
    return open_any(kind="traces", **locals())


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
    """Open a text table, a netCDF file or a Zarr store as points, with ``z`` and other columns.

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

    Returns
    -------
    xarray.Dataset
        ``z(point)`` and the other columns, with ``cdp_x`` and ``cdp_y``.

    Examples
    --------
    >>> import pathlib, regrid
    >>> _ = pathlib.Path("top.csv").write_text("x,y,z\\n1000,2000,1.5\\n1025,2000,1.75\\n")
    >>> regrid.open_points("top.csv").z.values.tolist()
    [1.5, 1.75]
    """
    return open_any(kind="points", **locals())


def open_surface(
    path: PathLike,
    *,
    grid: GridLike | None = None,
    null: float | Sequence[float] | None = None,
    quantity: Quantity | None = None,
    columns: Sequence[str] | Mapping[str, int | str] | None = None,
    horizon: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    units: str | None = None,
    crs: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Open a horizon or another map on a regular grid. Nothing is interpolated.

    The file is an IRAP (binary or text), ZMAP+, CPS-3, ESRI ASCII, GXF or Surfer text grid, a
    table whose picks lie on a lattice, or a store. Its content decides which.

    Parameters
    ----------
    grid
        The survey on whose bins the nodes lie, which supplies the line numbers. Without it, a grid
        file's columns become inlines and its rows crosslines, both counted from 1.
    null
        The values that mean "no value", besides the one that a grid file states.
    quantity
        What z measures, as for :func:`open_cube`. A map of facies is a ``class``.
    columns, horizon, decimal, encoding
        For a table, as for :func:`open_points`.
    units, crs, storage_options
        As for :func:`open_points`.

    Returns
    -------
    xarray.Dataset
        ``z(inline, crossline)``, with ``cdp_x`` and ``cdp_y``. Nodes without a value are NaN.

    Examples
    --------
    >>> import pathlib, regrid
    >>> _ = pathlib.Path("top.csv").write_text("x,y,z\\n0,0,1\\n0,50,2\\n25,0,3\\n25,50,4\\n")
    >>> regrid.save(regrid.open_surface("top.csv"), "top.gri")
    >>> top = regrid.open_surface("top.gri")
    >>> top.z.values.tolist(), top.cdp_x.values[:, 0].round().tolist()
    ([[1.0, 2.0], [3.0, 4.0]], [0.0, 25.0])
    """
    return open_any(kind="surface", **locals())


def opened_grid(request: Any) -> Any:
    """An argument as it is, unless it is the grid ``{"like": path}``. That file is then opened."""
    if isinstance(request, Mapping) and isinstance(request.get("like"), str | os.PathLike):
        opener = open_cube if "cube" in input_format(request["like"]).kinds else open_surface
        return {**request, "like": opener(request["like"])}
    return request


def open_any(
    path: PathLike,
    kind: Content | None = None,
    from_scan: Callable[[Scan], xr.Dataset] = Scan.dataset,
    **options: Any,
) -> xr.Dataset:
    """Open a file as one kind, or else as whatever it holds. SEG-Y that is no cube gives traces.

    An option goes to the format's reader if that takes it, and is else applied to the result.
    """
    _check_options(options)
    if kind == "surface":
        return _open_as_surface(path, options)
    kind = kind or ("cube" if options.get("corners") is not None else None)
    found = input_format(path, kind)
    if options.get("quantity") == "class" and options.get("zeros", "auto") == "auto" and found.lazy:
        options["zeros"] = "data"
    if kind and not set(_given_by(kind)) & set(found.kinds):
        openers = " or ".join(OPENERS[held] for held in found.kinds)
        raise InputError(f"{path} is {found.name}, which holds no {kind}. Open it with {openers}.")
    assert found.reader
    left = [
        k for k, value in options.items() if value is not None and k not in found.reader.options
    ]
    if unused := [name for name in left if name not in (*_ADJUSTMENTS, *_IGNORED)]:
        raise InputError(
            f"The input is {found.name}, to which {unused[0]} does not apply. Drop it."
        )
    data = found.reader(path, kind=kind, **options | {"grid": opened_grid(options.get("grid"))})
    data = _as_kind(from_scan(data) if isinstance(data, Scan) else data, kind)
    for name, adjust in _ADJUSTMENTS.items():
        if name in left:
            data = adjust(data, options[name])
    return data


def _open_as_surface(path: PathLike, options: Mapping[str, Any]) -> xr.Dataset:
    from regrid.files.surfaces.lattice import as_surface

    survey = opened_grid(options.get("grid"))
    found = input_format(path)
    try:
        data = open_any(path, **{**options, "grid": survey})
    except InputError as error:
        if found is not TABLE or str(path).lower().endswith(TABLE.suffixes):
            raise
        raise InputError(
            f"{path} has the header of no known grid format, and fails as a table too. {error}"
        ) from None
    return data if "surface" in found.kinds else as_surface(data, survey)


def _check_options(options: Mapping[str, Any]) -> None:
    check_choice("zeros", options.get("zeros", "auto"), get_args(Zeros))
    check_choice("quantity", options.get("quantity") or "amplitude", QUANTITIES)
    if options.get("depth_units") is not None:
        check_choice("depth unit", standard_unit(options["depth_units"]), ("m", "ft"))
    if options.get("units") is not None:
        check_choice("unit", standard_unit(options["units"]), ("m", "km", "ft", "degrees"))


def _given_by(kind: Content) -> tuple[Content, ...]:
    """The kinds that can be opened as this one."""
    return (kind, "cube") if kind == "traces" else (kind,)


def _as_kind(data: xr.Dataset, kind: Content | None) -> xr.Dataset:
    held = kind_of(data)
    if kind is None or kind == held:
        return data
    if held not in _given_by(kind):
        raise InputError(
            f"The input holds {'a cube' if held == 'cube' else held}, which {OPENERS[kind]} "
            f"cannot open. Use {OPENERS[held]}; regularize puts traces and points on a grid."
        )
    dims = [dim for dim in (*LATERAL, "offset") if dim in data.dims]
    traces = data.stack(trace=dims, create_index=False).drop_vars(LATERAL, errors="ignore")
    return traces.transpose("trace", ...)


def _with_corners(cube: xr.Dataset, corners: Sequence[Sequence[float]]) -> xr.Dataset:
    x, y = tied_centres(corners, *(cube[dim].to_numpy() for dim in LATERAL))
    return cube.assign_coords(cdp_x=(LATERAL, x), cdp_y=(LATERAL, y))


def _with_depth_units(data: xr.Dataset, units: str) -> xr.Dataset:
    if "depth" not in data.coords:
        raise InputError("The input has no depth axis, to which depth_units applies. Drop it.")
    data["depth"].attrs["units"] = standard_unit(units)
    return data


def _with_map_units(data: xr.Dataset, units: str) -> xr.Dataset:
    for name in {"cdp_x", "cdp_y"} & set(data.variables):
        data[name].attrs["units"] = standard_unit(units)
    return data


def _with_kept_headers(data: xr.Dataset, keep: bool) -> xr.Dataset:
    if keep and TRACE_HEADER not in data.variables:
        raise InputError(
            "The input holds no SEG-Y headers to keep. Drop keep_headers, or give it when the "
            "SEG-Y file is opened."
        )
    return data if keep else without_trace_headers(data)


#: The options that can be applied to a Dataset from any format, in the order in which they are.
_ADJUSTMENTS: dict[str, Callable[[xr.Dataset, Any], xr.Dataset]] = {
    "keep_headers": _with_kept_headers,
    "corners": _with_corners,
    "depth_units": _with_depth_units,
    "units": _with_map_units,
    "crs": lambda data, crs: data.assign_attrs(crs=str(crs)),
    "horizon": pick_horizon,
    "quantity": with_quantity,
}
#: The options that do no harm where a format has no use for them.
_IGNORED = ("storage_options", "grid")
