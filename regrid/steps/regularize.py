"""Irregular traces or points to a regular cube or map, by inverse B-spline interpolation."""

import math
from collections import defaultdict
from collections.abc import Hashable
from functools import cache, partial
from itertools import product
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import xarray as xr

from regrid.arrays import Mask, float_dtype, shape_of
from regrid.dataset.axes import vertical_axis, vertical_dim
from regrid.dataset.grid_requests import GridLike
from regrid.dataset.quantities import quantity_of
from regrid.dataset.units import check_distance
from regrid.errors import InputError
from regrid.numerics.inverse.mutes import recorded
from regrid.numerics.inverse.outliers import DIGEST
from regrid.numerics.inverse.regularizers import for_maps, names_for, regularizer_named
from regrid.numerics.inverse.regularizers.base import FACTOR_ENTRIES, Regularizer
from regrid.numerics.inverse.regularizers.continuation import Continuation
from regrid.numerics.inverse.regularizers.dip import Dip
from regrid.numerics.inverse.regularizers.fourier import Fourier
from regrid.numerics.inverse.regularizers.tension import Tension
from regrid.numerics.inverse.stencils import stencil_radius
from regrid.numerics.inverse.tile import (
    Region,
    coverage,
    prepare,
    prepare_robustly,
    solve_slab,
    summarize,
)
from regrid.numerics.inverse.trends import fit_plane
from regrid.numerics.tuning.scattered import ScatteredTraces, choose_regularizer
from regrid.steps.bin import bin_means
from regrid.steps.inverse.continuation import class_vectors, joined_classes
from regrid.steps.inverse.cubes import (
    ScatterGraph,
    as_cube,
    by_offset,
    fitted_mutes,
    grid_each,
    reported,
)
from regrid.steps.inverse.offset_vectors import OffsetVectors, VectorsLike, offset_vectors_of
from regrid.steps.inverse.prestack import fit_five_dimensions
from regrid.steps.inverse.scatter import (
    Scatter,
    WeightsLike,
    check_max_gap,
    default_max_gap,
    scatter_of,
    spline_halo,
    weight_densities,
    widest_reach,
)
from regrid.steps.quantities.bounds import held_to_traces
from regrid.tasks.chunks import THINNEST
from regrid.tasks.compute import is_planning
from regrid.tasks.graph import Call, Ref, call
from regrid.tasks.tiling import Cost, Tile, Tiling, with_halo

if TYPE_CHECKING:
    RegularizerName = str
else:  # The schema of a job takes its choices from this.
    RegularizerName = Literal[names_for("regularize")]

#: Traces that stray less than this many bins from one straight line are on it.
_COLLINEAR = 0.1
#: The share of the default ``max_gap`` to which the result reaches past the traces' outline.
_FRINGE = 0.3
#: In five dimensions, the default ``max_gap`` over the side of a tile of single fold.
_TILE_REACH = 0.75
#: The slices that show which traces are dead, before a tile's solver is prepared.
_PROBE = 8
#: A map's trend is fitted to at most this many points.
_TREND_POINTS = 50_000
#: Among pre-stack traces, whose mutes vary with offset, a muted strip of so many bins is fitted.
_BRIDGED = 4


