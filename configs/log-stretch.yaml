# To logarithmic time and back. Leave out the second step to keep the stretched cube.
input: ../regrid-demo/survey.sgy
steps:
  - log_stretch: {start: 150}
  - log_stretch: {inverse: true}
output: ../regrid-demo/examples/log-stretch.zarr
