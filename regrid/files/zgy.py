"""ZGY, Petrel's cube format, through the OpenZGY library that pyzgy brings.

A file is a regular grid of bricks, placed by its corners. It has no dead traces: padding is zeros.
What else is known of a cube that we write goes into the file's description, as JSON.
"""

import json
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from regrid.arrays import Array, Floats, Mask
from regrid.dataset.absent import Zeros, clear_undefined, muted_names, stated_mask
from regrid.dataset.axes import (
    GEOMETRY,
    LATERAL,
    carried_names,
    kind_of,
    main_name,
    map_units,
    standard_unit,
    unit_attrs,
    vertical_axis,
    vertical_dim,
)
from regrid.dataset.grids import fit_of, regular_cube
from regrid.dataset.quantities import stated_quantity
from regrid.errors import InputError, check_choice, check_number, warn
from regrid.files.atomic import whole_file
from regrid.files.attributes import SOFTWARE
from regrid.files.conventions import MILLISECONDS, log_absent
from regrid.files.inputs import OpenedFile, import_extra
from regrid.files.scratch import readable, windows
from regrid.files.segy.geometry import tied_centres
from regrid.files.zeros import judge_zeros, scan_ranges, with_absence
from regrid.tasks.chunks import grown_chunks
from regrid.tasks.sources import Source, lazy_array

#: A reader or a writer of OpenZGY, which has no annotations.
Zgy: TypeAlias = Any

_BRICK = 64
_CHUNK_BYTES = 2**24
#: The size of each unit in metres or seconds, and for degrees in seconds of arc.
_FACTORS = {"ms": 1e-3, "s": 1.0, "us": 1e-6, "m": 1.0, "ft": 0.3048, "km": 1e3, "degrees": 3600.0}
_ZARR = "or save to Zarr"


def _library() -> ModuleType:
    return import_extra("openzgy.api", "zgy", "ZGY")


# Reading


def read_zgy(
    path: Path,
    zeros: Zeros = "auto",
    vertical: str | None = None,
    null: float | None = None,
    corners: Sequence[Sequence[float]] | None = None,
) -> xr.Dataset:
    """Open a ZGY file as a lazy cube. The options are those of ``open_cube``."""
    check_choice("vertical", vertical or "time", ("time", "depth"))
    samples = _Samples(
        OpenedFile(path, "ZGY"), None if null is None else check_number("null", null)
    )
    with samples.reader() as zgy:
        notes, coords = _notes(zgy), _coords(zgy, path.name, vertical, corners)
        # The coarsest level of detail is written last, so a truncated file lacks it.
        zgy.read((0, 0, 0), np.empty((1, 1, 1), np.float32), lod=zgy.nlods - 1)
    ranges = scan_ranges(samples)
    if zeros != "auto":
        padding = mutes = zeros == "absent"
    elif notes:
        padding, mutes = bool(notes.get("padding")), bool(notes.get("mutes"))
    else:
        padding, mutes = judge_zeros(samples, ranges, samples.quantum)
    if not (mutes or (padding and (ranges.signal != ranges.numbers).any())):
        samples.keep_near_zero()
    chunks = grown_chunks(samples.shape, (_BRICK, _BRICK, 4 * _BRICK), 4, _CHUNK_BYTES)
    array = lazy_array(samples, chunks, samples.file.token(samples.values, null))
    dims = (*LATERAL, "time" if "time" in coords else "depth")
    attrs = {key: notes[key] for key in ("quantity", "units") if key in notes}
    cube = xr.Dataset({"amplitude": (dims, array, attrs)}, coords)
    cube.attrs |= {"crs": notes["crs"]} if "crs" in notes else {}
    cube.encoding["source"] = str(path)
    return log_absent(with_absence(cube, "amplitude", ranges, padding, mutes))


