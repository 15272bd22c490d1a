"""Interpolation of a zero-offset section through its decomposition into hyperbolas."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.fft import dct
from scipy.sparse.linalg import LinearOperator, lsqr

from regrid.arrays import Floats
from regrid.errors import InputError
from regrid.numerics.jit import compiled

#: Hyperbolas are read linearly from traces that are sampled this much more finely.
_OVERSAMPLING = 8


def imaging_interpolate(
    section: ArrayLike,
    positions: ArrayLike,
    targets: ArrayLike,
    *,
    interval: float,
    velocity: float,
    start: float = 0.0,
    iterations: int = 0,
) -> Floats:
    """The traces of a 2-D zero-offset section at other positions (Fomel's equations 3.26 to 3.39).

    The section is migrated, and the image is modelled at the targets. Both steps carry the
    pseudo-unitary amplitudes, so that migration all but inverts modelling. The cost grows with
    the square of the number of traces.

    Parameters
    ----------
    section
        Indexed [trace, time]. Traces that are all NaN are left out.
    positions, targets
        Distances along the line, in any order and at any spacing.
    interval, start
        Of the time axis, in ms.
    velocity
        Of the medium, in map units a second. It bounds the time dip at 2 / velocity, so less
        lets steeper events through, and more bridges wider gaps.
    iterations
        Of least squares, which stand for the inverse of the Gram operator in equation 3.26; with
        none it is taken as the identity (3.29). Ten or twenty help where the spacing is uneven.

    Returns
    -------
    numpy.ndarray
        The traces, indexed [target, time].

    Examples
    --------
    >>> import numpy as np
    >>> from regrid.theory import imaging_interpolate
    >>> section = np.tile(np.hanning(32), (8, 1))
    >>> imaging_interpolate(section, 25 * np.arange(8), [60, 90], interval=4, velocity=2000).shape
    (2, 32)
    """
    traces, known, wanted = (np.array(x, float, ndmin=1) for x in (section, positions, targets))
    if traces.ndim != 2 or known.shape != traces.shape[:1] or wanted.ndim != 1:
        raise InputError(
            f"The section has the shape {traces.shape}, the positions {known.shape} and the "
            f"targets {wanted.shape}. Give [trace, time], [trace] and [target]."
        )
    if not (0 < interval < np.inf and 0 < velocity < np.inf and start >= 0 and iterations >= 0):
        raise InputError(
            f"Found interval={interval}, velocity={velocity}, start={start} and "
            f"iterations={iterations}. The first two must be positive, the others not negative."
        )
    live = ~np.isnan(traces).all(axis=1)
    traces, known = traces[live], known[live]
    stations, station, repeats = np.unique(known, return_inverse=True, return_counts=True)
    if len(stations) < 2 or not all(np.isfinite(x).all() for x in (traces, known, wanted)):
        raise InputError(
            "Interpolation needs finite positions and live traces at two or more of them. "
            "Set muted samples to zero, and dead traces wholly to NaN."
        )

    # Distances are measured in samples of two-way time, which makes the paper's v equal to 1.
    unit = velocity / 2 * interval / 1000
    spacing = np.median(np.diff(stations)) / unit / 2
    count, first = traces.shape[1], start / interval
    aperture = min(first + count, np.ptp(stations) / unit)
    image = np.arange(stations[0] / unit - aperture, stations[-1] / unit + aperture, spacing)

    # Root cell widths on both sides turn the sums into the integrals of the dot products.
    widths = np.sqrt((np.gradient(stations) / repeats)[station] / unit)
    observed = modelling_operator(known / unit, widths, image, first, count)
    weighted = (widths[:, None] * traces).ravel()
    if iterations:
        model = lsqr(observed, weighted, atol=0, btol=0, iter_lim=iterations)[0]
    else:
        model = observed.H @ weighted
    predicted = modelling_operator(wanted / unit, np.ones(len(wanted)), image, first, count)
    return (predicted @ model).reshape(len(wanted), count)


def modelling_operator(
    positions: Floats, weights: Floats, image: Floats, first: float, count: int
) -> LinearOperator:
    """The Green's function of equations 3.30 and 3.37, from [image, z] to [position, time].

    Everything is in samples. The image starts at z = 1/2 and the traces at ``first``.
    The half derivative is taken along z. Along t, as printed, it would leave the operator and its
    adjoint with a gain of 1 / cos(dip).
    """
    depths = int(np.ceil(first)) + count
    # The image is even in z. Cosines keep it so, where a cut at z = 0 would be differentiated.
    cosines = dct(np.eye(depths), norm="ortho")
    half_derivative = cosines * np.sqrt(np.pi * np.arange(depths) / depths) @ cosines.T
    fine_times = np.arange(_OVERSAMPLING * (count - 1) + 2) / _OVERSAMPLING
    refine = np.sinc(fine_times - np.arange(count)[:, None])
    scale = weights[:, None] * np.sqrt(image[1] - image[0])

    def model(reflectivity: Floats) -> Floats:
        fine = np.zeros((len(positions), len(fine_times)))
        filtered = reflectivity.reshape(-1, depths) @ half_derivative
        _sum_hyperbolas(filtered, image, fine, positions, first, False)
        return (scale * (fine @ refine.T)).ravel()

    def migrate(traces: Floats) -> Floats:
        filtered = np.zeros((len(image), depths))
        fine = (scale * traces.reshape(-1, count)) @ refine
        _sum_hyperbolas(filtered, image, fine, positions, first, True)
        return (filtered @ half_derivative).ravel()

    shape = (len(positions) * count, len(image) * depths)
    return LinearOperator(shape, matvec=model, rmatvec=migrate, dtype=float)


@compiled
def _sum_hyperbolas(
    model: Floats, image: Floats, fine: Floats, positions: Floats, first: float, adjoint: bool
) -> None:
    """Spread each image point along its hyperbola, or gather it from there."""
    for y in range(len(positions)):
        for x in range(len(image)):
            square = (image[x] - positions[y]) ** 2
            for z in range(model.shape[1]):
                time = np.sqrt((z + 0.5) ** 2 + square)
                at = (time - first) * _OVERSAMPLING
                if at >= fine.shape[1] - 1:
                    break
                if at < 0:
                    continue
                # The amplitude of equation 3.37, times dz/dt from the delta function.
                amplitude = 1 / np.sqrt(2 * np.pi * time)
                tap = int(at)
                late = amplitude * (at - tap)
                early = amplitude - late
                if adjoint:
                    model[x, z] += early * fine[y, tap] + late * fine[y, tap + 1]
                else:
                    fine[y, tap] += early * model[x, z]
                    fine[y, tap + 1] += late * model[x, z]
