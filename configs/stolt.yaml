# Migrate at a constant velocity, which collapses the survey's diffractions.
input: ../regrid-demo/survey.sgy
steps:
  - stolt: {velocity: 3200}
output: ../regrid-demo/examples/stolt.zarr
