"""Colour scales, chosen by the quantity that a variable states."""

from typing import Any, NamedTuple, TypeAlias

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.colors import BoundaryNorm, Colormap, ListedColormap, Normalize

from regrid.arrays import Floats
from regrid.dataset.quantities import Quantity, stated_quantity
from regrid.errors import InputError, check_choice

#: Matplotlib's keywords for a colour scale, such as ``cmap`` and ``norm``.
Scale: TypeAlias = dict[str, Any]

#: The colour of dead traces, which no value has.
DEAD = "#bdbdbd"
#: The percentile of the magnitudes at which colours saturate.
CLIP = 99.0
#: The colours of classes: those of tab20, dark ones first, without its greys.
_PALETTE = mpl.colormaps["tab20"]([n for n in (*range(0, 20, 2), *range(1, 20, 2)) if n // 2 != 7])
#: More values than this are drawn as a property, whatever the variable states.
_MOST_CLASSES = 256
#: Angles that spread over this share of a half turn, and no further, are orientations.
_ORIENTATIONS = 0.75


class Colouring(NamedTuple):
    """What decides a variable's colours. ``quantity`` is None if its values must decide."""

    quantity: Quantity | None = "property"
    #: For angles: a full turn in their unit, and the range in which they wrap if that is stated.
    turn: float = 360.0
    wrap: tuple[float, float] | None = None


class Wrapped(Normalize):
    """The scale of angles. One that lies beyond the range gets the colour of its equal within."""

    def __call__(self, value: Any, clip: bool | None = None) -> Any:
        share = super().__call__(value, clip)
        return np.ma.where((share < 0) | (share > 1), share % 1, share)


class Classes(BoundaryNorm):
    """The scale of classes, with one colour for each."""

    def __init__(self, classes: Floats) -> None:
        middles = (classes[1:] + classes[:-1]) / 2
        super().__init__(np.r_[classes[0] - 0.5, middles, classes[-1] + 0.5], len(classes))
        self.classes = classes


def colouring_of(name: str, variable: xr.Variable) -> Colouring:
    """The colouring that a variable's attributes ask for."""
    quantity = stated_quantity(variable) or (None if name == "amplitude" else "property")
    turn = 2 * np.pi if str(variable.attrs.get("units")).lower().startswith("rad") else 360.0
    wrap = np.atleast_1d(variable.attrs.get("wrap", ()))
    if wrap.dtype.kind not in "iuf" or wrap.shape not in ((1,), (2,)):
        return Colouring(quantity, turn)
    first, last = np.r_[0.0, wrap][-2:]
    return Colouring(quantity, turn, (first, last) if first < last else None)


def colour_scale(values: Floats, colouring: Colouring, clip: float, cmap: str | None) -> Scale:
    """The scale for some finite values. ``cmap`` replaces the quantity's usual colour map."""
    if not 50 < clip <= 100:
        raise InputError(f"clip is {clip!r}. Give a percentile above 50 and at most 100.")
    if cmap is not None:
        check_choice("colour map", cmap, mpl.colormaps)
    quantity, signal = colouring.quantity, values[values != 0]
    if quantity == "class" and 0 < len(classes := np.unique(values)) <= _MOST_CLASSES:
        return _class_scale(classes, cmap)
    if quantity == "angle":
        wrap = colouring.wrap or _usual_wrap(values, colouring.turn)
        return _scale(cmap or "hsv", Wrapped(*wrap))
    if quantity is None and len(signal) and not signal.min() < 0 < signal.max():
        # Amplitudes swing about zero. These are something else, such as velocities.
        quantity, values = "property", signal if np.ptp(signal) else values
    if quantity in ("amplitude", None):
        # Mutes would pull the percentile down.
        high = np.percentile(np.abs(signal), clip) if len(signal) else 1.0
        return _scale(cmap or "RdBu_r", Normalize(-high, high))
    low, high = np.percentile(values, [100 - clip, clip]) if len(values) else (0.0, 1.0)
    if low == high:
        low, high = values.min(), values.max()
    return _scale(cmap or "viridis", Normalize(low, high))


def is_discrete(scale: Scale) -> bool:
    """Whether the mean of two values would be wrong, so that an image must not be smoothed."""
    return isinstance(scale.get("norm"), Classes | Wrapped)


def _class_scale(classes: Floats, cmap: str | None) -> Scale:
    count, slots = len(classes), classes.astype(int) % len(_PALETTE)
    if cmap or count > len(_PALETTE):
        colours = mpl.colormaps[cmap or "turbo"](np.linspace(0, 1, count))
    elif len(set(slots)) == count:  # A class then has the same colour in every picture.
        colours = _PALETTE[slots]
    else:
        colours = _PALETTE[:count]
    return _scale(ListedColormap(colours), Classes(classes))


def _usual_wrap(angles: Floats, turn: float) -> tuple[float, float]:
    """The usual range that holds the angles, such as 0 to 360 or -90 to 90."""
    low, high = (angles.min(), angles.max()) if len(angles) else (0.0, 0.0)
    if high - low > _ORIENTATIONS * turn / 2:
        for first in (0, -turn / 4):
            if first <= low and high <= first + turn / 2:
                return first, first + turn / 2
    return (-turn / 2, turn / 2) if low < 0 and high <= turn / 2 else (0.0, turn)


def _scale(cmap: str | Colormap, norm: Normalize) -> Scale:
    return {"cmap": mpl.colormaps.get_cmap(cmap).with_extremes(bad=DEAD), "norm": norm}
