"""netCDF files, among them segysak's ``.seisnc``.

netCDF-4 is read and written with h5netcdf, and classic files are read with SciPy. An attribute that
netCDF cannot hold, such as a step's report, is written as JSON text.
"""

import json
import re
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

from regrid.arrays import Array
from regrid.dataset.absent import Zeros, clear_undefined
from regrid.dataset.axes import (
    LATERAL,
    LATERAL_DIMS,
    MUTE_COORDS,
    carried_names,
    kind_of,
    main_name,
    map_units,
    standard_unit,
    vertical_dim,
)
from regrid.errors import InputError, check_choice
from regrid.files.atomic import whole_file
from regrid.files.attributes import SOFTWARE, provenance, stored_attrs, to_json
from regrid.files.conventions import log_absent, storable, survey_from, under_zeros, unpacked
from regrid.files.inputs import OpenedFile, import_extra
from regrid.files.scratch import readable, windows
from regrid.files.zeros import judge_zeros, scan_ranges, with_absence
from regrid.tasks.chunks import grown_chunks, sensible_chunks, usual_chunks
from regrid.tasks.sources import Source, lazy_array, source_of

#: The attribute that lists those which are JSON text, and holds those with names that netCDF bars.
_JSON = "_regrid_json"
_PLAIN_NAME = re.compile(r"(?!(CLASS|NAME|DIMENSION_\w+|REFERENCE_LIST)$)[A-Za-z][\w.-]*", re.ASCII)
#: Chunks in the file are small, so that a slice is cheap. Those of Dask are multiples of them.
_FILE_CHUNK_BYTES, _DASK_CHUNK_BYTES = 2**20, 2**24

_SEISNC_NAMES = {"inline": "iline", "crossline": "xline", "time": "twt"}
#: In a seisnc file of ours, the name that ``data`` had, and the attributes added for segysak.
_SEISNC_NOTE = "_regrid_seisnc"


def _libraries() -> list[ModuleType]:
    return [import_extra(name, "netcdf", "netCDF-4") for name in ("h5py", "h5netcdf")]


# Reading


def read_netcdf(path: Path, zeros: Zeros = "auto", vertical: str | None = None) -> xr.Dataset:
    """Open a netCDF file as a lazy cube, traces or points. The options are those of open_cube."""
    check_choice("vertical", vertical or "time", ("time", "depth"))
    file = OpenedFile(path, "netCDF classic, netCDF-4 or HDF5")
    with _opened(file) as raw:
        if not raw.variables:
            raise ValueError("it has no variables outside groups")
        attrs = _decoded_attrs(raw.attrs)
        ours = attrs.get("software") == SOFTWARE
        variables = {
            str(name): _variable(file, str(name), variable, ours)
            for name, variable in raw.variables.items()
        }
    seisnc = "data" in variables and bool({"iline", "cdp"} & set(variables["data"].dims))
    if _SEISNC_NOTE in attrs or (seisnc and not ours and "amplitude" not in variables):
        variables, attrs = _from_seisnc(variables, attrs, vertical)
    data = survey_from(variables, attrs, path.name)
    if vertical not in (None, vertical_dim(data)):
        raise InputError(f"{path.name} has no {vertical} axis, and names its axes. Drop vertical.")
    data.encoding["source"] = str(path)
    if seisnc and not ours and zeros == "auto" and (source := _whole_traces(data)):
        # These traces come from SEG-Y, and have its padding and mutes.
        ranges = scan_ranges(source)
        return log_absent(with_absence(data, "amplitude", ranges, *judge_zeros(source, ranges)))
    return under_zeros(data, zeros)


