"""IBM floats: a sign bit, 7 bits of exponent e and 24 of fraction f, for f 2^-24 16^(e - 64)."""

import numpy as np
from numpy.typing import NDArray

from regrid.numerics.jit import compiled


@compiled
def from_ibm(words: NDArray[np.uint32]) -> None:
    """Replace IBM floats by the bits of the nearest float32. They need not be normalized."""
    for k in range(words.size):
        word = np.int64(words[k])
        # The float64 whose value is +-2^(4e - 280).
        scale = np.int64(((word >> 31) << 63) | ((((word >> 22) & 0x1FC) + 743) << 52))
        value = np.float32(np.int32(word & 0xFFFFFF) * scale.view(np.float64))
        words[k] = value.view(np.uint32)


@compiled
def to_ibm(words: NDArray[np.uint32]) -> None:
    """Replace the bits of finite float32 values by the nearest IBM floats."""
    for k in range(words.size):
        word = np.uint32(words[k])
        size = np.float64(np.uint32(word & 0x7FFFFFFF).view(np.float32))
        exponent = ((np.float64(size).view(np.int64) >> 52) - 763) >> 2
        scale = np.int64((1303 - 4 * exponent) << 52).view(np.float64)
        # Only fractions with a leading zero bit are rounded, so none can overflow.
        fraction = np.int32(size * scale + 0.5) if size else 0
        words[k] = (word & 0x80000000) | (exponent << 24) | fraction if size else 0
