"""Peak memory of steps that rechunk a whole cube on threads, with and without scratch files."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import dask
import dask.array as da
import numpy as np
import xarray as xr

import regrid
from benchmarks.clusters import peak_memory
from benchmarks.measuring import report, threads

BUDGET = "24MB"
SAMPLES = 256
SIDES = (256, 512)
STEPS = {
    "stolt": lambda cube: cube.seismic.stolt(2000),
    "time_to_depth": lambda cube: cube.seismic.time_to_depth(2000),
}


def time_slices(side: int) -> xr.Dataset:
    """A lazy cube of noise, in chunks of two time slices."""
    lines = np.arange(side)
    x, y = np.meshgrid(25.0 * lines, 25.0 * lines)
    noise = da.random.default_rng(0).random((side, side, SAMPLES), np.float32, chunks=(-1, -1, 2))
    lateral = ("inline", "crossline")
    coords = {"inline": lines, "crossline": lines, "time": 4.0 * np.arange(SAMPLES)}
    coords |= {"cdp_x": (lateral, x), "cdp_y": (lateral, y)}
    return xr.Dataset({"amplitude": ((*lateral, "time"), noise)}, coords)


def run(step: str, side: int, method: str | None) -> tuple[float, float]:
    """The peak resident MB of this process, and the CPU seconds of the step."""
    STEPS[step](regrid.synthetic.cube())  # Compiles it.
    with (
        threads(2),
        dask.config.set({"regrid.task-memory": BUDGET, "array.rechunk.method": method}),
    ):
        start = time.process_time()
        STEPS[step](time_slices(side)).amplitude.data.max().compute()
        return peak_memory(), time.process_time() - start


def run_apart(step: str, side: int, method: str | None) -> tuple[float, float]:
    """The same in a new process, whose peak is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(run, step, side, method).result()


def main() -> None:
    """Report each step at two sizes, with two threads and a small task budget."""
    for step in STEPS:
        peaks = []
        for side in SIDES:
            what = f"{step}, {side**2 * SAMPLES * 4 / 1e6:.0f} MB in time slices"
            peak, seconds = run_apart(step, side, None)
            peer_peak, peer_seconds = run_apart(step, side, "tasks")
            report(f"{what}: peak memory", peak, "MB")
            report("  with Dask's rechunking in memory", peer_peak, "MB")
            report("  CPU time over that of Dask's rechunking", seconds / peer_seconds, "x")
            peaks.append(peak)
        report(f"{step}: peak for four times the traces", peaks[1] / peaks[0], "x", ceiling=1.25)


if __name__ == "__main__":
    main()
