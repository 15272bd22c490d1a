"""Giving each output the mute of the input trace that is nearest to it."""

from collections.abc import Iterator

import numpy as np

from regrid.arrays import Array, Integers, Mask
from regrid.numerics.forward.mosaic import Mosaic
from regrid.numerics.jit import compiled
from regrid.numerics.liveness import MUTED


def carry_mutes(mosaic: Mosaic, rows: Integers, columns: Integers, out: Array, fill: float) -> Mask:
    """Write ``fill`` to the dead samples of ``out`` whose nearest input sample is ``MUTED``.

    Output (i, j) is nearest to the node ``rows[i, j]``, ``columns[i, j]``. Returns which outputs
    have a mute.
    """
    words = np.dtype(f"u{out.itemsize}")
    mark, word, infinity = np.array([MUTED, fill, np.inf], out.dtype).view(words)
    muted = np.zeros(rows.shape, bool)
    for values, places in nearest_traces(mosaic, rows, columns):
        source = values.view(words)
        source.flags.writeable = False
        _carry(source, places, mark, word, infinity, out.view(words), muted)
    return muted


def nearest_traces(
    mosaic: Mosaic, rows: Integers, columns: Integers
) -> Iterator[tuple[Array, Integers]]:
    """Each piece, with rows of (i, j, row, column) for the outputs whose live node it holds."""
    wanted = np.ones(rows.shape, bool)
    if mosaic.live is not None:
        box, live = mosaic.live
        held = box.holds(rows, columns)
        wanted[held] = live[rows[held] - box.top, columns[held] - box.left]
    for box, values in mosaic.pieces:
        i, j = np.nonzero(wanted & box.holds(rows, columns))
        yield values, np.column_stack([i, j, rows[i, j] - box.top, columns[i, j] - box.left])


@compiled
def _carry(
    source: Array, places: Array, mark: int, word: int, infinity: int, out: Array, muted: Array
) -> None:
    for i, j, row, column in places:
        trace, target = source[row, column], out[i, j]
        for sample in range(len(trace)):
            if trace[sample] == mark and target[sample] & infinity == infinity:
                target[sample], muted[i, j] = word, True
