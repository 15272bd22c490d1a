# Grid two offset-vector tiles, move each to zero offset (DMO), and stack them.
input: ../regrid-demo/land.sgy
steps:
  - regularize:
      grid: {azimuth: 90, spacing: [25, 25]}
      regularizer: continuation  # fills the gaps of each tile from the other
      offset_vectors: [[400, 0], [0, 400]]
  - amo: {to: [0, 0]}
  - stack: {}
output: ../regrid-demo/examples/amo.zarr
