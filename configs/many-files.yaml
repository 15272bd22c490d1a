# Run one job for each file that a glob matches. {name} is the file's name without its ending.
input: ../regrid-demo/s*.sgy
steps:
  - resample: {interval: 2, start: 150, end: 300}
output: ../regrid-demo/examples/many-files/{name}.zarr
