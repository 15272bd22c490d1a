# Correct a survey towards a reference, and show the result in a report.
input: ../regrid-demo/neighbour.sgy
steps:
  - match:
      reference: ../regrid-demo/survey.sgy
      corrections: [position, shift, phase, gain, spectrum]  # without this key, all of them
output: ../regrid-demo/examples/match.zarr
report: ../regrid-demo/examples/match.html
