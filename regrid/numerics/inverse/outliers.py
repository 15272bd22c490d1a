"""Finding wild traces and mis-picks, by how badly the other traces predict them.

A spline that is free enough to follow the signal also follows a wild trace, so its residual r
says little. The error of the fit made without that trace does, and needs no second fit: it is
``r / (1 - w q)``, where q is the trace's leverage. Divided by its expected size, which is larger
next to a gap, it is the statistic of Baarda's data snooping (1968).
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from regrid.numerics.bsplines import Floats
from regrid.numerics.inverse.cholesky import GridCholesky
from regrid.numerics.inverse.problem import Layout, Smoothing
from regrid.numerics.inverse.regularizers import roughness_stencil
from regrid.numerics.inverse.sampling import Sampling

#: Traces are compared by this many random sums of their samples.
DIGEST = 16
#: A trace's error is judged against the median of so many neighbours.
_NEIGHBOURS = 48
#: A wild trace spoils the prediction of its nearest neighbours, so only the worst goes at a time.
_RIVALS = 12
_MOST_ROUNDS = 20


def digest(samples: NDArray[Any], first: int = 0) -> Floats:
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


def wild_traces(
    layout: Layout, smoothing: Smoothing, samples: NDArray[Any]
) -> tuple[NDArray[np.bool_], bool]:
    """Which traces [trace, time] to leave out of a fit, and whether that choice has settled."""
    wild = np.zeros(len(samples), bool)
    live = np.flatnonzero(layout.weights > 0)
    data = digest(samples[live]) if len(live) else np.zeros((0, 0))
    data = np.ascontiguousarray(data[:, data.any(axis=0)])
    if len(live) < _RIVALS or data.size == 0:
        return wild, True
    positions, weights = layout.positions[live], layout.weights[live]
    sampling = Sampling(positions, layout.shape, smoothing.degree)
    roughness = roughness_stencil(smoothing, layout.domain, layout.metric)
    ground = positions @ layout.metric.T
    tree = KDTree(ground)
    # One number scatters more widely about its median than the mean square of many does.
    limit = 4 + 4 / np.sqrt(data.shape[1])
    least = 1e-4 * np.median(np.linalg.norm(data, axis=1) * np.sqrt(weights))
    out = np.zeros(len(live), bool)
    seen = {out.tobytes()}
    for _ in range(_MOST_ROUNDS):
        errors = _errors(sampling, roughness, data, weights, out)
        suspects = np.flatnonzero(errors > limit * max(np.median(errors), least))
        _, near = tree.query(ground[suspects], min(_NEIGHBOURS, len(live)))
        unusual = errors[suspects] > limit * np.median(errors[near], axis=1)
        worst = errors[suspects] >= np.where(out, 0, errors)[near[:, :_RIVALS]].max(axis=1)
        chosen = suspects[unusual & (worst | out[suspects])]
        out = np.zeros(len(live), bool)
        out[chosen] = True
        wild[live] = out
        if out.tobytes() in seen:
            return wild, True
        seen.add(out.tobytes())
    return wild, False


def _errors(
    sampling: Sampling, roughness: Floats, data: Floats, weights: Floats, out: NDArray[np.bool_]
) -> Floats:
    """How far each trace lies from the fit to the others that are not out, in standard errors."""
    used = np.where(out, 0.0, weights)
    factor = GridCholesky(sampling.normal(used, roughness.copy()))
    residuals = data - sampling.forward(factor.solve(sampling.adjoint(data, used)))
    leverage = sampling.diagonal(factor.inverse_stencil())
    free = np.maximum(1 - used * leverage, 1e-9)
    return np.linalg.norm(residuals, axis=1) / np.sqrt(free * (free / weights + leverage))
