"""Vertical resampling beside ``scipy.signal.resample_poly``, in memory, on one thread.

40,000 traces of 1,000 float32 samples at 4 ms. SciPy gets a float32 filter with as many taps for
each output sample as ours has.
"""

import numpy as np
from scipy.signal import firwin, resample_poly

import regrid
from benchmarks.measuring import best_time, report, threads
from benchmarks.surveys import as_cube


def main():
    values = np.random.default_rng(0).standard_normal((200, 200, 1000), np.float32)
    cube = as_cube(values, regrid.BinGrid((0, 0), 0, (25, 25), (200, 200)))
    for up, down, kernel, taps in ((2, 1, "sinc8", 8), (4, 3, "smooth24", 24), (1, 2, "sinc8", 32)):
        interval = 4 * down / up
        window = firwin(taps * up - 1, 1 / max(up, down)).astype(np.float32)
        with threads(1):
            ours = best_time(lambda: cube.seismic.resample(interval, kernel=kernel))  # noqa: B023
            peer = best_time(lambda: resample_poly(values, up, down, axis=2, window=window))  # noqa: B023
        report(f"to {interval:g} ms with {taps} taps: SciPy / ours", peer / ours, "times", floor=1)


if __name__ == "__main__":
    main()
