"""``regularize`` with tension under a mute, against the same traces without one.

There are 16,000 traces of 500 samples, two to a bin, with offsets up to 3,000 m. Offsets are either
mixed at random, or grow across the survey as they do along a streamer. One mute is of zeros, as a
SEG-Y file holds it, and grows with offset to half the trace. The other is that of ``nmo`` with its
default stretch. Times are CPU times of the whole call on one thread, taken in turns.

Accuracy is that against the true wavefield, on every fortieth slice that has a mute. The peer is
the exact spline: each of those slices is fitted by itself, to its live traces. Both are scored over
all live bins, and over those within three bins and samples of a mute or of the grid's edge.
"""

import time
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from scipy import ndimage

from benchmarks.measuring import report, snr, threads
from regrid import synthetic
from regrid.dataset import absent

GRID = replace(synthetic.GRID, shape=(80, 100))
TRACES, TIME = 16_000, 4.0 * np.arange(500)
VELOCITY = [(0, 1500), (2000, 3000)]
ROUNDS = 3


def wavefield(x, y):
    return synthetic.amplitude(x[..., None], y[..., None], TIME).astype(np.float32)


def unmuted():
    """The traces, and two sets of offsets for them."""
    random = np.random.default_rng(0)
    index = random.uniform(-0.5, np.subtract(GRID.shape, 0.5), (TRACES, 2))
    x, y = GRID.to_map(*index.T)
    coords = {"cdp_x": ("trace", x), "cdp_y": ("trace", y), "time": TIME}
    traces = xr.Dataset({"amplitude": (("trace", "time"), wavefield(x, y))}, coords)
    shares = {"mixed": random.random(TRACES), "growing": (index[:, 1] + 0.5) / GRID.shape[1]}
    return traces, {name: 100 + 2900 * share for name, share in shares.items()}


def with_zero_mute(traces):
    values = np.where(traces.offset.values[:, None] / 3 > TIME, 0, traces.amplitude.values)
    mutes = absent.mute_coords(("trace",), "time", *absent.live_range(values), len(TIME))
    return traces.copy(data={"amplitude": values}).assign_coords(mutes)


def with_stretch_mute(traces):
    """The flat events that ``nmo`` gives, without its own error of interpolation."""
    return traces.where(traces.seismic.nmo(VELOCITY).amplitude.notnull())


def regularized(traces):
    return traces.seismic.regularize(GRID, regularizer="tension")


def cpu_times(*contenders):
    times = np.empty((ROUNDS, len(contenders)))
    for turn, number in np.ndindex(times.shape):
        start = time.process_time()
        contenders[number]()
        times[turn, number] = time.process_time() - start
    return times.min(axis=0)


def losses(muted, truth):
    """The SNR that is lost against the exact spline: everywhere, and near edges and mutes."""
    cube = regularized(muted)
    found, gap = cube.amplitude.values, cube.attrs["regularize"]["max_gap"]
    live = np.isfinite(found) & (found != 0)
    edges = live & ~ndimage.minimum_filter(live, 7, mode="constant")
    kept = np.isfinite(muted.amplitude.values) & (muted.amplitude.values != 0)
    times = np.flatnonzero(~kept.all(axis=0) & (kept.mean(axis=0) > 0.01))[::40]
    exact = [
        muted[["amplitude"]]
        .isel(trace=kept[:, t], time=[t])
        .seismic.regularize(GRID, regularizer="tension", max_gap=4 * gap)
        for t in times
    ]
    exact = np.concatenate([one.amplitude.values for one in exact], axis=2)
    found, truth = found[..., times], truth[..., times]
    places = (bins[..., times] & np.isfinite(exact) for bins in (live, edges))
    return [snr(exact[at], truth[at]) - snr(found[at], truth[at]) for at in places]


def main():
    traces, offsets = unmuted()
    truth = wavefield(*GRID.to_map(*np.indices(GRID.shape)))
    with threads(1):
        for layout, offset in offsets.items():
            whole = traces.assign_coords(offset=("trace", offset))
            cases = {"zero mute": with_zero_mute(whole), "nmo": with_stretch_mute(whole)}
            full, *seconds = cpu_times(
                *(partial(regularized, data) for data in (whole, *cases.values()))
            )
            report(f"{layout} offsets, no mute", full, "s")
            for (name, muted), took in zip(cases.items(), seconds, strict=True):
                what = f"{layout} offsets, {name}"
                report(f"{what}: time, over that without", took / full, "times", ceiling=3)
                for where, loss in zip(("", " near edges"), losses(muted, truth), strict=True):
                    report(f"{what}: SNR lost{where}", loss, "dB", ceiling=1)


if __name__ == "__main__":
    main()
