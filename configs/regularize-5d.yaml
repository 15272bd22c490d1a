# Fit NMO-corrected land traces in five dimensions, and write gathers of four offset vectors.
input: ../regrid-demo/land.sgy
steps:
  - regularize:
      grid: {origin: [431300, 5811700], azimuth: 90, spacing: [25, 25], shape: [16, 16]}
      regularizer: fourier
      offset_vectors: [[400, 0], [0, 400], [-400, 0], [0, -400]]  # east and north, in m
output: ../regrid-demo/examples/regularize-5d.sgy