class _Samples:
    """Reads any box of the full-resolution samples as floats. Each process opens the file once."""

    ndim, dtype = 3, np.dtype(np.float32)

    def __init__(self, file: OpenedFile, null: float | None) -> None:
        self.file, self._null = file, null
        self._zgy: Zgy = None
        self._lock = threading.Lock()
        #: In a file of integers, the value of each, and the step between those.
        self.values: Array | None = None
        self.quantum: float | None = None
        self._near_zero: tuple[int, float] | None = None
        with self.reader() as zgy:
            self.shape = tuple(zgy.size)
            self._stored = np.dtype({"float": "f4", "int16": "i2", "int8": "i1"}[zgy.datatype.name])
            _check_size(zgy)
            if self._stored.kind == "i":
                self._decode_range(*zgy.datarange)

    def _decode_range(self, low: float, high: float) -> None:
        """Spread the integers over their range. The one nearest to 0 is made exactly that."""
        values, self.quantum = np.linspace(low, high, 256**self._stored.itemsize, retstep=True)
        codes = np.iinfo(self._stored)
        for wanted, given in ((0.0, 0.0), (self._null, np.nan)):
            if wanted is None:
                continue
            place = round((wanted - low) / self.quantum + codes.min) - codes.min
            if 0 <= place < len(values):
                if given == 0 and abs(values[place]) > 1e-2 * self.quantum:
                    self._near_zero = place, values[place]
                values[place] = given
        self.values = values.astype(np.float32)

    def keep_near_zero(self) -> None:
        """Give the integer nearest to 0 its stated value, since it marks no padding or mute."""
        if self.values is not None and self._near_zero and self.values[self._near_zero[0]] == 0:
            self.values[self._near_zero[0]] = self._near_zero[1]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_zgy": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state | {"_lock": threading.Lock()}

    @contextmanager
    def reader(self) -> Iterator[Zgy]:
        """The library's reader, for one thread at a time."""
        library = _library()
        with self._lock, self.file.reading():
            if self._zgy is None:
                self._zgy = library.ZgyReader(str(self.file.path))
                weakref.finalize(self, self._zgy.close)
            try:
                yield self._zgy
            except library.ZgyFormatError as error:
                if "Compression" not in str(error):
                    raise
                raise InputError(
                    f"{self.file.path.name} has compressed bricks, which need the package zfpy, "
                    "or it is damaged. Install zfpy, or export the cube uncompressed."
                ) from None

    def __getitem__(self, box: Any) -> Array:
        box = box if isinstance(box, tuple) else (box,)
        box += (slice(None),) * (self.ndim - len(box))
        chosen = [np.arange(size)[part] for part, size in zip(box, self.shape, strict=True)]
        if not all(index.size for index in chosen):
            return np.empty([len(index) for index in chosen if index.ndim], self.dtype)
        block = np.empty([np.ptp(index) + 1 for index in chosen], self._stored)
        with self.reader() as zgy:
            zgy.read([int(index.min()) for index in chosen], block, zeroed_data=True)
        block = block[tuple(slice(None, None, p.step) if isinstance(p, slice) else 0 for p in box)]
        if self.values is not None:
            return np.asarray(self.values[block.astype(np.int32) - np.iinfo(self._stored).min])
        block = np.array(block, copy=None)
        if self._null is not None:
            block[block == np.float32(self._null)] = np.nan
        return clear_undefined(block)


def _header(zgy: Zgy) -> Any:
    """The file's header. The library has no public way to its description and control points."""
    return zgy._meta._ih


def _check_size(zgy: Zgy) -> None:
    """The header states the size three times. It is damaged if the other two agree on another."""
    header, steps = _header(zgy), np.array([*zgy.annotinc, zgy.zinc])
    copy, extent = (np.array(getattr(header, key, 0)) for key in ("_cursize", "_srvsize"))
    outvoted = copy.all() and np.allclose(copy * steps, extent) and (copy != zgy.size).any()
    if outvoted or min(zgy.size) < 1 or any(n < 4 or n & (n - 1) for n in zgy.bricksize):
        raise ValueError(f"it states the size {zgy.size} in bricks of {zgy.bricksize}")


