# Put a horizon on a survey's bins, and write it with line numbers for Petrel.
# For OpendTect, give layout: opendtect.
input: top.irap
steps:
  - regrid:
      grid: {like: ../regrid-demo/survey.sgy}
output: {path: ../regrid-demo/examples/surface-charisma.dat, layout: charisma}
