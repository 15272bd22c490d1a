"""The one rule of which samples are absent.

A sample is absent if it is not finite, if ``trace_mask`` is False at its trace, or if it is a zero
outside its trace's live range. That range is given by the coordinates ``first_live`` and
``last_live``, which count in ``sample_number`` and so hold through any slicing or relabelling of
the vertical axis. NaN there means that the trace has no mute at that end. Data without these
coordinates have no mutes, and their zeros are values.

A step calls :func:`marked` or :func:`blanked` on its input, and :func:`with_zero_mutes` or
:func:`with_mutes` on its result.
"""

from collections.abc import Hashable
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from regrid.arrays import Array, Floats, Integers, Mask, float_dtype
from regrid.dataset.axes import (
    LATERAL_DIMS,
    MUTE_COORDS,
    carried_names,
    has_traces,
    kind_of,
    main_name,
    require_positions,
    standard_order,
    vertical_dim,
)
from regrid.errors import InputError
from regrid.numerics.liveness import live_range, live_traces, mark_mutes, zero_mutes
from regrid.tasks.compute import AnyArray, compute, is_lazy, load
from regrid.tasks.maps import any_sample, comes_from, map_blocks, map_whole_traces
from regrid.tasks.sources import is_rearranged

Zeros: TypeAlias = Literal["auto", "absent", "data"]

#: In a file, a sample of this size or more means "undefined". IBM floats round 1e30 down a little.
UNDEFINED = 0.99999e30

#: The key in a variable's encoding that names the Dask array for which ``trace_mask`` is exact.
_EXACT = "trace_mask_exact_for"
#: This many zeros in a row are no zero crossing.
_LONG_RUN = 8
#: The share of traces that must hold such a run, if the samples look like amplitudes.
_COMMON = 0.25
#: A noise-free wavelet decays below this share of its peak before it rounds to zero.
_FADED = 1e-6
_MOST_CLASSES = 64


# Files


def clear_undefined(block: Array) -> Array:
    """Set infinities and samples of 1e30 and beyond to NaN, in place. Returns the block."""
    if block.dtype.kind != "f" or block.itemsize < 4 or not block.size:
        return block
    if np.fmax.reduce(block, None) >= UNDEFINED or np.fmin.reduce(block, None) <= -UNDEFINED:
        block[np.abs(block) >= UNDEFINED] = np.nan
    return block


def zero_is_a_value(traces: Array) -> bool:
    """Whether ``traces[trace, sample]``, a sample of a file, show that its zeros are data.

    They do if they hold nothing else; if long runs of zeros lie between events; if events fade
    into the zeros as only computed ones do; and if they are classes or probabilities among zeros.
    """
    traces = np.nan_to_num(traces.astype(float), nan=np.nan, posinf=np.nan, neginf=np.nan)
    size = np.nan_to_num(np.abs(traces))
    traces, size = traces[size.any(axis=1)], size[size.any(axis=1)]
    if not len(traces):
        return True
    first, last = _ends(size > 0)
    values = np.unique(traces[size > 0])
    whole = bool((values == values.round()).all())
    # Integer amplitudes round to zero where they are weak, as in the water above the first event.
    quantum = 2 if whole and values[0] < 0 and np.abs(values).max() > 20 else 0
    runs = _has_long_run(traces == 0, *_ends(size > quantum))
    rows = np.arange(len(traces))
    edges = np.r_[
        (size[rows, first] / size.max(axis=1))[first > 0],
        (size[rows, last] / size.max(axis=1))[last < size.shape[1] - 1],
    ]
    if runs.mean() >= _COMMON or (len(edges) > 0 and np.median(edges) < _FADED):
        return True
    classes = whole and values[0] > 0 and values[-1] <= _MOST_CLASSES
    if not (classes or (values[0] > 0 and values[-1] <= 1)):
        return False
    thin = np.median(last - first + 1) < size.shape[1] / 3
    return bool(runs.any() or thin or (classes and len(values) > 1 and (traces == 0).any()))


def _ends(signal: Mask) -> tuple[Integers, Integers]:
    return signal.argmax(axis=1), signal.shape[1] - 1 - signal[:, ::-1].argmax(axis=1)