def _notes(zgy: Zgy) -> dict[str, Any]:
    """What we wrote into the description. Another program's file has no notes."""
    mark, _, text = str(getattr(_header(zgy), "_srcdesc", "")).partition(" ")
    with suppress(ValueError, TypeError):
        return dict(json.loads(text)) if mark == SOFTWARE else {}
    return {}


def _coords(
    zgy: Zgy, name: str, vertical: str | None, corners: Sequence[Sequence[float]] | None
) -> dict[str, Any]:
    starts, steps = (*zgy.annotstart, zgy.zstart), (*zgy.annotinc, zgy.zinc)
    if not np.isfinite([starts, steps]).all():
        raise ValueError("its line numbers or its sample interval are not numbers")
    if any(step == 0 and size > 1 for step, size in zip(steps, zgy.size, strict=True)):
        warn(f"{name} states a step of 0 between its lines or samples. It is read as 1.")
    *lines, levels = map(_axis, starts, [step or 1 for step in steps], zgy.size)
    lines = [line.astype(np.int64) if (line == line.round()).all() else line for line in lines]
    coords: dict[str, Any] = dict(zip(LATERAL, lines, strict=True))
    positions = _positions(zgy) if corners is None else tied_centres(corners, *lines)
    if positions is None:
        warn(f"{name} has no map coordinates. To place it on the map, open it with corners=.")
    else:
        attrs = unit_attrs(_unit(zgy.hunitname, zgy.hunitfactor))
        coords |= {"cdp_x": (LATERAL, positions[0], attrs), "cdp_y": (LATERAL, positions[1], attrs)}
    unit = _unit(zgy.zunitname, zgy.zunitfactor)
    stated = {"time": "time", "length": "depth"}.get(zgy.zunitdim.name)
    if (vertical or stated or ("depth" if unit in ("m", "ft") else "time")) == "depth":
        return coords | {
            "depth": ("depth", levels, unit_attrs(None if unit in MILLISECONDS else unit))
        }
    # Without a name, the unit is the second only if the interval is too small for milliseconds.
    scale = MILLISECONDS.get(unit or ("s" if 0 < abs(zgy.zinc) < 0.05 else "ms"), 1.0)
    return coords | {"time": ("time", np.round(scale * levels, 6), {"units": "ms"})}


def _axis(start: float, step: float, size: int) -> Floats:
    """The header has 4-byte floats. Their shortest spelling turns 0.10000000149 back into 0.1."""
    start, step = (float(str(np.float32(number))) for number in (start, step))
    return np.round(start + step * np.arange(size, dtype=np.float64), 9)


def _unit(name: str, factor: float) -> str | None:
    """A unit by its name, or else by its size. A size of 1 is also what is written for unknown."""
    unit = standard_unit(name)
    if unit in _FACTORS:
        return unit
    sized = (known for known, size in _FACTORS.items() if np.isclose(size, factor, 1e-4, 0))
    return unit if factor == 1 else next(sized, unit)


def _positions(zgy: Zgy) -> tuple[Floats, Floats] | None:
    corners = zgy.corners
    if corners is None and 1 in zgy.size[:2]:  # The library places only what has an area.
        corners = np.transpose([_header(zgy)._gpx, _header(zgy)._gpy])
    if corners is None or not np.isfinite(corners).all() or not np.any(corners):
        return None
    origin, along, across, _ = np.array(corners, float)[..., None, None]
    i, j = (np.arange(size) / max(size - 1, 1) for size in zgy.size[:2])
    x, y = origin + (along - origin) * i[:, None] + (across - origin) * j
    return x, y


# Writing


