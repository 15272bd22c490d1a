"""The ``planewave`` regularizer: within each time slice, smoothness along the strike of events.

This is the regularizer of Fomel's North Sea example. His operator d/dy + p d/dx is here the
derivative along a unit vector s, which stays bounded for events of any strike. With n across the
strike, ``A = (s s' + a n n') / a^(1/4)`` measures it, and adds a share a of the other direction:
small where the slice is one plane wave, and 1 where it has no strike. With H the Hessian, the
regularizer is::

    epsilon^2 integral [(1 - tension) trace(A H A H) + tension grad(f)' A grad(f)]

which for A = 1 is the tension spline. The integral (his equation 22) is summed bin by bin from the
B-splines' own derivatives, since A varies.

Least-squares destruction of a plane wave within a slice has a closed form: s is the direction of
least energy in the local average of ``grad(f) grad(f)'``, in which empty bins have no weight.
"""

import numpy as np
import scipy

from regrid.arrays import Array, Floats, Mask
from regrid.numerics.inverse.conjugate_gradients import Equations, Operator, Subset
from regrid.numerics.inverse.problem import Smoothing, Solution
from regrid.numerics.inverse.regularizers.base import SplineMethod
from regrid.numerics.inverse.spline_fit import SplineFit
from regrid.numerics.inverse.volumes import RUN, Volume, bridged_average, empty_volume, silence
from regrid.numerics.jit import compiled
from regrid.numerics.kernels.bsplines import bspline
from regrid.numerics.lanes import full, load, store

#: For each pass, the weight of empty bins in the strikes, and the tolerance of the solver. The
#: first is as strict as the last, or the strikes would depend on the tiling.
_PASSES = ((1e-3, 3e-4), (0.1, 3e-4))
_RADII = (4, 4, 5)
#: The least share of the direction across the strike.
_LEAST_ACROSS = 0.03

#: The entries ii, ij and jj of a symmetric matrix at every sample.
Tensor = tuple[Volume, Volume, Volume]


class PlaneWave(SplineMethod):
    """The regularizer that gives each time slice its own field of strikes."""

    name = "planewave"
    vertical_halo = 16
    lateral_halo = 12
    copies = 20

    def solve(self, fit: SplineFit, samples: Array) -> Solution:
        """The values at the bins, for samples [trace, time]."""
        slices = TimeSlices(fit, samples, self.smoothing)
        for trust, tolerance in _PASSES:
            slices.equations.improve(slices.regularizer(slices.steering(trust)), tolerance)
        return slices.equations.solution("planewave", {})


class TimeSlices:
    """The equations of a block of slices, and the regularizer that their estimate calls for."""

    def __init__(self, fit: SplineFit, samples: Array, smoothing: Smoothing) -> None:
        # A trace of the plain regularizer holds the outermost coefficients, which A hardly sees.
        diagonal = float(fit.roughness.max()) / 2
        self.equations = Equations(fit, samples, diagonal, isotropic=_LEAST_ACROSS**2 / 4)
        self._smoothing = smoothing
        self._inverse = np.linalg.inv(fit.layout.metric)
        self._splines = _spline_derivatives(smoothing.degree).astype(np.float32)
        side = self._splines.shape[1]
        self._nodes = scipy.ndimage.binary_erosion(self.equations.active, np.ones((side, side)))

    def steering(self, trust: float) -> Tensor:
        """A, for derivatives along the array's axes. Empty bins have the weight ``trust``."""
        equations = self.equations
        along_i, along_j = (empty_volume(equations.estimate.shape) for _ in range(2))
        _gradient(equations.estimate, self._splines, self._nodes, along_i, along_j)
        weight = scipy.ndimage.minimum_filter(equations.support, (3, 3, 1))
        weight = np.sqrt(trust + (1 - trust) * weight) * equations.inside
        (ix, iy), (jx, jy) = self._inverse.tolist()
        x, y = weight * (ix * along_i + jx * along_j), weight * (iy * along_i + jy * along_j)
        del along_i, along_j, weight
        xx, xy, yy = (bridged_average(one * two, _RADII) for one, two in ((x, x), (x, y), (y, y)))
        # The tensor's eigenvalues are (1 +- coherence) / 2 of its trace, and a follows their ratio.
        trace = xx + yy
        trace += silence(trace)
        cosine, sine = (xx - yy) / trace, 2 * xy / trace
        coherence = np.sqrt(cosine**2 + sine**2)
        contrast = (1 - _LEAST_ACROSS) / (1 + coherence)
        # What is given up across the strike is partly made up along it, so noise is still smoothed.
        gain = 1 / np.sqrt(np.sqrt(1 - 2 * contrast * coherence))
        mean = gain * (1 - contrast * coherence)
        contrast *= gain
        xx, xy, yy = mean - contrast * cosine, -contrast * sine, mean + contrast * cosine
        return (
            ix * ix * xx + 2 * ix * iy * xy + iy * iy * yy,
            ix * jx * xx + (ix * jy + iy * jx) * xy + iy * jy * yy,
            jx * jx * xx + 2 * jx * jy * xy + jy * jy * yy,
        )

    def regularizer(self, steering: Tensor) -> Operator:
        """The operator that adds the regularizer's half gradient, for a field of A."""
        power, tension = float(self._smoothing.epsilon) ** 2, float(self._smoothing.tension)
        # The gradient varies within a bin, which adds a twelfth of the curvature to its integral.
        shares = power * tension, power * (1 - tension + tension / 12)

        def add(volume: Volume, subset: Subset, result: Volume) -> None:
            nodes = self._nodes & subset.near
            _add_roughness(*steering, *shares, self._splines, nodes, volume, result)

        return add


