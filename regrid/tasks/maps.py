"""Applying a function on NumPy arrays to each block or whole trace of an array.

The result is lazy if the array is, and is computed at once on Dask's threads if not.
"""

import math
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import pairwise

import dask.array as da
import numpy as np
from dask.base import tokenize
from numpy.typing import DTypeLike

from regrid.arrays import Array, Integers, float_dtype
from regrid.numerics.jobs import Runner, bands, in_turn
from regrid.tasks.budget import LARGEST_CHUNK, task_budget
from regrid.tasks.chunks import THINNEST, block_bytes, trace_chunks
from regrid.tasks.compute import AnyArray, is_lazy, load, run_here
from regrid.tasks.scratch import rechunked
from regrid.tasks.sources import MappedSource, lazy_array, source_of

#: A function of traces is given about this many samples at a time, so that it works in cache.
_BATCH_SAMPLES = 2**18
#: Arrays in memory are shared among threads in parts of about this many samples.
_JOB_SAMPLES = 2**20
#: The arrays of a chunk's size that a transform of whole axes holds at once.
_COPIES = 4
_THINNEST_TRANSFORM = 8
_ANY = "any-sample-"


def map_blocks(
    function: Callable[..., Array],
    array: AnyArray,
    *guides: AnyArray,
    in_file: bool = False,
    dtype: DTypeLike | None = None,
) -> AnyArray:
    """Apply ``function(block, *guides)``, which returns floats in the block's shape.

    A guide has the array's axes, with a length of 1 where it does not vary. ``in_file`` is for a
    function of each sample by itself: tasks can then still read the result straight from the file.
    ``dtype`` is that of the result, if it is not the array's own type of float.
    """
    if not isinstance(array, da.Array):
        return function(array, *load(*guides))
    dtype = float_dtype(array.dtype) if dtype is None else dtype
    if in_file and (source := source_of(array)) and not any(map(is_lazy, guides)):
        mapped = MappedSource(source, function, load(*guides), dtype)
        return lazy_array(mapped, array.chunks, tokenize(array.name, function, guides))
    blocks = (_chunked_like(guide, array.chunks) for guide in guides)
    return da.map_blocks(function, array, *blocks, meta=_meta(array.ndim, dtype))


def map_whole_traces(
    function: Callable[..., Array],
    array: AnyArray,
    length: int,
    extras: Sequence[AnyArray] = (),
    one_pass: bool = False,
) -> AnyArray:
    """Apply ``function(traces[n, samples], *extras)``, which returns ``[n, length]``.

    An extra has the array's axes before the last, with a length of 1 where it does not vary. It
    arrives as ``[n]``, or as ``[n, m]`` if it has a last axis of its own. A function that reads
    its samples in ``one_pass`` has no use for the cache, and gets larger batches.
    """
    work = partial(_in_batches, function, length, _BATCH_SAMPLES * (16 if one_pass else 1))
    if not isinstance(array, da.Array):
        return work(array, *(np.asarray(extra) for extra in extras), run=run_here)
    dtype, outer = float_dtype(array.dtype), tuple(range(array.ndim - 1))
    samples = array.shape[-1] + length + sum(e.shape[-1] for e in extras if e.ndim == array.ndim)
    chunks = trace_chunks(array.chunks[:-1], samples * dtype.itemsize)
    arguments: list[object] = []
    for number, item in enumerate([array, *extras]):
        own = (array.ndim + number,) * (item.ndim == array.ndim)
        arguments += [_chunked_like(item, [*chunks, *(-1 for _ in own)]), outer + own]
    return da.blockwise(
        work,
        (*outer, len(outer)),
        *arguments,
        new_axes={len(outer): length},
        concatenate=True,
        token="map-traces",
        meta=_meta(array.ndim, dtype),
    )


