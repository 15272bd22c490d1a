# Restore the dead traces of a cube. Here they are the bins that binning left empty.
input: ../regrid-demo/marine.sgy
steps:
  - bin:
      grid: {like: ../regrid-demo/survey.sgy}
  - fill: {regularizer: tension}  # a bare "- fill" chooses its own settings
output: ../regrid-demo/examples/fill.zarr
