"""Several surveys as one cube."""

import operator
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Literal

import numpy as np
import xarray as xr

from regrid.dataset.absent import Mutes, scanned_mutes, with_mutes
from regrid.dataset.axes import LATERAL, carried_names, standard_unit, vertical_axis, vertical_dim
from regrid.dataset.grid_requests import GridLike, missed_error, outline, resolve_grid
from regrid.dataset.grids import grid_coords
from regrid.dataset.quantities import quantity_of
from regrid.dataset.units import check_distance
from regrid.errors import InputError, check_choice, check_number, warn
from regrid.geometry.bingrid import BinGrid
from regrid.geometry.crs import MapFrame
from regrid.numerics.forward.mosaic import Box
from regrid.numerics.forward.placement import Placement
from regrid.numerics.kernels.bases import Basis
from regrid.numerics.kernels.kernel import DEFAULT_KERNEL, KernelLike, basis_of
from regrid.steps.lateral.blend import Blend, Part, blended, check_files
from regrid.steps.lateral.footprint import merged_mutes, nearest_mask, nearest_mutes
from regrid.steps.lateral.survey import Survey, lateral_variables, rebuilt
from regrid.steps.match import matched_cubes, undone
from regrid.steps.matching.constant import matched
from regrid.steps.matching.corrections import stored_corrections
from regrid.steps.matching.solution import Band, Correction
from regrid.steps.matching.window import WindowLike
from regrid.steps.quantities.bounds import placement_for
from regrid.steps.quantities.checks import require_amplitudes
from regrid.steps.resample import even_axis, resampled
from regrid.tasks.compute import AnyArray, is_lazy

#: The default width of the taper, in output bins.
_TAPER_BINS = 16