def _has_long_run(zero: Mask, first: Integers, last: Integers) -> Mask:
    index = np.arange(zero.shape[1])
    total = np.cumsum(zero & (index > first[:, None]) & (index < last[:, None]), axis=1)
    return np.asarray((total[:, _LONG_RUN:] - total[:, :-_LONG_RUN] == _LONG_RUN).any(axis=1))


def mute_coords(
    dims: tuple[str, ...], vertical: str, first: Array, last: Array, count: int
) -> dict[str, Any]:
    """The coordinates for live ranges on ``dims``, as :func:`live_range` gives them; or none.

    An empty range is a dead trace. ``trace_mask`` must say so, except within gathers.
    """
    in_gathers = dims not in LATERAL_DIMS.values()
    top, bottom = _as_coordinates(first, last, count, in_gathers)
    if np.isnan(top).all() and np.isnan(bottom).all():
        return {}
    number = np.arange(count, dtype=np.int32)
    return dict(zip(MUTE_COORDS, [(dims, top), (dims, bottom), (vertical, number)], strict=True))


def _as_coordinates(first: Array, last: Array, count: int, keep_dead: bool) -> tuple[Array, Array]:
    dead = first > last
    top = np.where(dead, np.inf if keep_dead else np.nan, np.where(first > 0, first, np.nan))
    bottom = np.where(dead | (last >= count - 1), np.nan, last)
    return top.astype(np.float32), bottom.astype(np.float32)


def with_zeros(data: xr.Dataset, zeros: Zeros) -> xr.Dataset:
    """An opened store under the option ``zeros``. ``auto`` keeps what the store records."""
    if zeros == "auto" or not carried_names(data):
        return data
    lateral = LATERAL_DIMS[kind_of(data)]
    if zeros == "data":
        # Padding was stored as zeros under a mask, and every other dead trace as NaN.
        padded = data.attrs.get("segy", {}).get("padding")
        return with_trace_mask(without_mutes(data)) if padded else without_mutes(data)
    mutes, mask = scanned_mutes(data, keep_dead=True), stated_mask(data)
    if mutes is None:
        return data
    first, last = (
        xr.Variable(mutes.first.dims, end) for end in compute(mutes.first.data, mutes.last.data)
    )
    live = ~np.isinf(first.values).all(axis=tuple(range(len(lateral), first.ndim)))
    live = live if mask is None else live & load(mask)[0]
    return with_known_mask(with_mutes(data, Mutes(first, last, mutes.number)), live)


def absent_report(data: xr.Dataset) -> str | None:
    """The share of padding and mutes in an opened file, and how to keep them as data.

    The SEG-Y reader counts the traces of zeros in ``attrs["segy"]["padding"]``.
    """
    mutes, padding = mutes_of(data), data.attrs.get("segy", {}).get("padding", 0)
    traces = int(np.prod([data.sizes[dim] for dim in LATERAL_DIMS[kind_of(data)]]))
    muted = 0.0
    if mutes is not None and not is_lazy(mutes.first) and (dim := vertical_dim(data)):
        first, last = (end.values for end in mutes.in_indices()[:2])
        count, finite = data.sizes[dim], ~np.isinf(first)
        lengths = np.nan_to_num(first[finite]) + np.nan_to_num(count - 1 - last[finite])
        muted, traces = lengths.clip(0, count).sum() / count / first.size, first.size
    if not (padding or muted):
        return None
    return (
        f"Zeros count as absent: padding is {100 * padding / traces:.3g} % of the traces, and "
        f"mutes are {100 * muted:.3g} % of the samples. To keep them as values, open the file "
        "with zeros='data' (in a job, zeros: data)."
    )


# Mutes


class Mutes(NamedTuple):
    """The mute coordinates. ``first`` is infinite for a dead trace within a gather."""

    first: xr.Variable
    last: xr.Variable
    number: xr.Variable

    def in_indices(self) -> "Mutes":
        """The same mutes, counted along the vertical axis as it is now."""
        return self.resampled(np.arange(self.number.size))

    def resampled(self, positions: Array) -> "Mutes":
        """The mutes of traces that are taken at some evenly spaced indices of the vertical axis."""
        dims, old = self.number.dims, np.atleast_1d(self.number.values).astype(float)
        nearest = np.floor(positions + 0.5).clip(0, len(old) - 1).astype(int)
        known = np.flatnonzero(np.isfinite(old))
        numbers = np.interp(nearest, known, old[known]) if len(known) else nearest
        first, last = (
            xr.apply_ufunc(
                _renumbered,
                self.first,
                self.last,
                kwargs={"numbers": numbers, "end": end},
                dask="parallelized",
                output_dtypes=[np.float32],
            )
            for end in (0, 1)
        )
        new = np.arange(len(positions), dtype=np.int32)
        return Mutes(first, last, xr.Variable(dims, new if dims else new[0]))