def prepare_zgy(
    data: xr.Dataset, path: Path, overwrite: bool = False, variable: str | None = None
) -> Callable[[], None]:
    """Check that ZGY can hold the data, and return the call that writes them."""
    _library()
    if kind_of(data) != "cube" or not (dim := vertical_dim(data)) or 0 in data.sizes.values():
        raise InputError(
            f"ZGY holds a cube in time or depth, and the data have {dict(data.sizes)}. "
            f"Put traces on a grid with regularize, {_ZARR}."
        )
    name = _variable(data, variable)
    cube = regular_cube(data, "ZGY")
    for axis in (*LATERAL, dim):
        if axis in cube.coords and cube[axis][0] > cube[axis][-1]:
            cube = cube.isel({axis: slice(None, None, -1)})
    return partial(_write, cube, name, _layout(cube, dim), path, overwrite)


def _variable(data: xr.Dataset, wanted: str | None) -> str:
    names = [str(name) for name in carried_names(data) if vertical_dim(data[name])]
    if not names:
        raise InputError(f"ZGY holds traces, and no variable has any. Choose other data, {_ZARR}.")
    name = wanted or str(main_name(data))
    check_choice("variable", name, names)
    if data[name].ndim != 3 or data[name].dtype.kind == "c":
        raise InputError(
            f"ZGY holds real samples on three dimensions, and {name} is {data[name].dtype} on "
            f"{data[name].dims}. Select a part of it, {_ZARR}."
        )
    if not wanted and (left := [str(key) for key in data if key not in (name, *GEOMETRY)]):
        warn(
            f"ZGY holds one variable: {name} is written, and {', '.join(left)} left out. "
            f"Choose with variable=, {_ZARR} to keep them all."
        )
    return name


def _layout(cube: xr.Dataset, dim: str) -> dict[str, Any]:
    """The arguments that tell the library's writer where the samples lie."""
    if cube.sizes[dim] > 1 or dim not in cube.coords:
        vertical_axis(cube, "ZGY")
    starts, steps = zip(*(_sampling(cube, axis) for axis in (*LATERAL, dim)), strict=True)
    unit = standard_unit(cube[dim].attrs.get("units")) or ("ms" if dim == "time" else None)
    dimensions, across = _library().UnitDimension, map_units(cube)
    return {
        "size": tuple(cube.sizes[axis] for axis in (*LATERAL, dim)),
        "annotstart": starts[:2],
        "annotinc": steps[:2],
        "zstart": starts[2],
        "zinc": steps[2],
        "zunitdim": dimensions.time if dim == "time" else dimensions.length,
        "zunitname": _ascii(unit),
        "zunitfactor": _FACTORS.get(unit or ""),
        "hunitdim": dimensions.arcangle if across == "degrees" else dimensions.length,
        "hunitname": _ascii(across),
        "hunitfactor": _FACTORS.get(across or ""),
        "corners": _corners(cube),
    }


def _ascii(unit: str | None) -> str:
    return (unit or "").replace("µ", "u").encode("ascii", "replace").decode()


def _sampling(cube: xr.Dataset, dim: str) -> tuple[float, float]:
    """The start and the step of an axis. Lines without numbers count from 1."""
    values = cube[dim].to_numpy().astype(float) + (dim not in cube.coords)
    step = (values[-1] - values[0]) / (len(values) - 1) if len(values) > 1 else 1.0
    if not np.abs(_axis(values[0], step, len(values)) - values).max() <= 1e-2 * step:
        raise InputError(
            f"The {dim} values start at {values[0]:.12g} in steps of {step:.12g}, which the 4-byte "
            f"floats of ZGY cannot hold. Use smaller numbers, {_ZARR}."
        )
    return float(values[0]), float(step)


def _corners(cube: xr.Dataset) -> list[tuple[float, float]]:
    if not {"cdp_x", "cdp_y"} <= set(cube.variables):
        warn("The data have no cdp_x and cdp_y, so the ZGY file gets no coordinates.")
        return [(0.0, 0.0)] * 4
    fit = fit_of(cube)
    if (worst := fit.misfit[~fit.wild].max(initial=0)) > 0.1:
        warn(
            f"ZGY holds a regular grid, so traces move by up to {worst:.2f} of a bin. "
            f"Put them on the grid with regularize first, {_ZARR}."
        )
    rows, columns = (size - 1 for size in fit.grid.shape)
    x, y = fit.grid.to_map([0, rows, 0, rows], [0, 0, columns, columns])
    return list(zip(x.tolist(), y.tolist(), strict=True))


