"""Filling gaps: the steered regularizers on a marine survey, and ``fill`` on field data.

The marine survey is that of ``regrid.synthetic``, with steep diffractions and feathering gaps. Its
gaps are the live bins more than one bin from every trace. All regularizers have the same epsilon
and tension. Empty bins of the binned cube count as zero.

The field cubes lose traces by two masks, which keep the first and last crossline: ``half`` at
random, and wavy ``gaps`` six crosslines wide. The SNR is that of the removed traces. A smooth,
folded, synthetic cube with oblong bins is also set against SciPy's Clough-Tocher interpolation.

``dip`` is timed through the accessor on one thread, set-up and slopes included. The peer is 50 of
SciPy's LSQR iterations on the same cubic-spline sampling matrix, without the making of that matrix.
Memory is the peak that Python traces during the call. The two smaller surveys are one tile each;
the largest is twelve, whose halos add two thirds to the work.
"""

import pickle
import tempfile
import tracemalloc
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.interpolate import CloughTocher2DInterpolator
from scipy.sparse.linalg import lsqr
from scipy.spatial import KDTree

import regrid
from benchmarks.measuring import best_time, median_ratios, report, snr, threads
from benchmarks.release import both_sources, python
from regrid import synthetic
from regrid.numerics.inverse.sampling import Sampling

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
DIMS = ("inline", "crossline", "time")
SETTINGS = {"epsilon": 0.03, "tension": 0.01}
FEATHERING = 6.0
FILLING = """\
import pickle, time
import dask, numpy as np, regrid, threadpoolctl, xarray as xr
dask.config.set(scheduler="synchronous")
threadpoolctl.threadpool_limits(1)
for truth, kept in pickle.load(open("cases.pickle", "rb")):
    samples = np.where(kept[..., None], truth, np.nan)
    cube = xr.Dataset({"amplitude": (("inline", "crossline", "time"), samples)})
    cube.seismic.fill()
    start = time.process_time()
    found, truth = cube.seismic.fill().amplitude.values[~kept], truth[~kept].astype(float)
    print(time.process_time() - start, 10 * np.log10(np.sum(truth**2) / np.sum((found - truth)**2)))
"""


def positions(traces, grid):
    return np.column_stack(grid.to_index(traces.cdp_x, traces.cdp_y))


def marine():
    grid = synthetic.GRID
    traces, truth = synthetic.marine(feathering=FEATHERING), synthetic.cube().amplitude.values

    def regularized(regularizer, degree=3):
        cube = traces.seismic.regularize(grid, regularizer=regularizer, degree=degree, **SETTINGS)
        return cube.amplitude.values

    cubic = regularized("tension")
    live = ~np.isnan(cubic[..., 0])
    level = snr(np.nan_to_num(traces.seismic.bin(grid).amplitude.values[live]), truth[live])
    report("Marine, all bins: binning", level, "dB")
    for degree, values in ((1, regularized("tension", 1)), (3, cubic)):
        level, lower = snr(values[live], truth[live]), round(level, 2)
        report(f"Marine, all bins: degree {degree}", level, "dB", floor=lower)
    distance, _ = KDTree(positions(traces, grid)).query(np.argwhere(np.ones(grid.shape)))
    gaps = live & (distance.reshape(grid.shape) > 1)
    level = snr(cubic[gaps], truth[gaps])
    report("Marine, in the gaps: tension", level, "dB")
    for regularizer, floor in (("planewave", 3), ("dip", 10)):
        gain = snr(regularized(regularizer)[gaps], truth[gaps]) - level
        report(f"Marine, in the gaps: {regularizer} above tension", gain, "dB", floor=floor)


def masks(shape):
    i, j = np.indices(shape)
    ends = (j == 0) | (j == shape[1] - 1)
    yield "half", ends | (np.random.default_rng(1).random(shape) < 0.5)
    yield "gaps", ends | ((j + np.round(2 * np.sin(i / 9))) % 24 < 18)


def filled_snr(cube, kept):
    found = cube.where(xr.DataArray(kept, dims=DIMS[:2])).seismic.fill()
    return snr(found.amplitude.values[~kept], cube.amplitude.values[~kept])


