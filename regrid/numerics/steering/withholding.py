"""Which traces to withhold, so that predicting them is as hard as filling the real gaps."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from regrid.arrays import Floats, Mask

#: The shares of the live traces that should be withheld, at least and at most.
_FEWEST, _MOST = 0.12, 0.4
_SHIFTS = 12
#: Distances of more than this many bins are all alike.
_FARTHEST = 24


def withhold(live: Mask, gaps: Mask, seed: int) -> Mask:
    """Live bins to withhold: shifted copies of the gaps, whole or thinned.

    Of many such patterns it takes the one whose bins lie most like those of the real gaps: as far
    from the remaining traces, along each axis and in all. With no gaps, it takes single bins.
    """
    random = np.random.default_rng(seed)
    scattered = live & (random.random(live.shape) < _FEWEST)
    if not gaps.any():
        return _bracketed(scattered, live)
    wanted = _isolation(live, gaps)

    def mismatch(pattern: Mask) -> float:
        share = pattern.sum() / live.sum()
        if not 0 < share < 0.6:
            return np.inf
        scarcity = max(np.log(_FEWEST / share), 0) + max(np.log(share / _MOST), 0)
        return float(np.abs(_isolation(live & ~pattern, pattern) - wanted).sum() + 0.2 * scarcity)

    patterns = [_bracketed(p & live, live) for p in (scattered, *_patterns(gaps, random))]
    return min(patterns, key=mismatch)


def _patterns(gaps: Mask, random: np.random.Generator) -> Iterator[Mask]:
    rows, columns = gaps.shape
    copies = np.zeros_like(gaps)
    for count in range(_SHIFTS):
        shifted = np.roll(gaps, random.integers(0, gaps.shape), (0, 1))
        # Copies that touched each other or a real gap would make gaps wider than the real ones.
        parts, _ = ndimage.label(shifted)
        touching = np.unique(parts[ndimage.binary_dilation(gaps | copies, iterations=2)])
        copies = copies | (shifted & ~np.isin(parts, touching))
        yield copies
        yield shifted
        yield shifted & ~ndimage.binary_dilation(gaps, iterations=3)
        thinning = ((rows, columns), (rows, 1), (1, columns))[count % 3]
        yield shifted & (random.random(thinning) < 0.3)


def _bracketed(pattern: Mask, live: Mask) -> Mask:
    """The bins of a pattern that keep live traces on both sides, along either axis."""
    kept = live & ~pattern
    between = np.zeros_like(pattern)
    for axis in (0, 1):
        count = np.cumsum(kept, axis)
        between |= (count > 0) & (count < count.max(axis, keepdims=True))
    return pattern & between


def _isolation(live: Mask, dead: Mask) -> Floats:
    """The mean log distance from dead bins to live ones: along each axis, and twice in all."""
    distances: list[Floats] = [
        ndimage.distance_transform_edt(~live, sampling)
        for sampling in ((1, _FARTHEST), (_FARTHEST, 1), (1, 1))
    ]
    return np.array([np.log(np.minimum(d[dead], _FARTHEST)).mean() for d in distances]) * [1, 1, 2]
