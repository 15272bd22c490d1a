"""What a picture shows: a section, or values seen from above."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import dask
import numpy as np

from regrid.arrays import Floats
from regrid.geometry.bingrid import BinGrid

#: No picture has more pixels than this each way, or room for more dots.
MOST_LINES, MOST_DOTS = 1500, 100_000


@dataclass(frozen=True)
class Section:
    """Traces side by side: ``values[trace, sample]``."""

    values: Any
    title: str
    name: str
    across: Floats
    across_label: str
    down: Floats
    vertical: str
    vertical_unit: str
    #: The ground distance between traces and its unit, where known.
    spacing: float | None = None
    map_unit: str | None = None


@dataclass(frozen=True)
class MapView:
    """Values seen from above: an image on ``grid``, or else dots at ``x`` and ``y``."""

    values: Any
    title: str
    name: str
    #: None when the positions are line numbers.
    map_unit: str | None
    grid: BinGrid | None = None
    x: Floats | None = None
    y: Floats | None = None


View = TypeVar("View", bound=Section | MapView)


def computed(views: Sequence[View]) -> list[View]:
    """The views with their values in memory. Chunks that they share are computed once."""
    values = dask.compute(*(view.values for view in views))
    return [
        replace(view, values=np.abs(v) if np.iscomplexobj(v) else np.asarray(v, float))  # type: ignore[type-var]
        for view, v in zip(views, values, strict=True)
    ]
