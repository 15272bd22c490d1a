"""The radial trace transform of one gather, and the ground roll that it separates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solveh_banded

from regrid.arrays import Array, Integers
from regrid.numerics.forward.axis import warp
from regrid.numerics.kernels.kernel import KernelLike

#: The estimate of ground roll fades out between its fastest velocity and this multiple of it.
FADE = 1.2
#: Rays are kept dense for a fan that ends up to this many times wider than the spread.
WIDEST_FAN = 100


class _Across:
    """Resampling across the traces of a gather, at ``wanted[time, k]``."""

    def __init__(self, coordinates: Array, wanted: Array) -> None:
        # Traces are put in numbered slots, with dead slots in gaps. The spacing may then be uneven.
        self._known = np.flatnonzero(~np.isnan(coordinates))
        coordinates = coordinates[self._known]
        order = np.argsort(coordinates)
        from scipy.interpolate import PchipInterpolator

        steps = np.diff(coordinates[order])
        usual = np.median(steps)
        slots = np.r_[0, np.cumsum(np.clip(np.rint(steps / usual), 1, 64))].astype(int)
        nodes = np.r_[coordinates.min() - usual, coordinates[order], coordinates.max() + usual]
        self._slots = slots[np.argsort(order)]
        self._positions = PchipInterpolator(nodes, np.r_[-1, slots, slots[-1] + 1], 0, False)(
            wanted
        )

    def __call__(self, gather: Array, kernel: KernelLike) -> Array:
        slices = np.nan * np.zeros((gather.shape[1], self._slots.max() + 1), gather.dtype)
        slices[:, self._slots] = gather[self._known].T
        return warp(slices, self._positions, kernel).T


@dataclass(frozen=True, eq=False)
class Fan:
    """Rays x = v t across a gather. ``elapsed`` is each sample's time after the apex, in s.

    A trace whose offset is NaN is left out, and comes back dead.
    """

    offsets: Array
    velocities: Array
    elapsed: Array
    kernel: KernelLike

    @cached_property
    def _to_rays(self) -> _Across:
        elapsed = np.where(self.elapsed >= 0, self.elapsed, np.nan)
        return _Across(self.offsets, elapsed[:, None] * self.velocities)

    @cached_property
    def _apparent(self) -> Array:
        return self.offsets / np.where(self.elapsed > 0, self.elapsed, np.nan)[:, None]

    @cached_property
    def _to_offsets(self) -> _Across:
        return _Across(self.velocities, self._apparent)

    def forward(self, gather: Array) -> Array:
        """From [offset, time] to [velocity, time]."""
        return self._to_rays(gather, self.kernel)

    def inverse(self, radial: Array) -> Array:
        """From [velocity, time] to [offset, time], by a second forward interpolation."""
        return self._to_offsets(radial, self.kernel)

    def high_pass(self, gather: Array, cutoff: float) -> Array:
        """The gather, high-pass filtered along the rays at ``cutoff``, in Hz."""
        interval = self.elapsed[1] - self.elapsed[0]
        slow = self.inverse(low_pass(self.forward(gather), cutoff * interval))
        share = np.abs(self._apparent.T) / np.abs(self.velocities).max()
        fade = np.sin(np.pi / 2 * np.clip((1 - share) / (1 - 1 / FADE), 0, 1)) ** 2
        return gather - np.nan_to_num(fade * slow)


def fan_velocities(offsets: Array, fastest: float, duration: float, count: int | None) -> Array:
    """Even steps from 0 to ``fastest``, on each side that has offsets.

    By default the rays are never farther apart than half of the traces' spacing.
    """
    offsets = offsets[~np.isnan(offsets)]
    low, high = -fastest * (offsets.min() < 0), fastest * (offsets.max() > 0)
    if count is None:
        spacing = np.median(np.diff(np.sort(offsets)))
        steps = min((high - low) * duration / spacing, WIDEST_FAN * len(offsets))
        count = 2 * int(np.ceil(steps)) + 1
    return np.linspace(low, high, count)


def low_pass(traces: Array, cutoff: float) -> Array:
    """A zero-phase Butterworth filter with half amplitude at ``cutoff`` cycles a sample.

    It minimizes |y - x|² + λ |y''|² over the samples that are numbers, so that the ends of a ray
    and its gaps do not ring.
    """
    live, length = np.isfinite(traces), traces.shape[1]
    stiffness = (2 * np.sin(np.pi * cutoff)) ** -4
    rows = np.ones(length - 2)
    bands = [np.convolve(rows, products) for products in ([1, 4, 1], [-2, -2, 0], [1, 0, 0])]
    system = np.tile(stiffness * np.array(bands), len(traces))
    system[0] += live.ravel() + 1e-13 * stiffness + 1e-9
    known = np.where(live, traces, 0).ravel()
    smooth = solveh_banded(system, known, overwrite_ab=True, lower=True, check_finite=False)
    return np.where(live, smooth.reshape(traces.shape), traces).astype(traces.dtype)


def gather_numbers(offsets: Array, shots: Array | None = None) -> Integers:
    """Each trace's gather: a run of one shot's rising or falling offsets, ignoring NaNs."""
    known = np.flatnonzero(np.isfinite(offsets))
    directions = np.sign(np.diff(offsets[known]))
    if shots is not None:
        directions[shots[known[1:]] != shots[known[:-1]]] = 0
    starts = np.zeros(len(offsets), np.intp)
    first = 0
    for step in np.flatnonzero((directions == 0) | (directions != np.roll(directions, 1))):
        if step > first or directions[step] == 0:
            first = int(step) + 1
            starts[known[first]] = 1
    return np.cumsum(starts)
