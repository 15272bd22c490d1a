"""Select one horizon from a table of several, and detect horizons that overlap."""

import re
from itertools import combinations
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from regrid.arrays import Floats, Mask
from regrid.dataset.axes import carried_names, kind_of, main_name
from regrid.errors import InputError, suggestion, warn
from regrid.tasks.compute import load

if TYPE_CHECKING:
    from scipy.spatial import KDTree

Labels = NDArray[np.object_]

#: The titles of variables that name horizons, and of those that name something else.
_HORIZON = re.compile(r"(?:horizon|hor|hrz|reflector)s?_?(?:name|id|no|number)?(?:_\d+)?")
_SURFACE = re.compile(r"surface|marker|formation|top|event|layer|zone|horizon")
_OTHER = re.compile(
    r"(?:well|wellbore|borehole|uwi|api|line|survey|vessel|interpreter|author|user|operator|date|"
    r"quality|flag|status|comment|remark|note)s?_?(?:name|id|no|number)?(?:_\d+)?"
)
#: Limits on the number of groups compared, and on the points sampled from each.
_COMPARED, _SAMPLED = 12, 2000
#: Picks that differ by less than this share of z are of one horizon: 3 ms at 1.5 s.
_MISTIE = 0.002
_LISTED = 20


def pick_horizon(points: xr.Dataset, horizon: str) -> xr.Dataset:
    """The points of one horizon. Letter case matters only where it tells two names apart."""
    labels, wanted = _labels(points), str(horizon).strip()
    stated = {key: values for key, values in labels.items() if _HORIZON.fullmatch(key.lower())}
    for values in (stated or labels).values():
        names = _names(values)
        alike = [name for name in names if name.casefold() == wanted.casefold()]
        if wanted in names or len(alike) == 1:
            chosen = wanted if wanted in names else alike[0]
            return points.isel(point=np.flatnonzero(values == chosen))
    if not labels:
        raise InputError(
            f"The points have no column of names, and so no horizon {horizon!r}. Drop horizon=. "
            "If each horizon has a column of its own, choose it with columns={'z': ...}."
        )
    key = next(iter(stated), None) or _split_by(points, labels) or next(iter(labels))
    names = _names(labels[key])
    close = suggestion(wanted, names)
    remedy = close if close.startswith("Did") else "Give one of them."
    raise InputError(f"There is no horizon {horizon!r}, only {_listed(names)}. {remedy}")


def require_one_horizon(points: xr.Dataset) -> None:
    """Refuse points of overlapping horizons, which gridding would average together."""
    if kind_of(points) != "points":
        return
    labels = _labels(points)
    if key := _split_by(points, labels):
        names = _names(labels[key])
        raise InputError(
            f"The points are of several horizons, which {key} names: {_listed(names)}. They "
            f"cannot be gridded as one. Pick one on opening, as in horizon={names[0]!r}. If they "
            f"are one surface, drop the names with drop_vars({key!r})."
        )
    for key, values in labels.items():
        if _HORIZON.fullmatch(key.lower()) and len(names := _names(values)) > 1:
            warn(
                f"The horizons {_listed(names)} lie side by side, and are gridded as one surface. "
                f"To grid only one, pick it on opening, as in horizon={names[0]!r}."
            )


class _Picks(NamedTuple):
    """The points of one name. ``gaps`` are the distances to each one's nearest neighbours."""

    xy: Floats
    z: Floats
    tree: "KDTree"
    gaps: Floats
    slope: float


def _labels(points: xr.Dataset) -> dict[str, Labels]:
    """The variables that might name horizons, as text, with the likeliest first."""
    labels = {}
    for key, variable in points.variables.items():
        text = variable.dtype.kind in "OSUT"
        if variable.dims != ("point",) or not (text or _HORIZON.fullmatch(str(key).lower())):
            continue
        codes, found = pd.factorize(load(variable)[0].astype(object))
        if text or all(isinstance(value, int | float) and value % 1 == 0 for value in found):
            names = [_as_name(value) for value in found]
            labels[str(key)] = np.array([*names, ""], dtype=object)[codes]
    order = sorted(labels, key=lambda k: (not _SURFACE.search(k.lower()), _is_other(k)))
    return {key: labels[key] for key in order}


