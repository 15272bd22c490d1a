"""The Fourier fit's iterations in plain SciPy: a sparse matrix, FFTs, one frequency at a time."""

from functools import reduce

import numpy as np
from scipy import fft, sparse
from scipy.interpolate import BSpline


class PlainSeries:
    """The operator of ``FourierSeries``, for the same axes and positions [trace, axis]."""

    def __init__(self, axes, positions):
        self.periods = [axis.period for axis in axes]
        self.modes = np.ix_(*(np.arange(axis.modes) - axis.modes // 2 for axis in axes))
        weights, columns, factors = np.ones((len(positions), 1)), np.zeros((1, 1), int), []
        for axis, along in zip(axes, positions.T, strict=True):
            half = (axis.degree + 1) // 2
            spline = BSpline.basis_element(np.arange(-half, half + 1), extrapolate=False)
            nodes = np.floor(along).astype(int)[:, None] + np.arange(1 - half, half + 1)
            taps = np.nan_to_num(spline(along[:, None] - nodes))
            weights = (weights[:, :, None] * taps[:, None]).reshape(len(along), -1)
            columns = columns[:, :, None] * axis.period + (nodes % axis.period)[:, None]
            columns = columns.reshape(len(along), -1)
            k, lags = axis.wavenumbers, np.arange(1 - half, half)
            response = np.cos(np.outer(k, lags)) @ spline(lags)
            factors.append(np.exp(-0.5j * k * (axis.size - 1)) / response)
        self.factor = reduce(np.multiply.outer, factors)
        starts = np.arange(len(weights) + 1) * weights.shape[1]
        shape = (len(weights), np.prod(self.periods))
        self.matrix = sparse.csr_array((weights.ravel() + 0j, columns.ravel(), starts), shape)

    def forward(self, spectrum):
        grid = np.zeros(self.periods, complex)
        grid[self.modes] = spectrum * self.factor
        return self.matrix @ fft.ifftn(grid, norm="forward").ravel()

    def adjoint(self, values):
        grid = (self.matrix.T @ values).reshape(self.periods)
        return fft.fftn(grid)[self.modes] * self.factor.conj()

    def solve(self, data, weights, power, damping, iterations):
        """The spectrum of one frequency, by damped CGLS."""
        root = np.sqrt(power)
        model, direction = np.zeros((2, *power.shape), complex)
        residual, energy = data.astype(complex), np.inf
        for _ in range(iterations):
            gradient = root * self.adjoint(weights * residual) - damping * model
            before, energy = energy, np.vdot(gradient, gradient).real
            direction = gradient + energy / before * direction
            change = self.forward(root * direction)
            curvature = np.vdot(change, weights * change) + damping * np.vdot(direction, direction)
            model += energy / curvature.real * direction
            residual -= energy / curvature.real * change
        return root * model


def as_complex(band):
    return band[..., 0, :] + 1j * band[..., 1, :]
