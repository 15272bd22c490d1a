"""A merge beside regridding its parts, in memory, on one thread.

Two cubes of 128 float32 samples, 500 x 500 bins of 25 m and 500 x 500 bins of 20 m turned by 40
degrees, overlap by about a quarter. Each part is regridded onto the grid of the merge.
"""

from functools import partial

import regrid
from benchmarks.measuring import best_times, report, threads
from benchmarks.surveys import wave_cube


def main():
    one = regrid.BinGrid((620000, 6074000), 0, (25, 25), (500, 500))
    two = regrid.BinGrid(one.to_map(250, 300), 40, (20, 20), (500, 500))
    parts = [wave_cube(grid, 128) for grid in (one, two)]
    with threads(1):
        grid = regrid.merge(parts, {"azimuth": 18, "spacing": (20, 20)}).seismic.grid
        contenders = {"merge": partial(regrid.merge, parts, grid)}
        contenders |= {n: partial(part.seismic.regrid, grid) for n, part in enumerate(parts)}
        merging, *each = best_times(contenders, 5).values()
    apart = sum(each)
    report("merge", merging, "s")
    report("regridding the parts", apart, "s")
    report("merge / regridding the parts", merging / apart, "times", ceiling=1.3)


if __name__ == "__main__":
    main()
