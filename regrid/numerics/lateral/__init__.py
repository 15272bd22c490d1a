"""Forward interpolation across the two lateral axes, for whole runs of time slices at once."""
