# Resample one shot along rays from its source.
input: ../regrid-demo/shot.sgy
steps:
  - radial: {velocity: 650, count: 250}
output: ../regrid-demo/examples/radial.zarr
