"""NMO against a loop over SciPy's splines, and Stolt migration against its own FFTs.

All on one thread, in float32, from memory and through the accessor.

NMO: 100,000 traces of 1,000 samples, with random offsets and a velocity that rises with time. The
loop builds a ``CubicSpline`` for each trace and evaluates it at the moveout times.

Stolt: the paper's impulse test (129 samples each way, 4 ms, 8 m, 2 km/s, no padding), and a
larger cube. The yardstick is SciPy's real FFT, forward and inverse, on the size that the
migration pads to. Artefacts are measured against a slow Fourier sum at the mapped frequencies.
"""

from functools import partial

import numpy as np
import xarray as xr
from scipy import fft
from scipy.interpolate import CubicSpline

from benchmarks.measuring import best_time, report, snr, threads
from gallery.stolt import VELOCITY, exact_image, impulses
from regrid import BinGrid, synthetic

PAIRS = [(0.0, 1500.0), (4000.0, 3500.0)]


def moveout(count: int = 100_000) -> None:
    random = np.random.default_rng(0)
    time, offsets = 4.0 * np.arange(1000), random.uniform(100, 3000, count)
    wave = np.exp(0.08j * time).astype(np.complex64)
    samples = np.ascontiguousarray((np.exp(1j * offsets).astype(np.complex64)[:, None] * wave).real)
    traces = xr.Dataset(
        {"amplitude": (("trace", "time"), samples)}, {"time": time, "offset": ("trace", offsets)}
    )
    slowness = 1000 / np.interp(time, *np.transpose(PAIRS))
    looped = np.empty_like(samples)

    def loop() -> None:
        for row, offset in enumerate(offsets):
            arrivals = np.sqrt(time**2 + (offset * slowness) ** 2)
            looped[row] = CubicSpline(time, samples[row])(arrivals)

    correct = partial(traces.seismic.nmo, PAIRS, kernel="bspline3")
    ours, theirs = best_time(correct), best_time(loop, 1)
    report("NMO, bspline3", count / ours, "traces/s")
    report("  against a loop over CubicSpline", theirs / ours, "times", floor=5)
    inner = np.s_[:1000, 600:900]
    report("  agreement with that loop", snr(correct().amplitude[inner], looped[inner]), "dB")


def migration(name: str, cube: xr.Dataset, padded: tuple[int, ...], **options: object) -> None:
    samples = np.random.default_rng(0).standard_normal(padded, np.float32)
    ours = best_time(partial(cube.seismic.stolt, VELOCITY, **options), 5)
    transforms = best_time(lambda: fft.irfftn(fft.rfftn(samples), padded), 5)
    report(f"Stolt, {name}", cube.amplitude.size / ours / 1e6, "M/s")
    report("  against its FFTs", ours / transforms, "times", ceiling=3)


def main() -> None:
    with threads(1):
        moveout()
        spikes = impulses()
        migration("129^3, bspline7, no padding", spikes, (129,) * 3, padding=0, kernel="bspline7")
        cube = synthetic.cube(BinGrid((0, 0), 30, (12.5, 12.5), (256, 256)), 4.0 * np.arange(256))
        migration("256^3, bspline7, no padding", cube, (256,) * 3, padding=0, kernel="bspline7")
        migration("256^3, defaults", cube, (360, 360, 512))
        truth = exact_image(spikes)
        linear, spline = (
            snr(spikes.seismic.stolt(VELOCITY, padding=0, kernel=kernel).amplitude, truth)
            for kernel in ("linear", "bspline7")
        )
        report("Stolt impulse test, image over artefacts, linear", linear, "dB")
        report("  bspline7", spline, "dB", floor=linear + 10)


if __name__ == "__main__":
    main()
