# Write netCDF in segysak's layout. End the name in .nc to keep our own names.
# It needs the extra named netcdf.
input: {path: ../regrid-demo/survey.sgy, quantity: amplitude}
steps:
  - resample: {interval: 2}
output: ../regrid-demo/examples/resampled.seisnc
