"""Which corrections to keep: those that improve the fit on the withheld patches."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from regrid.arrays import Floats
from regrid.numerics.matching.pair import Differences, Overlap

CORRECTIONS = ("position", "shift", "phase", "gain", "spectrum", "gain_curve", "shift_map")

#: The least part of the NRMS, in per cent, that a constant and any other correction must explain.
_LEAST_CONSTANT, _LEAST_OTHER = 0.3, 2.0
#: The reference is read again at the new position until that moves by less than this, in bins.
_SETTLED, _MOST_READS = 0.1, 4
#: Surveys are related above the second correlation, and above the first if chance gives far less.
_WEAK, _STRONG = 0.25, 0.7


class Verdict(NamedTuple):
    """The differences to undo, and the overlap that was read ``offset`` bins off to find them.

    The NRMS, in per cent, is that of the withheld patches. Unrelated surveys have no differences.
    """

    differences: Differences
    overlap: Overlap
    offset: Floats
    related: bool
    correlation: float
    nrms_before: float
    nrms_after: float


class _Fit(NamedTuple):
    differences: Differences
    overlap: Overlap
    offset: Floats

    def errors(self) -> Floats:
        return self.overlap.errors(self.differences)


def measure(
    still: Overlap,
    read: Callable[[Floats], Overlap],
    search: Callable[[], tuple[int, int]],
    wanted: Collection[str],
) -> Verdict:
    """Find the wanted corrections that help.

    ``still`` is the overlap as it lies, ``read`` gives it with the reference moved by some bins,
    and ``search`` finds that move to a whole bin. All vertical differences are fitted, wanted or
    not, so that one does not bias another.
    """
    nothing = _Fit(Differences(), still, np.zeros(2))
    before = nothing.errors()
    offset = np.array(search() if "position" in wanted else (0, 0), float)
    moved = read(offset) if offset.any() else still
    guess, correlation, chance = moved.first_guess()
    related = correlation > min(max(_WEAK, 1.5 * chance), _STRONG)
    fit = nothing
    if related and _nrms(before) > _LEAST_CONSTANT:
        fit = _fitted(_Fit(guess, moved, offset), read if "position" in wanted else None)
        if "position" in wanted:
            start = (
                fit.differences.without("position") if moved is still else still.first_guess()[0]
            )
            unmoved = _fitted(_Fit(start, still, np.zeros(2)), None)
            fit = fit if _improves(fit.errors(), unmoved.errors(), _LEAST_OTHER) else unmoved
        fit = fit._replace(differences=_only(wanted, fit.overlap, _pruned(fit)))
    if not _improves(after := fit.errors(), before, _LEAST_CONSTANT):
        fit, after = nothing, before
    return Verdict(*fit, related, min(correlation, 1.0), _nrms(before), _nrms(after))


def _fitted(start: _Fit, read: Callable[[Floats], Overlap] | None) -> _Fit:
    """The fit without a shift map; or with one, if that is better. ``read`` lets it move."""
    plain = _settled(start, read, local=False, rounds=3)
    trial = plain.overlap.fitted(plain.differences, False, True, rounds=0)
    if not _improves(plain.overlap.errors(trial), plain.errors(), _LEAST_OTHER):
        return plain
    return _settled(plain, read, local=True, rounds=2)


def _settled(fit: _Fit, read: Callable[[Floats], Overlap] | None, local: bool, rounds: int) -> _Fit:
    found, overlap, offset = fit
    for reads in range(_MOST_READS + 1):
        found = overlap.fitted(found, read is not None, local, 1 if reads else rounds)
        if read is None or reads == _MOST_READS or np.abs(found.position).max() < _SETTLED:
            break
        offset = offset + found.position
        found, overlap = found.without("position"), read(offset)
    return _Fit(found, overlap, offset)


def _pruned(fit: _Fit) -> Differences:
    found, overlap, errors = fit.differences, fit.overlap, fit.errors()
    for correction in ("gain_curve", "spectrum", "phase", "shift", "gain"):
        trial, least = found.without(correction), _LEAST_CONSTANT
        if correction in ("gain_curve", "spectrum"):
            trial, least = overlap.levelled(overlap.stepped(trial, False)), _LEAST_OTHER
        if not _improves(errors, without := overlap.errors(trial), least):
            found, errors = trial, without
    return found


def _only(wanted: Collection[str], overlap: Overlap, found: Differences) -> Differences:
    """Drop what is not wanted. A matching filter takes on the phase and the gain that are not."""
    for correction in sorted({"spectrum", "gain_curve", "shift_map"} - {*wanted}):
        if (fewer := found.without(correction)) is not found:
            refitted = overlap.levelled(overlap.stepped(overlap.stepped(fewer, False), False))
            # A constant that was found not to help stays out.
            for name in ("shift", "phase", "gain"):
                refitted = refitted.without(name) if _lacks(found, name) else refitted
            found = refitted
    factor = np.exp(-1j * found.phase * ("phase" not in wanted))
    factor /= 1 if "gain" in wanted else found.gain
    if "spectrum" in wanted and factor != 1:
        response = np.ones(len(overlap.omega)) if found.response is None else found.response
        found = replace(found, response=response * factor)
    for correction in {"shift", "phase", "gain"} - {*wanted}:
        found = found.without(correction)
    return found


def _lacks(found: Differences, constant: str) -> bool:
    return bool(getattr(found, constant) == getattr(Differences(), constant))


def _improves(errors: Floats, without: Floats, least: float) -> bool:
    """Whether the squared NRMS of the withheld patches falls by more than chance or rounding."""
    gains = (without - errors)[np.isfinite(without - errors)]
    return len(gains) > 0 and bool(
        gains.mean() > max(least**2, 2 * gains.std() / len(gains) ** 0.5)
    )


def _nrms(errors: Floats) -> float:
    known = errors[np.isfinite(errors)]
    return float(np.sqrt(known.mean())) if len(known) else 0.0
