"""Put seismic data on the grid that a geophysicist needs.

Importing this package registers the ``.seismic`` accessor on xarray Datasets.
"""

from importlib import import_module
from importlib.metadata import version
from typing import Any

from regrid import accessor as accessor
from regrid.errors import InputError as InputError
from regrid.errors import RegridWarning as RegridWarning
from regrid.errors import RunError as RunError
from regrid.geometry.bingrid import BinGrid as BinGrid

__version__ = version("seismic-regrid")

_HOMES = {
    "open_cube": "files.opening",
    "open_traces": "files.opening",
    "open_points": "files.opening",
    "save": "files.saving",
    "merge": "operations.merging",
    "interpolate": "numerics.interpolation",
    "Kernel": "numerics.kernels",
}


def __getattr__(name: str) -> Any:
    if name in ("theory", "synthetic"):
        return import_module(f"regrid.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'regrid' has no attribute {name!r}")
    return getattr(import_module(f"regrid.{_HOMES[name]}"), name)
