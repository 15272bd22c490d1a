"""The synthetic files that the demo and the example jobs read."""

from dataclasses import replace

import numpy as np
import xarray as xr

from regrid import synthetic
from regrid.arrays import Floats
from regrid.geometry.bingrid import BinGrid

#: Zero-offset time (ms) and stacking velocity (m/s) of each flat reflector under the shots.
_REFLECTORS = ((200.0, 1800.0), (400.0, 2100.0), (600.0, 2400.0))
_GROUND_ROLL = 450.0  # m/s
_SHOT_LINES, _SHOTS, _CHANNELS = 8, 4, 96


def example_inputs(
    grid: BinGrid = synthetic.GRID, time: Floats = synthetic.TIME
) -> dict[str, xr.Dataset]:
    """Each file's name and content."""
    x, y = grid.to_map(0.6 * grid.shape[0], 0.1 * grid.shape[1])
    beside = replace(
        grid, origin=(float(x), float(y)), azimuth=grid.azimuth + 18, spacing=(12.5, 15)
    )
    # As if processed elsewhere: 6 ms late, and twice as strong.
    neighbour = synthetic.cube(beside, time - 6).assign_coords(time=("time", time, {"units": "ms"}))
    shots = _land_shots(grid)
    return {
        "survey.sgy": synthetic.cube(grid, time),
        "marine.sgy": synthetic.marine(grid, time),
        "neighbour.sgy": neighbour.assign(amplitude=2 * neighbour["amplitude"]),
        "shots.sgy": shots,
        "shot.sgy": shots.isel(trace=slice(_CHANNELS)),
    }


def _land_shots(grid: BinGrid) -> xr.Dataset:
    """End-on shots along parallel lines, before NMO and with ground roll."""
    line, shot, channel = np.indices((_SHOT_LINES, _SHOTS, _CHANNELS)).reshape(3, -1)
    offset, time = 6.0 * (channel + 1), 4.0 * np.arange(200)
    x, y = grid.to_map(line, 3 * shot + offset / 2 / grid.spacing[1])
    amplitude = 3 * _ricker(time - 1000 * offset[:, None] / _GROUND_ROLL, 0.008)
    for start, velocity in _REFLECTORS:
        amplitude += _ricker(time - np.hypot(start, 1000 * offset[:, None] / velocity), 0.03)
    return xr.Dataset(
        {"amplitude": (("trace", "time"), amplitude.astype(np.float32))},
        {
            "time": ("time", time, {"units": "ms"}),
            "cdp_x": ("trace", x, {"units": "m"}),
            "cdp_y": ("trace", y, {"units": "m"}),
            "offset": ("trace", offset),
            "azimuth": ("trace", np.full(len(offset), grid.azimuth)),
        },
    )


def _ricker(lag: Floats, kilohertz: float) -> Floats:
    phase = np.minimum((np.pi * kilohertz * lag) ** 2, 50)
    return (1 - 2 * phase) * np.exp(-phase)
