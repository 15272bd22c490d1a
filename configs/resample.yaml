# Halve the sample interval, and keep a window.
input: ../regrid-demo/survey.sgy
steps:
  - resample: {interval: 2, start: 150, end: 300}
output: ../regrid-demo/examples/resample.zarr
