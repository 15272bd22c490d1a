"""Radial traces and ground roll: figures 26 and 27 of "Inverse B-spline interpolation"."""

import numpy as np
import xarray as xr

import regrid  # noqa: F401  (registers the accessor)
from gallery.drawing import panels, ricker, show, snr

TIME, OFFSETS = 4.0 * np.arange(350), 20 + 5.0 * np.arange(120)
VELOCITY, APEX = 650, 200


def shot():
    """Reflections, and the same with dispersive ground roll from 280 to 550 m/s."""
    x = OFFSETS[:, None]
    reflections = sum(ricker(TIME - np.hypot(t0, x / 2), 30) for t0 in (400, 650, 900, 1150))
    slowness = np.maximum(TIME - APEX, 0) / x
    roll = 3 * np.exp(-(((slowness - 2.7) / 0.55) ** 2)) * np.cos(11 * slowness**0.8)
    coords = {"offset": OFFSETS, "time": TIME}
    near = 1 - np.exp(-((x / 80) ** 2))
    return reflections, xr.Dataset(
        {"amplitude": (tuple(coords), reflections + near * roll)}, coords
    )


def draw():
    reflections, gather = shot()
    figure, axes = panels(2, 3, height=3.3, sharey=True)
    place = {"labels": ("offset, m", ""), "extent": (20, 615, TIME[-1], 0)}
    numbers = {}
    for row, kernel in zip(axes, ("linear", "bspline3"), strict=True):
        rays = gather.seismic.radial(VELOCITY, count=250, apex=APEX, kernel=kernel)
        back = rays.seismic.radial(inverse=True, kernel=kernel).amplitude
        fan = (0, VELOCITY, TIME[-1], 0)
        show(row[1], rays.amplitude, f"Radial traces, {kernel}", 2, ("m/s", ""), fan)
        show(row[2], back - gather.amplitude, "Round-trip error, times 50", 2 / 50, **place)
        numbers[f"{kernel}: round trip, dB"] = snr(back, gather.amplitude)
    clean = gather.seismic.remove_ground_roll(VELOCITY, apex=APEX).amplitude
    show(axes[0, 0], gather.amplitude, "Shot gather", 2, **place)
    show(axes[1, 0], clean, "Ground roll removed", 2, **place)
    figure.supylabel("ms")
    numbers["Reflections over ground roll, before, dB"] = snr(gather.amplitude, reflections)
    numbers["Reflections over ground roll, after, dB"] = snr(clean, reflections)
    return figure, numbers
