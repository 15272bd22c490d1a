"""Rotation in memory, on one thread, beside other packages.

A cube of 700 x 700 x 128 float32 is turned by 18 degrees, from 25 m to 20 m bins, onto 875 x 875.
Each slice is a plane wave of its own direction, at up to 0.7 of Nyquist, so the truth is known. The
error is the worst slice's, away from the edges. We are timed through the accessor, with the grid
fit, the masks and the new array. SciPy and OpenCV get ready-made, contiguous slices, and OpenCV
writes into an array that exists. The slow peers are timed on 16 slices, and scaled.
"""

import warnings
from functools import partial

import cv2
import dask.array as da
import numpy as np
import xarray as xr
from dask_image.ndinterp import affine_transform as dask_affine_transform
from scipy.ndimage import affine_transform

from benchmarks.measuring import best_time, best_times, median_ratios, report, snr, threads
from benchmarks.surveys import index_map, turned_grids, wave_cube, waves

FEW = slice(7, None, 8)


def main():
    source, target = turned_grids(700, 875)
    cube, matrix = wave_cube(source, 128), index_map(source, target)
    slices = np.ascontiguousarray(np.moveaxis(cube.amplitude.values, 2, 0))
    p, q = np.tensordot(matrix, [*np.indices(target.shape), np.ones(target.shape)], 1)
    inner = (np.minimum(p, q) > 30) & (np.maximum(p, q) < 669)
    truth = waves(p[inner], q[inner], 128)[:, FEW]
    out = np.zeros((128, *target.shape), np.float32)
    cv2.setNumThreads(1)

    def ours(kernel):
        options = {"kernel": kernel} if kernel else {}
        return cube.seismic.regrid(target, **options).amplitude.values[..., FEW]

    def opencv(method):
        swapped = matrix[::-1][:, [1, 0, 2]]
        for one, result in zip(slices, out, strict=True):
            cv2.warpAffine(one, swapped, target.shape, result, method | cv2.WARP_INVERSE_MAP)
        return np.moveaxis(out[FEW], 0, 2)

    def by_slices(transform, **options):
        results = [
            transform(one, matrix, output_shape=target.shape, **options) for one in slices[FEW]
        ]
        return np.dstack(results)

    def dask_image(one, matrix, output_shape):
        linear, offset = matrix[:, :2], matrix[:, 2]
        return dask_affine_transform(da.from_array(one), linear, offset, output_shape).compute()

    def xarray_interp():
        few = xr.DataArray(slices[FEW], {"p": np.arange(700), "q": np.arange(700)}, ("t", "p", "q"))
        at = {"p": xr.DataArray(p, dims=("i", "j")), "q": xr.DataArray(q, dims=("i", "j"))}
        return few.interp(at).transpose("i", "j", "t").values

    contenders = {
        "bspline3": (partial(ours, "bspline3"), 1),
        "default (bspline5)": (partial(ours, None), 1),
        "bspline7": (partial(ours, "bspline7"), 1),
        "OpenCV default (linear)": (partial(opencv, cv2.INTER_LINEAR), 1),
        "OpenCV bicubic": (partial(opencv, cv2.INTER_CUBIC), 1),
        "OpenCV Lanczos": (partial(opencv, cv2.INTER_LANCZOS4), 1),
        "scipy.ndimage default (cubic)": (partial(by_slices, affine_transform), 8),
        "dask-image default (linear)": (partial(by_slices, dask_image), 8),
        "xarray.interp default (linear)": (xarray_interp, 8),
        "xtgeo default (nearest)": (xtgeo_resample(cube, source, target, "nearest"), 8),
        "xtgeo trilinear": (xtgeo_resample(cube, source, target, "trilinear"), 8),
    }
    default, scipy = "default (bspline5)", "scipy.ndimage default (cubic)"
    speed, error = {}, {}
    with threads(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, (work, _) in contenders.items():
            found = work()[inner]
            error[name] = -min(snr(found[:, k], truth[:, k]) for k in range(truth.shape[1]))
        fast = ("bspline3", "default (bspline5)", "bspline7", "OpenCV bicubic", scipy)
        times = best_times({name: contenders[name][0] for name in fast}, 6)
        times |= best_times({name: contenders[name][0] for name in contenders.keys() - fast}, 1)
        ratio = median_ratios(contenders["bspline3"][0], {scipy: contenders[scipy][0]})[scipy]
    for name, (_, scale) in contenders.items():
        speed[name] = out.size / 1e6 / (times[name] * scale)
        report(f"{name}, error {error[name]:.1f} dB", speed[name], "M/s")
    copy = out.size / 1e6 / best_time(partial(np.copyto, out, out.copy()), 5)
    report("memory copy", copy, "M/s")
    report("bspline3 / memory copy", 100 * speed["bspline3"] / copy, "%")
    report("bspline3 / SciPy, median of five rounds", 8 * ratio, "times", floor=60)
    report(
        "bspline3 / OpenCV bicubic", speed["bspline3"] / speed["OpenCV bicubic"], "times", floor=2
    )
    report("default / OpenCV bicubic", speed[default] / speed["OpenCV bicubic"], "times", floor=1)
    best = min(value for name, value in error.items() if " default" in name)
    report("default's error below the best peer's default", best - error[default], "dB", floor=0)
    report(
        "bspline7 / OpenCV Lanczos", speed["bspline7"] / speed["OpenCV Lanczos"], "times", floor=2
    )
    report(
        "bspline7's error below Lanczos", error["OpenCV Lanczos"] - error["bspline7"], "dB", floor=0
    )


def xtgeo_resample(cube, source, target, sampling):
    import xtgeo

    def empty(grid, layers, top, **values):
        return xtgeo.Cube(
            ncol=grid.shape[0],
            nrow=grid.shape[1],
            nlay=layers,
            zori=top,
            xinc=grid.spacing[0],
            yinc=grid.spacing[1],
            zinc=1,
            xori=grid.origin[0],
            yori=grid.origin[1],
            rotation=-grid.azimuth % 360,
            **values,
        )

    # xtgeo leaves the outer layers empty, so the input gets one more at each end.
    values = np.pad(cube.amplitude.values[..., FEW], ((0, 0), (0, 0), (1, 1)), "edge")
    old, new = empty(source, 18, -1, values=values), empty(target, 16, 0)

    def work():
        new.resample(old, sampling=sampling)
        return new.values

    return work


if __name__ == "__main__":
    main()
