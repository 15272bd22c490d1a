"""What a cube, a set of traces and a set of points look like as xarray Datasets."""