def merge(
    surveys: Iterable[xr.Dataset],
    grid: GridLike | None = None,
    *,
    kernel: KernelLike = DEFAULT_KERNEL,
    antialias: bool = True,
    blend: Literal["taper", "priority"] = "taper",
    taper: float | None = None,
    match: bool | Literal["all"] | list[Correction] = False,
    window: WindowLike | None = None,
    band: Band = "reference",
    reuse: xr.Dataset | None = None,
    interval: float | None = None,
) -> xr.Dataset:
    """Merge cubes with any bin grids, sample intervals and vertical ranges into one.

    Dead traces, padding and mutes of one survey are filled from the others.

    Parameters
    ----------
    surveys
        The cubes. The first sets the default grid, and comes first in priority.
    grid
        As for ``regrid``. By default, the first survey's bins are extended over all of them.
    kernel, antialias
        As for ``regrid`` and ``resample``.
    blend
        ``taper`` weighs each survey by the distance from its own live edge. ``priority`` takes
        the first survey that is live; so does the ``nearest`` kernel, which keeps labels exact.
    taper
        The ground distance over which a weight rises from 0 to 1. By default 16 output bins.
        A wider one hides a larger difference between surveys, and averages more of them.
    match
        ``all``, or a list of the corrections of the ``match`` step, makes each survey agree with
        the first, by least squares over all overlaps. True undoes only one gain, shift and phase.
        Either reads a sample of the overlaps at once, and reports in ``attrs["merge"]["match"]``.
    window, band
        As for ``match``, with ``all`` or a list.
    reuse
        An earlier merge, of other volumes of the same surveys in the same order. Its corrections
        are applied, and nothing is measured.
    interval
        The output's sample interval. By default the finest of the inputs.

    Returns
    -------
    xarray.Dataset
        A cube that spans all the vertical ranges. Its variable ``share(survey, inline, crossline)``
        is each survey's share of each bin, averaged over the bin's live samples.

    Examples
    --------
    >>> import regrid
    >>> cube = regrid.synthetic.cube(time=range(0, 64, 4))
    >>> merged = regrid.merge([cube.isel(inline=slice(60)), cube.isel(inline=slice(40, None))])
    >>> merged.amplitude.shape
    (96, 128, 16)
    >>> merged.share.sel(inline=101, crossline=360).values.tolist()
    [1.0, 0.0]
    """
    if isinstance(surveys, Mapping | str) or not (surveys := list(surveys)):
        raise InputError("merge needs a list of cubes, as in merge([north, south], grid).")
    check_choice("blend", blend, ("taper", "priority"))
    by_ranges = match is False and reuse is None and interval is None and _go_as_they_are(surveys)
    basis, inputs = basis_of(kernel), [Survey.of(cube, "merge", by_ranges) for cube in surveys]
    cubes = [survey.data for survey in inputs]
    _check_alike(cubes)
    request = {} if grid is None else grid
    grid, frame = resolve_grid(request, cubes, [survey.grid for survey in inputs])
    if taper is not None:
        check_distance("taper", check_number("taper", taper, True), min(grid.spacing), frame.units)
    width = _TAPER_BINS * max(grid.spacing) if taper is None else float(taper)
    quantities = {quantity_of(cube[name]) for cube in cubes for name in carried_names(cube)}
    tapering = blend == "taper" and basis.taps > 1 and quantities != {"class"}
    report: dict[str, object] = (
        {"blend": "taper", "taper": width} if tapering else {"blend": "priority"}
    )
    axis, warned = _common_axis(cubes, interval), "amplitude" in quantities and check_files(inputs)
    match = bool(match) if isinstance(match, int | np.bool_) else match
    if (corrected := _corrected(surveys, match, window, band, reuse)) is not None:
        inputs = [Survey.of(cube, "merge") for cube in corrected[0]]
        report |= corrected[1]
    placed = _placed(inputs, grid, frame, basis, antialias)
    if match is True:
        for cube in cubes:
            require_amplitudes(cube, "Matching")
        inputs, report["match"] = matched(inputs)

    parts: dict[Hashable, list[Part | None]] = {}
    models: dict[Hashable, xr.Variable] = {}
    for number, (placement, footprint) in placed.items():
        live = inputs[number].live
        survey, first = _on_axis(inputs[number], axis, basis, antialias)
        inputs[number] = survey
        steps = np.hypot(*(grid.matrix @ np.linalg.inv(placement.matrix[:, :2]))) / width
        spacing = (float(steps[0]), float(steps[1])) if tapering else None
        for name, variable in lateral_variables(survey.data).items():
            models.setdefault(name, variable)
            start = first if vertical_dim(variable) else 0
            own = placement_for(variable, placement)
            ramp = None if quantity_of(variable) == "class" else spacing
            mutes = bool(survey.mutes), survey.ranges
            part = Part(variable.data, live, start, own, footprint, ramp, *mutes)
            parts.setdefault(name, [None] * len(inputs))[number] = part

    variables, blends = {}, {}
    main = max(models, key=lambda name: (name == "amplitude", models[name].ndim))
    for name, model in models.items():
        sizes = dict(model.sizes) | ({} if axis is None else dict(axis.sizes))
        shape = (*grid.shape, *(sizes[dim] for dim in model.dims[2:]))
        check_zeros = name == main and bool(vertical_dim(model)) and not warned
        check_zeros = check_zeros and quantity_of(model) == "amplitude"
        blends[name] = blended(parts[name], shape, check_zeros)
        variables[name] = xr.Variable(model.dims, blends[name].values, model.attrs)
    coords = grid_coords(grid, frame.units, any(map(is_lazy, variables.values())), request)
    live, stated = _footprint(inputs, parts[main], variables[main], blends[main])
    result = rebuilt(_without_position(cubes, axis), variables, coords, grid.crs, live, stated)
    if stated is None and any(survey.mutes for survey in inputs):
        result = with_mutes(result, scanned_mutes(result, live=blends[main].live))
    if "match" in report:  # Corrections that an input brought along are not the latest.
        result.attrs.pop("match", None)
    result = result.assign(share=(("survey", *LATERAL), blends[main].shares))
    return result.assign_coords(survey=np.arange(1, len(inputs) + 1)).assign_attrs(merge=report)


