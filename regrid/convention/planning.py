"""A dry run, in which operations lay out their result without looking at any samples."""

from typing import Any

import dask

_SETTING = "regrid.planning-only"


def planning_only() -> Any:
    """A context in which steps that would scan the data to choose settings use defaults."""
    return dask.config.set({_SETTING: True})


def is_planning() -> bool:
    """Whether the result will only be described, and never computed."""
    return bool(dask.config.get(_SETTING, False))
