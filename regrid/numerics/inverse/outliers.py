"""Finding outlier traces and mis-picks, by how badly the other traces predict them.

A spline that is free enough to follow the signal also follows an outlier, so its residual r
says little. The error of the fit made without that trace does, and needs no second fit: it is
``r / (1 - w q)``, where q is the trace's leverage. Divided by its expected size, which is larger
next to a gap, it is the statistic of Baarda's data snooping (1968).
"""

import numpy as np

from regrid.arrays import Array, Floats, Integers, Mask
from regrid.numerics.inverse.cholesky import GridCholesky
from regrid.numerics.inverse.problem import Smoothing, TraceLayout
from regrid.numerics.inverse.sampling import Sampling
from regrid.numerics.inverse.spline_fit import SplineFit
from regrid.numerics.inverse.stencils import roughness_stencil

#: The fit against which outliers are judged where no other is at hand.
SCREENING = Smoothing(3, 0.1, 0.1)
#: Traces are compared by this many random sums of their samples.
DIGEST = 16
#: An outlier spoils the prediction of so many neighbours, and only the worst go in one round.
_RIVALS, _NEARLY_WORST = 12, 0.7
#: An outlier's error is also this many times what the roughness of the fit leads one to expect.
_BEYOND_ROUGHNESS = 2.4
#: A pick may be pardoned if this share of its neighbours is out too, unless it is so far off.
_CROWD, _FLAGRANT = 0.3, 20
_MOST_ROUNDS = 12


def digest(samples: Array, first: int = 0) -> Floats:
    """Sums [trace, DIGEST] of samples with random signs, whose squares add up to their energy.

    The digests of the slabs of a trace add up to its own, if ``first`` is where each starts.
    """
    times = first + np.arange(samples.shape[1])
    signs = np.random.default_rng(0).choice([-1.0, 1.0], times[-1] + 1)[first:]
    sums = np.zeros((len(samples), DIGEST))
    for column in np.unique(times % DIGEST):
        start = (column - first) % DIGEST
        part = samples[:, start::DIGEST]
        sums[:, column] = np.where(np.isfinite(part), part, 0) @ signs[start::DIGEST]
    return sums


def without_holes(layout: TraceLayout, smoothing: Smoothing, samples: Array) -> Array:
    """The samples with their neighbours' values in mutes, which would make a trace look wild."""
    if np.asarray(np.isfinite(samples).all(axis=1))[layout.weights > 0].all():
        return samples
    return SplineFit(layout, smoothing).completed(samples)


def wild_traces(layout: TraceLayout, smoothing: Smoothing, samples: Array) -> tuple[Mask, bool]:
    """Which traces [trace, time] to leave out of a fit, and whether that choice has settled.

    Each round leaves out the worst traces, and takes back those that have turned out to be sound.
    """
    wild = np.zeros(len(samples), bool)
    live = np.flatnonzero(layout.weights > 0)
    if len(live) < _RIVALS:
        return wild, True
    data = digest(without_holes(layout, smoothing, samples)[live])
    data -= np.median(data, axis=0)
    data = np.ascontiguousarray(data[:, data.any(axis=0)])
    if data.size == 0:
        return wild, True
    from scipy.spatial import KDTree

    positions, weights = layout.positions[live], layout.weights[live]
    sampling = Sampling(positions, layout.shape, smoothing.degree)
    roughness = roughness_stencil(smoothing, layout.domain, layout.metric)
    ground = positions @ layout.metric.T
    tree = KDTree(ground)
    # One number scatters more widely about its median than the mean square of many does.
    limit = 3.5 + 4.5 / np.sqrt(data.shape[1])
    least = 1e-5 * np.median(np.linalg.norm(data, axis=1) * np.sqrt(weights))
    seen = [np.zeros(len(live), bool)]
    for _ in range(_MOST_ROUNDS):
        out = seen[-1]
        errors, expected = _trial(sampling, roughness, data, weights, out)
        # On clean data, the traces at an edge are predicted far worse than the median. Only the
        # second test keeps them from being peeled away, one after another.
        threshold = max(limit * max(np.median(errors), least), _BEYOND_ROUGHNESS * expected)
        suspects = np.flatnonzero(errors > threshold)
        _, near = tree.query(ground[suspects], _RIVALS)
        worst = errors[suspects] >= _NEARLY_WORST * np.where(out, 0, errors)[near].max(axis=1)
        chosen = np.zeros(len(live), bool)
        chosen[suspects] = out[suspects] | worst
        if any(np.array_equal(chosen, earlier) for earlier in seen):
            break
        seen.append(chosen)
    if data.shape[1] == 1:
        # On a map, a crowd of picks that resemble those round them is geology: the lips of a fault.
        crowded = (chosen[near].mean(axis=1) > _CROWD) & (errors[suspects] < _FLAGRANT * threshold)
        crowd = suspects[crowded]
        chosen[crowd[_resembles(ground, data[:, 0], crowd, np.flatnonzero(~chosen))]] = False
    wild[live] = chosen
    return wild, bool(np.sum(errors[chosen & ~out] ** 2) <= 0.25 * len(live) * expected**2)


def _trial(
    sampling: Sampling, roughness: Floats, data: Floats, weights: Floats, out: Mask
) -> tuple[Floats, float]:
    """Fit the traces that are not out.

    Returns how far each trace lies from the fit to the others, in standard errors, and the size
    that the objective implies for these.
    """
    used = np.where(out, 0.0, weights)
    factor = GridCholesky(sampling.normal(used, roughness.copy()))
    coefficients = factor.solve(sampling.adjoint(data, used))
    residuals = data - sampling.forward(coefficients)
    leverage = sampling.diagonal(factor.inverse_stencil())
    free = np.maximum(1 - used * leverage, 1e-9)
    errors = np.linalg.norm(residuals, axis=1) / np.sqrt(free * (free / weights + leverage))
    objective = abs(used @ np.sum(data * residuals, axis=1))
    return errors, float(np.sqrt(objective / np.sum(~out)))


def _resembles(ground: Floats, data: Floats, some: Integers, kept: Integers) -> Mask:
    """Whether each of some picks is within twice the scatter of the nearest that are kept."""
    from scipy.spatial import KDTree

    if len(some) == 0 or len(kept) < 2 * _RIVALS:
        return np.zeros(len(some), bool)
    around = data[kept[KDTree(ground[kept]).query(ground[some], 2 * _RIVALS)[1]]]
    return np.abs(data[some] - around.mean(axis=1)) <= 2 * around.std(axis=1)
