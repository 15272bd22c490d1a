"""Inverse interpolation of the chirp: figures 29 to 32 of "Inverse B-spline interpolation"."""

import numpy as np

from gallery.drawing import chirp, panels
from regrid import theory

TENSION, ITERATIONS, DRAWS = 0.01, 30, 20


def solve(points, nodes, degree, seed):
    """The random positions, and the model after each iteration."""
    operator = [{(2,): np.sqrt(1 - TENSION)}, {(1,): np.sqrt(TENSION)}]
    factor = theory.wilson_burg(theory.regularization_filter(operator, degree))
    x, models = np.random.default_rng(seed).uniform(0, 80, points), []
    theory.inverse_interpolate(
        chirp(x),
        x * (nodes - 1) / 80,
        nodes,
        factor,
        degree=degree,
        epsilon=0.2 / factor.coefficients[0],
        iterations=ITERATIONS,
        tolerance=0,
        callback=models.append,
    )
    return x, np.array(models)


def draw():
    figure, axes = panels(2, 2)
    numbers = {}
    for (left, right), (points, nodes) in zip(axes, ((50, 500), (500, 50)), strict=True):
        grid, case = np.linspace(0, 80, nodes), f"{points} points to {nodes} nodes"
        for degree, style in ((1, "--"), (3, "-")):
            runs = [solve(points, nodes, degree, seed) for seed in range(DRAWS)]
            errors = np.array([models - chirp(grid) for _, models in runs])
            misfit = np.median(np.linalg.norm(errors[..., 8:-8], axis=-1), axis=0)
            right.semilogy(np.arange(ITERATIONS) + 1, misfit, style, label=f"degree {degree}")
            left.plot(grid, runs[0][1][-1], style, linewidth=1)
            for at in (5, 10, 30):
                numbers[f"{case}, degree {degree}: misfit after {at}"] = misfit[at - 1]
        left.plot(runs[0][0], chirp(runs[0][0]), "k.", markersize=2.5)
        left.set(title=case, xlabel="x")
        right.set(title=f"Model misfit, median of {DRAWS} draws", xlabel="iteration")
        right.legend()
    return figure, numbers
