# Copy a cube into a store that is smaller and has fewer files, as suits object storage.
input: ../regrid-demo/survey.sgy
steps: []
output: {path: ../regrid-demo/examples/compressed.zarr, compression: blosc, shards: true}
