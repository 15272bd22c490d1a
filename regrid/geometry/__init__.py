"""Bin grids and coordinate reference systems, on plain numbers."""
