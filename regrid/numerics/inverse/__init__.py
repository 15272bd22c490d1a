"""Inverse B-spline interpolation: one normal operator, and a right-hand side for each slice."""
