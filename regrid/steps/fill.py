"""Restoring the dead traces of a cube from the live ones."""

import logging
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from regrid.arrays import Array, Floats, Mask, Window, float_dtype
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
from regrid.dataset.quantities import quantity_of
from regrid.dataset.units import check_distance
from regrid.errors import InputError
from regrid.geometry.bingrid import BinGrid, ground_steps
from regrid.numerics.inverse.holes import LIVE, OUTSIDE, Holes
from regrid.numerics.inverse.mutes import recorded
from regrid.numerics.inverse.problem import Smoothing
from regrid.numerics.inverse.regularizers import for_maps, names_for, regularizer_named
from regrid.numerics.inverse.regularizers.base import Regularizer
from regrid.numerics.inverse.regularizers.kriging import CELL, HOP
from regrid.numerics.inverse.regularizers.tension import Tension
from regrid.numerics.inverse.restoration import (
    USUAL_DEPTH,
    Blend,
    Restorer,
    from_nearest,
    gap_halo,
    lattice_of,
)
from regrid.numerics.tuning.gridded import GappedCube, choose_blend
from regrid.steps.inverse.scatter import check_max_gap
from regrid.steps.quantities.bounds import held_to_live
from regrid.tasks.budget import task_budget
from regrid.tasks.chunks import workable
from regrid.tasks.compute import AnyArray, as_lazy, compute_here, is_lazy, is_planning, load
from regrid.tasks.graph import Call, Graph, call
from regrid.tasks.sources import source_key
from regrid.tasks.tiling import Cost, map_tiles
from regrid.tasks.windows import Reader

if TYPE_CHECKING:
    RegularizerName = str
else:  # The schema of a job takes its choices from this.
    RegularizerName = Literal[names_for("fill")]

#: The bytes for each bin of the spline's factor, and of the stencils that it is made from.
_FACTOR_BYTES = 3000
#: Tiles leave room for slabs this long, since each slab repeats its halo and its factor.
_SLAB = 256
#: The memory of work on a map of the traces.
_MAP_COST = Cost(bin=64, bin_sample=1, samples=1)


