# To depth and back. Leave out the second step to keep the cube in depth.
input: ../regrid-demo/survey.sgy
steps:
  - time_to_depth:
      velocity: &velocity [[0, 1500], [500, 2600]]  # ms and m/s; or the path of a cube
      interval: 2
  - depth_to_time: {velocity: *velocity, start: 0, interval: 4}
output: ../regrid-demo/examples/depth.zarr
