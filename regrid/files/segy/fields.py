"""The fields of the trace header, and the scalars that apply to them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from regrid.arrays import Array, Floats, Mask
from regrid.files.segy.sample_formats import FORMATS, IBM

HEADER_BYTES = 240
#: The standard divides these ranges of bytes into 2-byte fields.
_SHORT = (*range(29, 37, 2), 69, 71, *range(89, 181, 2))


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
        """Set this integer field in each row of big-endian header bytes."""
        raw = headers[:, self.byte - 1 : self.byte - 1 + self.size]
        raw.view(np.dtype(self.type).newbyteorder(">"))[:, 0] = values


def field_at(byte: int) -> Field:
    """The integer that starts at a byte, as wide as the standard has it."""
    return Field(byte, "int16" if byte in _SHORT else "int32")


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