def fill(
    cube: xr.Dataset,
    *,
    regularizer: RegularizerName | None = None,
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
    nothing is read until the result is computed. Where only every second, third or fourth line is
    live, the test is made at lower frequencies, so that it is as aliased as the real task.

    Parameters
    ----------
    regularizer
        One of those of ``regularize``, or ``kriging``, which learns the covariance between traces
        from the local spectrum. That suits noisy data and many crossing events; ``dip`` suits
        continuous reflectors, however steep and folded; ``fourier`` suits aliased events.
    degree, epsilon, tension
        As in ``regularize``. Raise the last two for noisy data.
    max_gap
        Traces farther than this from every live one stay dead, in map units, or in bins if the
        cube has no coordinates. By default it is 16 lines.
    robust
        Ignore outlier traces and mis-picks when fitting. They stay unchanged in the output.

    Returns
    -------
    xarray.Dataset
        The data on the same grid, with the restored traces live in ``trace_mask``.

    Examples
    --------
    >>> import regrid
    >>> cube = regrid.synthetic.cube(time=[200, 204])
    >>> gapped = cube.where(cube.inline != cube.inline[10])
    >>> bool(gapped.seismic.fill(regularizer="tension").amplitude.notnull().all())
    True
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
        restoration = _Restoration(array, own_mask, holes, metric, bool(robust), exact)
        restorations[name] = restoration
        if name == names[0]:
            restoration.require_live(name)
        # Classes take the nearest live value, so no search could do better.
        own = _stated("gradient", degree=1) if quantity_of(variable) == "class" else stated
        blend, reports[str(name)] = _settings(restoration, own, vertical is not None)
        values = held_to_live(
            variable, restoration.restored(blend), restoration.live, metric, holes.reach
        )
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


@dataclass(frozen=True, eq=False)
class _Restoration:
    """An array [inline, crossline, ..., time] with dead traces, and the rules for restoring them.

    Each panel along the middle axes, such as an offset, has its own dead traces. ``mask``, if not
    None, marks more traces dead; if ``known``, it marks them all. A map has one sample. Muted zeros
    are marked as ``MUTED``, and so are those of the result.
    """

    array: AnyArray
    mask: AnyArray | None
    holes: Holes
    metric: Floats
    robust: bool
    known: bool

    def require_live(self, name: Hashable) -> None:
        """Refuse an array in memory that has no live trace."""
        if isinstance(self.array, np.ndarray) and not (self._status == LIVE).any():
            raise InputError(
                f"Every trace of {name} is dead, so there is nothing to fill from. "
                "Check trace_mask, the null value and any selection."
            )

    def sample(self) -> GappedCube:
        """The middle panel, as the search for settings reads it."""
        array, mask = self.array, self.mask
        panel = [size // 2 for size in array.shape[2:-1]]

        def read(patch: Window, times: slice) -> Array:
            cube = load(array[*patch, *panel, times])[0].real
            stated = True if mask is None else load(mask[patch])[0][..., None]
            return np.where(stated, cube.astype(float_dtype(cube.dtype)), np.nan)

        return GappedCube(array.shape, read, is_lazy(array), self.holes, self.metric)

    def restored(self, blend: Blend) -> AnyArray:
        """The array with its holes filled, and NaN outside the survey. Lazy if the array is."""
        copies = 3 + max(member.copies for member, _ in blend)
        sample_bytes = 3 * float_dtype(self.array.dtype).itemsize + 4 * copies
        lattice = lattice_of(blend)
        usual, rows, columns = (gap_halo(d, lattice) for d in (USUAL_DEPTH, *self.holes.reach))
        return map_tiles(
            Restorer(blend, self.metric, self.robust),
            [self.array, self._status],
            (usual, usual, max(member.vertical_halo for member, _ in blend)),
            Cost(_FACTOR_BYTES, sample_bytes, samples=min(_SLAB, self.array.shape[-1])),
            label="fill",
            multiple=(lattice, 2 * HOP if lattice > CELL else HOP),
            widest_halo=(rows, columns),
        )

    @property
    def live(self) -> AnyArray:
        """The traces that were live to begin with."""
        return self._status == LIVE

    def trace_mask(self) -> AnyArray:
        """The traces that are live or restored, of an array without panels."""
        return self._status != OUTSIDE

    def carried(self, values: AnyArray) -> AnyArray:
        """A number for each trace, with that of the nearest live trace for each restored one."""
        in_memory = self.known and not is_lazy(values) and not is_lazy(self.mask)
        if not is_lazy(self.array):
            (values,) = load(values)
        function = partial(from_nearest, np.hypot(*self.metric))
        result = self._on_maps(function, [values, self._status], "live-range", np.float32)
        return compute_here(result)[0] if in_memory else result

    @cached_property
    def _status(self) -> AnyArray:
        """What becomes of each trace."""
        live = self._recorded()
        if self.mask is not None:
            mask = self.mask if is_lazy(live) else load(self.mask)[0]
            live = live & mask[(..., *[None] * (live.ndim - 2))]
        return self._on_maps(self.holes.status, [live], "holes", np.int8)

    def _on_maps(
        self, function: Callable[..., Array], maps: list[AnyArray], label: str, dtype: DTypeLike
    ) -> AnyArray:
        rows, columns = self.holes.halo
        maps = [one[..., None] for one in maps]
        halo = (rows, columns, 0)
        return map_tiles(function, maps, halo, _MAP_COST, label=label, dtype=dtype)[..., 0]

    def _recorded(self) -> AnyArray:
        """The traces that hold a number or a mute."""
        array = self.array
        if self.known:
            everyone = np.broadcast_to(True, array.shape[:-1])
            return as_lazy(everyone) if is_lazy(array) else everyone
        if isinstance(array, np.ndarray):
            return recorded(array, array.ndim - 1)
        blocks, graph = as_lazy(workable(array)), Graph("recorded", array, task_budget())
        # The status depends on traces far round. Reading them twice beats holding them all.
        again = array.nbytes > task_budget() and source_key(array) is not None
        reader = Reader(graph, array if again else blocks, direct=again)
        edges = np.cumsum([0, *blocks.chunks[-1]]).tolist()

        def block(window: Window) -> Call:
            times = slice(edges[window[-1].start], edges[window[-1].stop])
            return call(_recorded_part, reader.window((*window[:-1], times)))

        chunks = (*blocks.chunks[:-1], (1,) * (len(edges) - 1))
        return graph.array(chunks, bool, block).any(axis=-1)


def _recorded_part(block: Array) -> Mask:
    return recorded(block, block.ndim - 1)[..., None]


def _mutes(mutes: Mutes, restoration: _Restoration, variable: xr.Variable) -> Mutes:
    """The mutes of the live and the restored traces of a variable."""
    sizes = dict(standard_order(variable).sizes)
    sizes.pop(vertical_dim(variable), None)
    ends = (restoration.carried(end.set_dims(sizes).data) for end in mutes[:2])
    first, last = (xr.Variable(tuple(sizes), end) for end in ends)
    return Mutes(first, last, mutes.number)


def _stated(name: str | None, **settings: float | None) -> Regularizer | None:
    """The regularizer that the arguments name, or None if they leave it open."""
    if name is None and all(value is None for value in settings.values()):
        return None
    return regularizer_named(Tension.name if name is None else name, "fill", settings).solvable()


def _names(cube: xr.Dataset, stated: Regularizer | None) -> list[Hashable]:
    """The variables to fill, the main one first."""
    names = carried_names(cube)
    if not names or any(cube[name].size == 0 for name in names):
        raise InputError(
            "The cube has no numbers to fill. Give it a variable such as amplitude along inline "
            "and crossline, and check any selection of samples."
        )
    # Of several maps, fold comes last: it counts traces, and has no gaps.
    main = main_name(cube.drop_vars("fold") if "fold" in names and len(names) > 1 else cube)
    if stated and stated.follows_events and vertical_dim(cube[main]) is None:
        raise InputError(
            f"The {stated.name} regularizer follows events in time or depth, and "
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
    restoration: _Restoration, stated: Regularizer | None, vertical: bool
) -> tuple[Blend, dict[str, Any]]:
    """The blend for one variable, and its report."""
    fallback = stated or Tension(Smoothing(3, 0.1, 0.1))
    fallback = fallback if vertical else for_maps(fallback)
    if stated or is_planning():
        return ((fallback, 1.0),), fallback.described()
    blend, scores = choose_blend(restoration.sample(), vertical, restoration.robust)
    blend = blend or ((fallback, 1.0),)
    members = [member.described() | {"weight": weight} for member, weight in blend]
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
