# Cross the feathering gaps along the reflectors, and keep their dips.
input: ../regrid-demo/marine.sgy
steps:
  - regularize:
      grid: {like: ../regrid-demo/survey.sgy}
      regularizer: dip
      keep_dips: true
output: ../regrid-demo/examples/regularize-dip.zarr
