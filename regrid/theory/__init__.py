"""The methods of Fomel's papers as small functions on NumPy arrays, for study and experiment."""

from regrid.numerics.inverse.destruction import local_slopes
from regrid.numerics.inverse.stencils import regularization_filter
from regrid.numerics.kernels.bsplines import bspline
from regrid.theory.function_bases import basis_interpolant
from regrid.theory.helix import HelixFilter, wilson_burg
from regrid.theory.imaging import imaging_interpolate
from regrid.theory.preconditioning import conjugate_gradients, inverse_interpolate

__all__ = [
    "HelixFilter",
    "basis_interpolant",
    "bspline",
    "conjugate_gradients",
    "imaging_interpolate",
    "inverse_interpolate",
    "local_slopes",
    "regularization_filter",
    "wilson_burg",
]
