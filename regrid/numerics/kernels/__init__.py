"""Interpolation kernels: their bases, prefilters, tap weights and anti-alias filters."""
