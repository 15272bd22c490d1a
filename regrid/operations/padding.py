"""The warning that a merge takes one survey's traces of zeros for data, and so dims another."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np

from regrid.arrays import Array, Floats
from regrid.convention.absent import source_of
from regrid.convention.datasets import main_name, standard_order, vertical_dim
from regrid.errors import warn
from regrid.numerics.lateral.blending import Layer
from regrid.numerics.lateral.mosaic import Box
from regrid.numerics.lateral.mutes import nearest_traces
from regrid.operations.surveys import Survey, shared_bins

#: So many traces of an overlap are read from SEG-Y files when a merge is set up.
_SAMPLED = 400
#: Along the edge of a zone where both surveys are zero, up to this share of its traces may differ.
_EDGE_SHARE = 0.1


def check_files(surveys: Sequence[Survey]) -> bool:
    """Look at a sample of the overlaps of SEG-Y files whose zeros are data. True if it warned."""
    for (number, one), (_, two) in permutations(enumerate(surveys, 1), 2):
        variables = [survey.data.variables[main_name(survey.data)] for survey in (one, two)]
        sources = [source_of(standard_order(variable).data) for variable in variables]
        readable = all(getattr(source, "reads_rows", False) for source in sources)
        zeros_are_data = one.data.attrs.get("segy", {}).get("zeros") == "data"
        if readable and zeros_are_data and all(map(vertical_dim, variables)):
            bins = np.random.default_rng(0).permutation(shared_bins(one, two))[:_SAMPLED]
            peaks = [
                np.array([_peaks(source[int(i), int(j)].ravel()) for i, j in places])
                for source, places in zip(sources, (bins[:, :2], bins[:, 2:]), strict=True)
                if source is not None
            ]
            if _warned(number, *peaks):
                return True
    return False


def check_layers(layers: Sequence[Layer | None], box: Box) -> None:
    """Look at the traces that are blended in a tile."""
    present = {number: layer for number, layer in enumerate(layers, 1) if layer}
    suspects = [
        number for number, layer in present.items() if len(present) > 1 and _has_zeros(layer)
    ]
    peaks = {number: _placed_peaks(layer, box) for number, layer in present.items() if suspects}
    for number in suspects:
        if any(_warned(number, peaks[number], peaks[other]) for other in peaks if other != number):
            return


def _has_zeros(layer: Layer) -> bool:
    """Whether there are traces of zeros beside others. A constant zero is surely meant."""
    pieces = [values for _, values in layer.mosaic.pieces]
    suspects = (values[values[..., values.shape[2] // 2] == 0] for values in pieces)
    return any((_peaks(traces) == 0).any() for traces in suspects) and any(
        (_peaks(values) > 0).any() for values in pieces
    )


def _placed_peaks(layer: Layer, box: Box) -> Floats:
    peaks = np.full(box.shape, np.nan)
    for values, places in nearest_traces(layer.mosaic, *layer.placement.nearest(box)):
        i, j, rows, columns = places.T
        peaks[i, j] = _peaks(values)[rows, columns]
    return peaks


def _peaks(traces: Array) -> Array:
    return np.fmax(np.fmax.reduce(traces, axis=-1), -np.fmin.reduce(traces, axis=-1))


def _warned(number: int, own: Floats, other: Floats) -> bool:
    """Warn if a survey's traces of zeros meet signal, given both surveys' peak amplitudes."""
    met = other[(own == 0) & np.isfinite(other)]
    if not len(met) or np.mean(met > 1e-3 * np.nanmax(other)) <= _EDGE_SHARE:
        return False
    warn(
        f"Survey {number} has traces of zeros where another survey has signal. Its zeros count as "
        "data, so they dim the merge. If they are padding, open the file with zeros='absent', or "
        "set those traces to NaN."
    )
    return True
