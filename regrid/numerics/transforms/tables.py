"""Looking values up in a table for each trace."""

import numpy as np
from numpy.typing import ArrayLike

from regrid.arrays import Floats
from regrid.numerics.jit import compiled


def look_up(wanted: ArrayLike, keys: ArrayLike, values: ArrayLike) -> Floats:
    """Linear interpolation in a table for each trace, at ``wanted[k]``, which must not decrease.

    ``keys`` and ``values`` are indexed [row], or [trace, row]. The result is NaN outside the keys
    and beside a NaN. Where the keys fold back on themselves, the last branch counts.
    """
    tables = [np.array(table, float, order="C", ndmin=2) for table in (keys, values)]
    wanted = np.array(wanted, float)
    result = np.full((max(map(len, tables)), len(wanted)), np.nan)
    _look_up(wanted, tables[0], tables[1], result)
    return result


@compiled
def _look_up(wanted: Floats, keys: Floats, values: Floats, result: Floats) -> None:
    for trace in range(len(result)):
        key, value = keys[min(trace, len(keys) - 1)], values[min(trace, len(values) - 1)]
        row = len(key) - 2
        for k in range(len(wanted) - 1, -1, -1):
            while row >= 0 and not (key[row] <= wanted[k] and key[row] < key[row + 1]):
                row -= 1
            if row >= 0 and wanted[k] <= key[row + 1]:
                share = (wanted[k] - key[row]) / (key[row + 1] - key[row])
                result[trace, k] = value[row] + share * (value[row + 1] - value[row])


def velocities_at(wanted: Floats, knots: Floats, velocities: Floats) -> Floats:
    """Velocities that are linear between their knots, and constant beyond them."""
    return look_up(np.clip(wanted, knots[0], knots[-1]), knots, velocities)
