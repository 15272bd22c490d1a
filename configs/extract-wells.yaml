# One trace at each well.
input: ../regrid-demo/survey.sgy
steps:
  - extract: {points: wells.csv}
output: ../regrid-demo/examples/extract-wells.zarr
