"""The coordinate maps of the seismic transforms."""
