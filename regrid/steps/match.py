"""Correcting a survey towards a reference of another vintage."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from regrid.dataset.absent import stated_mask
from regrid.dataset.axes import LATERAL, main_name, vertical_axis
from regrid.dataset.grids import regular_cube
from regrid.errors import InputError
from regrid.steps.lateral.survey import Survey
from regrid.steps.matching.corrections import Corrections, corrected, stored_corrections
from regrid.steps.matching.solution import Band, Correction, solve, wanted_corrections
from regrid.steps.matching.window import (
    DesignWindow,
    WindowLike,
    check_same_domain,
    require_seismic,
)
from regrid.steps.regrid import regrid


def match(
    cube: xr.Dataset,
    reference: xr.Dataset,
    *,
    corrections: list[Correction] | None = None,
    window: WindowLike | None = None,
    band: Band = "reference",
    reuse: bool | int = False,
) -> xr.Dataset:
    """Correct a survey's position, timing, wavelet and gain towards those of a reference.

    The differences are measured on a sample of the overlap, which is read at once. Each correction
    is kept only if it improves the fit on a withheld part of that sample. Horizons and other
    volumes in the Dataset take the corrections of position and time.

    Parameters
    ----------
    reference
        The cube to match. It may have another grid and another sample interval.
    corrections
        By default all of ``position`` (up to five bins), ``shift``, ``phase``, ``gain``,
        ``spectrum`` (a matching filter), ``gain_curve`` (gain that varies with time) and
        ``shift_map`` (a shift that varies with place).
    window
        The first and last time to measure on, or a horizon to stay above. For time-lapse work, keep
        the reservoir out of it. The corrections apply to the whole trace.
    band
        ``reference`` shapes the spectrum to the reference's, where the survey has signal.
        ``common`` only ever lowers it, to the band that both have.
    reuse
        Measure nothing, and apply the corrections that are stored in ``reference``, an earlier
        result of ``match``. For a result of ``merge``, give the survey's number in it.

    Returns
    -------
    xarray.Dataset
        The corrected survey on its own grid. ``attrs["match"]`` says how it differed, and which
        corrections were kept.

    Examples
    --------
    >>> import regrid
    >>> base = regrid.synthetic.cube().isel(inline=slice(24), crossline=slice(24))
    >>> monitor = -2 * base.seismic.shift(6)
    >>> found = monitor.seismic.match(base).attrs["match"]
    >>> found["kept"], round(found["shift"], 1), round(found["gain"], 1)
    (['shift', 'phase', 'gain'], 6.0, 2.0)
    """
    cube = regular_cube(cube, "match")
    if reuse:
        if corrections is not None or window is not None or band != "reference":
            raise InputError("With reuse, nothing is measured. Drop corrections, window and band.")
        found = _one_of(stored_corrections(reference), reuse)
        result = undone([cube], [found])[0]
    else:
        cubes, report = matched_cubes([reference, cube], corrections, window, band, first=1)
        result, found = cubes[0], report["match"][1]
    if any(found.get("position", ())):
        result = regrid(result, cube)
    elif result is not cube and (mask := stated_mask(result)) is not None:
        name = main_name(result)
        result = result.assign({name: result.variables[name].where(xr.Variable(LATERAL, mask))})
    return result.assign_attrs(
        match={key: value for key, value in found.items() if key != "survey"}
    )


def matched_cubes(
    cubes: Sequence[xr.Dataset], corrections: object, window: object, band: Band, first: int = 0
) -> tuple[list[xr.Dataset], dict[str, Any]]:
    """The cubes from index ``first`` on, corrected towards cube 0; and the report for them all."""
    wanted = wanted_corrections(corrections)
    for cube in cubes:
        require_seismic(cube, "match")
        check_same_domain(cubes[0], cube, "match")
    surveys = [Survey.of(_rising(cube), "match") for cube in cubes]
    found, loops = solve(surveys, wanted, DesignWindow.of(window, cubes[0]), band)
    report = [{"survey": number} | entry for number, entry in enumerate(found, 1)]
    return undone(cubes[first:], report[first:]), {"match": report, "loops": loops}


def undone(cubes: Sequence[xr.Dataset], found: Sequence[Corrections]) -> list[xr.Dataset]:
    """Each cube with its differences undone. Its entry gains the horizons that were shifted."""
    results = []
    for cube, entry in zip(cubes, found, strict=True):
        if entry.get("kept", True):
            rising = _rising(cube)
            result, entry["horizons"] = corrected(Survey.of(rising, "match"), entry)
            cube = result if rising is cube else _reversed(result)
        results.append(cube)
    return results


def _one_of(stored: list[Corrections], reuse: bool | int) -> Corrections:
    if (
        (reuse is True and len(stored) > 1)
        or not isinstance(reuse, int)
        or not 1 <= reuse <= len(stored)
    ):
        raise InputError(
            f"The result holds the corrections of {len(stored)} surveys. Give reuse the number of "
            f"this survey in it, from 1 to {len(stored)}."
        )
    return stored[reuse - 1]


def _rising(cube: xr.Dataset) -> xr.Dataset:
    return cube if vertical_axis(cube, "match")[2] > 0 else _reversed(cube)


def _reversed(cube: xr.Dataset) -> xr.Dataset:
    return cube.isel({vertical_axis(cube, "match")[0]: slice(None, None, -1)})