@contextmanager
def _opened(file: OpenedFile) -> Iterator[xr.Dataset]:
    """The file's arrays, with their numbers as they are stored."""
    with file.reading():
        with file.path.open("rb") as stream:
            signature = stream.read(4)
        if signature == b"CDF\5":
            raise InputError(
                f"{file.path.name} is a netCDF classic file with 64-bit data, which cannot be "
                "read. Convert it to netCDF-4, as with nccopy -k nc4."
            )
        # xarray.open_dataset would first import every engine that is installed.
        opener: Any = xr.backends.ScipyBackendEntrypoint().open_dataset
        if not signature.startswith(b"CDF"):
            h5py, _ = _libraries()
            # On a damaged root group h5netcdf would print a traceback, besides raising an error.
            with h5py.File(file.path) as root:
                list(root.attrs)
            opener = partial(
                xr.backends.H5netcdfBackendEntrypoint().open_dataset, phony_dims="sort"
            )
        decoders = ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords")
        with opener(str(file.path), **dict.fromkeys(decoders, False)) as raw:
            yield raw


class _Samples:
    """Reads any box of a variable. The file is open only meanwhile, so it can be replaced."""

    def __init__(self, file: OpenedFile, name: str, variable: xr.Variable, ours: bool) -> None:
        self._file, self._name = file, name
        self.shape, self.ndim = variable.shape, variable.ndim
        self.dtype = variable.dtype.newbyteorder("=")
        # What we wrote comes back exactly as it was given.
        self._clears_undefined = not ours and name not in MUTE_COORDS

    def __getitem__(self, box: Any) -> Array:
        with _opened(self._file) as raw:
            block = np.require(raw.variables[self._name][box].values, self.dtype, "W")
        return clear_undefined(block) if self._clears_undefined else block


def _variable(file: OpenedFile, name: str, raw: xr.Variable, ours: bool) -> xr.Variable:
    attrs = _decoded_attrs(raw.attrs)
    if raw.dtype.kind not in "biufc":
        return xr.Variable(raw.dims, raw.values, attrs)
    samples = _Samples(file, name, raw, ours)
    if raw.dims in ((name,), ()) or not raw.size:
        return unpacked(xr.Variable(raw.dims, raw.values.astype(samples.dtype), attrs))
    size = raw.dtype.itemsize
    stored = raw.encoding.get("chunksizes") or usual_chunks(raw.shape, size)
    chunks = grown_chunks(raw.shape, stored, size, _DASK_CHUNK_BYTES)
    array = lazy_array(samples, sensible_chunks(raw.shape, chunks, size), file.token(name))
    return unpacked(xr.Variable(raw.dims, array, attrs))


def _decoded_attrs(stored: Mapping[Hashable, Any]) -> dict[str, Any]:
    """The inverse of :func:`_encoded_attrs`. Other programs' attributes are left as they are."""
    attrs = {str(key): value for key, value in stored.items()}
    if _JSON not in attrs:
        return attrs
    fill = {key: attrs.pop(key) for key in ("_FillValue",) if key in attrs}
    note, attrs = json.loads(attrs.pop(_JSON)), to_json(attrs)
    texts = {key: json.loads(attrs[key]) for key in note["json"] if key in attrs}
    return attrs | texts | dict(note["other"]) | fill


def _whole_traces(data: xr.Dataset) -> Source | None:
    """The file's samples, if they are stacked traces in the standard order."""
    dims = (*LATERAL_DIMS[kind_of(data)], vertical_dim(data))
    usual = "amplitude" in data and data["amplitude"].dims == dims
    return source_of(data["amplitude"].data) if usual else None


# seisnc


def _from_seisnc(
    variables: dict[str, xr.Variable], attrs: dict[str, Any], vertical: str | None
) -> tuple[dict[str, xr.Variable], dict[str, Any]]:
    """The arrays and attributes of a seisnc file in our terms, as far as only seisnc has them."""
    data = xr.Dataset(variables, attrs=attrs)
    if note := data.attrs.pop(_SEISNC_NOTE, None):
        data = data.rename(data=note["variable"])
        data.attrs = {key: value for key, value in data.attrs.items() if key not in note["added"]}
    else:
        data = _from_segysak(data, vertical)
    return {str(name): v.to_base_variable() for name, v in data.variables.items()}, data.attrs


