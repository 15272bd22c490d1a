# Convert a rotated IRAP horizon to ZMAP+, which can hold only an unrotated grid.
input: top.irap
steps:
  - regrid:
      grid: {azimuth: 0, spacing: [50, 50]}
output: ../regrid-demo/examples/surface-zmap.zmap
