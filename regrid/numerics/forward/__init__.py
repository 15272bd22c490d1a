"""Forward interpolation: along one axis, by 1-D passes, directly in 2-D, and blended."""
