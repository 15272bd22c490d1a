"""All of the steps' Dask work: arrays in, arrays out, and nothing of xarray or seismic data.

Most steps need only a function of ``maps``. Each of those also takes NumPy arrays, and then
computes at once. A step whose tasks share more than their input builds a ``graph.Graph``.
"""
