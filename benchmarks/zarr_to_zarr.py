"""Rotation from store to store, on two threads.

A cube of 600 x 600 x 256 float32 is turned by 18 degrees, from 25 m to 20 m bins, with bspline3.
Nothing is compressed, and the files are in the page cache. The plain copy goes through
``dask.array.from_zarr`` and ``to_zarr``. It is timed for a store of the input's size and one of the
output's size, and their mean moves the same bytes as we do. dask-image has its prefilter on, and
works slice by slice from a store chunked that way, which is its fastest form; it is timed on 32
slices, and scaled.
"""

import shutil
import tempfile
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
from dask_image.ndinterp import affine_transform

import regrid
from benchmarks.measuring import best_times, report, threads
from benchmarks.surveys import index_map, turned_grids, wave_cube

PLAIN = {"compressors": None}


def main():
    source, target = turned_grids(600, 750)
    cube, matrix = wave_cube(source, 256), index_map(source, target)
    with tempfile.TemporaryDirectory() as name, threads(2):
        folder = Path(name)
        regrid.save(cube, folder / "in.zarr")
        few = np.moveaxis(cube.amplitude.values[..., :32], 2, 0)
        da.from_array(few, (1, -1, -1)).to_zarr(folder / "slices.zarr", **PLAIN)
        for size in (600, 750):
            noise = da.random.default_rng(0).random(
                (size, size, 256), np.float32, chunks=(150, 150, 128)
            )
            noise.to_zarr(folder / f"plain{size}.zarr", **PLAIN)
        out = folder / "out.zarr"

        def ours(kernel):
            regrid.save(
                regrid.open_cube(folder / "in.zarr").seismic.regrid(target, kernel=kernel), out
            )

        def peer():
            options = {"output_shape": target.shape, "order": 3, "prefilter": True}
            slices = da.from_zarr(folder / "slices.zarr")
            turned = [
                affine_transform(one, matrix[:, :2], matrix[:, 2], **options) for one in slices
            ]
            da.stack(turned).to_zarr(out, **PLAIN)

        def copy(size):
            da.from_zarr(folder / f"plain{size}.zarr").to_zarr(out, **PLAIN)

        contenders = {kernel: partial(ours, kernel) for kernel in ("bspline3", "bspline5")}
        contenders |= {size: partial(copy, size) for size in (600, 750)}
        tidy = partial(shutil.rmtree, out)
        cubic, default, small, large = best_times(contenders, 4, tidy).values()
        copying, other = (small + large) / 2, best_times({"": peer}, 1, tidy)[""] * 256 / 32
    report("bspline3", cubic, "s")
    report("bspline5", default, "s")
    report("plain Dask copy", copying, "s")
    report("dask-image", other, "s")
    report("dask-image / bspline3", other / cubic, "times", floor=12)
    report("bspline3 / plain copy", cubic / copying, "times", ceiling=1.5)
    report("bspline5 / plain copy", default / copying, "times", ceiling=1.5)


if __name__ == "__main__":
    main()
