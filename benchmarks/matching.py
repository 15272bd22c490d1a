"""Matching two vintages: its accuracy, and its cost beside a plain merge.

The second vintage lies on a grid turned by 10 degrees. Its spectrum is multiplied by
exp(-(f/45)^2) (1 + 0.5 sin(f/9)), its phase is turned by 40 degrees, and it is 7 ms late and
(0.6, -1.4) bins off. Its gain grows threefold down the trace, and its noise is 20 dB down. The two
overlap by a quarter. The cost is that of jobs from SEG-Y to Zarr, each in a process of its own.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import dask.array as da
import numpy as np

import regrid
from benchmarks import surveys
from benchmarks.measuring import report
from tests.vintages import as_cube, folded, sampled, snr, vintage

FIELD = Path(__file__).resolve().parents[2] / "shared" / "data" / "field" / "f3-block.npy"
#: A job reports its own peak, since a child's ``ru_maxrss`` starts at that of its parent.
JOB = """
import atexit, runpy, time
from pathlib import Path

@atexit.register
def costs():
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    print(time.process_time(), int(peak) * 1024 / 1e6)

runpy.run_module("pipelines", run_name="__main__")
"""


def accuracy(name, values):
    whole = as_cube(values)
    grid, (rows, columns) = whole.seismic.grid, values.shape[:2]
    corner, shape = grid.to_map(-8, 3 * columns // 8 + 8), (rows + 8, 5 * columns // 8)
    turned = regrid.BinGrid(corner, grid.azimuth - 10, grid.spacing, shape)
    first, truth = whole.isel(crossline=slice(5 * columns // 8)), sampled(whole, turned)
    i, j = np.indices(shape)
    inside = grid.to_index(*turned.to_map(i, j))[1] < first.sizes["crossline"]
    result = vintage(whole, turned).seismic.match(first)
    error = np.linalg.solve(grid.matrix, result.attrs["match"]["position"]) - (0.6, -1.4)
    score = snr(result.amplitude.values[~inside], truth[~inside])
    report(f"{name}: SNR beyond the overlap", score, "dB", floor=15)
    report(f"{name}: error in position", np.hypot(*error), "bins", ceiling=0.1)
    result = vintage(whole, turned, delay=7 + 5 * np.sin(i / 17) * np.cos(j / 23)).seismic.match(
        first
    )
    score = snr(result.amplitude.values[inside], truth[inside])
    report(f"{name}, varying shift: SNR in the overlap", score, "dB", floor=15)


def write_pair(folder, rows, columns):
    """Two surveys of 500 samples that repeat one block, and overlap by a quarter."""
    i, j, k = np.ogrid[:100, :100, :500]
    block = as_cube(folded(i, j, 4.0 * k))
    delay = 7 + 3 * np.sin(2 * np.pi * i[..., 0] / 100) + 0 * j[..., 0]
    for name, cube, start in (
        ("a", block, 0),
        ("b", vintage(block, delay=delay).fillna(0.01), 3 * columns // 400 * 100),
    ):
        values = da.tile(da.from_array(cube.amplitude.values), (rows // 100, columns // 100, 1))
        origin = block.seismic.grid.to_map(0, start)
        grid = regrid.BinGrid(origin, 32, (25, 25), (rows, columns))
        regrid.save(surveys.as_cube(values, grid), folder / f"{name}.sgy", overwrite=True)


def cost(folder, step):
    """The processor time and peak memory of a job."""
    job = folder / "job.yaml"
    job.write_text(f"input: [a.sgy, b.sgy]\nsteps:\n  - merge: {step}\noutput: out.zarr\n")
    shutil.rmtree(folder / "out.zarr", ignore_errors=True)
    command = [sys.executable, "-c", JOB, "run", str(job)]
    budget = os.environ | {"DASK_REGRID__TASK_MEMORY": "128MB"}
    done = subprocess.run(command, env=budget, capture_output=True, text=True, check=True)
    return [float(word) for word in done.stdout.split()[-2:]]


def main():
    i, j, k = np.ogrid[:96, :128, :192]
    accuracy("folded synthetic", folded(i, j, 4.0 * k))
    if FIELD.exists():
        accuracy("F3 block", np.load(FIELD))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_pair(folder, 500, 500)
        rounds = [[cost(folder, step) for step in ("{}", "{match: all}")] for _ in range(2)]
        (plain, _), (seconds, memory) = np.min(rounds, axis=0)
        report("1 GB: plain merge, processor time", plain, "s")
        report("1 GB: with all corrections, over that", seconds / plain, "times", ceiling=2.5)
        write_pair(folder, 1600, 1600)
        larger = cost(folder, "{match: all}")[1]
        report("1 GB: peak memory", memory, "MB")
        report("10 GB: peak memory, over that", larger / memory, "times", ceiling=1.3)


if __name__ == "__main__":
    main()
