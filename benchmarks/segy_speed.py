"""SEG-Y in and out on a 1 GB cube, beside segyio and segysak.

The cube is 500 x 500 x 1000 float32, in the page cache. Each figure is the best of a few runs.
Reading is from opening the file to a NumPy cube: ours scans every trace header and fits the grid;
segyio is given its fastest route, ``trace.raw[:]`` with no geometry, with or without its memory
map. Writing is from a NumPy cube to a closed file. Those run on one thread, in both float formats.
SEG-Y to Zarr runs on two threads, uncompressed, and segysak reads chunks of whole lines.
"""

import io
import shutil
import tempfile
import warnings
from collections.abc import Callable
from contextlib import redirect_stderr
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import segyio
import xarray as xr

import regrid
from benchmarks.measuring import best_time, report, threads
from regrid.dataset.grids import grid_coords

GRID = regrid.BinGrid((620200.0, 6074300.0), 18.0, (25.0, 12.5), (500, 500))
SAMPLES = 1000
CODES = {"ieee": 5, "ibm": 1}


def make_cube() -> xr.Dataset:
    values = np.random.default_rng(0).standard_normal((*GRID.shape, SAMPLES), np.float32)
    coords = grid_coords(GRID, "m") | {"time": 4.0 * np.arange(SAMPLES)}
    return xr.Dataset({"amplitude": (("inline", "crossline", "time"), values)}, coords)


def writing_time(write: Callable[[], Any], path: Path, repeats: int) -> float:
    """The best time to write a path that does not exist yet."""
    times = []
    for _ in range(repeats):
        shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
        times.append(best_time(write, 1))
    return min(times)


def segyio_read(path: Path, mapped: bool) -> np.ndarray:
    with segyio.open(path, ignore_geometry=True) as file:
        if mapped:
            file.mmap()
        return file.trace.raw[:]


def read(path: Path) -> np.ndarray:
    return regrid.open_cube(path)["amplitude"].to_numpy()


def segysak_to_zarr(path: Path, store: Path) -> None:
    with warnings.catch_warnings(), redirect_stderr(io.StringIO()):  # It draws progress bars.
        warnings.simplefilter("ignore")
        cube = xr.open_dataset(
            path,
            engine="sgy_engine",
            dim_byte_fields={"iline": 189, "xline": 193},
            extra_byte_fields={"cdp_x": 181, "cdp_y": 185},
            chunks={"iline": 16},
        )
        cube.attrs = {}
        cube["data"].attrs = {}
        cube.to_zarr(store, encoding={"data": {"compressors": None}})


def compare(cube: xr.Dataset, path: Path, kind: str) -> None:
    """Write the cube to a path and read it back, in one sample format."""
    values, size = cube["amplitude"].to_numpy(), cube["amplitude"].nbytes / 1e6
    theirs = writing_time(
        partial(segyio.tools.from_array3D, path, values, format=CODES[kind]), path, 1
    )
    ours = writing_time(partial(regrid.save, cube, path, sample_format=kind), path, 2)
    report(f"writing {kind}", size / ours, "MB/s")
    report(f"writing {kind}, against segyio.tools.from_array3D", theirs / ours, "times", floor=5)

    assert np.array_equal(read(path).reshape(-1, SAMPLES), segyio_read(path, False))
    theirs, mapped = (best_time(partial(segyio_read, path, mapped)) for mapped in (False, True))
    ours = best_time(partial(read, path))
    report(f"reading {kind}", size / ours, "MB/s")
    report(f"reading {kind}, against segyio's bulk read", theirs / ours, "times", floor=0.8)
    report(
        f"reading {kind}, against the same with its memory map", mapped / ours, "times", floor=0.8
    )


def compare_padding(cube: xr.Dataset, clean: Path, path: Path) -> None:
    """Open a copy of which 30 % is padding, and whose other traces have a mute of 50 to 200."""
    i, j = np.indices(GRID.shape) / GRID.shape[0]
    live = np.arange(SAMPLES) >= (50 + 150 * j)[..., None]
    live[np.hypot(i - 0.5, j - 0.5) > 0.472] = False
    regrid.save(cube.assign(amplitude=cube["amplitude"] * live), path)
    plain, padded = (best_time(partial(regrid.open_cube, one)) for one in (clean, path))
    report("opening: header scan and grid fit", plain, "s")
    report("opening with padding and mutes, against without", padded / plain, "times as long")
    path.unlink()


def compare_options(source: Path, path: Path) -> None:
    """Copy a file with its headers kept, and as integers, against a plain copy."""

    def copying_time(keep_headers: bool, sample_format: Any) -> float:
        cube = regrid.open_cube(source, keep_headers=keep_headers)
        return writing_time(partial(regrid.save, cube, path, sample_format=sample_format), path, 2)

    plain = copying_time(False, "ieee")
    report("copying with kept headers", copying_time(True, "ieee") / plain, "times as long")
    report("copying to 16-bit integers", copying_time(False, "int16") / plain, "times as long")
    path.unlink()


def main() -> None:
    cube = make_cube()
    with tempfile.TemporaryDirectory() as folder:
        path, store = Path(folder, "cube.sgy"), Path(folder, "cube.zarr")
        with threads(1):
            for kind in ("ibm", "ieee"):
                compare(cube, path, kind)
            compare_padding(cube, path, Path(folder, "padded.sgy"))
            compare_options(path, Path(folder, "copy.sgy"))
        with threads(2):
            ours = writing_time(lambda: regrid.save(regrid.open_cube(path), store), store, 2)
            theirs = writing_time(partial(segysak_to_zarr, path, store), store, 1)
        report("SEG-Y to Zarr", cube["amplitude"].nbytes / 1e6 / ours, "MB/s")
        report("SEG-Y to Zarr, against segysak", theirs / ours, "times", floor=2)


if __name__ == "__main__":
    main()