def _spline_derivatives(degree: int) -> Floats:
    """A B-spline and its first two derivatives, as taps on the coefficients round a bin."""
    if degree == 1:
        return np.array([[0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1]])
    lags = np.arange(degree) - degree // 2
    return np.array([bspline(-lags, degree, derivative) for derivative in range(3)])


@compiled
def _gradient(
    source: Volume, splines: Volume, nodes: Mask, along_i: Volume, along_j: Volume
) -> None:
    rows, columns, length = source.shape
    side = splines.shape[1]
    for i in range(rows):
        for j in range(columns):
            start = (i * columns + j) * length
            corner = -(side // 2) * (columns + 1) * length
            for t in range(start, start + length, RUN):
                fi, fj = full(source, 0), full(source, 0)
                for a in range(side if nodes[i, j] else 0):
                    for b in range(side):
                        value = load(source, t + corner + (a * columns + b) * length)
                        fi += splines[1, a] * splines[0, b] * value
                        fj += splines[0, a] * splines[1, b] * value
                store(along_i, t, fi)
                store(along_j, t, fj)


@compiled
def _add_roughness(
    ii: Volume,
    ij: Volume,
    jj: Volume,
    gradient: float,
    curvature: float,
    splines: Volume,
    nodes: Mask,
    source: Volume,
    result: Volume,
) -> None:
    rows, columns, length = source.shape
    side = splines.shape[1]
    corner = -(side // 2) * (columns + 1) * length
    for i in range(rows):
        for j in range(columns):
            start = (i * columns + j) * length
            for t in range(start, start + length if nodes[i, j] else start, RUN):
                fi = fj = fii = fij = fjj = full(source, 0)
                for a in range(side):
                    f = slope = bend = full(source, 0)
                    for b in range(side):
                        value = load(source, t + corner + (a * columns + b) * length)
                        f = f + splines[0, b] * value
                        slope = slope + splines[1, b] * value
                        bend = bend + splines[2, b] * value
                    fi, fii = fi + splines[1, a] * f, fii + splines[2, a] * f
                    fj, fij = fj + splines[0, a] * slope, fij + splines[1, a] * slope
                    fjj = fjj + splines[0, a] * bend
                p, q, r = load(ii, t), load(ij, t), load(jj, t)
                # A grad(f) and A H A, the terms that multiply each derivative.
                gi, gj = gradient * (p * fi + q * fj), gradient * (q * fi + r * fj)
                u, v, w, x = (
                    p * fii + q * fij,
                    p * fij + q * fjj,
                    q * fii + r * fij,
                    q * fij + r * fjj,
                )
                hii, hjj = curvature * (u * p + v * q), curvature * (w * q + x * r)
                hij = 2 * curvature * (u * q + v * r)
                for a in range(side):
                    f = splines[1, a] * gi + splines[2, a] * hii
                    slope = splines[0, a] * gj + splines[1, a] * hij
                    bend = splines[0, a] * hjj
                    for b in range(side):
                        at = t + corner + (a * columns + b) * length
                        value = splines[0, b] * f + splines[1, b] * slope + splines[2, b] * bend
                        store(result, at, load(result, at) + value)
