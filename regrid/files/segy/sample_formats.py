"""The sample formats, by their codes in the binary header."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from regrid.arrays import Array, DType, float_dtype
from regrid.dataset.absent import clear_undefined

IBM, OBSOLETE, IEEE = 1, 4, 5
#: What the first byte of an IBM float multiplies its 24-bit fraction by.
_IBM_SCALES = np.outer([1, -1], 16.0 ** np.arange(-70, 58)).ravel()


class SampleFormat(NamedTuple):
    """A format's name, its size in bytes, and its NumPy kind: ``i``, ``u``, ``f`` or ``ibm``."""

    name: str
    size: int
    kind: str

    @property
    def dtype(self) -> DType:
        """The narrowest float that holds the values."""
        if self.kind == "ibm" or self.size == 3:
            return np.dtype(np.float32)
        return float_dtype(f"{self.kind}{self.size}")

    def decode(self, raw: NDArray[np.uint8], byte_order: str, out: Array) -> None:
        """Turn rows of bytes into rows of samples."""
        if self.kind == "ibm":
            from regrid.files.segy.ibm import from_ibm

            out.view(np.uint32)[...] = raw.view(f"{byte_order}u4")
            from_ibm(out.reshape(-1).view(np.uint32))
        elif self.size == 3:
            triples = raw.reshape(*out.shape, 3)
            words = np.zeros((*out.shape, 4), np.uint8)
            words[..., :3] = triples if byte_order == ">" else triples[..., ::-1]
            out[...] = words.view(f">{self.kind}4")[..., 0] >> 8
        else:
            out[...] = raw.view(f"{byte_order}{self.kind}{self.size}")

    def decode_few(self, raw: NDArray[np.uint8], byte_order: str, null: float | None) -> Array:
        """Decode a few rows without loading compiled code. Undefined samples become NaN."""
        values = np.empty((len(raw), raw.shape[1] // self.size), self.dtype)
        if self.kind == "ibm":
            words = raw.view(f"{byte_order}u4")
            with np.errstate(over="ignore"):
                values[...] = (words & 0xFFFFFF) * _IBM_SCALES[words >> 24]
        else:
            self.decode(raw, byte_order, values)
        self.clear(values, null)
        return values

    def clear(self, values: Array, null: float | None) -> int:
        """Set undefined and null samples to NaN. Return how many IBM floats overflowed."""
        overflows = 0
        with np.errstate(invalid="ignore", over="ignore"):
            if null is not None:
                # An IBM float keeps as few as 21 bits of the null value.
                slack = 2**-20 * abs(null) if self.kind == "ibm" else 0
                values[np.abs(values - self.dtype.type(null)) <= slack] = np.nan
            # One fast pass: the sum of squares is finite only if no sample is near 1e30.
            if self.kind in ("f", "ibm") and not np.vdot(values, values) < 1e38:
                overflows = int(np.isinf(values).sum()) if self.kind == "ibm" else 0
                values[np.isnan(values)] = np.nan  # Clear any payload that the NaN carried.
                clear_undefined(values)
        return overflows


FORMATS = {
    IBM: SampleFormat("4-byte IBM float", 4, "ibm"),
    2: SampleFormat("4-byte integer", 4, "i"),
    3: SampleFormat("2-byte integer", 2, "i"),
    IEEE: SampleFormat("4-byte IEEE float", 4, "f"),
    6: SampleFormat("8-byte IEEE float", 8, "f"),
    7: SampleFormat("3-byte integer", 3, "i"),
    8: SampleFormat("1-byte integer", 1, "i"),
    9: SampleFormat("8-byte integer", 8, "i"),
    10: SampleFormat("4-byte unsigned integer", 4, "u"),
    11: SampleFormat("2-byte unsigned integer", 2, "u"),
    12: SampleFormat("8-byte unsigned integer", 8, "u"),
    15: SampleFormat("3-byte unsigned integer", 3, "u"),
    16: SampleFormat("1-byte unsigned integer", 1, "u"),
}
