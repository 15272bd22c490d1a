# Move a cube from ED50 to WGS 84. This needs pyproj.
input: {path: ../regrid-demo/survey.sgy, crs: "EPSG:23031"}
steps:
  - regrid:
      grid: {crs: "EPSG:32631", azimuth: 0, spacing: [12.5, 12.5]}
output: ../regrid-demo/examples/regrid-crs.zarr
