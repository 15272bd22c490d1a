# Delay a cube by a fraction of a sample. For a static of each trace, give the path of a table
# of x, y and shift, or of a map in a store.
input: ../regrid-demo/survey.sgy
steps:
  - shift: {statics: 2.5}
output: ../regrid-demo/examples/shift.zarr
