# Take the grid from a loading sheet's tie points, and write SEG-Y for an old program.
input: ../regrid-demo/survey.sgy
steps:
  - regrid:
      grid:
        corners:  # inline, crossline, x, y
          - [1, 1, 620400, 6074300]
          - [1, 21, 620400, 6074800]
          - [17, 1, 620800, 6074300]
      kernel: smooth24  # the bins are coarser, so the cube is filtered against aliasing too
output: {path: ../regrid-demo/examples/regrid-corners.sgy, sample_format: ibm}
