"""The smooth parts of a match: gain that varies with time, and shift that varies with place."""

from collections.abc import Callable

import numpy as np
import scipy
from scipy import linalg

from regrid.arrays import Array, Floats

#: Beyond the measured places, a shift map fades over at least this many bins.
FADE_BINS = 16.0
#: Where there is no signal, a logarithmic gain strays no farther than this from what was measured.
_OVERSHOOT = 0.3


def gain_curve(
    own: Floats, other: Floats, shared: Floats, applied: Floats | None, length: float
) -> Floats:
    """The logarithm of a survey's gain over its reference, smooth over ``length`` samples.

    The first three are sums over traces, at each sample, of the survey squared, the reference
    squared, and their product. ``applied`` is a curve that has been undone already.
    """
    measured, total = np.flatnonzero(shared), len(shared)
    if len(measured) < 8:
        return np.zeros(total)
    own, other, shared = (
        scipy.ndimage.gaussian_filter1d(x, length / 2) for x in (own, other, shared)
    )
    span = slice(measured[0], measured[-1] + 1)
    own, other, shared = (np.maximum(x[span], 1e-9 * np.abs(x).max()) for x in (own, other, shared))
    wanted = np.log(own / other) / 2 + (0 if applied is None else applied[span])
    weights = (shared**2 / (own * other)) ** 2 * np.sqrt(shared / shared.max())
    curve = _whittaker(wanted, weights / weights.mean(), length)
    sound = wanted[weights > 0.05 * weights.max()]
    curve = curve.clip(sound.min() - _OVERSHOOT, sound.max() + _OVERSHOOT)
    return continued_curve(np.arange(span.start, span.stop), curve, np.arange(total))


def continued_curve(known: Array, curve: Floats, wanted: Array) -> Floats:
    """A logarithmic gain at other times. Past each end, its last trend goes on and levels off."""
    third, span = max(len(known) // 3, 1), 2 * (known[-1] - known[0])
    result = np.interp(wanted, known, curve)
    for end, inner in ((0, third), (-1, -1 - third)):
        thirds = ((wanted - known[end]) / (known[end] - known[inner])).clip(0)
        reach, rise = span / abs(known[end] - known[inner]), curve[end] - curve[inner]
        # The gain, or its inverse, grows linearly. That lies between the usual laws of gain.
        result += np.sign(rise) * np.log1p(
            -np.expm1(-abs(rise)) * reach * -np.expm1(-thirds / reach)
        )
    return np.asarray(result)


def _whittaker(values: Floats, weights: Floats, length: float) -> Floats:
    """The curve with the least weighted misfit plus ``length**6`` times squared third differences.

    Second differences would straighten the ends, from which the trend is continued.
    """
    rows, taps = np.ones(len(values) - 3), np.array([-1.0, 3, -3, 1])
    bands = [np.convolve(rows, np.r_[[0] * k, taps[k:] * taps[: 4 - k]]) for k in (3, 2, 1, 0)]
    matrix = length**6 * np.array(bands)
    matrix[3] += weights + 1e-4
    return np.asarray(linalg.solveh_banded(matrix, weights * values))


def shift_surface(centres: Floats, shifts: Floats, weights: Floats) -> Callable[[Floats], Floats]:
    """A smooth function of position [n, 2] through some shifts, which fades to zero beyond them.

    It is simple kriging with a Gaussian covariance, whose range and nugget are those that best
    predict each shift from the others.
    """
    from scipy.spatial import KDTree
    from scipy.spatial.distance import cdist

    used = weights > 1e-3 * weights.max(initial=0)
    if used.sum() < 3:
        return lambda places: np.zeros(len(places))
    centres, shifts, weights = centres[used], shifts[used], weights[used] / weights[used].mean()
    tree, squares = KDTree(centres), cdist(centres, centres, "sqeuclidean")
    spacing = max(float(np.median(tree.query(centres, 2)[0][:, 1])), 1.0)
    trials = []
    for reach in spacing * np.array([1.5, 3, 6]):
        for nugget in (0.003, 0.03, 0.3):
            inverse = np.linalg.inv(np.exp(-squares / (2 * reach**2)) + np.diag(nugget / weights))
            coefficients = inverse @ shifts
            trials.append((weights @ (coefficients / np.diag(inverse)) ** 2, reach, coefficients))
    _, reach, coefficients = min(trials, key=lambda trial: trial[0])

    def surface(places: Floats) -> Floats:
        beyond = np.clip((tree.query(places)[0] - spacing) / max(FADE_BINS, spacing), 0, 1)
        values = np.exp(-cdist(places, centres, "sqeuclidean") / (2 * reach**2)) @ coefficients
        bounded = values.clip(min(1.2 * shifts.min(), 0), max(1.2 * shifts.max(), 0))
        return np.asarray(bounded * np.cos(np.pi / 2 * beyond) ** 2)

    return surface
