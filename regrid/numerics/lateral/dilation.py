"""How much the first pass must oversample, so that the shear of the second does not alias."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from regrid.arrays import Floats
from regrid.numerics.bases import Basis, basis_named

#: The passes may err this much more than direct 2-D evaluation does.
_ALLOWANCE = 1.22
_FACTORS = 1 + np.arange(25) / 16


@lru_cache(maxsize=256)
def least_dilation(basis: Basis, shear: float) -> tuple[float, Basis]:
    """The least oversampling that is about as accurate as direct evaluation, and the last basis.

    The errors of the passes are taken to add, each at its worst shift, for plane waves of any
    direction at 0.5, 0.7 and 0.9 of Nyquist. Oversampling cannot cure ripple in a kernel's pass
    band, so for such kernels the last pass uses a spline, which has none.
    """
    if shear == 0:
        return 1.0, basis
    if not basis.interpolates:  # A high-cut must act once along each of the input's axes.
        return 2.0, basis_named("bspline7")
    angles, radii = np.linspace(0, np.pi / 2, 46), np.array([[0.5], [0.7], [0.9]])
    down, along = radii * np.cos(angles), radii * np.sin(angles)
    error = _error_of(basis)
    allowed = _ALLOWANCE * (error(down) + error(along)).max(axis=1)
    for last in (basis, basis_named("bspline7"), basis_named("bspline9")):
        last_error = _error_of(last)
        for factor in _FACTORS if last is basis else _FACTORS[1:]:
            total = error(down) * (factor > 1) + error(along)
            total += last_error((down + shear * along) / factor)
            if (total.max(axis=1) <= allowed).all():
                return float(factor), last
    return float(factor), last


def _error_of(basis: Basis) -> Callable[[Floats], Any]:
    """The worst error at any shift, up to a wavenumber given as a fraction of Nyquist."""
    wavenumbers, shifts = np.linspace(0, 1.3, 131), np.linspace(0, 1, 9)[:, None]
    ideal = np.exp(1j * np.pi * wavenumbers * shifts)
    worst = np.maximum.accumulate(np.abs(basis.spectrum(wavenumbers, shifts) - ideal).max(axis=0))
    return partial(np.interp, xp=wavenumbers, fp=worst)
