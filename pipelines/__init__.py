"""YAML jobs: their schema, the runner, clusters and the command line."""