def _write(
    cube: xr.Dataset, name: str, layout: dict[str, Any], path: Path, overwrite: bool
) -> None:
    variable, mask = cube.variables[name].transpose(*LATERAL, ...), stated_mask(cube)
    quantity = stated_quantity(variable)
    notes = {
        "quantity": quantity,
        "units": variable.attrs.get("units"),
        "crs": cube.attrs.get("crs"),
    }
    notes = {key: str(value) for key, value in notes.items() if value}
    # Zero is a class, an angle or a porosity like any other, so there absent samples stay NaN.
    as_zeros = quantity in (None, "amplitude")
    with whole_file(path, overwrite) as draft:
        mask = np.broadcast_to(True, variable.shape[:2]) if mask is None else mask
        samples, live = readable([variable.data, mask], draft.parent)
        with _writer(draft, layout, _description(notes, False, False)) as zgy:
            dead, silent, gaps, masked = _write_samples(zgy, samples, live, as_zeros)
            mutes = name in muted_names(cube) or gaps > 0
            _header(zgy)._srcdesc = _description(notes, dead > 0, mutes)
            # The coarser levels of detail take every other sample, which suits any quantity.
            zgy.finalize(decimation=[_library()._internal.DecimationType.Decimate])
    if gaps:
        warn(f"{path.name}: {gaps} NaN samples or infinities in live traces are written as zeros.")
    if dead and silent:
        warn(
            f"{path.name}: {silent} live traces of zeros cannot be told from the {dead} dead ones, "
            "and will read as dead. If these are not amplitudes, state their quantity."
        )
    if masked:
        warn(
            f"{path.name}: {masked} traces hold values where trace_mask is False, and are written "
            "as dead traces. To keep the values, use drop_vars('trace_mask') first."
        )


def _description(notes: dict[str, Any], padding: bool, mutes: bool) -> str:
    """Its length does not depend on the flags, which are set after the samples are written."""
    return f"{SOFTWARE} {json.dumps(notes | {'padding': int(padding), 'mutes': int(mutes)})}"


@contextmanager
def _writer(draft: Path, layout: dict[str, Any], description: str) -> Iterator[Zgy]:
    class Writer(_library().ZgyWriter):  # type: ignore[misc]
        def _create(self, *arguments: object, **options: object) -> None:
            super()._create(*arguments, **options)
            _header(self)._srcdesc = description

    with Writer(str(draft), **layout) as zgy:
        try:
            yield zgy
        except BaseException:
            zgy.errorflag = True  # Closing would otherwise work out every level of detail.
            raise


def _write_samples(
    zgy: Zgy, samples: Array | Source, live: Mask | Source, as_zeros: bool
) -> list[int]:
    """Write columns of bricks, and count what is altered.

    The counts are of dead traces written as zeros, live traces of zeros, absent samples in live
    traces written as zeros, and traces with values that the mask calls dead.
    """
    counts = np.zeros(4, np.int64)
    for box in windows(samples.shape, (_BRICK, _BRICK, samples.shape[-1])):
        given, stated = samples[box], live[box[:2]]
        with np.errstate(over="ignore"):
            block = given.astype(np.float32, order="C")
        present = np.isfinite(block)
        if not present.all() and (present != np.isfinite(given)).any():
            raise InputError(
                f"A sample is too large for a 4-byte float. Mask or scale it, {_ZARR}."
            )
        counts[3] += (present[~stated] & (block[~stated] != 0)).any(axis=-1).sum()
        present[~stated] = False
        block[~present] = 0 if as_zeros else np.nan
        if as_zeros:
            alive = present.any(axis=-1)
            silent = alive & ~block.any(axis=-1)
            counts[:3] += (~alive).sum(), silent.sum(), np.count_nonzero(~present[alive])
        zgy.write([part.start for part in box], block)
    return counts.tolist()
