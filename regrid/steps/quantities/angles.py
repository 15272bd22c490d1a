"""Angles as unit vectors, which can be interpolated and averaged across the wrap."""

from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np
import xarray as xr

from regrid.arrays import Array, Floats, float_dtype
from regrid.dataset.absent import blanked, marked, with_samples
from regrid.dataset.axes import LATERAL, LATERAL_DIMS, has_traces, vertical_dim
from regrid.dataset.quantities import quantity_of
from regrid.errors import InputError, warn
from regrid.numerics.liveness import is_muted
from regrid.tasks.compute import AnyArray, as_lazy, is_lazy, is_planning, load
from regrid.tasks.maps import map_blocks
from regrid.tasks.sources import needs_file
from regrid.tasks.windows import probe

#: The ranges that angles are usually given in, in degrees.
_HALF_TURNS = ((0.0, 180.0), (-90.0, 90.0), (-180.0, 0.0))
_FULL_TURNS = ((0.0, 360.0), (-180.0, 180.0), (-360.0, 0.0))
#: Angles that spread over more degrees than this within a half turn are orientations.
_ORIENTATIONS = 135.0
#: Degrees by which rounding may take an angle beyond its range.
_ROUNDING = 1e-3


class Angles:
    """The angles of the surveys that a step is given, and the range of each.

    A step that works ``vertically`` leaves alone the variables that have no time or depth.
    """

    def __init__(self, surveys: Sequence[xr.Dataset], vertically: bool) -> None:
        self._wraps: dict[Hashable, AnyArray] = {}
        for name in dict.fromkeys(name for data in surveys for name in _names(data, vertically)):
            holders = [data for data in surveys if name in data.variables]
            self._wraps[name] = _wrap_of(name, holders)

    def as_vectors(self, data: xr.Dataset) -> xr.Dataset:
        """The data with a complex unit vector for each angle. Muted samples stay zero."""
        vectors = {}
        for name in self._wraps.keys() & data.variables.keys():
            angles = (marked(data) if has_traces(data) else data).variables[name]
            dtype = np.result_type(float_dtype(angles.dtype), np.complex64)
            guides = self._guides(name, angles.ndim)
            values = map_blocks(_to_vectors, angles.data, *guides, in_file=True, dtype=dtype)
            vectors[name] = xr.Variable(angles.dims, values, angles.attrs)
        return with_samples(data, vectors)

    def restored(self, result: xr.Dataset, given: xr.Dataset | None = None) -> xr.Dataset:
        """A step's result with angles again. Those that it left as ``given`` are exact."""
        angles = {}
        for name in self._wraps.keys() & result.variables.keys():
            vectors, wrap = result.variables[name], self._wraps[name]
            guides, dtype = self._guides(name, vectors.ndim), np.finfo(vectors.dtype).dtype
            if given is not None:
                lines = {dim: result.indexes[dim] for dim in LATERAL if dim in given.indexes}
                guides.append(given[name].reindex(lines).transpose(*vectors.dims).data)
            values = map_blocks(_to_angles, vectors.data, *guides, dtype=dtype)
            told = {} if is_lazy(wrap) else {"wrap": np.asarray(wrap).tolist()}
            angles[name] = xr.Variable(vectors.dims, values, vectors.attrs | told)
        return with_samples(result, angles)

    def _guides(self, name: Hashable, ndim: int) -> list[AnyArray]:
        return [self._wraps[name][end : end + 1].reshape((1,) * ndim) for end in (0, 1)]


def _names(data: xr.Dataset, vertically: bool) -> list[Hashable]:
    """The angles that a step interpolates. The azimuths of traces are only read."""
    lateral = {dim for dims in LATERAL_DIMS.values() for dim in dims}
    return [
        name
        for name, variable in data.variables.items()
        if quantity_of(variable) == "angle"
        and variable.dtype.kind in "iuf"
        and name not in data.indexes
        and (vertical_dim(variable) if vertically else lateral & set(variable.dims))
        and (name, variable.dims) != ("azimuth", ("trace",))
    ]


def _to_vectors(angles: Array, first: Array, last: Array) -> Array:
    angles = np.asarray(angles, float_dtype(angles.dtype))
    phases = angles * (2 * np.pi / (last - first)).astype(angles.dtype)
    vectors = np.empty(angles.shape, np.result_type(angles.dtype, np.complex64))
    with np.errstate(invalid="ignore"):
        vectors.real, vectors.imag = np.cos(phases), np.sin(phases)
    vectors[~np.isfinite(angles)] = complex(np.nan, np.nan)
    vectors[is_muted(angles)] = 0
    return vectors


