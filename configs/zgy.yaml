# Resample a cube and write it as ZGY, for Petrel. It needs the extra named zgy.
input: ../regrid-demo/survey.sgy
steps:
  - resample: {interval: 2}
output: ../regrid-demo/examples/resampled.zgy