def _go_as_they_are(cubes: Sequence[object]) -> bool:
    """Whether the cubes are real, in memory and sampled alike, so the blend reads their own."""
    axes = [
        cube[dim].variable
        for cube in cubes
        if isinstance(cube, xr.Dataset) and not is_lazy(cube) and (dim := vertical_dim(cube))
        if all(variable.dtype.kind != "c" for variable in cube.variables.values())
    ]
    return len(axes) == len(cubes) and all(axis.equals(axes[0]) for axis in axes)


def _corrected(
    cubes: list[xr.Dataset], match: object, window: object, band: Band, reuse: xr.Dataset | None
) -> tuple[list[xr.Dataset], dict[str, object]] | None:
    """The surveys after the corrections of the ``match`` step, and the report; None without any."""
    measures = match is not None and not isinstance(match, bool)
    if not measures and (window is not None or band != "reference"):
        raise InputError("window and band need match='all', or a list of corrections. Add that.")
    if reuse is None:
        return matched_cubes(cubes, match, window, band) if measures else None
    if match:
        raise InputError("With reuse, nothing is measured. Drop match, or drop reuse.")
    if len(stored := stored_corrections(reuse)) != len(cubes):
        raise InputError(
            f"The result to reuse holds the corrections of {len(stored)} surveys, and {len(cubes)} "
            "are to be merged. Give the same surveys, in the same order."
        )
    return undone(cubes, stored), {"match": stored}


def _placed(
    surveys: Sequence[Survey], grid: BinGrid, frame: MapFrame, basis: Basis, antialias: bool
) -> dict[int, tuple[Placement, Box]]:
    """By their index, the surveys that reach the grid: how each is placed, and on which bins."""
    placed = [survey.placed_on(grid, frame, basis, antialias) for survey in surveys]
    if not any(placed):
        raise missed_error(grid, *np.hstack([outline(survey.data, frame) for survey in surveys]))
    for number in (number for number, place in enumerate(placed, 1) if place is None):
        warn(f"Survey {number} lies outside the grid, and adds nothing to the merge.")
    return {index: place for index, place in enumerate(placed) if place}


def _common_axis(cubes: Sequence[xr.Dataset], interval: float | None) -> xr.Variable | None:
    """A vertical axis over all the cubes' ranges, through the samples of the first."""
    axes = [cube[dim] for cube in cubes if (dim := vertical_dim(cube))]
    if not axes or (
        interval is None and all(axis.variable.equals(axes[0].variable) for axis in axes)
    ):
        return axes[0].variable if axes else None
    steps = [abs(vertical_axis(cube, "merge")[2]) for cube in cubes if vertical_dim(cube)]
    interval = min(steps) if interval is None else check_number("interval", interval, positive=True)
    anchor, top = float(axes[0].min()), min(float(axis.min()) for axis in axes)
    start = anchor + interval * float(np.ceil((top - anchor) / interval - 1e-4))
    end = max(float(axis.max()) for axis in axes)
    values = even_axis(start, end, interval, axes[int(np.argmin(steps))])
    return xr.Variable(axes[0].dims, values, axes[0].attrs)


def _on_axis(
    survey: Survey, axis: xr.Variable | None, basis: Basis, antialias: bool
) -> tuple[Survey, int]:
    """The survey on the part of the common axis that it covers, and where that part begins."""
    data, mutes = survey.data.drop_dims("survey", errors="ignore"), survey.mutes
    dim, first = vertical_dim(data), 0
    if axis is None or dim is None:
        return replace(survey, data=data), 0
    positions = np.arange(float(data.sizes[dim]))
    if not np.array_equal(data[dim], axis):
        (_, start, step), common = vertical_axis(data, "merge"), axis.to_numpy()
        places = (common - start) / step
        covered = np.flatnonzero(np.abs(places - positions.mean()) < len(positions) / 2 - 5e-7)
        if len(covered) == 0:
            raise InputError(
                "A survey's vertical range holds no output sample. Give a finer interval."
            )
        if len(covered) != len(positions) or np.abs(places[covered] - positions).max() > 5e-7:
            interval = np.ptp(common) / (len(common) - 1) if len(common) > 1 else abs(step)
            data = resampled(data, common[covered], interval, basis, antialias)
        positions, first = places[covered], int(covered[0])
    if mutes and survey.known:  # Otherwise the merge's mutes are scanned from its samples.
        mutes = mutes.resampled(positions)
    return replace(survey, data=data, mutes=mutes), first


