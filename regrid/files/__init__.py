"""SEG-Y, Zarr and point tables."""
