"""Text tables of points: horizons, picks, wells and lines."""
