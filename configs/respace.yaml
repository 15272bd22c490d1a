# Resample a 2-D line along its own path. Here the line is a shot's midpoints, 3 m apart.
input: ../regrid-demo/shot.sgy
steps:
  - respace: {spacing: 2}
output: ../regrid-demo/examples/respace.zarr
