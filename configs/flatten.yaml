# Flatten a cube on a horizon, which comes to lie at time zero. inverse: true goes back.
input: ../regrid-demo/survey.sgy
steps:
  - flatten: {horizon: top.csv}
output: ../regrid-demo/examples/flatten.zarr
