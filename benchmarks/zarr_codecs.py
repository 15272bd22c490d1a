"""The cost of compression and shards in Zarr, on two threads.

A cube of 384 x 384 x 256 float32 with noise and a mute is written from memory, and read whole.
Times are CPU times, as ratios to those of the default store, which has neither.
"""

import shutil
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import regrid
from benchmarks.measuring import report, threads
from benchmarks.surveys import turned_grids, wave_cube
from benchmarks.zarr_to_zarr import cpu_times

CODINGS = {
    "default": {},
    "zstd": {"compression": "zstd"},
    "blosc": {"compression": "blosc"},
    "shards": {"shards": True},
    "blosc, shards": {"compression": "blosc", "shards": True},
}


def read(path):
    regrid.open_cube(path).amplitude.to_numpy()


def main():
    cube = wave_cube(turned_grids(384, 384)[0], 256)
    samples = cube.amplitude.data
    samples += 0.1 * np.random.default_rng(0).standard_normal(samples.shape, np.float32)
    samples[..., :25] = 0
    with tempfile.TemporaryDirectory() as name, threads(2):
        out = Path(name, "out.zarr")
        stores = {key: Path(name, f"{key}.zarr") for key in CODINGS}
        for key, path in stores.items():
            regrid.save(cube, path, **CODINGS[key])
        writers = {key: partial(regrid.save, cube, out, **CODINGS[key]) for key in CODINGS}
        writing = cpu_times(writers, 3, partial(shutil.rmtree, out))
        reading = cpu_times({key: partial(read, path) for key, path in stores.items()}, 3)
        for key, path in stores.items():
            sizes = [f.stat().st_size for f in path.glob("amplitude/c/**/*") if f.is_file()]
            report(f"{key}: writing", writing[key] / writing["default"], "times")
            report(f"{key}: reading", reading[key] / reading["default"], "times")
            report(f"{key}: size, in {len(sizes)} files", 100 * sum(sizes) / samples.nbytes, "%")


if __name__ == "__main__":
    main()