def _from_segysak(data: xr.Dataset, vertical: str | None) -> xr.Dataset:
    """segysak before 0.5 has plain attributes and scaled coordinates. Later ones use JSON."""
    facts = data.attrs | {"coord_scaled": True}
    for attrs in (data.attrs, data["data"].attrs):
        with suppress(KeyError, ValueError, TypeError):
            stated = dict(json.loads(attrs.pop("seisnc")))
            facts |= {"coord_scaled": False} | stated if "coord_scalar" in stated else stated
    in_depth = "depth" in f"{facts.get('d3_domain')} {facts.get('vert_domain')}".lower()
    names = {"data": "amplitude", "samples": vertical or ("depth" if in_depth else "time")}
    data = data.rename({old: new for old, new in names.items() if old in {*data, *data.dims}})
    scalar = 1.0 if facts["coord_scaled"] else float(facts.get("coord_scalar") or 1)
    for name in {"cdp_x", "cdp_y"} & set(data.variables):
        positions = data[name].astype(float)
        data[name] = positions.copy(data=positions.data * max(scalar, 1) / max(-scalar, 1))
    # Line numbers come in the narrowest type that holds them, in which arithmetic would overflow.
    for name in {"iline", "xline", "offset"} & set(data.variables):
        data[name] = data[name].astype(np.result_type(data[name].dtype, np.int32))
    if (unit := standard_unit(facts.get("measurement_system"))) in ("m", "ft"):
        for name in {"cdp_x", "cdp_y", "depth"} & set(data.variables):
            data[name].attrs.setdefault("units", unit)
    if code := re.fullmatch(r"(?:EPSG:)?([1-9]\d+)(?:\.0)?", str(facts.get("epsg")), re.I):
        data.attrs.setdefault("crs", f"EPSG:{code[1]}")
    # These describe the axes and the samples, and would be wrong after any step.
    stale = ("ns", "sample_rate", "corner_points", "corner_points_xy", "percentiles", "d3_domain")
    for key in (*stale, "coord_scalar", "coord_scaled", "epsg"):
        data.attrs.pop(key, None)
    return data


def _as_seisnc(data: xr.Dataset) -> xr.Dataset:
    """The data with the names and attributes that segysak looks for."""
    dim = vertical_dim(data)
    if dim is None or kind_of(data) == "points" or not carried_names(data):
        raise InputError("seisnc holds traces, and the data have none. Save them as .nc.")
    main = main_name(data)
    names = {old: new for old, new in _SEISNC_NAMES.items() if old in {*data.variables, *data.dims}}
    names |= {str(main): "data"} if main != "data" else {}
    if taken := set(names.values()) & {*data.variables, *data.dims}:
        raise InputError(f"seisnc needs the name {taken.pop()}. Rename that, or save as .nc.")
    steps, code = np.diff(data[dim]), re.fullmatch(r"EPSG:(\d+)", str(data.attrs.get("crs")), re.I)
    facts = {
        "ns": data.sizes[dim],
        "sample_rate": float(steps[0]) if len(steps) and np.allclose(steps, steps[0]) else None,
        "d3_domain": "TWT" if dim == "time" else "DEPTH",
        "measurement_system": map_units(data),
        "epsg": code and int(code[1]),
        "coord_scalar": -100.0,
        "seisnc": json.dumps({"coord_scalar": -100.0, "coord_scaled": True}),
    }
    added = {key: fact for key, fact in facts.items() if fact and key not in data.attrs}
    data = data.assign_attrs(added | {_SEISNC_NOTE: {"variable": main, "added": list(added)}})
    if not set(LATERAL) <= set(data.dims) and "cdp" not in data.variables:
        data = data.rename_dims(trace="cdp")
    return data.rename(names)


# Writing


