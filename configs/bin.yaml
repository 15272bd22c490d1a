# Average irregular traces in their bins, and count the fold.
input: ../regrid-demo/marine.sgy
steps:
  - bin:
      grid: {like: ../regrid-demo/survey.sgy}
output: ../regrid-demo/examples/bin.zarr
