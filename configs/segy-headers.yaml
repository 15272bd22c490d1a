# From SEG-Y to SEG-Y, the text header and every trace header field are kept. Each new trace takes
# its fields from the nearest old one. The old inline numbers are also written to byte 233.
input:
  path: ../regrid-demo/survey.sgy
  headers: {old_line: 189}
steps:
  - regrid:
      grid: {azimuth: 18, spacing: [20, 20]}
output:
  path: ../regrid-demo/examples/segy-headers.sgy
  headers: {old_line: 233}
