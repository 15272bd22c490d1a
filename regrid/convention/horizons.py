"""Points that hold several named horizons."""

import numpy as np
import xarray as xr

from regrid.errors import InputError, suggestion


def pick_horizon(points: xr.Dataset, horizon: str) -> xr.Dataset:
    """The points of one horizon."""
    names = _names(points)
    for values in names:
        if (values == horizon).any():
            return points.isel(point=np.flatnonzero(values == horizon))
    known = sorted({str(name) for values in names for name in values})
    raise InputError(f"The file has no horizon {horizon!r}. {suggestion(horizon, known)}")


def require_one_horizon(points: xr.Dataset) -> None:
    """Refuse points of several horizons, whose average would mean nothing."""
    if "horizon" in points.variables and len(names := np.unique(points["horizon"])) > 1:
        raise InputError(
            f"The points are of several horizons: {', '.join(map(str, names))}. "
            "Pick one with horizon= when opening the file."
        )


def _names(points: xr.Dataset) -> list[np.ndarray]:
    return [
        variable.values
        for variable in points.variables.values()
        if variable.dims == ("point",) and variable.dtype.kind in "OUT"
    ]
