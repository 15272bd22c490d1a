# Grid the tops of some wells, and write the horizon as text.
input: wells.csv
steps:
  - regularize:
      grid: {azimuth: 32, spacing: [25, 25]}
      tension: 0.2
      max_gap: 200
output: ../regrid-demo/examples/regularize-picks.xyz