def _renumbered(first: Array, last: Array, numbers: Array, end: int) -> Array:
    """One end of each live range, as an index into ``numbers``."""
    count, rising = len(numbers), numbers[-1] >= numbers[0]
    ordered = np.sort(numbers)
    if rising == (end == 0):
        muted = np.searchsorted(ordered, np.fmax(first, -np.inf))
    else:
        muted = count - np.searchsorted(ordered, np.fmin(last, np.inf), "right")
    index = np.where(muted > 0, count - 1 - muted if end else muted, np.nan)
    return np.where(np.isinf(first), np.nan if end else np.inf, index).astype(np.float32)


def mutes_of(data: xr.Dataset) -> Mutes | None:
    """The mutes that the data state, with both ends on the same dimensions, in standard order."""
    first, last, number = (data.variables.get(name) for name in MUTE_COORDS)
    model = last if first is None else first
    if model is None or number is None:
        return None
    sizes = {dim: data.sizes[dim] for dim in LATERAL_DIMS[kind_of(data)]} | dict(model.sizes)
    unmuted = xr.Variable((), np.float32(np.nan))
    first, last = (
        (unmuted if end is None else end.to_base_variable()).set_dims(sizes)
        for end in (first, last)
    )
    return Mutes(first, last, number.to_base_variable().compute())


def muted_names(data: xr.Dataset) -> list[Hashable]:
    """The variables that the stated mutes apply to."""
    mutes = mutes_of(data)
    if mutes is None:
        return []
    needed = {*mutes.first.dims, *mutes.number.dims}
    return [
        name
        for name in carried_names(data)
        if needed <= set(data.variables[name].dims) and data.variables[name].dtype.kind != "b"
    ]


def without_mutes(data: xr.Dataset) -> xr.Dataset:
    """The data without mute coordinates, so that all zeros in live traces are values."""
    return data.drop_vars(MUTE_COORDS, errors="ignore")


def with_mutes(data: xr.Dataset, mutes: Mutes | None) -> xr.Dataset:
    """The data with these mute coordinates in place of any others."""
    data = without_mutes(data)
    return data if mutes is None else data.assign_coords(dict(zip(MUTE_COORDS, mutes, strict=True)))


def with_zero_mutes(
    data: xr.Dataset, mutes: Mutes | None = None, in_place: bool = False
) -> xr.Dataset:
    """A result whose ``MUTED`` samples are zeros, with the coordinates that say so.

    ``mutes`` must cover those samples, and may cover more. Without it the ranges are scanned from
    the main variable, which on lazy data takes whole traces. ``in_place`` allows samples in memory
    to be overwritten.
    """
    zeroed = {}
    for name in carried_names(data):
        variable = data.variables[name]
        if variable.dtype.kind in "fc":
            clear = partial(zero_mutes, in_place=in_place and not is_lazy(variable))
            zeroed[name] = xr.Variable(
                variable.dims, map_blocks(clear, variable.data), variable.attrs
            )
    data = _replaced(data, zeroed)
    return with_mutes(data, scanned_mutes(data) if mutes is None else mutes)


def scanned_mutes(
    data: xr.Dataset, keep_dead: bool = False, live: Mask | None = None
) -> Mutes | None:
    """The mutes that the main variable's zeros show. ``keep_dead`` also marks traces of zeros.

    Traces that are not ``live`` hold only NaN, and need not be read.
    """
    variable = standard_order(data.variables[main_name(data)])
    dim = vertical_dim(variable)
    if dim is None:
        return None
    masks = [] if live is None else [live[(..., *[None] * (variable.ndim - 1 - live.ndim))]]
    ends = map_whole_traces(partial(_scan, keep_dead), variable.data, 2, masks, one_pass=True)
    ends = ends.real.astype(np.float32, copy=False)
    first, last = (xr.Variable(variable.dims[:-1], ends[..., end]) for end in (0, 1))
    return Mutes(first, last, xr.Variable(dim, np.arange(variable.shape[-1], dtype=np.int32)))


