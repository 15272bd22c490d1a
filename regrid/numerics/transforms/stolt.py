"""Stolt's change of variables, for traces that are transformed along the lateral axes."""

import numpy as np
from scipy import fft

from regrid.arrays import Array
from regrid.numerics.forward.axis import warp
from regrid.numerics.jit import compiled
from regrid.numerics.kernels.kernel import KernelLike, basis_of


def stolt_traces(
    traces: Array, cutoffs: Array, *, first: float, length: int, kernel: KernelLike
) -> Array:
    """Migrate traces of one wavenumber each: M(w) = (w / u) D(u), with u = sqrt(w² + cutoff²).

    ``cutoffs`` are v k / 2, in radians a sample. The traces start at time ``first``, in samples,
    and are padded to ``length``.
    """
    count, real = traces.shape[1], traces.dtype
    # With the middle of the trace at time zero, its spectrum varies as slowly as it can.
    middle = count // 2
    centred = np.zeros((len(traces), length), real)
    centred[:, : count - middle] = traces[:, middle:]
    centred[:, length - middle :] = traces[:, :middle]
    spectra = fft.rfft(centred, overwrite_x=True)

    # The kernel reads on into the negative frequencies, which mirroring would get wrong.
    size, halo = spectra.shape[1], basis_of(kernel).taps
    outside = np.r_[-halo:0, size : size + halo] % length
    beyond = spectra[:, np.minimum(outside, length - outside)]
    np.conjugate(beyond, out=beyond, where=outside >= size)
    spectra = np.concatenate([beyond[:, :halo], spectra, beyond[:, halo:]], axis=1)

    step = 2 * np.pi / length
    source, angle, jacobian = np.empty((len(traces), size)), *np.empty((2, len(traces), size), real)
    _frequency_map(cutoffs / step, step * (first + middle), length / 2, source, angle, jacobian)
    source += halo
    image = warp(spectra, source, kernel)
    factor = np.empty_like(image)
    np.multiply(np.cos(angle), jacobian, out=factor.real)
    np.multiply(np.sin(angle, out=angle), jacobian, out=factor.imag)
    image *= factor
    centred = fft.irfft(image, length, overwrite_x=True)
    return np.concatenate([centred[:, length - middle :], centred[:, : count - middle]], axis=1)


@compiled
def _frequency_map(
    cutoffs: Array, delay: float, nyquist: float, source: Array, angle: Array, jacobian: Array
) -> None:
    """Where each output frequency comes from, its gain, and the phase that undoes the centring."""
    for trace in range(len(cutoffs)):
        for output in range(source.shape[1]):
            frequency = np.sqrt(cutoffs[trace] ** 2 + float(output) ** 2)
            source[trace, output] = min(frequency, nyquist)
            angle[trace, output] = (output - frequency) * delay
            jacobian[trace, output] = output / frequency if frequency <= nyquist else 0.0
        if cutoffs[trace] == 0:
            jacobian[trace, 0] = 1


def to_wavenumbers(block: Array, sizes: dict[int, int]) -> Array:
    """The cosine transform along some axes, padded at both ends to the given sizes.

    Stolt's map is even in the wavenumber, so real cosines serve as well as complex exponentials.
    """
    padded = np.zeros([sizes.get(axis, size) for axis, size in enumerate(block.shape)], block.dtype)
    middle = padded
    for axis in sizes:
        middle = _middle(middle, axis, block.shape[axis])
    middle[...] = block
    return fft.dctn(padded, axes=list(sizes), overwrite_x=True)


def from_wavenumbers(block: Array, sizes: dict[int, int]) -> Array:
    """The inverse of :func:`to_wavenumbers`, cut back to the given sizes."""
    for step, (axis, size) in enumerate(reversed(sizes.items())):
        block = _middle(fft.idct(block, axis=axis, overwrite_x=step > 0), axis, size)
    return np.ascontiguousarray(block)


def _middle(block: Array, axis: int, size: int) -> Array:
    start = (block.shape[axis] - size) // 2
    return block[(slice(None),) * axis + (slice(start, start + size),)]
