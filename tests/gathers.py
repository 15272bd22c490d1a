"""Small gathers with a known truth, for tests."""

import numpy as np
import xarray as xr


def ricker(time, frequency=25.0):
    """Ricker's wavelet, for times in ms and a peak frequency in Hz."""
    square = (np.pi * frequency * np.asarray(time) / 1000) ** 2
    return (1 - 2 * square) * np.exp(-square)


def make_traces(truth, offsets, time, dtype=np.float32):
    """Traces of ``truth(offset, time)`` along a line."""
    offsets = np.array(offsets, dtype=float)
    values = np.broadcast_to(truth(offsets[:, None], time), (len(offsets), len(time)))
    return xr.Dataset(
        {"amplitude": (("trace", "time"), values.astype(dtype), {"units": "Pa"})},
        {
            "time": time,
            "offset": ("trace", offsets),
            "cdp_x": ("trace", 620000 + 0.3 * offsets),
            "cdp_y": ("trace", 6074000 + 0.4 * offsets),
        },
        {"survey": "test"},
    )


def with_offset_classes(cube, truth, offsets):
    """A cube whose every bin holds the gather ``truth(offset, time)``, times its amplitude."""
    gather = make_traces(truth, offsets, cube.time.values).swap_dims(trace="offset")
    gather = gather.amplitude.reset_coords(drop=True)
    return cube.assign(amplitude=(cube.amplitude * gather).transpose(..., "offset", "time"))