def _scan(keep_dead: bool, traces: Array, live: Mask | None = None) -> Array:
    count, (first, last) = traces.shape[-1], live_range(traces, in_batches=True, wanted=live)
    top, bottom = _as_coordinates(first, last, count, keep_dead)
    if not keep_dead:
        # A trace of a result that is zero throughout is muted throughout.
        empty = first > last
        top[empty] = np.where((traces[empty] == 0).any(axis=-1), count, np.nan)
    return np.stack([top, bottom], axis=-1)


def marked(data: xr.Dataset) -> xr.Dataset:
    """The data with ``MUTED`` in place of their muted zeros, and without mute coordinates.

    Variables that tasks can read straight from a file stay so.
    """
    return _with_marks(data, None)


def blanked(data: xr.Dataset) -> xr.Dataset:
    """The data as :func:`marked` gives them, and also with NaN in traces that are stated dead."""
    return _with_marks(data, stated_mask(data))


def sample_ranges(data: xr.Dataset) -> Array | None:
    """Each trace's first sample and the one after its last, as ``[..., 2]``, if these are simple.

    They are for real traces in memory whose samples are still in their first order. A step that
    honours the ranges itself saves the copy that :func:`marked` makes.
    """
    mutes, lateral = mutes_of(data), LATERAL_DIMS[kind_of(data)]
    if mutes is None or mutes.first.dims != lateral or mutes.number.ndim != 1:
        return None
    variables = [data.variables[name] for name in carried_names(data)]
    dims, number = {*lateral, *mutes.number.dims}, mutes.number.values
    plain = all(set(one.dims) == dims and one.dtype.kind == "f" for one in variables)
    if not plain or any(map(is_lazy, [*variables, *mutes])) or (np.diff(number) != 1).any():
        return None
    if not len(number) or np.isinf(mutes.first.values).any():
        return None
    ranges = np.empty((*mutes.first.shape, 2), np.int32)
    ranges[..., 0] = np.fmax(np.ceil(mutes.first.values - number[0]), 0).clip(None, len(number))
    ranges[..., 1] = np.fmin(np.floor(mutes.last.values - number[0]) + 1, len(number)).clip(0)
    return ranges


def _with_marks(data: xr.Dataset, mask: AnyArray | None) -> xr.Dataset:
    mutes, muted, follows = mutes_of(data), muted_names(data), mask_follows_data(data)
    variables = {}
    for name in carried_names(data):
        variable, live = data.variables[name], xr.Variable((), True)
        # A horizon beside a cube may be known where the traces are not.
        if mask is not None and (vertical_dim(variable) or name == main_name(data)):
            given = mask if is_lazy(variable) else load(mask)[0]
            live = xr.Variable(LATERAL_DIMS[kind_of(data)], given)
        if mutes and name in muted:
            guides = [part.set_dims(variable.dims).data for part in (*mutes, live)]
            values = map_blocks(_mark, variable.data, *guides, in_file=True)
            variables[name] = xr.Variable(variable.dims, values, variable.attrs)
        elif live.ndim:
            variables[name] = variable.astype(float_dtype(variable.dtype), copy=False).where(live)
    data = _replaced(without_mutes(data), variables)
    # Left in place, the old mask would pass for one that must be computed.
    return with_trace_mask(data) if follows and variables else data


def with_samples(data: xr.Dataset, variables: dict[Hashable, xr.Variable]) -> xr.Dataset:
    """The data with some variables replaced by others that are absent at the same samples."""
    result = _replaced(data, variables)
    if not variables or not has_traces(data):
        return result
    if mask_follows_data(data):
        return with_trace_mask(result)
    return with_known_mask(result) if mask_is_known(data) else result


def _replaced(data: xr.Dataset, variables: dict[Hashable, xr.Variable]) -> xr.Dataset:
    if not variables:
        return data
    return data.assign(variables).set_coords([name for name in variables if name in data.coords])


