"""Restoring the dead traces of a cube from the live ones."""

import logging
import math
from collections.abc import Hashable
from typing import Any, Literal, get_args

import numpy as np
import xarray as xr

from regrid.dataset.absent import (
    Mutes,
    marked,
    mask_is_known,
    muted_names,
    mutes_of,
    stated_mask,
    with_known_mask,
    with_trace_mask,
    with_zero_mutes,
)
from regrid.dataset.axes import (
    LATERAL,
    carried_names,
    main_name,
    map_units,
    standard_order,
    vertical_dim,
)
from regrid.dataset.grids import grid_coords, grid_of, regular_cube
from regrid.dataset.units import check_distance
from regrid.errors import InputError, check_choice
from regrid.geometry.bingrid import BinGrid, ground_steps
from regrid.numerics.inverse.problem import Smoothing, smoothing_for
from regrid.numerics.steering.holes import Holes
from regrid.numerics.steering.restoring import Blend, Estimator
from regrid.steps.inverse.patches import choose_blend
from regrid.steps.inverse.restoration import Restoration
from regrid.steps.inverse.spacing import check_max_gap
from regrid.tasks.compute import is_lazy, is_planning

FillRegularizer = Literal["gradient", "laplacian", "tension", "planewave", "dip", "kriging"]

_ACROSS_SLICES = ("planewave", "dip", "kriging")
_DEFAULTS: dict[str, dict[str, Any]] = {
    "dip": {"degree": 1},
    "kriging": {"epsilon": 0.3, "tension": 0.1},
}


def fill(
    cube: xr.Dataset,
    *,
    regularizer: FillRegularizer | None = None,
    degree: int | None = None,
    epsilon: float | None = None,
    tension: float | None = None,
    max_gap: float | None = None,
    robust: bool = False,
) -> xr.Dataset:
    """Restore the dead traces in the holes and gaps of a cube, a line, a horizon or gathers.

    Live traces keep their values exactly, and the area outside the survey stays dead. A trace is
    dead if it holds no finite sample, or if ``trace_mask`` says so, as it does of padding. A mute
    is no hole: it stays as it is, and a restored trace is muted like its nearest live traces.

    With none of ``regularizer``, ``degree``, ``epsilon`` and ``tension``, some live traces of a
    sample, which is read at once, are withheld in patterns like the real gaps. The result is the
    blend of regularizers and settings that restores them best. ``attrs["fill"]`` holds the choice,
    and the SNR on those traces in dB. With any of the four, the others take their defaults and
    nothing is read until the result is computed.

    Parameters
    ----------
    regularizer
        One of those of ``regularize``, or ``kriging``, which learns the covariance between traces
        from the local spectrum. That suits noisy data and many crossing events; ``dip`` suits
        continuous reflectors, however steep and folded.
    degree, epsilon, tension
        As in ``regularize``. Raise the last two for noisy data.
    max_gap
        Traces farther than this from every live one stay dead, in map units, or in bins if the
        cube has no coordinates. By default it is 16 lines.
    robust
        Do not go by wild traces and mis-picks. They keep their own values, like any live trace.
    """
    check_max_gap(max_gap)
    stated = _stated(regularizer, degree=degree, epsilon=epsilon, tension=tension)
    given, cube = cube, regular_cube(cube, "fill")
    names = _names(cube, stated)
    # Lines that were put in are dead, which only a mask can say without a scan.
    known = mask_is_known(given) and ("trace_mask" in given.variables or cube is given)
    known = known and names[0] == main_name(cube)
    grid = _grid(cube, needed=max_gap is not None)
    steps = np.eye(2) if grid is None else ground_steps(grid, map_units(cube))
    if grid is not None and max_gap is not None:
        check_distance("max_gap", max_gap, np.hypot(*steps).min(), map_units(cube))
    holes = Holes(np.hypot(*steps), max_gap, tuple(cube.sizes[dim] for dim in LATERAL))
    metric = steps / math.sqrt(abs(np.linalg.det(steps)))
    mask, mutes, muted = stated_mask(cube), mutes_of(cube), muted_names(cube)
    cube, variables, reports, restorations = marked(cube), {}, {}, {}
    for name in names:
        variable, vertical = cube.variables[name], vertical_dim(cube.variables[name])
        # A horizon beside a cube may be known where the traces are not.
        own_mask = mask if vertical or name == names[0] else None
        ordered = standard_order(variable)
        array = ordered.data if vertical else ordered.data[..., None]
        exact = known and name == names[0] and array.ndim == 3
        restoration = Restoration(array, own_mask, holes, metric, bool(robust), exact)
        restorations[name] = restoration
        if name == names[0]:
            restoration.require_live(name)
        blend, reports[str(name)] = _settings(restoration, stated, vertical is not None)
        values = restoration.restored(blend)
        values = values if vertical else values[..., 0]
        variables[name] = xr.Variable(ordered.dims, values, variable.attrs).transpose(
            *variable.dims
        )
    report = reports.pop(str(names[0])) | {"robust": bool(robust)}
    report |= {"max_gap": float(max_gap)} if max_gap and math.isfinite(max_gap) else {}
    report |= {"variables": reports} if reports else {}
    _log(report)
    result = cube.assign(variables | _positions(cube, grid)).drop_vars(
        "trace_mask", errors="ignore"
    )
    result = result.set_coords([name for name in cube.coords if name in result.data_vars])
    result, main = result.assign_attrs(fill=report), restorations[names[0]]
    if mutes is not None and muted:
        name = names[0] if names[0] in muted else muted[0]
        result = with_zero_mutes(result, _mutes(mutes, restorations[name], cube.variables[name]))
    return with_known_mask(result, main.trace_mask()) if main.known else with_trace_mask(result)


