"""Ragged, muted surveys beside a full box: speed and accuracy, in memory.

A cube of 500 x 500 x 128 float32 is turned by 18 degrees, from 25 m to 20 m bins. Absent samples
are given as NaN, and again as zeros with ``trace_mask`` and mute coordinates, as SEG-Y gives them.
Each ratio is the median of five rounds, of CPU time on one thread over that of the full box in the
same round. Errors are against the analytic plane waves, which reach 0.7 of Nyquist. "Near" means
within three bins and samples of an edge, a dead trace or a mute.
"""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.ndimage import minimum_filter

import regrid
from benchmarks.measuring import median_ratios, report, snr, threads
from benchmarks.surveys import as_cube, turned_grids, wave_cube, waves
from regrid.dataset.absent import mute_coords

SIZE, SAMPLES, LATERAL = 500, 128, ("inline", "crossline")
SOURCE, TARGET = turned_grids(SIZE, 625)
FORMS = ("NaN", "zeros")


def first_live_samples():
    """For each shape of survey: each trace's first live sample, and the target for its ratio."""
    i, j = np.indices(SOURCE.shape)
    angle, radius = np.arctan2(i - 250, j - 250), np.hypot(i - 250, j - 250)
    outside = radius > 260 + 25 * np.sin(5 * angle) + 10 * np.sin(23 * angle)
    return {
        "5 % dead": (SAMPLES * (np.random.default_rng(0).random(i.shape) < 0.05), 1.4),
        "ragged outline": (SAMPLES * outside, 1.2),
        "top mute": (np.round(40 + 40 * np.sin(i / 70) * np.cos(j / 90)).astype(int), 1.5),
    }


def shaped(full, first, form, grid=SOURCE):
    absent = np.arange(SAMPLES) < first[..., None]
    values = np.where(absent, np.float32(np.nan if form == "NaN" else 0), full.amplitude.values)
    if form == "NaN":
        return as_cube(values, grid)
    mutes = mute_coords(LATERAL, "time", first, np.full_like(first, SAMPLES - 1), SAMPLES)
    return as_cube(values, grid).assign_coords(**mutes, trace_mask=(LATERAL, first < SAMPLES))


def compare(label, whole, others, ceiling=None):
    for name, ratio in median_ratios(whole, others).items():
        report(f"{label}, {name}", ratio, "times", ceiling=ceiling)


def report_errors(label, result):
    values = result.amplitude.values
    truth = waves(*SOURCE.to_index(result.cdp_x.values, result.cdp_y.values), SAMPLES)
    live = np.isfinite(values)
    near = live & ~minimum_filter(live, 7, mode=("constant", "constant", "nearest"))
    report(f"{label}: error", -snr(values[live], truth[live]), "dB")
    report(f"{label}: error near an edge", -snr(values[near], truth[near]), "dB")


def regridding(full):
    whole = partial(full.seismic.regrid, TARGET)
    report_errors("full box", whole())
    for name, (first, ceiling) in first_live_samples().items():
        cubes = {form: shaped(full, first, form) for form in FORMS}
        work = {form: partial(cube.seismic.regrid, TARGET) for form, cube in cubes.items()}
        compare(f"regrid, {name}", whole, work, ceiling)
        report_errors(name, work["NaN"]())
    coarse = replace(TARGET, spacing=(50, 50), shape=(250, 250))
    compare("regrid", whole, {"onto 50 m bins": partial(full.seismic.regrid, coarse)}, 1.3)


def under_a_mute(full):
    first = first_live_samples()["top mute"][0]
    second = regrid.BinGrid(SOURCE.to_map(250, 300), 40, (20, 20), SOURCE.shape)
    parts = {form: [shaped(full, first, form, one) for one in (SOURCE, second)] for form in FORMS}
    statics = np.random.default_rng(0).normal(0, 8, SOURCE.shape)
    steps = {
        "merge": lambda cubes: regrid.merge(cubes, {"azimuth": 18, "spacing": (20, 20)}),
        "lazy regrid": lambda cubes: lazy(cubes[0]).seismic.regrid(TARGET).amplitude.data.persist(),
        "resample": lambda cubes: cubes[0].seismic.resample(2),
        "shift": lambda cubes: cubes[0].seismic.shift(statics),
    }
    boxes = [full, as_cube(full.amplitude.values, second)]
    for name, step in steps.items():
        work = {form: partial(step, cubes) for form, cubes in parts.items()}
        compare(f"{name}, top mute", partial(step, boxes), work, 1.5 if name == "merge" else None)
    for name, step in ({"regrid": lambda cubes: cubes[0].seismic.regrid(TARGET)} | steps).items():
        for label, cubes in (("full box", boxes), ("top mute", parts["zeros"])):
            on_two_threads(f"{name}, {label}", partial(step, cubes))


def on_two_threads(label, work):
    """The speed-up, and the machine's own: that of two one-thread runs at once."""

    def twice_at_once():
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda _: work().sizes, "12"))

    contenders = {"split": threads(2)(work), "twice": twice_at_once}
    ratios = median_ratios(work, contenders, clock=time.perf_counter)
    report(f"{label}: speed on two threads", 1 / ratios["split"], "times", floor=1.6)
    report("  two separate runs at once", 2 / ratios["twice"], "times")


def lazy(cube):
    return cube.assign(amplitude=cube.amplitude.variable.chunk({"inline": 250, "crossline": 250}))


def main():
    full = wave_cube(SOURCE, SAMPLES)
    with threads(1):
        regridding(full)
        under_a_mute(full)


if __name__ == "__main__":
    main()
