# From pre-stack traces to a cube of each offset class.
input: ../regrid-demo/shots.sgy
steps:
  - select: {offset: [0, 400], azimuth: [20, 40], reciprocal: true}
  - nmo:
      velocity: [[200, 1800], [400, 2100], [600, 2400]]  # ms and m/s; or the path of a cube
      stretch_mute: 0.5
  - regularize:
      grid: {azimuth: 32, spacing: [15, 12.5]}
      epsilon: 0.3
      offsets: [0, 200, 400]
output: ../regrid-demo/examples/nmo.zarr
