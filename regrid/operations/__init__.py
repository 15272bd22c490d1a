"""Labelled operations: Datasets in, Datasets out, lazy on Dask-backed data."""
