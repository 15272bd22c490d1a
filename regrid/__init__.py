"""Put seismic data on the grid that a geophysicist needs.

Importing this package registers the ``.seismic`` accessor on xarray Datasets. The names here, that
accessor, ``regrid.synthetic`` and ``regrid.theory`` are public. All other modules are internal.
"""

from importlib import import_module as _import_module
from importlib import metadata as _metadata

__version__ = _metadata.version("seismic-regrid")

from regrid import synthetic
from regrid.accessor import compare, merge
from regrid.errors import InputError, RegridWarning, RunError
from regrid.files.open import open_cube, open_points, open_surface, open_traces
from regrid.files.save import save
from regrid.geometry.bingrid import BinGrid
from regrid.numerics.forward.axis import interpolate
from regrid.numerics.kernels.kernel import Kernel

__all__ = [
    "BinGrid",
    "InputError",
    "Kernel",
    "RegridWarning",
    "RunError",
    "compare",
    "interpolate",
    "merge",
    "open_cube",
    "open_points",
    "open_surface",
    "open_traces",
    "save",
    "synthetic",
    "theory",
]


def __getattr__(name: str) -> object:
    """``theory`` is imported when it is first used, since no job needs it."""
    if name != "theory":
        raise AttributeError(f"module 'regrid' has no attribute {name!r}")
    return _import_module("regrid.theory")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
