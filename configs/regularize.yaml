# Make a cube of irregular traces. Without settings, they are chosen by withholding some traces.
input: ../regrid-demo/marine.sgy
steps:
  - regularize:
      grid: {like: ../regrid-demo/survey.sgy}
output: ../regrid-demo/examples/regularize.zarr
