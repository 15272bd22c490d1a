"""The regional trend of a map, which is taken out while it is gridded.

Tension flattens a surface wherever the data let it. Applied to what is left after a plane, as
Smith and Wessel (1990) do, it leaves the regional dip of a horizon alone.
"""

from typing import NamedTuple

import numpy as np

from regrid.arrays import Array, Floats

#: Positions that spread less than this share of their length across it fix no slope that way.
_NARROW = 0.02


class Plane(NamedTuple):
    """``level + slope . (position - centre)``, with positions as array indices."""

    level: float
    slope: Floats
    centre: Floats

    def at(self, i: Array, j: Array) -> Floats:
        """The plane's values."""
        return (
            self.level + self.slope[0] * (i - self.centre[0]) + self.slope[1] * (j - self.centre[1])
        )


def fit_plane(positions: Floats, weights: Floats, values: Array) -> Plane:
    """The weighted least-squares plane through the values that are neither NaN nor far out."""
    values = values.ravel().astype(float)
    used = np.isfinite(values)
    if not used.any():
        return Plane(0.0, np.zeros(2), np.zeros(2))
    low, high = np.quantile(values[used], [0.05, 0.95], method="nearest")
    used &= (values >= low - (high - low)) & (values <= high + (high - low))
    positions, values, shares = positions[used], values[used], weights[used] / weights[used].sum()
    centre, level = shares @ positions, float(shares @ values)
    spreads, axes = np.linalg.eigh((positions - centre).T * shares @ (positions - centre))
    fixed = spreads > max(_NARROW**2 * spreads[1], 0.25)
    moments = (shares * (values - level)) @ (positions - centre) @ axes[:, fixed]
    return Plane(level, axes[:, fixed] @ (moments / spreads[fixed]), centre)
