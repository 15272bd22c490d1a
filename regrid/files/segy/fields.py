"""The fields of the trace header, and the scalars that apply to them."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from regrid.arrays import Array, Floats, Mask
from regrid.errors import InputError, check_choice
from regrid.files.segy.sample_formats import FORMATS, IBM

HEADER_BYTES = 240
#: The standard divides these ranges of bytes into 2-byte fields.
_SHORT = (*range(29, 37, 2), 69, 71, *range(89, 181, 2))
_TYPES = ("int16", "uint16", "int32", "uint32", "int64", "float32", "float64", "ibm")


class Field(NamedTuple):
    """A number in a trace header. Bytes count from 1, and run on into extended headers."""

    byte: int
    type: str = "int32"

    @property
    def size(self) -> int:
        """The width in bytes."""
        return 4 if self.type == "ibm" else np.dtype(self.type).itemsize

    @property
    def spelling(self) -> int | str:
        """The field as a user would give it in ``headers``."""
        return self.byte if self == field_at(self.byte) else f"{self.byte}:{self.type}"

    def read(self, headers: NDArray[np.uint8], byte_order: str) -> Array:
        """This field of each row of header bytes."""
        raw = headers[:, self.byte - 1 : self.byte - 1 + self.size]
        if self.type == "ibm":
            return FORMATS[IBM].decode_few(raw, byte_order, None)[:, 0]
        return raw.view(byte_order + np.dtype(self.type).str[1:])[:, 0].astype(self.type)

    def write(self, headers: NDArray[np.uint8], values: ArrayLike) -> None:
        """Set this field in each row of big-endian header bytes."""
        raw = headers[:, self.byte - 1 : self.byte - 1 + self.size]
        if self.type == "ibm":
            from regrid.files.segy.ibm import to_ibm

            to_ibm(words := np.array(values, np.float32, ndmin=1).view(np.uint32))
            raw.view(">u4")[:, 0] = words
        else:
            raw.view(np.dtype(self.type).newbyteorder(">"))[:, 0] = values

    def rounded(self, values: Array) -> tuple[Array, Mask]:
        """Values as this field holds them, with zero for NaN, and which are too large for it."""
        if self.type in ("ibm", "float32", "float64"):
            high = float(np.finfo(f"f{self.size}").max)
            low = -high
        else:
            low, high = np.iinfo(self.type).min, np.iinfo(self.type).max
            values = np.rint(values) if values.dtype.kind == "f" else values
        outside = (values < low) | (values > high)
        return np.where(outside | np.isnan(values), 0, values), outside

    def overlaps(self, other: "Field") -> bool:
        """Whether two fields share a byte."""
        return self.byte < other.byte + other.size and other.byte < self.byte + self.size


def field_at(byte: int) -> Field:
    """The integer that starts at a byte, as wide as the standard has it."""
    return Field(byte, "int16" if byte in _SHORT else "int32")


def parse_field(place: object, name: str = "trace", size: int = 2**20) -> Field:
    """The field that a byte, or text such as ``17:int16``, names in a header of ``size`` bytes."""
    match = re.fullmatch(r"\s*(\d{1,6})\s*(?::\s*(\w+)\s*)?", str(place))
    if match and match[2]:
        check_choice("header type", match[2], _TYPES)
    byte = int(match[1]) if match else 0
    field = Field(byte, match[2]) if match and match[2] else field_at(byte)
    if not 1 <= byte <= size - field.size + 1:
        raise InputError(
            f"The {name} header is given as {place!r}. Give its first byte, from 1 to "
            f"{size - field.size + 1}, or a byte and a type such as '17:int16'."
        )
    return field


Pair = tuple[Field, Field]

IN_LINE_SEQUENCE, IN_FILE_SEQUENCE = Field(1), Field(5)
RECORD, ENSEMBLE, IN_ENSEMBLE = Field(9), Field(21), Field(25)
TRACE_CODE, DATA_USE = field_at(29), field_at(35)
OFFSET = Field(37)
ELEVATION_SCALAR, SCALAR, UNIT_CODE = field_at(69), field_at(71), field_at(89)
SOURCE, RECEIVER, CDP = (Field(73), Field(77)), (Field(81), Field(85)), (Field(181), Field(185))
DELAY, TIME_SCALAR = field_at(109), Field(215, "int16")
SAMPLES, INTERVAL = Field(115, "uint16"), Field(117, "uint16")
WEIGHTING = field_at(169)
INLINE, CROSSLINE = Field(189), Field(193)
#: Trace header extension 1 of revision 2 repeats these as doubles, which win where they are set.
EXTENDED = {
    field: Field(HEADER_BYTES + byte, "float64")
    for field, byte in zip(
        (*SOURCE, *RECEIVER, OFFSET, *CDP), (97, 105, 113, 121, 129, 161, 169), strict=True
    )
}
LIVE, DEAD, DUMMY = 1, 2, 3
#: Time break, uphole, sweep, timing, water break, gun signatures, and the vibrator's own signals.
#: Codes 11 to 17 are the components of seismic sensors.
AUXILIARY = (*range(4, 11), *range(18, 22))
#: The trace codes of depth data, in revision 2 and in SU.
DEPTH_CODES = (25, 130)
#: The bytes that the elevation scalar applies to.
ELEVATIONS = range(41, 69)
#: A trace weighting factor beyond this is junk.
MOST_WEIGHTING = 64

PAIRED = (("x", "y"), ("source_x", "source_y"), ("receiver_x", "receiver_y"))


def is_allowed(scalar: Array) -> Mask:
    """Which scalars are powers of ten, of either sign, as the standard asks, or unset."""
    return np.isin(np.abs(scalar.astype(float)), (0, *10.0 ** np.arange(10)))


def scaled(values: Array, scalar: ArrayLike) -> Floats:
    """Values under a SEG-Y scalar: a factor if positive, a divisor if negative, and 1 if zero."""
    each = np.asarray(scalar)
    each = (each.flat[0] if (each == each.flat[0]).all() else each).astype(float)
    return values * np.where(each > 0, each, 1) / np.where(each < 0, -each, 1)
