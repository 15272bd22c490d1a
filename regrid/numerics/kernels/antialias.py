"""The high-cut that goes with a coarser sampling."""

from functools import lru_cache

import numpy as np

from regrid.numerics.kernels.bases import Basis, smooth_operator, tabulate

#: The operator's length in output samples. It is flat to 0.75 of the new Nyquist, and ends at 1.15.
LENGTH = 16
_CUTOFF = 0.95
#: Spacings that are meant to be equal differ by this much through rounded coordinates.
_TOLERANCE = 5e-3


def is_coarser(ratio: float) -> bool:
    """Whether an output interval of ``ratio`` input samples needs a high-cut."""
    return ratio > 1 + _TOLERANCE


def refinement(ratio: float) -> int:
    """Into how many steps an output interval must be divided to be no coarser than the input."""
    return max(int(np.ceil(ratio / (1 + _TOLERANCE))), 1)


@lru_cache(maxsize=64)
def high_cut(ratio: float) -> Basis:
    """The combined interpolator and high-cut for an output interval of ``ratio`` input samples."""
    length = LENGTH * ratio
    taps = 2 * int(np.ceil(length / 2))
    return tabulate(lambda x: smooth_operator(x, length, _CUTOFF / ratio), taps)