def prepare_netcdf(
    data: xr.Dataset,
    path: Path,
    overwrite: bool = False,
    job: str | None = None,
    fingerprint: str | None = None,
) -> Callable[[], None]:
    """Check that netCDF-4 can hold the data, and return the call that writes them."""
    _libraries()
    data = storable(data)
    data.attrs = provenance(data.attrs, job, fingerprint)
    if path.suffix.lower() == ".seisnc":
        data = _as_seisnc(data)
    for dim in data.dims:
        if not isinstance(dim, str) or "/" in dim:
            raise InputError(f"netCDF cannot have a dimension named {dim!r}. Rename it.")
    for name, variable in data.variables.items():
        if variable.dtype.kind == "O" and not all(map(_is_plain_text, variable.values.flat)):
            raise InputError(f"{name} holds a NUL or broken text, which netCDF cannot. Remove it.")
    return partial(_write, data, path, overwrite)


def _write(data: xr.Dataset, path: Path, overwrite: bool) -> None:
    _, h5netcdf = _libraries()
    # xarray takes the variables named here for coordinates.
    coordinates = " ".join(str(name) for name in data.coords if name not in data.dims)
    with whole_file(path, overwrite) as draft:
        arrays = readable([variable.data for variable in data.variables.values()], draft.parent)
        with h5netcdf.File(draft, "w") as file:
            file.dimensions = dict(data.sizes)
            file.attrs.update(_encoded_attrs(data.attrs))
            file.attrs.update({"coordinates": coordinates} if coordinates else {})
            for (name, variable), array in zip(data.variables.items(), arrays, strict=True):
                _write_variable(file, str(name), variable, array)


def _write_variable(file: Any, name: str, variable: xr.Variable, array: Array | Source) -> None:
    kind, shape = variable.dtype.kind, variable.shape
    dtype = np.dtype("i1" if kind == "b" else variable.dtype).newbyteorder("=")
    dtype = np.promote_types(dtype, "f4") if kind == "f" else dtype
    options: dict[str, Any] = {"fillvalue": dtype.type(np.nan)} if kind == "f" else {}
    chunks = usual_chunks(shape, dtype.itemsize, _FILE_CHUNK_BYTES)
    if kind != "O" and variable.ndim and variable.size:
        options |= {"chunks": chunks, "fletcher32": True}
    h5py, _ = _libraries()
    text = h5py.string_dtype()
    stored = file.create_variable(name, variable.dims, text if kind == "O" else dtype, **options)
    stored.attrs.update(_encoded_attrs(variable.attrs) | ({"dtype": "bool"} if kind == "b" else {}))
    whole_traces = (*chunks[:-1], *shape[-1:]) if variable.ndim > 1 and variable.size else chunks
    for box in windows(shape, whole_traces):
        stored[box or ...] = np.asarray(array[box], dtype)


def _encoded_attrs(attrs: Mapping[Hashable, Any]) -> dict[str, Any]:
    """Text, numbers and lists of numbers as they are, and all else as JSON."""
    stored = stored_attrs(attrs)
    other = {key: stored.pop(key) for key in list(stored) if not _PLAIN_NAME.fullmatch(key)}
    texts = {key: json.dumps(value) for key, value in stored.items() if not _is_native(value)}
    plain = not (texts or other) and all(isinstance(value, str) for value in stored.values())
    return (
        stored | texts | ({} if plain else {_JSON: json.dumps({"json": [*texts], "other": other})})
    )


def _is_native(value: object) -> bool:
    if isinstance(value, str):
        return bool(value) and _is_plain_text(value)
    # A list of one number would come back as that number.
    items: list[Any] = value if isinstance(value, list) and len(value) > 1 else [value]
    kinds = {type(item) for item in items}
    return kinds == {float} or (kinds == {int} and max(map(abs, items)) < 2**63)


def _is_plain_text(text: str) -> bool:
    return not re.search("[\0\ud800-\udfff]", text)
