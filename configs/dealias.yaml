# Go to finer bins, and restore the steep events that the input's bins alias.
input: {path: ../regrid-demo/land.sgy, kind: traces}
steps:
  - stack: {grid: {azimuth: 90, spacing: [50, 50]}}
  - regrid:
      grid: {azimuth: 90, spacing: [25, 25]}
      dealias: true
output: ../regrid-demo/examples/dealias.zarr
