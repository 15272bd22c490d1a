"""Preconditioners for ``planewave``, on the same equations.

The equations are those of 32 slices through the diffractions of the synthetic marine survey, with
strikes from the tension spline, which is also the starting point. Each is given more and more
iterations, until it is within -50 dB of the converged solution, or has taken 300 or four seconds.

The helix is the paper's choice: recursive division by the regularizer's minimum-phase factor, here
taken for each sample from a table of strikes. A second version also factors the traces' mean
density, outside the gaps. The tension spline's factor is at hand anyway.
"""

import time
from dataclasses import replace

import numpy as np

from benchmarks.measuring import report, snr, threads
from regrid import synthetic
from regrid.numerics.inverse import conjugate_gradients
from regrid.numerics.inverse.problem import Smoothing, TraceLayout
from regrid.numerics.inverse.regularizers.planewave import TimeSlices
from regrid.numerics.inverse.spline_fit import SplineFit
from regrid.numerics.inverse.stencils import regularization_filter
from regrid.theory.helix import HelixFilter, wilson_burg

GRID = replace(synthetic.GRID, spacing=(14.0, 14.0))
SMOOTHING = Smoothing()
ANGLES, ACROSS = 24, 0.1


def strike_factor(angle, density):
    """The factor of the regularizer for one strike, and of an even density of traces."""
    along = np.array([np.cos(angle), np.sin(angle)])
    across = np.sqrt(ACROSS) * np.array([-along[1], along[0]])
    pairs = [(u, v) for u in (along, across) for v in (along, across)]
    operators = [
        {(2, 0): u[0] * v[0], (1, 1): u[0] * v[1] + u[1] * v[0], (0, 2): u[1] * v[1]}
        for u, v in pairs
    ]
    operators += [
        {(1, 0): u[0], (0, 1): u[1]} for u in np.sqrt(SMOOTHING.tension) * np.array([along, across])
    ]
    traces = {(0, 0): np.sqrt(density) / SMOOTHING.epsilon}
    return wilson_burg(regularization_filter([*operators, traces], 3))


def helix(steering, densities, occupied):
    angles = np.pi * np.arange(ANGLES) / ANGLES
    factors = [strike_factor(angle, density) for density in densities for angle in angles]
    table = np.array([factor.coefficients for factor in factors])
    ii, ij, jj = steering
    index = np.rint(np.arctan2(2 * ij, ii - jj) / (2 * np.pi) * ANGLES).astype(int) % ANGLES
    index += ANGLES * occupied
    filters = [HelixFilter(factors[0].lags, table[part]) for part in np.moveaxis(index, 2, 0)]

    def precondition(residual, _, result):
        for t, one in enumerate(filters):
            result[..., t] = one.divide(one.divide(residual[..., t], adjoint=True))

    return precondition


def main():
    traces = synthetic.marine(GRID, synthetic.TIME[44:76], feathering=6.0)
    positions = np.column_stack(GRID.to_index(traces.cdp_x, traces.cdp_y))
    fit = SplineFit(
        TraceLayout(positions, np.ones(len(positions)), GRID.shape), SMOOTHING, np.float32
    )

    def fresh():
        return TimeSlices(fit, traces.amplitude.values, SMOOTHING)

    steering = fresh().steering(1e-3)

    def solved(precondition, iterations):
        slices, conjugate_gradients.MOST_ITERATIONS = fresh(), iterations
        slices.equations.precondition = precondition or slices.equations.precondition
        start = time.process_time()
        slices.equations.improve(slices.regularizer(steering), tolerance=0)
        return time.process_time() - start, slices.equations.solution("planewave", {}).values

    choices = {
        "Diagonal": None,
        "None": lambda residual, _, result: np.copyto(result, residual),
        "Tension's factor": lambda residual, _, result: np.copyto(
            result, fit.factor.solve(residual.copy())
        ),
        "Helix": helix(steering, [0], False),
        "Helix, with the traces": helix(steering, [1e-5, 2], fresh().equations.support > 0.5),
    }
    with threads(1):
        _, exact = solved(None, 600)
        for name, precondition in choices.items():
            for iterations in (10, 20, 30, 50, 70, 100, 140, 200, 300):
                seconds, values = solved(precondition, iterations)
                if snr(values, exact) > 50 or seconds > 4:
                    break
            report(f"{name}: iterations", iterations)
            report(f"{name}: time", seconds, "s")
            report(f"{name}: error", -snr(values, exact), "dB")


if __name__ == "__main__":
    main()
