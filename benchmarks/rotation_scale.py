"""A 6 GB SEG-Y cube turned by 30 degrees into Zarr, on two workers of 1 GB; and a 2 TB plan.

The cube has 1,200 x 1,200 traces of 1,000 IEEE samples, and the output grid covers it with the same
bins. One a tenth as large is run too. Each run has fresh worker processes of one thread, which
first do a tiny job to load the compiled code. The time runs from opening the SEG-Y file to the
finished store. Two workers are compared with one on the smaller cube with ``smooth48``, where
computing outweighs the disk.

The plan is for a lazy cube of 10,000 x 10,000 x 5,000, made in a process of its own: the grid fit
and every task of the graph.
"""

import multiprocessing
import shutil
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np

import regrid
from benchmarks.clusters import on_workers, peak_memory
from benchmarks.measuring import report
from benchmarks.surveys import as_cube

TURNED = {"azimuth": 30}


def noise(side, samples, chunks):
    values = da.empty((side, side, samples), dtype=np.float32, chunks=chunks)
    values = values.map_blocks(
        lambda block: np.random.default_rng(0).random(block.shape, np.float32)
    )
    return as_cube(values, regrid.BinGrid((620000, 6074000), 0, (25, 25), (side, side)))


def warm_up():
    noise(400, 8, -1).compute().seismic.regrid(TURNED)


def run(source, workers, kernel="bspline5"):
    output = source.with_suffix(".zarr")

    def job():
        regrid.save(regrid.open_cube(source).seismic.regrid(TURNED, kernel=kernel), output)

    result = on_workers(job, workers, "1GB", warm_up)
    shutil.rmtree(output)
    return result


def plan():
    start = time.perf_counter()
    result = noise(10_000, 5_000, (256, 256, 128)).seismic.regrid(TURNED)
    tasks = len(dict(result.amplitude.data.dask))
    return time.perf_counter() - start, peak_memory(), tasks


def main():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        seconds, peak, tasks = pool.apply(plan)
    report(f"planning 2 TB, in {tasks:,} tasks", seconds, "s", ceiling=30)
    report("peak memory of the client", peak, "MB", ceiling=2000)
    with tempfile.TemporaryDirectory() as folder:
        whole, tenth = Path(folder, "whole.sgy"), Path(folder, "tenth.sgy")
        for path, side in ((whole, 1200), (tenth, 380)):
            regrid.save(noise(side, 1000, (10, -1, -1)), path)
        size = whole.stat().st_size / 1e9
        small, large = run(tenth, 2), run(whole, 2)
        turns = [[run(tenth, count, "smooth48").seconds for count in (1, 2)] for _ in range(4)]
        one, two = np.min(turns, axis=0)
    report(f"{size:.1f} GB on two workers", large.seconds, "s")
    report("peak memory of a worker", large.peak, "MB", ceiling=1000)
    report("workers restarted", large.restarted, ceiling=0)
    report(
        "time, over that for a tenth of the size",
        large.seconds / small.seconds,
        "times",
        ceiling=12,
    )
    report("peak memory, over that for a tenth", large.peak / small.peak, "times", ceiling=1.3)
    report("speed of two workers against one", one / two, "times", floor=1.7)


if __name__ == "__main__":
    main()