def _footprint(
    surveys: Sequence[Survey], parts: Sequence[Part | None], result: xr.Variable, blend: Blend
) -> tuple[AnyArray | None, Mutes | None]:
    """The merge's mask and mutes, as far as they are known without a scan of its samples."""
    used = [(survey, part) for survey, part in zip(surveys, parts, strict=True) if part]
    muted, dim = any(survey.mutes for survey, _ in used), vertical_dim(result)
    if blend.live is not None:
        return blend.live, None
    if not all(survey.known for survey, _ in used):
        return None, None
    placed = [
        (
            xr.Variable(LATERAL, nearest_mask(part.live, part.placement, result.data)),
            nearest_mutes(survey.mutes, part.placement, result.data),
            part.samples,
        )
        for survey, part in used
    ]
    live = reduce(operator.or_, (mask.data for mask, _, _ in placed))
    if not muted or dim is None:
        return live, None
    return live, merged_mutes(placed, xr.Variable(dim, np.arange(result.shape[-1], dtype=np.int32)))


def _check_alike(cubes: Sequence[xr.Dataset]) -> None:
    """Refuse surveys whose variables, units or further axes differ."""
    seen: dict[Hashable, tuple[int, xr.Variable]] = {}
    vertical = {dim: number for number, cube in enumerate(cubes, 1) if (dim := vertical_dim(cube))}
    if len(vertical) > 1:
        raise InputError(
            f"Survey {vertical['time']} is in time and survey {vertical['depth']} in depth. "
            "Convert one with time_to_depth or depth_to_time first."
        )
    for number, cube in enumerate(cubes, 1):
        further = [dim for dim in cube.dims if dim not in (*LATERAL, *vertical, "survey")]
        for name in (*cube.data_vars, *vertical, *further):
            if name in ("cdp_x", "cdp_y") or (name not in cube.variables and name not in cube.dims):
                continue
            variable = cube[name].variable
            earlier, model = seen.setdefault(name, (number, variable))
            units = [standard_unit(item.attrs.get("units")) for item in (model, variable)]
            if all(units) and units[0] != units[1]:
                found = f"is in {units[0]} in survey {earlier} and in {units[1]}"
            elif set(model.dims) != set(variable.dims):
                found = f"has the dimensions {model.dims} in survey {earlier} and {variable.dims}"
            elif name in further and not np.array_equal(model, variable):
                found = f"has other values in survey {earlier} than"
            else:
                seen[name] = (number, variable) if units[1] else seen[name]
                continue
            raise InputError(
                f"'{name}' {found} in survey {number}. Make them alike before merging."
            )


def _without_position(cubes: Sequence[xr.Dataset], axis: xr.Variable | None) -> xr.Dataset:
    """What the result keeps besides the blend: shared attributes, and non-lateral variables."""
    empty = [cube.drop_dims(["survey", "time", "depth"], errors="ignore") for cube in cubes]
    lost = {
        str(name)
        for cube, rest in zip(cubes, empty, strict=True)
        for name, variable in cube.variables.items()
        if name not in (*rest.variables, *cube.dims, "share")
        and ("survey" in variable.dims or not set(LATERAL) & set(variable.dims))
    }
    if lost:
        warn(
            f"Left out of the merge, as they belong to one survey: {', '.join(sorted(lost))}. "
            "Drop them with drop_vars to silence this."
        )
    rest = [cube.drop_dims(LATERAL).reset_coords() for cube in empty]
    kept = xr.merge(rest, compat="override", join="exact", combine_attrs="drop_conflicts")
    kept = kept.set_coords([name for name in kept.data_vars if name in cubes[0].coords])
    kept = kept.assign_coords({dim: cubes[0][dim] for dim in LATERAL})
    return kept if axis is None else kept.assign_coords({axis.dims[0]: axis})
