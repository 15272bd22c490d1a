"""Names for the kinds of NumPy arrays, and for windows into them."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

#: Samples, or any other array whose type of element is not fixed.
Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
DType: TypeAlias = np.dtype[Any]
#: A box of an array: a slice with a start and a stop for each axis.
Window: TypeAlias = tuple[slice, ...]
#: For each axis, the sizes of an array's blocks.
Chunks: TypeAlias = Sequence[tuple[int, ...]]


def shape_of(window: Sequence[slice]) -> tuple[int, ...]:
    """The shape of what a window holds."""
    return tuple(part.stop - part.start for part in window)


def float_dtype(dtype: DTypeLike) -> DType:
    """The type of a result: floats keep their width, and integers get one that holds them."""
    return np.result_type(np.dtype(dtype).newbyteorder("="), np.float32)
