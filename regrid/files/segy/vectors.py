"""The offset vectors of gathers that this package wrote, from their sources and receivers."""

from typing import Any

import numpy as np

from regrid.arrays import Integers
from regrid.dataset.axes import unit_attrs
from regrid.files.segy import fields
from regrid.files.segy.headers import Headers, SegyFile
from regrid.files.segy.positions import read_pair

#: The fields that tell the vectors apart, and give them.
VECTOR_FIELDS = (fields.IN_ENSEMBLE, *fields.SOURCE, *fields.RECEIVER)
#: Positions are rounded to the centimetre at worst, so a vector this close to a round one is that.
_ROUNDING = 0.0101


def vector_labels(
    file: SegyFile, table: Headers, traces: Integers, classes: Integers, units: str | None
) -> dict[str, Any]:
    """``offset`` and ``azimuth`` along ``offset_vector``, from some traces and their classes."""
    source, receiver = (read_pair(file, table, pair) for pair in (fields.SOURCE, fields.RECEIVER))
    sums = [np.bincount(classes, part[traces]) for part in receiver - source]
    means = np.array(sums) / np.bincount(classes)
    east, north = np.where(np.abs(means - means.round(1)) < _ROUNDING, means.round(1), means) + 0.0
    azimuth = np.degrees(np.arctan2(east, north)) % 360
    return {
        "offset": ("offset_vector", np.hypot(east, north), unit_attrs(units)),
        "azimuth": ("offset_vector", azimuth, {"units": "degrees"}),
    }
