"""Surfaces: horizons and other maps on a regular grid, in the formats of mapping programs."""