def map_whole_gathers(
    function: Callable[..., Array],
    array: AnyArray,
    gathers: Integers,
    *guides: Array,
    traces: int | None = None,
) -> AnyArray:
    """Apply ``function(block, *guides)`` to blocks [..., trace, sample] of whole gathers.

    ``gathers`` is the rising number of each trace's gather, and a guide has a value for each trace.
    If there is only one gather, the function may return it with another number of ``traces``.
    """
    if not isinstance(array, da.Array):
        return _gathers_here(function, array, gathers, guides)
    sizes = np.bincount(gathers)
    together = max(max(array.chunks[-2]) // sizes.max(), 1)
    groups = da.core.normalize_chunks(together, (len(sizes),))
    gather_bytes = int(8 * array.shape[-1] * (sizes.max() + (traces or 0)))
    *outer, counts = trace_chunks([*array.chunks[:-2], *groups], gather_bytes)
    across = tuple(np.add.reduceat(sizes, np.cumsum((0, *counts[:-1]))).tolist())
    return da.map_blocks(
        partial(_with_flat_guides, function),
        rechunked(array, (*outer, across, -1)),
        *(da.from_array(guide[:, None], (across, 1)) for guide in guides),
        chunks=(*outer, across if traces is None else (traces,), array.shape[-1:]),
        meta=_meta(array.ndim, float_dtype(array.dtype)),
        token="map-gathers",
    )


def map_whole_axes(
    transform: Callable[..., Array], array: AnyArray, sizes: Mapping[int, int]
) -> AnyArray:
    """Apply ``transform(block, sizes)``, a separable transform of whole axes to new sizes.

    If even a thin slab of those axes is too large for a task, they are done one at a time.
    """
    if not isinstance(array, da.Array):
        return _axes_here(transform, array, sizes)
    limit = min(task_budget() // _COPIES, LARGEST_CHUNK)
    largest = math.prod(max(size, array.shape[axis]) for axis, size in sizes.items())
    if len(sizes) > 1 and largest * _THINNEST_TRANSFORM * array.itemsize > limit:
        for axis, size in sizes.items():
            array = map_whole_axes(transform, array, {axis: size})
        return array
    share = math.prod(array.shape[axis] for axis in sizes) / largest
    whole = tuple(-1 if axis in sizes else "auto" for axis in range(array.ndim))
    slabs = rechunked(array, whole, int(share * limit))
    chunks = [(sizes[axis],) if axis in sizes else old for axis, old in enumerate(slabs.chunks)]
    meta = _meta(array.ndim, array.dtype)
    return slabs.map_blocks(partial(transform, sizes=sizes), chunks=chunks, meta=meta)


def any_sample(test: Callable[[Array, int], Array], array: AnyArray, lateral: int) -> AnyArray:
    """The traces for which ``test(block, lateral)`` is True in any block.

    The first ``lateral`` axes index the traces.
    """
    if not isinstance(array, da.Array):
        return test(array, lateral)
    others = tuple(range(lateral, array.ndim))
    chunks = (*array.chunks[:lateral], *((1,) * array.numblocks[axis] for axis in others))
    parts = array.map_blocks(_tested, test, lateral, chunks=chunks, meta=_meta(array.ndim, bool))
    return da.map_blocks(
        np.asarray, parts.any(others), name=_ANY + tokenize(array.name), dtype=bool
    )


def comes_from(mask: AnyArray, array: AnyArray) -> bool:
    """Whether a mask is the lazy result of :func:`any_sample` for an array."""
    if not (isinstance(mask, da.Array) and isinstance(array, da.Array)):
        return False
    return bool(mask.name == _ANY + tokenize(array.name))


def _gathers_here(
    function: Callable[..., Array], array: Array, gathers: Integers, guides: Sequence[Array]
) -> Array:
    step = max(_JOB_SAMPLES * len(gathers) // max(array.size, 1), 1)
    starts = np.unique(np.searchsorted(gathers, gathers[::step])).tolist()
    return _joined_here(
        lambda part: function(array[..., part, :], *(guide[part] for guide in guides)),
        [slice(*ends) for ends in pairwise([*starts, len(gathers)])],
        array.ndim - 2,
    )


def _axes_here(transform: Callable[..., Array], array: Array, sizes: Mapping[int, int]) -> Array:
    free = [axis for axis in range(array.ndim) if axis not in sizes]
    if not free:
        return transform(array, sizes)
    axis = max(free, key=array.shape.__getitem__)
    step = max(_JOB_SAMPLES * array.shape[axis] // max(array.size, 1), THINNEST)
    return _joined_here(
        lambda part: transform(array[(slice(None),) * axis + (part,)], sizes),
        bands(array.shape[axis], step),
        axis,
    )


def _joined_here(function: Callable[[slice], Array], parts: Sequence[slice], axis: int) -> Array:
    """The results for some parts of an axis, which keeps its length, joined on all cores."""
    if len(parts) < 2:
        return function(slice(None))
    made: list[Array] = []
    lock = threading.Lock()

    def write(part: slice) -> None:
        block = function(part)
        with lock:
            if not made:
                shape = *block.shape[:axis], parts[-1].stop, *block.shape[axis + 1 :]
                made.append(np.empty(shape, block.dtype))
        made[0][(slice(None),) * axis + (part,)] = block

    run_here([partial(write, part) for part in parts])
    return made[0]


def _meta(ndim: int, dtype: DTypeLike) -> Array:
    return np.empty((0,) * ndim, dtype)


def _chunked_like(array: AnyArray, chunks: Sequence[tuple[int, ...] | int]) -> da.Array:
    fitting = (-1 if size == 1 else sizes for size, sizes in zip(array.shape, chunks, strict=True))
    return rechunked(da.asarray(array), tuple(fitting), block_bytes())


def _with_flat_guides(function: Callable[..., Array], block: Array, *guides: Array) -> Array:
    return function(block, *(guide.ravel() for guide in guides))


def _tested(block: Array, test: Callable[[Array, int], Array], lateral: int) -> Array:
    return test(block, lateral)[(...,) + (None,) * (block.ndim - lateral)]


def _in_batches(
    function: Callable[..., Array],
    length: int,
    batch_samples: int,
    block: Array,
    *extras: Array,
    run: Runner = in_turn,
) -> Array:
    outer, dtype = block.shape[:-1], float_dtype(block.dtype)
    count = math.prod(outer)
    traces = block.reshape(count, block.shape[-1])
    result = np.empty((count, length), dtype)
    spread = [np.broadcast_to(extra, outer + extra.shape[len(outer) :]) for extra in extras]
    step = max(batch_samples // max(length, block.shape[-1]) // 32, 1) * 32

    def part(extra: Array, chosen: slice) -> Array:
        if extra.flags.c_contiguous:
            return extra.reshape(count, *extra.shape[len(outer) :])[chosen]
        return extra[np.unravel_index(np.r_[chosen], outer)] if outer else extra[None]

    def apply(chosen: slice) -> None:
        batch = traces[chosen].astype(dtype, copy=False)
        result[chosen] = function(batch, *(part(extra, chosen) for extra in spread))

    batches = [partial(apply, chosen) for chosen in bands(count, step)]
    jobs = bands(len(batches), max(_JOB_SAMPLES // batch_samples, 1))
    run([partial(in_turn, batches[some]) for some in jobs])
    return result.reshape(*outer, length)
