# An arbitrary line through three positions, as 2-D SEG-Y.
input: ../regrid-demo/survey.sgy
steps:
  - extract:
      points: [[620350, 6074350], [620700, 6074450], [620900, 6074500]]
      spacing: 10
output: {path: ../regrid-demo/examples/extract-line.sgy, variable: amplitude}