def field_cubes():
    """Each one's name, cube and floors."""
    samples = np.fromfile(DATA / "field" / "real3d.bin", "<f4").reshape(10, 100, 300)
    yield "real3d.bin", xr.Dataset({"amplitude": (DIMS, samples)}), (12.7, 7.6)
    yield "f3.sgy", regrid.open_cube(DATA / "segy" / "f3.sgy").compute(), (1.6, 1.0)


def field():
    if not DATA.is_dir():
        print(f"  The field cubes are skipped: there is no {DATA}.")
        return
    for name, cube, floors in field_cubes():
        for (mask, kept), floor in zip(masks(cube.amplitude.shape[:2]), floors, strict=True):
            report(f"fill() on {name}, {mask}", filled_snr(cube, kept), "dB", floor=floor)


def fill_time():
    """Beside release 1.0.0: CPU time on one thread, the best of three processes each, and SNR."""
    if not DATA.is_dir():
        return
    with tempfile.TemporaryDirectory() as name:
        sources, truths = both_sources(folder := Path(name)), {}
        for label, cube, _ in field_cubes():
            for mask, kept in masks(cube.amplitude.shape[:2]):
                truths[f"{label}, {mask}"] = np.nan_to_num(cube.amplitude.values), kept
        (folder / "cases.pickle").write_bytes(pickle.dumps(list(truths.values())))
        rounds = [[python(folder, one, "-c", FILLING).split() for one in sources] for _ in range(3)]
    before, now = np.array(rounds, float).min(axis=0).reshape(2, -1, 2)
    for label, old, new in zip(truths, before, now, strict=True):
        report(f"fill() on {label}: time, over the release's", new[0] / old[0], ceiling=0.5)
        report("  SNR lost", old[1] - new[1], "dB", ceiling=0.1)


def folded():
    grid = replace(synthetic.GRID, spacing=(25.0, 12.5), shape=(48, 96))
    cube = synthetic.cube(grid, synthetic.TIME[76:])
    truth = cube.amplitude.values
    for mask, kept in masks(grid.shape):
        spline = CloughTocher2DInterpolator(np.argwhere(kept) * grid.spacing, truth[kept])
        peer = round(snr(spline(np.argwhere(~kept) * grid.spacing), truth[~kept]), 1)
        report(
            f"fill() on folds, {mask}, against Clough-Tocher",
            filled_snr(cube, kept),
            "dB",
            floor=peer,
        )


class Cost:
    """A survey's number of traces, the time that LSQR would take, and the memory that dip does."""

    def __init__(self, shape):
        grid = replace(synthetic.GRID, shape=shape)
        traces = synthetic.marine(grid, feathering=FEATHERING)
        matrix = Sampling(positions(traces, grid), shape, 3).matrix()
        data = traces.amplitude.values[:, 64].astype(float)
        solve = partial(lsqr, matrix, data, damp=0.03, atol=0, btol=0, conlim=0, iter_lim=50)
        self.traces, self.peer = traces.sizes["trace"], best_time(solve) * traces.sizes["time"]
        self.dip = partial(traces.seismic.regularize, grid, regularizer="dip", **SETTINGS)
        tracemalloc.start()
        self.dip()
        self.memory = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()


def speed():
    costs = [Cost(shape) for shape in ((30, 41), (96, 128), (304, 404))]
    for cost in costs[1:]:
        what = f"dip on {cost.traces:,} traces, against 50 LSQR iterations"
        report(what, best_time(cost.dip, 1) / cost.peer, "times", ceiling=1)
    for (small, large), rounds in zip(pairwise(costs), (5, 1), strict=True):
        time = median_ratios(small.dip, {"large": large.dip}, rounds)["large"]
        for name, growth in (("Time", time), ("Memory", large.memory / small.memory)):
            what = f"{name} for ten times the traces, from {small.traces:,}"
            report(what, 10 * growth * small.traces / large.traces, "times", ceiling=11)


def main():
    with threads(1):
        marine()
        field()
        fill_time()
        folded()
        speed()


if __name__ == "__main__":
    main()
