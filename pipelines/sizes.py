"""What a job says, before it writes, of an output that is out of proportion or too large."""

import math
import shutil
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from pipelines.describing import shape_text, size_text
from pipelines.paths import is_url
from pipelines.storage import Output
from regrid.arrays import Floats
from regrid.dataset.axes import LATERAL_DIMS, kind_of, main_name, vertical_dim
from regrid.dataset.grid_requests import frame_of
from regrid.dataset.grids import grid_of
from regrid.errors import InputError, warn
from regrid.files.paths import output_format
from regrid.tasks.compute import is_lazy, load

_MOST_GROWTH = 100
#: Picks are gridded to maps of many times their size. One below this size is not worth a word.
_SMALL_MAP = 500e6
#: Empty chunks are not written, so the room that an output takes is only estimated. A job is
#: refused if the estimate is this many times the free space.
_MARGIN = 2
#: The live part of a grid is measured in this many cells each way, from so many positions.
_CELLS, _POSITIONS = 32, 250_000
_TRACE_HEADER_BYTES = 240
_REMEDY = "Check the grid, the sample interval and their units"


def check_size(inputs: Sequence[xr.Dataset], result: xr.Dataset, output: Output) -> None:
    """Warn of an output that dwarfs its input or may not fit. Refuse one that cannot fit."""
    size, read = _sample_bytes(result), sum(map(_sample_bytes, inputs))
    found = f"The output is {shape_text(result)}, or {size_text(size)}"
    if size > _MOST_GROWTH * read > 0 and (vertical_dim(result) or size > _SMALL_MAP):
        warn(f"{found}, which is {size / read:,.0f} times the input. {_REMEDY}.")
    if is_url(output.path):
        return
    folder = next(parent for parent in Path(output.path).parents if parent.exists())
    needed, free = _file_bytes(result, output), shutil.disk_usage(folder).free
    if needed > free and output.resume:
        free += _bytes_written(output.path)
    if needed <= free:
        return
    room = (
        f"It needs up to {size_text(needed)}, and the disk of {folder} has {size_text(free)} free"
    )
    remedy = f"{_REMEDY}; or free some space, or write to another disk."
    if needed * _live_share(inputs, result) > _MARGIN * free:
        raise InputError(f"The result, {shape_text(result)}, does not fit. {room}. {remedy}")
    warn(f"The output may not fit. {room}. {remedy}")


def _sample_bytes(data: xr.Dataset) -> int:
    return sum(int(variable.nbytes) for variable in data.data_vars.values())


def _file_bytes(result: xr.Dataset, output: Output) -> int:
    """The size of the output if every trace is live. That of text is not known, but is larger."""
    dim = vertical_dim(result)
    if output_format(output.path) != "segy" or dim is None:
        return _sample_bytes(result)
    samples = result[main_name(result)].size
    return 4 * samples + _TRACE_HEADER_BYTES * samples // max(result.sizes[dim], 1)


def _bytes_written(path: str) -> int:
    """What earlier runs have written of a store."""
    files = (file for name in (path, f"{path}.partial") for file in Path(name).rglob("*"))
    return sum(file.stat().st_size for file in files if file.is_file())


def _live_share(inputs: Sequence[xr.Dataset], result: xr.Dataset) -> float:
    """Roughly the share of a cube's area that holds data."""
    if kind_of(result) != "cube" or any("cdp_x" not in data for data in (*inputs, result)):
        return 1.0
    try:
        grid = grid_of(result)
    except InputError:
        return 1.0
    places = [frame_of(data).convert(*_some_positions(data), frame_of(result)) for data in inputs]
    index = np.column_stack(grid.to_index(*np.hstack(places))) + 0.5
    cells = np.minimum(grid.shape, _CELLS)
    inside = index[((index >= 0) & (index < grid.shape)).all(axis=1)]
    return len(np.unique(inside * cells // grid.shape, axis=0)) / float(cells.prod())


def _some_positions(data: xr.Dataset) -> tuple[Floats, Floats]:
    lateral = LATERAL_DIMS[kind_of(data)]
    most = _POSITIONS ** (1 / len(lateral))
    part = data.isel({dim: slice(None, None, math.ceil(data.sizes[dim] / most)) for dim in lateral})
    x, y = part["cdp_x"], part["cdp_y"]
    if "trace_mask" in part and not is_lazy(part["trace_mask"].variable):
        x = x.where(part["trace_mask"])
    east, north = load(*xr.broadcast(x, y))
    return east.ravel().astype(float), north.ravel().astype(float)
