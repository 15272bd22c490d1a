"""Aliased events, wide gaps and thinned field data: the ``fourier`` regularizer and the searches.

The aliased cube has 81 x 81 bins of 12.5 m and 160 samples of 4 ms, with five crossing planes that
dip by up to 0.52 ms/m, a diffraction that fades as it spreads, and a 30 Hz Ricker wavelet.
Every second line is kept both ways, and the removed traces are scored six bins from the edges.

The plane waves are those of ``benchmarks.regularization``, on fewer slices. The floors on the field
cube are the best of release 1.0.0 and of four peers, on each mask.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from benchmarks.infill import DATA, DIMS, masks
from benchmarks.measuring import report, snr, threads
from benchmarks.regularization import GRID, from_gap
from regrid import synthetic

#: Each plane's time at the centre in ms, its dips in ms/m, and its strength.
PLANES = (
    (150, 0.1, 0.05, 1.0),
    (250, 0.45, -0.2, 0.8),
    (330, -0.3, 0.42, -0.9),
    (420, 0.0, -0.52, 0.7),
    (480, -0.25, -0.15, 0.8),
)


def aliased_cube(side=81, time=4.0 * np.arange(160)):  # noqa: B008
    cube = synthetic.cube(replace(GRID, spacing=(12.5, 12.5), shape=(side, side)), time, lazy=True)
    x, y, t = np.ix_(*[12.5 * (np.arange(side) - side // 2)] * 2, time)
    events = [(start + p * x + q * y, strength) for start, p, q, strength in PLANES]
    diffraction = np.hypot(200, np.hypot(x - 50, y + 30) / 1.5)
    events.append((diffraction, (200 / diffraction) ** 2))
    squares = [((np.pi * 0.03 * (t - arrival)) ** 2, strength) for arrival, strength in events]
    samples = sum(strength * (1 - 2 * square) * np.exp(-square) for square, strength in squares)
    return cube.assign(amplitude=(DIMS, samples.astype(np.float32))).compute()


def thinned(cube):
    """Every second line both ways: as a coarse cube, and as a mask. Then the traces to score."""
    kept = np.zeros(cube.amplitude.shape[:2], bool)
    kept[::2, ::2] = True
    scored = np.pad(~kept[6:-6, 6:-6], 6)
    coarse = cube.isel(inline=slice(None, None, 2), crossline=slice(None, None, 2))
    return coarse, xr.DataArray(kept, dims=DIMS[:2]), scored


def aliased():
    cube = aliased_cube()
    coarse, kept, scored = thinned(cube)

    def score(result):
        return snr(result.amplitude.values[scored], cube.amplitude.values[scored])

    report("Aliased: regrid", score(coarse.seismic.regrid(cube)), "dB")
    sharp = coarse.seismic.regrid(cube, dealias=True)
    report("Aliased: regrid with dealias", score(sharp), "dB", floor=25)
    filled = cube.where(kept).seismic.fill()
    report("Aliased: fill()", score(filled), "dB", floor=25)
    report("Aliased: its own estimate", filled.attrs["fill"]["withheld_snr"], "dB")


def plane_waves(side, slices):
    """Traces with wavy gaps, their grid, the true cube, and each bin's distance from a gap."""
    rng, grid = np.random.default_rng(0), replace(GRID, shape=(side, side))
    positions = rng.uniform(0, side - 1, (2 * side**2, 2))
    positions = positions[from_gap(positions) > 2.5]
    wavenumbers = rng.uniform(-1.2, 1.2, (2, 6))
    phases = np.exp(2j * np.pi * rng.random((6, slices)))
    bins = np.argwhere(np.ones(grid.shape))
    samples, truth = ((np.exp(1j * at @ wavenumbers) @ phases).real for at in (positions, bins))
    x, y = grid.to_map(*positions.T)
    traces = xr.Dataset(
        {"amplitude": (("trace", "time"), samples.astype(np.float32))},
        {"cdp_x": ("trace", x), "cdp_y": ("trace", y), "time": 4.0 * np.arange(slices)},
    )
    away = np.where((bins.min(axis=1) >= 4) & (bins.max(axis=1) < side - 4), from_gap(bins), np.nan)
    return traces, grid, truth.reshape(side, side, -1), away.reshape(grid.shape)


def gaps(side=300):
    traces, grid, truth, away = plane_waves(side, 16)

    def score(where, **settings):
        found = traces.seismic.regularize(grid, **settings).amplitude.values
        return snr(found[where], truth[where])

    report("Plane waves, in the gaps: tension", score(away <= 2.5, regularizer="tension"), "dB")
    level = score(away <= 2.5, regularizer="fourier")
    report("Plane waves, in the gaps: fourier", level, "dB", floor=20)
    best = score(away > 4, degree=5, epsilon=0.003)
    report("Plane waves, among the traces: degree 5, epsilon 0.003", best, "dB")
    report(
        "Plane waves, among the traces: the search", score(away > 4), "dB", floor=round(best - 3, 1)
    )


def field():
    if not DATA.is_dir():
        print(f"  The field cube is skipped: there is no {DATA}.")
        return
    samples = np.fromfile(DATA / "field" / "real3d.bin", "<f4").reshape(10, 100, 300)
    j = np.indices(samples.shape[:2])[1]
    patterns = [*masks(j.shape), ("alternate", (j % 2 == 0) | (j == j.max()))]
    for (name, kept), floor in zip(patterns, (13.15, 8.05, 11.4), strict=True):
        cube = xr.Dataset({"amplitude": (DIMS, np.where(kept[..., None], samples, np.nan))})
        filled = cube.seismic.fill()
        level = snr(filled.amplitude.values[~kept], samples[~kept])
        report(f"fill() on real3d.bin, {name}", level, "dB", floor=floor)
        report("  its own estimate", filled.attrs["fill"]["withheld_snr"], "dB")


def main():
    with threads(1):
        aliased()
        gaps()
        field()


if __name__ == "__main__":
    main()
