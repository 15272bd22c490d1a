"""The steps of conjugate gradients, on just those traces of a volume that are being solved for."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from regrid.arrays import Mask
from regrid.numerics.jit import compiled
from regrid.numerics.lanes import full, load, store
from regrid.numerics.steering.volumes import RUN, Volume

Traces = NDArray[np.intp]


class Focus(NamedTuple):
    """The traces being solved for, as a map and as flat numbers, and a map of those near them."""

    solved: Mask
    traces: Traces
    near: Mask

    @classmethod
    def on(cls, solved: Mask) -> "Focus":
        """No term of a regularizer lies more than two bins from the traces that it involves."""
        return cls(solved, np.flatnonzero(solved), ndimage.maximum_filter(solved, 5))


@compiled
def apply_stencil(
    stencil: Volume, source: Volume, inside: Volume, damping: Volume, traces: Traces, result: Volume
) -> None:
    """``result = inside * (stencil applied to source) + damping * source``."""
    _, columns, width, _ = stencil.shape
    length, radius = source.shape[2], width // 2
    entries, starts = np.zeros(width**2 + 1, np.float32), np.zeros(width**2 + 1, np.intp)
    for trace in traces:
        i, j, count = trace // columns, trace % columns, 0
        for a in range(width):
            for b in range(width):
                if stencil[i, j, a, b] != 0:
                    entries[count] = stencil[i, j, a, b]
                    starts[count] = (trace + (a - radius) * columns + b - radius) * length
                    count += 1
        entries[count] = 0
        for t in range(0, length, RUN):
            # Two sums, so that neither waits for the other.
            even, odd = full(source, 0), full(source, 0)
            for k in range(0, count, 2):
                even += entries[k] * load(source, starts[k] + t)
                odd += entries[k + 1] * load(source, starts[k + 1] + t)
            at = trace * length + t
            store(result, at, (even + odd) * load(inside, t) + load(damping, t) * load(source, at))


@compiled
def product(one: Volume, two: Volume, traces: Traces, result: Volume) -> None:
    """``result = one * two``."""
    length = one.shape[2]
    for trace in traces:
        for t in range(trace * length, (trace + 1) * length, RUN):
            store(result, t, load(one, t) * load(two, t))


@compiled
def dot(one: Volume, two: Volume, traces: Traces) -> float:
    """The inner product, added up across traces in double precision."""
    total, length, sums = 0.0, one.shape[2], np.empty(RUN, np.float32)
    for trace in traces:
        run = full(one, 0)
        for t in range(trace * length, (trace + 1) * length, RUN):
            run += load(one, t) * load(two, t)
        store(sums, 0, run)
        for k in range(RUN):
            total += sums[k]
    return total


@compiled
def advance(
    step: float,
    direction: Volume,
    image: Volume,
    traces: Traces,
    estimate: Volume,
    residual: Volume,
) -> None:
    """Move the estimate along a direction, and the residual along its image."""
    length = estimate.shape[2]
    for trace in traces:
        for t in range(trace * length, (trace + 1) * length, RUN):
            store(estimate, t, load(estimate, t) + step * load(direction, t))
            store(residual, t, load(residual, t) - step * load(image, t))


@compiled
def turn(memory: float, steepest: Volume, traces: Traces, direction: Volume) -> None:
    """``direction = steepest + memory * direction``."""
    length = direction.shape[2]
    for trace in traces:
        for t in range(trace * length, (trace + 1) * length, RUN):
            store(direction, t, load(steepest, t) + memory * load(direction, t))
