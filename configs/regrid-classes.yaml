# Put a facies cube on coarser bins. Each takes the majority, and no new class appears.
input: {path: ../regrid-demo/facies.sgy, quantity: class}  # or angle, or property
steps:
  - regrid:
      grid: {azimuth: 50, spacing: [30, 30]}
output: ../regrid-demo/examples/regrid-classes.zarr
