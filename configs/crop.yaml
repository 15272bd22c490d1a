# Cut a cube to a licence outline and a time window. Only that part of the file is read.
input: ../regrid-demo/survey.sgy
steps:
  - crop: {polygon: licence.csv, time: [150, 300]}
output: ../regrid-demo/examples/crop.sgy
