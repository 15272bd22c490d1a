"""Pre-stack regularization against the analytic truth of ``regrid.synthetic.land``.

Five dimensions: six offset vectors, scored four bins from the edges, on clean data and with white
noise as strong as the signal. The peers grid each offset-vector tile alone, and their dead bins
count as zero. The speed is that of the same iterations on one band of frequencies, against plain
SciPy on two of them, without the making of its matrix. Memory is the peak that Python traces.

AMO turns an offset of 900 m by 90 degrees on 12.5 m bins, and is scored where the operator has all
its input. The two azimuths are those at which the reflectors are equally strong.
``continuation`` fills a gap nine bins wide in the middle one of three offset classes.
"""

import time
import tracemalloc
from dataclasses import replace

import numpy as np
import xarray as xr

from benchmarks.measuring import best_time, report, snr, threads
from regrid import synthetic
from regrid.numerics.inverse.five_dimensions import OffsetRange
from regrid.numerics.inverse.fourier_series import (
    BAND,
    FourierSeries,
    Points,
    cache_order,
    least_squares,
)
from tests.fourier_oracle import PlainSeries, as_complex

GRID = synthetic.land_cube(lazy=True).seismic.grid
VECTORS = [(400, 0), (0, 400), (-400, 400), (800, 0), (0, -800), (400, 800)]


def centred(side, spacing):
    """A square grid round the middle of the land survey."""
    x, y = GRID.to_map(*[19.5 - (side - 1) / 2 * spacing / 25] * 2)
    return replace(GRID, origin=(float(x), float(y)), spacing=(spacing,) * 2, shape=(side, side))


def five_dimensions(noise):
    traces = synthetic.land()
    samples = traces.amplitude.values
    samples += noise * samples.std() * np.random.default_rng(0).standard_normal(samples.shape)
    truth = np.stack([synthetic.land_cube(v).amplitude.values for v in VECTORS], axis=2)
    case = "Five dimensions, " + ("noisy" if noise else "clean")

    def score(name, floor=None, **settings):
        cube = traces.seismic.regularize(GRID, offset_vectors=VECTORS, regularizer=name, **settings)
        level = snr(cube.amplitude.fillna(0)[4:-4, 4:-4], truth[4:-4, 4:-4])
        report(f"{case}: {name} {settings or ''}", level, "dB", floor=floor)
        return level

    settings = [{"epsilon": e, "tension": 0.1} for e in (0.5, 1.5)] if noise else [{}]
    tiles = max(score(name, **given) for name in ("tension", "dip") for given in settings)
    score("fourier", floor=round(tiles + 3, 1) if noise else 22)


def speed(iterations=5):
    traces, rng = synthetic.land(time=[1000]), np.random.default_rng(0)
    ends = [traces.receiver_x - traces.source_x, traces.receiver_y - traces.source_y]
    vectors = np.column_stack(ends) / 25
    offsets = OffsetRange.of(vectors)
    axes = offsets.axes((48, 48), 3)
    midpoints = np.column_stack(GRID.to_index(traces.cdp_x, traces.cdp_y)) + 4
    places = np.hstack([midpoints, offsets.positions(vectors)])
    places = places[cache_order(places)]
    series, points, plain = FourierSeries(axes), Points(axes, places), PlainSeries(axes, places)
    data = rng.standard_normal((len(places), 2, BAND), np.float32)
    weights, power = np.ones(len(places), np.float32), rng.random((*series.shape, BAND), np.float32)
    ours = best_time(
        lambda: least_squares(series, points, data, weights, power, np.ones(BAND), iterations)
    )
    one = as_complex(data)[:, 0]
    peer = best_time(lambda: plain.solve(one, weights, power[..., 0], 1.0, iterations), 2)
    report("Five dimensions: speed against plain SciPy", peer * BAND / ours, "times", floor=10)


def scale():
    costs = []
    for shape in ((40, 40), (80, 200)):
        grid = replace(GRID, shape=shape)
        traces = synthetic.land(grid, 1060 + 4.0 * np.arange(32)).chunk(trace=20_000)
        start = time.process_time()
        cube = traces.seismic.regularize(grid, regularizer="fourier", offset_vectors=VECTORS)
        tracemalloc.start()
        cube.amplitude.sum().compute()
        costs.append((time.process_time() - start, tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
    seconds, memory = np.divide(*costs[::-1])
    report("Five dimensions at ten times the area: time", seconds, "times", ceiling=12)
    report("Five dimensions at ten times the area: memory", memory, "times")
    report(
        "  time over its estimate", costs[1][0] / cube.attrs["regularize"]["core_seconds"], "times"
    )


def amo():
    grid, times, inner = (
        centred(128, 12.5),
        4.0 * np.arange(220, 440),
        np.s_[40:-40, 40:-40, 30:-30],
    )
    given, truth = (synthetic.land_cube(v, grid, times) for v in ((636.4, 636.4), (-636.4, 636.4)))
    truth = truth.amplitude[inner]
    report("A turn by 90 degrees: without AMO", snr(given.amplitude[inner], truth), "dB")
    level = snr(given.seismic.amo(to=(-636.4, 636.4)).amplitude[inner], truth)
    report("A turn by 90 degrees: amo", level, "dB", floor=35)


def class_with_a_gap(side, times):
    """Traces of three offset classes, their grid, the middle class's true cube, and its gap."""
    grid = centred(side, 12.5)
    cubes = [synthetic.land_cube((offset, 0), grid, times) for offset in (300, 500, 700)]
    gap = np.zeros(grid.shape, bool)
    gap[side // 2 - 4 : side // 2 + 5] = True
    parts = []
    for cube, kept in zip(cubes, (gap | True, ~gap, gap | True), strict=True):
        headers = {
            name: ("trace", np.broadcast_to(cube[name], grid.shape)[kept])
            for name in ("cdp_x", "cdp_y", "offset", "azimuth")
        }
        samples = {"amplitude": (("trace", "time"), cube.amplitude.values[kept])}
        parts.append(xr.Dataset(samples, headers | {"time": cube.time.variable}))
    return xr.concat(parts, "trace"), grid, cubes[1].amplitude.values, gap


def continuation():
    traces, grid, truth, gap = class_with_a_gap(64, 1000 + 4.0 * np.arange(160))
    tension, continued = (
        snr(cube.amplitude.values[:, :, 1][gap], truth[gap])
        for name in ("tension", "continuation")
        for cube in [traces.seismic.regularize(grid, regularizer=name, offsets=200)]
    )
    report("A gap in one offset class: tension", tension, "dB")
    report("A gap in one offset class: continuation", continued, "dB", floor=round(tension + 3, 1))


def main():
    with threads(1):
        amo()
        continuation()
        five_dimensions(noise=0)
        five_dimensions(noise=1)
        speed()
        scale()


if __name__ == "__main__":
    main()
