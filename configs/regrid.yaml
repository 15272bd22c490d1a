# Put a cube on a grid that is given in full, and show the result in a report.
input: ../regrid-demo/survey.sgy
steps:
  - regrid:
      grid:
        origin: [620400, 6074350]
        azimuth: 50
        spacing: [12.5, 12.5]
        shape: [40, 50]
        first: [1001, 2001]
      kernel: bspline5
output: ../regrid-demo/examples/regrid.zarr
report: ../regrid-demo/examples/regrid.html
