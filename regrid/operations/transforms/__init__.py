"""Seismic transforms that resample along a coordinate map."""
