"""Inverse interpolation that follows the events: along their strike, or along their dips.

The solvers iterate on *volumes*: C-ordered float32 arrays [i, j, time] whose traces are padded to
a whole number of SIMD runs.
"""
