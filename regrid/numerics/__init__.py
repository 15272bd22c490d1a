"""Interpolation and its inverse on NumPy arrays, with time as the last axis."""