def regularize(
    data: xr.Dataset,
    grid: GridLike,
    *,
    regularizer: RegularizerName | None = None,
    degree: int | None = None,
    epsilon: float | None = None,
    tension: float | None = None,
    max_gap: float | None = None,
    weights: WeightsLike | None = None,
    robust: bool = False,
    offsets: float | list[float] | None = None,
    keep_dips: bool = False,
    offset_vectors: VectorsLike | None = None,
    reciprocal: bool = False,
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
        reflectors, across slices. ``fourier`` learns the dips that are present, even aliased ones.
        ``continuation`` fills the gaps of each offset class from its neighbours, through ``amo``.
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
        Leave out the outlier traces and mis-picks that their neighbours predict unusually badly.
    offsets
        The width of offset classes, or a list of their edges. Each class is fitted by itself, and
        the result gains an ``offset`` dimension that holds their centres.
    keep_dips
        Add the dips that ``dip`` estimates to the result.
    offset_vectors
        Vectors from source to receiver, as a list of (east, north) in map units. The result gains
        an ``offset_vector`` dimension, with ``offset`` and ``azimuth``. Each takes the traces of a
        tile round it, of a size for a fold of one. ``{"spacing": (400, 400)}`` gives all tiles of
        that size that hold traces, or with ``"vectors"`` those listed. ``fourier`` fits all
        traces together instead, in five dimensions, and adds the ``distance`` to the nearest.
    reciprocal
        Let each trace also stand for the opposite offset vector. Not for converted waves.

    Returns
    -------
    xarray.Dataset
        A cube, or a map for points, on the grid. It is lazy if the input is.

    Examples
    --------
    >>> import regrid
    >>> traces = regrid.synthetic.marine(time=[200, 204])
    >>> cube = traces.seismic.regularize(regrid.synthetic.GRID, regularizer="tension")
    >>> cube.amplitude.dims
    ('inline', 'crossline', 'time')
    >>> cube.attrs["regularize"]["epsilon"]
    0.03
    """
    check_max_gap(max_gap)
    settings = {"degree": degree, "epsilon": epsilon, "tension": tension}
    searching = regularizer is None and all(value is None for value in settings.values())
    usual = Dip.name if searching and keep_dips else Tension.name
    chosen = regularizer_named(
        usual if regularizer is None else regularizer, "regularize", settings
    )
    if keep_dips:
        chosen.with_dips(1.0)  # Refuses a regularizer without dips, before any work is done.
    scatter = scatter_of(data, grid, weights)
    vectors = offset_vectors_of(data, scatter, offset_vectors, reciprocal)
    if vectors and offsets is None and isinstance(chosen, Fourier):
        if robust:
            raise InputError(
                "The five-dimensional fit cannot look for outliers. Leave robust out, and give "
                "the bad traces a weight of zero."
            )
        cube, report = _in_five_dimensions(vectors, data, chosen, epsilon or 0.0, max_gap)
        return reported(cube, data, weights, "regularize", report)
    labels, parts = by_offset(data, scatter, offsets, vectors)
    fullest = max(parts, key=lambda part: len(part.rows))
    gap = default_max_gap(fullest) if max_gap is None else float(max_gap)
    if max_gap is not None:
        check_distance("max_gap", gap, np.hypot(*scatter.steps).min(), scatter.frame.units)
    scatter.require_near(gap)
    _check_suited(fullest, chosen)
    continued = class_vectors(data, parts) if isinstance(chosen, Continuation) else None
    scores: dict[str, Any] = {}
    if not searching:
        chosen = chosen.solvable(float(np.median(fullest.weights)))
    elif not is_planning() and quantity_of(scatter.variable(scatter.name)) != "class":
        chosen, scores = choose_regularizer(
            _inside(fullest), max_gap=gap / scatter.unit, robust=robust, only_dip=keep_dips
        )
    if keep_dips:
        chosen = chosen.with_dips(vertical_axis(data, "keep_dips")[2])
    fringe = _FRINGE * gap if max_gap is None else gap
    solve = partial(invert, regularizer=chosen, max_gap=gap, fringe=fringe, robust=robust)
    cube = grid_each(parts, labels, solve)
    if continued is not None:
        fold = grid_each(parts, labels, bin_means).variables["fold"]
        cube = joined_classes(cube, fold, scatter, continued)
    report = {
        **chosen.described(),
        **scores,
        "max_gap": gap if math.isfinite(gap) else None,
        "solver": chosen.solver,
        "robust": bool(robust),
        "traces": sum(len(part.rows) for part in parts),
        **(vectors.described() if vectors else {}),
    }
    return reported(cube, data, weights, "regularize", report)


def _in_five_dimensions(
    vectors: OffsetVectors,
    data: xr.Dataset,
    chosen: Regularizer,
    epsilon: float,
    max_gap: float | None,
) -> tuple[xr.Dataset, dict[str, Any]]:
    """The cubes of some offset vectors, fitted together, and the report."""
    scatter, degree = vectors.scatter, chosen.smoothing.degree
    if max_gap is None:
        gap = default_max_gap(scatter)
        gaps = (gap, _FRINGE * gap, max(gap, _TILE_REACH * vectors.usual_side))
    else:
        check_distance("max_gap", max_gap, np.hypot(*scatter.steps).min(), scatter.frame.units)
        gaps = (float(max_gap), float(max_gap), float(max_gap))
    scatter.require_near(0.0)
    cube, found = fit_five_dimensions(vectors, data, gaps, degree, epsilon)
    return cube, {
        "regularizer": chosen.name,
        "degree": degree,
        "epsilon": float(epsilon),
        **found,
        "max_gap": gaps[2] if math.isfinite(gaps[2]) else None,
        "solver": chosen.solver,
        "reciprocal": vectors.reciprocal,
        "traces": len(scatter.rows),
    }


def _check_suited(scatter: Scatter, regularizer: Regularizer) -> None:
    """Refuse a regularizer that these data cannot support."""
    if regularizer.follows_events:
        if vertical_dim(scatter.data[scatter.name]) is None:
            raise InputError(
                f"The {regularizer.name} regularizer follows events in time or depth, and "
                "these data have neither, and so no dips. Use tension, without keep_dips."
            )
    elif regularizer.smoothing.tension == 0 and _collinear(scatter):
        raise InputError(
            f"The {len(scatter.rows):,} traces lie on one straight line, so curvature alone does "
            "not fix the slope across it. Use regularizer='tension', with a tension above zero."
        )


def _collinear(scatter: Scatter) -> bool:
    centred = scatter.positions - scatter.positions.mean(axis=0)
    return bool(np.linalg.eigvalsh(centred.T @ centred)[0] < _COLLINEAR**2 * len(centred))


def _inside(scatter: Scatter) -> ScatteredTraces:
    """The traces inside the grid, as the search for settings takes them."""
    scatter, variable = scatter.subset(scatter.inside()), scatter.variable(scatter.name)
    samples = variable.shape[-1] if vertical_dim(variable) else 0
    geometry = (scatter.positions, scatter.weights, scatter.grid.shape, scatter.metric)
    return ScatteredTraces(*geometry, samples, scatter.read)


def invert(
    scatter: Scatter,
    regularizer: Regularizer,
    *,
    max_gap: float,
    fringe: float = math.inf,
    robust: bool = False,
) -> xr.Dataset:
    """The cube that a regularizer fits to the traces, live to ``max_gap`` on the ground from them.

    Past their outline, it is live only to ``fringe``.
    """
    max_gap, fringe = max_gap / scatter.unit, fringe / scatter.unit
    inversion = _Inversion(scatter, regularizer, max_gap, fringe, robust)
    variables: dict[Hashable, xr.Variable] = {}
    for name in scatter.names:
        variables |= inversion.solved(name)
    variables = held_to_traces(scatter, variables, max_gap)
    return as_cube(scatter, variables, fitted_mutes(scatter, max_gap), inversion.trace_mask())


class _Inversion:
    """The graph of ``regularize``: a solver for each tile, which all of its slabs use."""

    def __init__(
        self,
        scatter: Scatter,
        regularizer: Regularizer,
        max_gap: float,
        fringe: float,
        robust: bool,
    ) -> None:
        self._scatter, self._regularizer, self._robust = scatter, regularizer, robust
        smoothing, reach = regularizer.smoothing, widest_reach(scatter, max_gap)
        usual, heaviest = weight_densities(scatter)
        halo = spline_halo(scatter, smoothing, reach, usual, regularizer.gap_halo)
        rows, columns = halo + regularizer.lateral_halo
        maps = [name for name in scatter.names if scatter.data[name].ndim == len(scatter.lateral)]
        volumes = [scatter.variable(name) for name in scatter.names if name not in maps]
        widest = np.result_type(
            *[float_dtype(volume.dtype) for volume in volumes] or [np.dtype(float)]
        )
        self._dtype = smoothing.precision(widest, heaviest, reach)
        cost = self._cost(max((volume.shape[-1] for volume in volumes), default=1))
        tiling = Tiling(scatter.grid.shape, (int(rows), int(columns)), cost, scatter.positions)
        self._graph = ScatterGraph(
            scatter, tiling, "regularize", regularizer, max_gap, fringe, robust
        )
        limits = (max_gap, fringe, reach if max(map(len, tiling.chunks)) > 1 else math.inf)
        self._regions = {tile: self._region(tile, *limits) for tile in self._graph.tiles}
        self._traces = cache(lambda name, tile: self._graph.traces(name, tile.members))
        self._trends = {name: self._trend(name) for name in maps if self._regions}
        self._solvers: dict[tuple[object, Tile], Ref] = {}

    def solved(self, name: Hashable) -> dict[Hashable, xr.Variable]:
        """One variable on the grid; for the main one, also the regularizer's extras."""
        graph, variable = self._graph, self._scatter.variable(name)
        own = self._regularizer if vertical_dim(variable) else for_maps(self._regularizer)
        slabs, results = graph.slabs(name, own.vertical_halo), defaultdict(list)
        for slab, tile in product(slabs, graph.tiles):
            window, keep = slab, slice(None)
            if own.vertical_halo:
                (wide,), (keep,) = with_halo(slab[-1:], (own.vertical_halo,), variable.shape[-1:])
                window = (*slab[:-1], wide)
            samples = self._traces(name, tile)(window)
            arguments = (self._solver(tile, own), own, samples, keep, self._trends.get(name))
            results[tile].append(graph.add("solve", solve_slab, *arguments))
        outputs = [name, *own.extras] if name == self._scatter.name else [name]
        return {
            output: graph.variable(results, float_dtype(variable.dtype), name, slabs, part)
            for part, output in enumerate(outputs)
        }

    def trace_mask(self) -> xr.Variable | None:
        """The live bins, if they follow from the geometry alone."""
        if self._robust or not self._scatter.all_live:
            return None
        graph, regions = self._graph, self._regions.items()
        covered = {tile: [graph.add("covered", coverage, region)] for tile, region in regions}
        return graph.variable(covered, bool, fill=False)

    def _cost(self, length: int) -> Cost:
        regularizer, size = self._regularizer, self._dtype.itemsize
        memory, degree = regularizer.memory(size, length), regularizer.smoothing.degree
        # The search for outliers holds a factor and a stencil, in double precision.
        search = 8 * (FACTOR_ENTRIES[degree] + (2 * stencil_radius(degree) + 1) ** 2)
        return Cost(
            bin=max(memory.bin, search if self._robust else 0),
            trace=memory.trace + (32 * min(DIGEST, length) if self._robust else 0),
            bin_sample=(2 + regularizer.copies) * size,
            trace_sample=(2 if regularizer.copies else 1) * size,
            samples=min(length, max(THINNEST, 6 * regularizer.vertical_halo)),
        )

    def _region(self, tile: Tile, max_gap: float, fringe: float, reach: float) -> Ref:
        inside = self._scatter.subset(tile.members)
        bridged = _BRIDGED if self._scatter.prestack else 0
        place = (tile.origin, tile.shape, tile.core, inside.metric)
        return self._graph.hold(
            Region(inside.positions, inside.weights, *place, max_gap, fringe, reach, bridged)
        )

    def _trend(self, name: Hashable) -> Ref:
        """The task that fits a plane to a map, which all tiles share."""
        scatter, count = self._scatter, len(self._scatter.rows)
        some = np.random.default_rng(0).choice(count, min(count, _TREND_POINTS), replace=False)
        some.sort()
        values = self._graph.traces(name, some)(())
        geometry = (scatter.positions[some], scatter.weights[some])
        return self._graph.add("trend", fit_plane, *geometry, values)

    def _solver(self, tile: Tile, regularizer: Regularizer) -> Ref:
        """The task that prepares a tile. Regularizers that prepare it alike share one."""
        key = type(regularizer).prepare, tile
        if key not in self._solvers:
            task: tuple[Any, ...] = (self._regions[tile], regularizer, self._dtype)
            if self._robust:
                trend = self._trends.get(self._scatter.name)
                task = (prepare_robustly, *task, self._summary(tile), trend)
            else:
                task = (prepare, *task, None if self._scatter.all_live else self._probe(tile))
            self._solvers[key] = self._graph.add("prepare", *task)
        return self._solvers[key]

    def _probe(self, tile: Tile) -> Call | Mask:
        """Which of a tile's traces are live; of lazy ones, as far as a few middle slices show."""
        if self._scatter.scanned is not None:
            return self._scatter.scanned[self._scatter.rows[tile.members]]
        name = self._scatter.name
        slabs, length = self._graph.slabs(name), self._scatter.variable(name).shape[-1]
        slab, start = slabs[len(slabs) // 2], max(length - _PROBE, 0) // 2
        window = (*slab[:-1], slice(start, min(start + _PROBE, length))) if slab else ()
        return call(recorded, self._traces(name, tile)(window), 1)

    def _summary(self, tile: Tile) -> Ref | None:
        """The last of a chain of tasks that digest the main variable, one slab after another."""
        name, summary, first = self._scatter.name, None, 0
        fit = self._regions[tile], self._regularizer.smoothing
        for slab in self._graph.slabs(name):
            samples = self._traces(name, tile)(slab)
            summary = self._graph.add("digest", summarize, *fit, samples, first, summary)
            first += math.prod(shape_of(slab))
        return summary