def _to_angles(vectors: Array, first: Array, last: Array, given: Array | None = None) -> Array:
    period = last - first
    turns = (np.angle(vectors) / (2 * np.pi) - first / period) % 1
    # Rounding must not take the first angle of the range to the last.
    turns = np.where(turns > 1 - _ROUNDING / 3600, 0, turns)
    angles = np.where(vectors == 0, 0, first + period * turns).astype(vectors.real.dtype)
    if given is None:
        return angles
    return np.where(vectors == _to_vectors(given, first, last), given, angles).astype(angles.dtype)


def _wrap_of(name: Hashable, surveys: Sequence[xr.Dataset]) -> AnyArray:
    """The first and last angle of a variable's range: as stated, or else told from its values."""
    attrs = [data.variables[name].attrs for data in surveys]
    radians = any(str(own.get("units")).strip().lower().startswith("rad") for own in attrs)
    degree = np.pi / 180 if radians else 1.0
    stated = [_stated_wrap(name, own["wrap"]) for own in attrs if own.get("wrap") is not None]
    periods = [float(np.ptp(wrap) if wrap.ndim else wrap) for wrap in stated]
    if not np.allclose(periods, periods[:1]):
        raise InputError(
            f"'{name}' wraps at {min(periods):g} in one survey, and at {max(periods):g} in "
            "another. Give them the same attribute wrap."
        )
    if ranges := [wrap for wrap in stated if wrap.ndim]:
        return ranges[0]
    arrays = [(blanked(data) if has_traces(data) else data)[name].data for data in surveys]
    tell = partial(_told_wrap, str(name), degree, periods[0] if periods else None)
    if is_planning() and any(map(is_lazy, arrays)):
        return degree * np.array(_FULL_TURNS[0])
    if len(surveys) == 1 and (sample := probe(surveys[0].variables[name].data)) is not None:
        low, high = _extremes(sample)
        if high - low > (180 + 2 * _ROUNDING) * degree and (low < 0 or high > 180 * degree):
            return tell(np.array([low, high]))
    extremes = np.concatenate([_extremes(array) for array in arrays])
    # Angles from a file are read at once, so that no chunk waits in memory for all the others.
    if is_lazy(extremes) and not any(map(needs_file, arrays)):
        return as_lazy(extremes).rechunk(-1).map_blocks(tell, chunks=(2,), meta=np.empty(0))
    return tell(load(extremes)[0])


def _stated_wrap(name: Hashable, wrap: object) -> Floats:
    try:
        ends = np.array(wrap, float)
    except (TypeError, ValueError):
        ends = np.array(np.nan)
    if ends.shape not in ((), (2,)) or not 0 < (np.diff(ends)[0] if ends.ndim else ends) < np.inf:
        raise InputError(
            f"The attribute wrap of '{name}' is {wrap!r}. Give the range of its angles, such as "
            "[0, 360] or [-90, 90], or their period, such as 180."
        )
    return ends


def _extremes(angles: AnyArray) -> AnyArray:
    """The least and the greatest finite angle. They are lazy if the angles are."""
    finite = np.isfinite(angles)
    ends = [np.where(finite, angles, np.inf).min(), np.where(finite, angles, -np.inf).max()]
    return np.stack(ends).astype(float)


def _told_wrap(name: str, degree: float, period: float | None, extremes: Floats) -> Floats:
    """The usual range that holds some angles. ``degree`` is the size of one in their unit."""
    known = extremes[np.isfinite(extremes)] / degree
    low, high = (known.min(), known.max()) if len(known) else (0.0, 0.0)
    if period is None:
        ranges = [*(_HALF_TURNS if high - low > _ORIENTATIONS else ()), *_FULL_TURNS]
        _check_degrees(name, low, high)
    else:
        ranges = [
            (-share * period / degree, (1 - share) * period / degree) for share in (0, 0.5, 1)
        ]
    holding = [
        ends for ends in ranges if ends[0] - _ROUNDING <= low and high <= ends[1] + _ROUNDING
    ]
    return degree * np.array(holding[0] if holding else ranges[-3])


def _check_degrees(name: str, low: float, high: float) -> None:
    found = f"The angles of '{name}' run from {low:g} to {high:g} degrees"
    if max(-low, high) > 360 + _ROUNDING:
        warn(f"{found}, and are wrapped to 0 to 360. If some are nulls, open them with null=.")
    elif max(-low, high) <= 2 * np.pi + _ROUNDING and high - low > 0.95 * 2 * np.pi:
        warn(f"{found}. If they are in radians, set their attribute units to 'radians'.")
