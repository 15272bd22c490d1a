# Write 16-bit SEG-Y at 2 ms, with a value of its own for dead traces.
# The text header states the scale.
input:
  path: ../regrid-demo/survey.sgy
  # SEG-Y can also be read from object storage:
  # path: s3://bucket/survey.sgy
  # storage_options: {anon: true}
steps:
  - resample: {interval: 2}
output:
  path: ../regrid-demo/examples/segy-integers.sgy
  sample_format: int16
  null: -32768
