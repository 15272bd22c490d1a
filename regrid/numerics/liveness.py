"""Scans of where samples are dead."""

import numpy as np

from regrid.arrays import Array
from regrid.numerics.compiling import compiled
from regrid.numerics.lanes import prefetch


def wholly_dead(samples: Array) -> Array:
    """Samples in which a dead complex number is NaN in both parts, as these are filtered apart."""
    if samples.dtype.kind != "c" or np.isfinite(samples.sum()):
        return samples
    return np.where(np.isfinite(samples), samples, complex(np.nan, np.nan))


@compiled
def any_number(traces: Array) -> Array:
    """Which rows of a contiguous 2-D array hold a sample other than NaN."""
    count, length = traces.shape
    live = np.ones(count, np.bool_)
    for trace in range(count):
        prefetch(traces, (trace + 16) * length)
        if np.isnan(traces[trace, 0]):
            dead = np.int32(0)
            for sample in range(length):
                dead += np.int32(np.isnan(traces[trace, np.uint64(sample)]))
            live[trace] = dead < length
    return live
