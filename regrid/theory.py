"""The methods of Fomel's papers as small functions on NumPy arrays, for study and experiment."""

from regrid.numerics.autocorrelations import regularization_filter
from regrid.numerics.bsplines import bspline
from regrid.numerics.factorization import wilson_burg
from regrid.numerics.function_bases import basis_interpolant
from regrid.numerics.helix import HelixFilter
from regrid.numerics.imaging import imaging_interpolate
from regrid.numerics.preconditioning import conjugate_gradients, inverse_interpolate
from regrid.numerics.steering.slopes import local_slopes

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
