# The RMS amplitude within 12 ms of a horizon. The picks are gridded on the survey's bins first.
input: ../regrid-demo/survey.sgy
steps:
  - horizon_slice: {horizon: top.csv, window: [-12, 12], statistic: rms}
output: ../regrid-demo/examples/horizon-slice.xyz
