"""Interpolation kernels as users name and examine them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from regrid.arrays import Array, Floats
from regrid.errors import InputError, suggestion
from regrid.numerics.kernels.bases import Basis, basis_named
from regrid.numerics.kernels.filters import mirrored

if TYPE_CHECKING:
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import LinearOperator

DEFAULT_KERNEL = "bspline5"


class Response(NamedTuple):
    """A kernel's gain, and the delay in samples that it really applies, at each frequency."""

    amplitude: Floats
    delay: Floats


@dataclass(frozen=True)
class Kernel:
    """An interpolation kernel. Wherever ``kernel=`` is taken, its name alone will do.

    Parameters
    ----------
    name
        ``nearest``, ``linear``, ``keys``, ``mu3``, ``omoms3``, ``bspline0`` to ``bspline9`` by
        degree, or ``lagrange``, ``sinc``, ``muir`` or ``smooth`` with a number of taps.
    cutoff
        Makes a ``smooth`` kernel a high-cut too, with half amplitude at this fraction of Nyquist.
    transition
        Width of a ``smooth`` kernel's flank, as a fraction of Nyquist. The default is the
        narrowest that the taps allow. A wider one has a flatter pass band that ends sooner.

    Examples
    --------
    >>> import regrid
    >>> regrid.Kernel("bspline3").taps
    4
    """

    name: str
    cutoff: float | None = None
    transition: float | None = None

    def __post_init__(self) -> None:
        basis_of(self)

    @property
    def taps(self) -> int:
        """How many coefficients make one value."""
        return basis_of(self).taps

    def __call__(self, x: ArrayLike) -> Floats:
        """The interpolant W(x): what a unit spike at 0 becomes at x, prefilter included.

        Parameters
        ----------
        x
            Distances from the spike, in samples.

        Returns
        -------
        numpy.ndarray
            W(x), in the shape of ``x``.

        Examples
        --------
        >>> import regrid
        >>> regrid.Kernel("linear")([0.25, 0.5]).round(2).tolist()
        [0.75, 0.5]
        """
        basis = basis_of(self)
        first, weights = basis.weights(x)
        half = 4 * basis.reach
        lags = np.arange(-half, half + 1)
        spike = (lags == 0).astype(float)
        for pole in basis.poles:
            spike = np.convolve(spike, (1 - pole) / (1 + pole) * pole ** np.abs(lags), "same")
        index = first[..., None] + np.arange(basis.taps)
        return (weights * np.interp(index, lags, spike, left=0, right=0)).sum(axis=-1)

    def response(self, frequencies: ArrayLike, shift: float = 0.5) -> Response:
        """The frequency response of the kernel as a delay filter.

        An ideal kernel has an amplitude of 1 and a delay equal to ``shift`` everywhere.

        Parameters
        ----------
        frequencies
            As fractions of Nyquist.
        shift
            The intended delay, in samples.

        Returns
        -------
        Response
            The ``amplitude`` and the ``delay`` at each frequency.

        Examples
        --------
        >>> import regrid
        >>> regrid.Kernel("linear").response([0.5]).amplitude.round(3).tolist()
        [0.707]
        """
        frequencies = np.asarray(frequencies, dtype=float)
        frequencies = np.where(frequencies == 0, 1e-6, frequencies)
        omega = np.pi * frequencies
        spectrum = basis_of(self).spectrum(frequencies, -shift)
        lag = -np.angle(spectrum * np.exp(1j * omega * shift)) / omega
        return Response(np.abs(spectrum), shift + lag)

    def operator(self, positions: ArrayLike, size: int) -> "LinearOperator":
        """Interpolation from ``size`` samples to ``positions``, with its exact adjoint.

        It gives what :func:`interpolate` gives, but zero in place of NaN outside the samples.

        Parameters
        ----------
        positions
            Where to evaluate, in samples from the first.
        size
            The number of input samples.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            Of shape ``(len(positions), size)``.

        Examples
        --------
        >>> import regrid
        >>> (regrid.Kernel("linear").operator([0.5], 3) @ [2.0, 4.0, 8.0]).round(3).tolist()
        [3.0]
        """
        from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

        positions = np.asarray(positions, dtype=float)
        if positions.ndim != 1 or size < 1:
            raise InputError("Give the positions as a 1-D array, and a size of at least 1.")
        basis = basis_of(self)
        sampling = aslinearoperator(_sampling_matrix(basis, positions, size))
        if not len(basis.poles):
            return sampling
        factor = splu(_sampling_matrix(basis, np.arange(float(size)), size).tocsc())

        def solve(values: Array, side: str = "N") -> Array:
            if np.iscomplexobj(values):
                return solve(values.real, side) + 1j * solve(values.imag, side)
            return factor.solve(np.asarray(values, dtype=float), side)

        return sampling @ LinearOperator((size, size), solve, lambda v: solve(v, "T"), dtype=float)


#: A kernel, its name, or a mapping of its fields.
KernelLike: TypeAlias = str | Kernel | Mapping[str, Any]


def basis_of(kernel: KernelLike) -> Basis:
    """The table behind a kernel, however it is given."""
    fields = {"name": kernel} if isinstance(kernel, str) else kernel
    if isinstance(fields, Kernel):
        fields = vars(fields)
    if not isinstance(fields, Mapping) or not isinstance(fields.get("name"), str):
        raise InputError(f"The kernel is {kernel!r}. Give a name such as 'bspline5'.")
    known = ("name", "cutoff", "transition")
    for key in fields.keys() - known:
        raise InputError(f"A kernel has no key {key!r}. {suggestion(key, known)}")
    try:
        numbers = [None if fields.get(key) is None else float(fields[key]) for key in known[1:]]
    except (TypeError, ValueError):
        raise InputError("Give a kernel's cutoff and transition as fractions of Nyquist.") from None
    return basis_named(fields["name"].strip().lower(), *numbers)


def _sampling_matrix(basis: Basis, positions: Floats, size: int) -> "csr_array":
    from scipy.sparse import csr_array

    rows = np.flatnonzero((positions >= -0.5) & (positions <= size - 0.5))
    first, weights = basis.weights(positions[rows])
    columns = mirrored(first[:, None] + np.arange(basis.taps), size)
    entries = (weights.ravel(), (np.repeat(rows, basis.taps), columns.ravel()))
    return csr_array(entries, shape=(len(positions), size))
