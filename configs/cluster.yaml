# Run on worker processes. For a running scheduler, write: cluster: {address: "tcp://host:8786"}
input: ../regrid-demo/survey.sgy
steps:
  - regrid:
      grid: {azimuth: 50, spacing: [12.5, 12.5]}
output: ../regrid-demo/examples/cluster.zarr
cluster: {workers: 2, memory_limit: 1GB}
