# Take the ground roll out of land shots.
input: ../regrid-demo/shots.sgy
steps:
  - remove_ground_roll: {velocity: 600, cutoff: 8}
output: ../regrid-demo/examples/ground-roll.sgy
