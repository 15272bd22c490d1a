# Merge two surveys on the first one's bins. The second is matched in gain, time and phase.
input:
  - ../regrid-demo/survey.sgy
  - ../regrid-demo/neighbour.sgy
steps:
  - merge: {match: true, taper: 150}
output: ../regrid-demo/examples/merge.zarr
