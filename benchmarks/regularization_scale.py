"""Two million marine traces, from SEG-Y to 1,500 x 1,500 bins in Zarr, on workers of 3 GB.

The synthetic survey is in shot order, with feathering gaps and 256 samples a trace. It is run on
two workers and on one, and a survey a tenth as large on two. Each run has fresh worker processes of
one thread, which first do a tiny job to load the compiled code. The time runs from opening the
SEG-Y file to the finished store. A worker's peak memory is its greatest resident size.

An argument scales the number of traces, for a quicker look.
"""

import shutil
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import regrid
from benchmarks.clusters import on_workers
from benchmarks.measuring import report, snr
from regrid import synthetic

TRACES, SIDE = 2_000_000, 1500
TIME = 4.0 * np.arange(256)


def grid_for(share):
    side = round(SIDE * share**0.5)
    return replace(synthetic.GRID, shape=(side, side))


def write_survey(path, grid):
    traces = synthetic.marine(grid, TIME, density=TRACES / SIDE**2, lazy=True)
    regrid.save(traces, path)
    return traces.sizes["trace"]


def regularize(source, grid, output):
    cube = regrid.open_traces(source).seismic.regularize(grid, regularizer="tension")
    regrid.save(cube, output)


def run(source, grid, workers):
    """What the run took, and the SNR of a few of its inlines."""
    output = source.with_suffix(".zarr")
    took = on_workers(lambda: regularize(source, grid, output), workers, "3GB", warm_up)
    lines = regrid.open_cube(output).isel(inline=slice(None, None, grid.shape[0] // 3)).compute()
    shutil.rmtree(output)
    truth = synthetic.amplitude(lines.cdp_x.values[..., None], lines.cdp_y.values[..., None], TIME)
    live = lines.trace_mask.values
    return took, snr(lines.amplitude.values[live], truth[live])


def warm_up():
    grid = replace(synthetic.GRID, shape=(16, 16))
    synthetic.marine(grid, TIME).seismic.regularize(grid, regularizer="tension")


def main():
    share = float(sys.argv[1]) if sys.argv[1:] else 1.0
    large, small = grid_for(share), grid_for(share / 10)
    with tempfile.TemporaryDirectory() as folder:
        whole, tenth = Path(folder, "whole.sgy"), Path(folder, "tenth.sgy")
        report("traces", write_survey(whole, large) / 1e6, "million")
        write_survey(tenth, small)
        little, _ = run(tenth, small, 2)
        two, score = run(whole, large, 2)
        one, _ = run(whole, large, 1)
    report(f"onto {large.shape[0]} x {large.shape[1]} bins, two workers", two.seconds, "s")
    report("SNR against the truth, gaps included", score, "dB")
    report("peak memory of a worker", two.peak, "MB", ceiling=3000)
    report("workers restarted", two.restarted, ceiling=0)
    report("time, over that for a tenth", two.seconds / little.seconds, "times", ceiling=12)
    report("peak memory, over that for a tenth", two.peak / little.peak, "times", ceiling=1.3)
    report("speed of two workers against one", one.seconds / two.seconds, "times", floor=1.7)


if __name__ == "__main__":
    main()