def _mutes(mutes: Mutes, restoration: Restoration, variable: xr.Variable) -> Mutes:
    """The mutes of the live and the restored traces of a variable."""
    sizes = dict(standard_order(variable).sizes)
    sizes.pop(vertical_dim(variable), None)
    ends = restoration.live_range(*(end.set_dims(sizes).data for end in mutes[:2]))
    first, last = (xr.Variable(tuple(sizes), end) for end in ends)
    return Mutes(first, last, mutes.number)


def _stated(regularizer: str | None, **settings: Any) -> Estimator | None:
    """The estimator that the arguments name, or None if they leave it open."""
    given = {key: value for key, value in settings.items() if value is not None}
    if regularizer is None and not given:
        return None
    regularizer = "tension" if regularizer is None else regularizer
    check_choice("regularizer", regularizer, get_args(FillRegularizer))
    return Estimator(
        regularizer, smoothing_for(regularizer, **_DEFAULTS.get(regularizer, {}) | given)
    ).solvable()


def _names(cube: xr.Dataset, stated: Estimator | None) -> list[Hashable]:
    """The variables to fill, the main one first."""
    names = carried_names(cube)
    if not names or any(cube[name].size == 0 for name in names):
        raise InputError(
            "The cube has no numbers to fill. Give it a variable such as amplitude along inline "
            "and crossline, and check any selection of samples."
        )
    # Of several maps, fold comes last: it counts traces, and has no gaps.
    main = main_name(cube.drop_vars("fold") if "fold" in names and len(names) > 1 else cube)
    if stated and stated.regularizer in _ACROSS_SLICES and vertical_dim(cube[main]) is None:
        raise InputError(
            f"The {stated.regularizer} regularizer follows events in time or depth, and "
            f"{main} has neither. Use tension."
        )
    return [main, *(name for name in names if name != main)]


def _grid(cube: xr.Dataset, needed: bool) -> BinGrid | None:
    """The cube's grid. Without one, as on a crooked line, the bins are taken to be square."""
    if not {"cdp_x", "cdp_y"} <= set(cube.variables):
        return None
    try:
        return grid_of(cube)
    except InputError:
        if needed:
            raise
        return None


def _settings(
    restoration: Restoration, stated: Estimator | None, vertical: bool
) -> tuple[Blend, dict[str, Any]]:
    """The blend for one variable, and its report."""
    fallback = stated or Estimator("tension", Smoothing(3, 0.1, 0.1))
    if not vertical and fallback.regularizer in _ACROSS_SLICES:
        fallback = Estimator("tension", fallback.smoothing)
    if stated or is_planning():
        return ((fallback, 1.0),), fallback.described()
    blend, scores = choose_blend(restoration, vertical)
    blend = blend or ((fallback, 1.0),)
    members = [estimator.described() | {"weight": weight} for estimator, weight in blend]
    leader, _ = max(blend, key=lambda member: member[1])
    return blend, leader.described() | {"blend": members} | scores


def _positions(cube: xr.Dataset, grid: BinGrid | None) -> dict[Hashable, xr.Variable]:
    """``cdp_x`` and ``cdp_y``, with the grid's in the bins that have none."""
    if grid is None:
        return {}
    x, y = cube.variables["cdp_x"], cube.variables["cdp_y"]
    unset = x.isnull() | y.isnull() | ((x == 0) & (y == 0))
    if not is_lazy(unset) and not unset.any():
        return {}
    centres = grid_coords(grid, None, is_lazy(unset))
    return {
        name: given.where(~unset, xr.Variable(*centres[name][:2]))
        for name, given in (("cdp_x", x), ("cdp_y", y))
    }


def _log(report: dict[str, Any]) -> None:
    members = report.get("blend", [report])
    phrases = [
        (f"{member['weight']:.0%} " if len(members) > 1 else "")
        + "{regularizer} (epsilon {epsilon:g}, tension {tension:g})".format(**member)
        for member in members
    ]
    score = ""
    if report.get("withheld_snr") is not None:
        score = "; SNR {withheld_snr:.1f} dB on {withheld_traces} withheld traces".format(**report)
    logging.getLogger("regrid").info("fill: %s%s", " + ".join(phrases), score)
