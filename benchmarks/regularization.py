"""Inverse interpolation of 1,000 slices against 50 LSQR iterations a slice, on one thread.

The grid has 300 x 300 bins. Of 180,000 uniform random positions, those in wavy gaps five bins wide
are removed. The signal is six plane waves, with wavenumber components up to 1.2 radians a bin and
new phases in every slice. Bins at least 1.5 bins from a gap and 4 from an edge are scored.

Our time is that of the whole call through the accessor, set-up included. The peer is SciPy's LSQR
on the same cubic-spline sampling matrix, damped by the same epsilon. It is timed on a few slices,
without the making of its matrix.
"""

from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.sparse.linalg import lsqr

from benchmarks.measuring import best_time, report, snr, threads
from regrid import BinGrid
from regrid.numerics.inverse.sampling import Sampling

GRID = BinGrid((450000.0, 6780000.0), 25.0, (25.0, 25.0), (300, 300))
SLICES = 1000
SETTINGS = {"regularizer": "tension", "degree": 3, "epsilon": 0.03, "tension": 0.01}


def from_gap(positions):
    """How far each position is from the middle of a gap, in bins."""
    return np.abs((positions[:, 1] + 4 * np.sin(positions[:, 0] / 40)) % 50 - 25)


def main():
    rng = np.random.default_rng(0)
    positions = rng.uniform(0, 299, (180_000, 2))
    positions = positions[from_gap(positions) > 2.5]
    wavenumbers = rng.uniform(-1.2, 1.2, (2, 6))
    phases = np.exp(2j * np.pi * rng.random((6, SLICES))).astype(np.complex64)

    def waves(at):
        return (np.exp(1j * at @ wavenumbers).astype(np.complex64) @ phases).real.copy()

    x, y = GRID.to_map(*positions.T)
    traces = xr.Dataset(
        {"amplitude": (("trace", "time"), waves(positions))},
        {"cdp_x": ("trace", x), "cdp_y": ("trace", y), "time": 4.0 * np.arange(SLICES)},
    )
    bins = np.argwhere(np.ones(GRID.shape))
    scored = (from_gap(bins) > 4) & (bins.min(axis=1) >= 4) & (bins.max(axis=1) < 296)
    truth = waves(bins[scored])
    sampling = Sampling(positions, GRID.shape, 3)
    matrix, found = sampling.matrix(), {}

    def ours():
        found["ours"] = traces.seismic.regularize(GRID, **SETTINGS).amplitude.values

    def peer():
        data = traces.amplitude.values[:, 0].astype(float)
        found["peer"] = lsqr(matrix, data, damp=0.03, atol=0, btol=0, conlim=0, iter_lim=50)[0]

    with threads(1):
        traces.isel(time=[0]).seismic.regularize(replace(GRID, shape=(20, 20)), **SETTINGS)
        our_time, peer_time = best_time(ours, 2) / SLICES, best_time(peer, 5)
    theirs = sampling.at_bins(found["peer"].reshape(*sampling.shape, 1)).ravel()[scored]
    report("SNR of LSQR", snr(theirs, truth[:, 0]), "dB")
    report(
        "SNR of regularize", snr(found["ours"].reshape(-1, SLICES)[scored], truth), "dB", floor=38
    )
    report("50 LSQR iterations", 1e3 * peer_time, "ms/slice")
    report("regularize, set-up included", 1e3 * our_time, "ms/slice")
    report("speed against LSQR", peer_time / our_time, "times", floor=50)


if __name__ == "__main__":
    main()