def _as_name(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode("utf-8", "replace").strip()
    return str(int(value) if isinstance(value, float) and value % 1 == 0 else value).strip()


def _is_other(key: str) -> bool:
    return _OTHER.fullmatch(key.lower()) is not None


def _names(values: Labels) -> list[str]:
    """The distinct names, in the order in which they first appear."""
    return [name for name in pd.unique(values) if name]


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(repr(name[:60]) for name in names[:_LISTED]) + more


def _split_by(points: xr.Dataset, labels: dict[str, Labels]) -> str | None:
    """The variable whose names divide the points into surfaces that lie one above another."""
    keys = [key for key, values in labels.items() if not _is_other(key) and len(_names(values)) > 1]
    if not keys or not {"cdp_x", "cdp_y"} <= set(points.variables) or not carried_names(points):
        return None
    values = points.variables[main_name(points)]
    first = values.isel({dim: 0 for dim in values.dims if dim != "point"})
    table = np.column_stack(load(points["cdp_x"], points["cdp_y"], first)).real
    known = np.isfinite(table).all(axis=1)
    for key in keys:
        stated = _HORIZON.fullmatch(key.lower()) is not None
        for one, other in combinations(_groups(table[known].astype(float), labels[key][known]), 2):
            if _are_stacked(other, one, stated):
                return key
    return None


def _groups(table: Floats, labels: Labels) -> list[_Picks]:
    """Group the points by name, largest first. Groups that look like wells are left out."""
    sizes = pd.Series(labels[labels != ""]).value_counts()
    groups = []
    for name in sizes.index[:_COMPARED]:
        rows = table[labels == name]
        distinct = rows[np.unique(rows[:, 0] + 1j * rows[:, 1], return_index=True)[1]]
        # A well has many values at one position.
        if len(distinct) > max(1, len(rows) / 4):
            groups.append(_picks(distinct[:, :2], distinct[:, 2]))
    return groups


def _picks(xy: Floats, z: Floats) -> _Picks:
    from scipy.spatial import KDTree

    tree = KDTree(xy)
    gaps, neighbours = tree.query(xy, k=list(range(2, min(len(z), 4) + 1)))
    slopes = np.abs(z[neighbours] - z[:, None]) / gaps
    return _Picks(xy, z, tree, gaps, float(np.quantile(slopes, 0.9)))


def _are_stacked(small: _Picks, large: _Picks, stated: bool) -> bool:
    """Whether two groups overlap, and differ there by more than dip and misties explain.

    If the column is titled as horizons (``stated``), overlap alone is enough.
    """
    sample = np.random.default_rng(0).permutation(len(small.z))[:_SAMPLED]
    distance, nearest = large.tree.query(small.xy[sample])
    spacing = np.minimum(small.gaps[sample, 0], large.gaps[nearest, 0])
    among = (distance < 0.9 * large.gaps[nearest, -1]) & _inside(small.xy[sample], large.xy)
    shared = among | (distance < 0.51 * spacing)
    if shared.mean() < 0.25 or shared.sum() < 2:
        # Lines or patches of one surface share a few positions. Many mean two surfaces.
        shared = distance < 0.1 * spacing
        if shared.sum() < np.clip(len(sample) / 10, 3, 20):
            return False
    z = small.z[sample]
    offset = (z - large.z[nearest])[shared]
    allowed = (2 * max(small.slope, large.slope) * distance + _MISTIE * np.abs(z))[shared]
    above, below = np.mean(offset > allowed), np.mean(offset < -allowed)
    return stated or bool(max(above, below) >= 0.5 and min(above, below) <= 0.1)


def _inside(xy: Floats, outline: Floats) -> Mask:
    """Which points lie in the convex hull of others. A straight line has no inside."""
    from scipy.spatial import ConvexHull, QhullError

    try:
        edges = ConvexHull(outline - outline[0]).equations
    except QhullError:
        return np.zeros(len(xy), bool)
    return np.asarray(((xy - outline[0]) @ edges[:, :2].T + edges[:, 2] < 0).all(axis=1))
