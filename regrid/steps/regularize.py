"""Irregular traces or points to a regular cube or map, by inverse B-spline interpolation."""

import math
from functools import partial
from typing import Literal, get_args

import numpy as np
import xarray as xr

from regrid.dataset.axes import vertical_axis, vertical_dim
from regrid.dataset.grid_requests import GridLike
from regrid.dataset.units import check_distance
from regrid.errors import InputError, check_choice
from regrid.numerics.inverse.methods import Tension
from regrid.numerics.inverse.problem import smoothing_for
from regrid.numerics.steering.dip import Dip
from regrid.numerics.steering.restoring import Estimator
from regrid.steps.inverse.assembling import by_offset, grid_each, reported
from regrid.steps.inverse.choosing import choose_estimator
from regrid.steps.inverse.scatter import Scatter, WeightsLike, scatter_of
from regrid.steps.inverse.solving import invert
from regrid.steps.inverse.spacing import check_max_gap, default_max_gap
from regrid.tasks.compute import is_planning

Regularizer = Literal["gradient", "laplacian", "tension", "planewave", "dip"]

_STEERED = ("planewave", "dip")
#: Traces that stray less than this many bins from one straight line are on it.
_COLLINEAR = 0.1
#: The share of the default ``max_gap`` to which the result reaches past the traces' outline.
_FRINGE = 0.3


def regularize(
    data: xr.Dataset,
    grid: GridLike,
    *,
    regularizer: Regularizer | None = None,
    degree: int | None = None,
    epsilon: float | None = None,
    tension: float | None = None,
    max_gap: float | None = None,
    weights: WeightsLike | None = None,
    robust: bool = False,
    offsets: float | list[float] | None = None,
    keep_dips: bool = False,
) -> xr.Dataset:
    """Fit a regular cube or map to irregular traces, to points, or to the live traces of a cube.

    Each time slice is the spline f that minimizes::

        sum w |f(x) - d|^2  +  epsilon^2 integral |D f|^2

    which is equations 19 to 24 of Fomel, "Inverse B-spline interpolation" (SEP-105). Lengths are
    on the ground, in units of the geometric mean of the two bin spacings. Traces just outside the
    grid help its edge. Padding and mutes are left out of the fit, and a bin is muted like the
    traces nearest to it.

    With none of ``regularizer``, ``degree``, ``epsilon`` and ``tension``, they are chosen by
    withholding traces from a sample of the data, which is read at once. With any of them, the
    others take their defaults. What was used is in ``attrs["regularize"]``.

    Parameters
    ----------
    grid
        The output grid.
    regularizer
        D. ``gradient`` never overshoots much, but leaves a peak at each trace. ``laplacian`` is
        the smoothest, and swings most in gaps. ``tension``, the default, mixes the two.
        ``planewave`` smooths along the strike of events in each slice, and ``dip`` along
        reflectors, across slices.
    degree
        Of the B-splines: 1, 3 (the default) or 5. Higher is more accurate for steep events that
        are well sampled, and slower.
    epsilon
        Larger smooths more and fits the traces less closely. The default for the first three
        regularizers, 0.03, suits clean data; try 0.3 to 1 for noisy data.
    tension
        The share of gradient in D, from 0 to 1; by default 0.01. Raise it if gaps overshoot.
        ``gradient`` always takes 1, and ``laplacian`` 0.
    max_gap
        Bins farther than this from every trace stay dead, in map units. It may be infinite. By
        default it is five bins, or for sparse data one and a half times their spacing, and past
        the outline of the traces only 0.3 of that.
    weights
        w, for each trace, or the name of the variable that holds it. Zero leaves a trace out.
    robust
        Leave out the wild traces and mis-picks that their neighbours predict unusually badly.
    offsets
        The width of offset classes, or a list of their edges. Each class is fitted by itself, and
        the result gains an ``offset`` dimension that holds their centres.
    keep_dips
        Add the dips that ``dip`` estimates to the result.
    """
    check_max_gap(max_gap)
    searching = all(setting is None for setting in (regularizer, degree, epsilon, tension))
    usual = "dip" if searching and keep_dips else "tension"
    name = usual if regularizer is None else regularizer
    check_choice("regularizer", name, get_args(Regularizer))
    stated = Estimator(name, smoothing_for(name, degree=degree, epsilon=epsilon, tension=tension))
    if keep_dips and name != "dip":
        raise InputError("Only regularizer='dip' has dips to keep. Use that, or drop keep_dips.")
    scatter = scatter_of(data, grid, weights)
    centres, parts = by_offset(data, scatter, offsets)
    fullest = max(parts, key=lambda part: len(part.rows))
    gap = default_max_gap(fullest) if max_gap is None else float(max_gap)
    if max_gap is not None:
        check_distance("max_gap", gap, np.hypot(*scatter.steps).min(), scatter.frame.units)
    scatter.require_near(gap)
    _check_suited(fullest, stated)
    estimator = stated
    if not searching:
        estimator = stated.solvable(float(np.median(fullest.weights)))
    report = estimator.described()
    if searching and not is_planning():
        estimator, report = choose_estimator(
            fullest, max_gap=gap, robust=robust, only_dip=keep_dips
        )
    method = estimator.method
    if keep_dips:
        method = Dip(estimator.smoothing, interval=vertical_axis(data, "keep_dips")[2])
    fringe = _FRINGE * gap if max_gap is None else gap
    solve = partial(invert, method=method, max_gap=gap, fringe=fringe, robust=robust)
    cube = grid_each(parts, centres, solve)
    report |= {
        "max_gap": gap if math.isfinite(gap) else None,
        "solver": "direct" if isinstance(method, Tension) else "conjugate gradients",
        "robust": bool(robust),
        "traces": sum(len(part.rows) for part in parts),
    }
    return reported(cube, data, weights, "regularize", report)


def _check_suited(scatter: Scatter, estimator: Estimator) -> None:
    """Refuse a regularizer that these data cannot support."""
    if estimator.regularizer in _STEERED:
        if vertical_dim(scatter.data[scatter.name]) is None:
            raise InputError(
                f"The {estimator.regularizer} regularizer follows events in time or depth, and "
                "these data have neither, and so no dips. Use tension, without keep_dips."
            )
    elif estimator.smoothing.tension == 0 and _collinear(scatter):
        raise InputError(
            f"The {len(scatter.rows):,} traces lie on one straight line, so curvature alone does "
            "not fix the slope across it. Use regularizer='tension', with a tension above zero."
        )


def _collinear(scatter: Scatter) -> bool:
    centred = scatter.positions - scatter.positions.mean(axis=0)
    return bool(np.linalg.eigvalsh(centred.T @ centred)[0] < _COLLINEAR**2 * len(centred))
