"""Samples as they are written: floats or scaled integers, and a value where they are absent."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from regrid.arrays import Array, Integers, Mask
from regrid.dataset.quantities import Quantity, stated_quantity
from regrid.errors import InputError, check_choice, check_number
from regrid.files.segy.sample_formats import FORMATS, IBM, IEEE

_CODES = {"ieee": IEEE, "ibm": IBM, "int8": 8, "int16": 3, "int32": 2}
#: Outliers are clipped if they would leave this share of the amplitudes fewer than so many levels.
_USUAL_SHARE, _FEWEST_LEVELS = 0.999, 32
#: Sizes are counted in bins of the leading bits of a float32: eight bins to a factor of two.
_DROPPED_BITS, _BINS = 20, 2**11
_BATCH_SAMPLES = 2**18


class Encoding(NamedTuple):
    """How samples are written. A value is its integer times ``scale``, None until chosen."""

    variable: str
    code: int
    quantity: Quantity | None
    scale: float | None
    null: float | None

    @property
    def size(self) -> int:
        """The bytes of a sample."""
        return FORMATS[self.code].size

    @property
    def limits(self) -> tuple[int, int] | None:
        """The least and the greatest integer, or None for floats."""
        top = 2 ** (8 * self.size - 1)
        return (-top, top - 1) if FORMATS[self.code].kind == "i" else None

    @property
    def marks_absence(self) -> bool:
        """Whether ``null`` is reserved for absent samples. A zero among amplitudes cannot be."""
        return self.null is not None and (self.null != 0 or self.quantity == "class")


def chosen_encoding(
    samples: xr.DataArray, sample_format: str, scale: float | None, null: float | None
) -> Encoding:
    """The encoding that the arguments of ``save`` ask for."""
    check_choice("sample_format", sample_format, _CODES)
    encoding = Encoding(str(samples.name), _CODES[sample_format], stated_quantity(samples), 1, None)
    if scale is not None and (not encoding.limits or encoding.quantity == "class"):
        raise InputError("scale applies only to amplitudes that are written as integers. Drop it.")
    if encoding.limits and encoding.quantity != "class":
        scale = None if scale is None else check_number("scale", scale, positive=True)
        encoding = encoding._replace(scale=scale)
    if null is None:
        return encoding
    nan = isinstance(null, float) and math.isnan(null) and encoding.code == IEEE
    null = null if nan else check_number("null value", null)
    low, high = encoding.limits or (-3.4e38, 3.4e38)
    if not nan and (not low <= null <= high or (encoding.limits and null % 1)):
        raise InputError(
            f"The null value is {null:g}, which {sample_format} cannot hold. Give a "
            f"{'whole ' * bool(encoding.limits)}number from {low:.10g} to {high:.10g}."
        )
    return encoding._replace(null=null)


class Sizes(NamedTuple):
    """What the choice of a scale needs to know of some samples."""

    low: float
    high: float
    whole: bool
    histogram: Integers


def sizes_of(block: Array, live: Mask | None = None) -> Sizes:
    """The sizes of the finite samples in the live traces of a block."""
    if live is not None and not live.all():
        block = block[np.broadcast_to(live, block.shape[:-1])]
    low, high, whole, histogram = 0.0, 0.0, True, np.zeros(_BINS, np.intp)
    batches: Iterable[Any] = np.nditer(
        block, ["external_loop", "buffered", "zerosize_ok"], buffersize=_BATCH_SAMPLES
    )
    for batch in batches:
        values = batch[np.isfinite(batch) & (batch != 0)].astype(np.float64)
        low, high = values.min(initial=low), values.max(initial=high)
        whole = whole and bool((values == np.rint(values)).all())
        with np.errstate(over="ignore"):
            bits = np.abs(values).astype(np.float32).view(np.int32)
        histogram += np.bincount(bits >> _DROPPED_BITS, minlength=_BINS)
    return Sizes(float(low), float(high), whole, histogram)


def with_scale(encoding: Encoding, *parts: Sizes) -> Encoding:
    """The encoding with the scale that suits these samples.

    Whole numbers that fit keep their values. Otherwise the largest sample gets the largest integer,
    unless it is an outlier among amplitudes.
    """
    assert encoding.limits
    low, high = min(part.low for part in parts), max(part.high for part in parts)
    least, most = encoding.limits
    least, most = least + (encoding.null == least), most - (encoding.null == most)
    if all(part.whole for part in parts) and least <= low and high <= most:
        return encoding._replace(scale=1.0)
    scale = max(-low, high) / most
    if encoding.quantity in (None, "amplitude"):
        counts = np.cumsum(sum(part.histogram for part in parts))
        above = np.searchsorted(counts, _USUAL_SHARE * counts[-1]) + 1
        usual = float(np.int32(above << _DROPPED_BITS).view(np.float32))
        scale = min(scale, usual / _FEWEST_LEVELS)
    return encoding._replace(scale=scale)


def encode(
    encoding: Encoding, traces: Array, live: Mask, numbers: Integers, out: NDArray[np.uint8]
) -> tuple[Mask, Counter[str]]:
    """Put traces into rows of bytes. ``numbers`` are their places in the file, for messages.

    Return which are live, and counts of what was altered: ``gaps`` in live traces, ``masked``
    traces that held values, and samples that are ``clipped`` or are ``null`` by chance.
    """
    counts: Counter[str] = Counter()
    missing = None
    if not (live.all() and np.isfinite(traces).all()):
        missing = ~np.isfinite(traces)
        counts["masked"] = int((~missing[~live] & (traces[~live] != 0)).any(axis=1).sum())
        missing[~live] = True
        live = np.asarray(~missing.all(axis=1))
        counts["gaps"] = int(np.count_nonzero(missing[live]))
        traces = np.where(missing, traces.dtype.type(0), traces)
    convert = _integers if encoding.limits else _floats
    values = convert(encoding, traces, numbers, counts)
    if encoding.marks_absence:
        _keep_clear_of_null(encoding, values, missing, counts)
    if missing is not None and encoding.null:
        values[missing] = encoding.null
    if encoding.code == IBM:
        from regrid.files.segy.ibm import to_ibm

        values = np.array(values, order="C").view(np.uint32)
        to_ibm(values.reshape(-1))
    out.view(values.dtype.newbyteorder(">"))[...] = values
    return live, counts


def _floats(encoding: Encoding, traces: Array, numbers: Integers, counts: Counter[str]) -> Array:
    with np.errstate(over="ignore"):
        values = traces.astype(np.float32, copy=False)
    if traces.itemsize > 4 and (infinite := np.isinf(values).any(axis=1)).any():
        raise InputError(
            f"Trace {numbers[infinite][0] + 1} of {encoding.variable} has a sample that is too "
            "large for a 4-byte float. Mask or scale it, or save to Zarr."
        )
    return values


def _integers(encoding: Encoding, traces: Array, numbers: Integers, counts: Counter[str]) -> Array:
    assert encoding.limits and encoding.scale
    low, high = encoding.limits
    with np.errstate(over="ignore"):
        values = np.rint(np.divide(traces, encoding.scale, dtype=np.float64))
    outside = (values < low) | (values > high)
    if encoding.quantity == "class" and (wrong := outside | (values != traces)).any():
        raise InputError(
            f"Trace {numbers[wrong.any(axis=1)][0] + 1} of {encoding.variable} has the class "
            f"{traces[wrong][0]:.10g}, and this format holds whole numbers from {low} to {high}. "
            "Choose a wider sample_format, or number the classes again."
        )
    counts["clipped"] = int(np.count_nonzero(outside))
    return np.asarray(values.clip(low, high).astype(f"i{encoding.size}"))


def _keep_clear_of_null(
    encoding: Encoding, values: Array, missing: Mask | None, counts: Counter[str]
) -> None:
    """Move an integer amplitude that equals the null value by one, and count such floats."""
    assert encoding.null is not None
    same = values == values.dtype.type(encoding.null)
    if not (same := same if missing is None else same & ~missing).any():
        return
    if encoding.quantity == "class":
        raise InputError(
            f"The null value {encoding.null:g} is also a class of {encoding.variable}. "
            "Choose another null."
        )
    if encoding.limits:
        values[same] -= int(np.sign(encoding.null))
    else:
        counts["null"] = int(same.sum())
