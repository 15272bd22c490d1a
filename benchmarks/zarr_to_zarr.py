"""Rotation from store to store, on two threads.

A cube of 600 x 600 x 256 float32 is turned by 18 degrees, from 25 m to 20 m bins, with bspline3.
Nothing is compressed, and the files are in the page cache. The plain copy goes through
``dask.array.from_zarr`` and ``to_zarr``. It is timed for a store of the input's size and one of the
output's size, and their mean moves the same bytes as we do. dask-image has its prefilter on, and
works slice by slice from a store chunked that way, which is its fastest form; it is timed on 32
slices, and scaled.

Our own reading and writing of chunks is compared with zarr-python's in CPU time, on three whole
jobs: a copy, the rotation, and the rotation with so little memory that each task reads its own
window, as it does from any large store. Both sides have the same chunks and checksums. zarr-python
is spared the coordinates and the mask.
"""

import shutil
import tempfile
import time
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import zarr

import regrid
from benchmarks.measuring import best_times, report, threads
from benchmarks.surveys import index_map, turned_grids, wave_cube
from regrid.dataset.absent import with_known_mask
from regrid.tasks.budget import SETTING
from regrid.tasks.sources import lazy_array

PLAIN = {"compressors": None}


def cpu_times(contenders, rounds, tidy=lambda: None):
    """The least CPU time of each. They take turns."""
    times = dict.fromkeys(contenders, np.inf)
    for _ in range(rounds):
        for name, work in contenders.items():
            start = time.process_time()
            work()
            times[name] = min(times[name], time.process_time() - start)
            tidy()
    return times


def against_zarr_python(store, target, out):
    def turn(cube):
        return cube.seismic.regrid(target, kernel="bspline3")

    def turn_in_windows(cube):
        with dask.config.set({SETTING: "128MB"}):
            return turn(cube)

    def ours(step):
        regrid.save(step(regrid.open_cube(store)), out)

    def peer(step):
        cube, stored = regrid.open_cube(store), zarr.open_array(store / "amplitude")
        samples = cube.amplitude.copy(data=lazy_array(stored, stored.chunks, "zarr-python"))
        result = step(with_known_mask(cube.assign(amplitude=samples))).amplitude.data
        layout = {"shape": result.shape, "chunks": result.chunksize, "dtype": result.dtype}
        options = {"compressors": zarr.codecs.Crc32cCodec(), "config": {"write_empty_chunks": True}}
        da.store(result, zarr.create_array(out, **layout, **options), lock=False)

    jobs = {"copy": lambda cube: cube, "rotation": turn, "rotation in windows": turn_in_windows}
    for name, step in jobs.items():
        times = cpu_times(
            {side: partial(side, step) for side in (ours, peer)}, 3, partial(shutil.rmtree, out)
        )
        report(f"zarr-python / ours, {name}", times[peer] / times[ours], "times", floor=1.3)


def main():
    from dask_image.ndinterp import affine_transform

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
        against_zarr_python(folder / "in.zarr", target, out)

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