def _mark(block: Array, first: Array, last: Array, number: Array, live: Array) -> Array:
    block = np.asarray(block, float_dtype(block.dtype))
    if not block.size:
        return block
    low, high = np.fmin.reduce(number, None), np.fmax.reduce(number, None)
    if not (np.any(low < first) or np.any(high > last)) and np.all(live):
        return block
    # Without a vertical axis, each sample is a trace of its own.
    axis = int(np.argmax(number.shape)) if number.size > 1 else -1
    arrays = [part if number.size > 1 else part[..., None] for part in (block, first, last, live)]
    traces, first, last, live = (np.moveaxis(part, axis, -1) for part in arrays)
    result = mark_mutes(traces, first[..., 0], last[..., 0], np.ravel(number), live[..., 0])
    return np.moveaxis(result, -1, axis).reshape(block.shape)


# Dead traces


def with_trace_mask(data: xr.Dataset) -> xr.Dataset:
    """The data with a ``trace_mask`` that follows the main variable.

    On lazy data the mask is lazy, and computing it computes that variable.
    """
    lateral = LATERAL_DIMS[kind_of(data)]
    array = data.variables[main_name(data)].transpose(*lateral, ...).data
    return data.assign_coords(trace_mask=(lateral, any_sample(live_traces, array, len(lateral))))


def with_known_mask(data: xr.Dataset, mask: AnyArray | None = None) -> xr.Dataset:
    """Vouch that every trace which ``trace_mask``, or this new mask, calls live holds a number.

    Steps can then work out their result's mask from the geometry alone. The claim lapses when the
    samples change.
    """
    if mask is not None:
        data = data.assign_coords(trace_mask=(LATERAL_DIMS[kind_of(data)], mask))
    if not carried_names(data) or not is_lazy(data.variables[main_name(data)]):
        return data
    data = data.copy()
    variable = data.variables[main_name(data)]
    variable.encoding = variable.encoding | {_EXACT: (variable.data.name, _trace_length(data))}
    return data


def mask_is_known(data: xr.Dataset) -> bool:
    """Whether :func:`with_known_mask` vouched for these traces, or for a set that holds them."""
    if not carried_names(data) or mask_follows_data(data):
        return False
    variable = data.variables[main_name(data)]
    origin, length = variable.encoding.get(_EXACT, (None, None))
    return (
        is_lazy(variable) and length == _trace_length(data) and is_rearranged(variable.data, origin)
    )


def _trace_length(data: xr.Dataset) -> int:
    sizes, lateral = data.variables[main_name(data)].sizes, LATERAL_DIMS[kind_of(data)]
    return int(np.prod([size for dim, size in sizes.items() if dim not in lateral]))


def mask_follows_data(data: xr.Dataset) -> bool:
    """Whether ``trace_mask`` is the lazy one of :func:`with_trace_mask`, for today's variable.

    Such a mask says nothing that the NaNs do not, so there is no need to compute it.
    """
    if "trace_mask" not in data.variables or not is_lazy(data.variables["trace_mask"]):
        return False
    mask = data.variables["trace_mask"].data
    return bool(carried_names(data)) and comes_from(mask, data.variables[main_name(data)].data)


def stated_mask(data: xr.Dataset) -> AnyArray | None:
    """``trace_mask`` as a NumPy or Dask array in lateral order, or None if it rules nothing out.

    A trace is dead where this is False, and also where none of its samples is finite.
    """
    if "trace_mask" not in data.variables or mask_follows_data(data):
        return None
    lateral = LATERAL_DIMS[kind_of(data)]
    variable = data.variables["trace_mask"]
    others = [dim for dim in variable.dims if dim not in lateral]
    if variable.dtype != bool:
        variable = variable > 0
    if others:
        variable = variable.any(others)
    mask = variable.set_dims({dim: data.sizes[dim] for dim in lateral}).data
    return None if not is_lazy(mask) and mask.all() else mask


def live_positions(data: xr.Dataset) -> tuple[Floats, Floats]:
    """x and y of the traces or points that have them, and are not stated to be dead."""
    require_positions(data)
    mask = stated_mask(data)
    x, y, live = load(data["cdp_x"], data["cdp_y"], True if mask is None else mask)
    usable = np.isfinite(x) & np.isfinite(y) & live
    if not usable.any():
        raise InputError("No live trace or point has coordinates. Check cdp_x and cdp_y.")
    return x[usable].astype(float), y[usable].astype(float)
