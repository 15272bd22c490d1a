site_name: seismic-regrid
strict: true
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warnings: false}
            extensions: [docs/hooks.py]
            filters: ["!^_", "^__call__$"]
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Getting started:
      - Install and run: index.md
      - Tutorial: tutorial.md
  - How to:
      - how-to/jobs.md
      - how-to/many-files.md
      - how-to/segy.md
      - how-to/formats.md
      - how-to/segy-headers.md
      - how-to/surfaces.md
      - how-to/crop.md
      - how-to/regrid.md
      - how-to/resample.md
      - how-to/extract.md
      - how-to/horizons.md
      - how-to/quantities.md
      - how-to/merge.md
      - how-to/match.md
      - how-to/regularize.md
      - how-to/fill.md
      - how-to/gathers.md
      - how-to/prestack.md
      - how-to/depth.md
      - how-to/migrate.md
      - how-to/data-arrays.md
      - how-to/plot.md
      - how-to/clusters.md
  - Reference:
      - reference/conventions.md
      - reference/commands.md
      - reference/jobs.md
      - reference/python.md
      - API:
          - api/functions.md
          - api/steps.md
          - api/plots.md
          - api/synthetic.md
          - api/theory.md
      - reference/segy.md
      - reference/zarr.md
      - reference/zgy-netcdf.md
      - reference/tables.md
      - reference/surfaces.md
      - reference/velocities.md
      - limitations.md
  - Methods:
      - methods/kernels.md
      - methods/regularizers.md
      - methods/theory.md
      - gallery.md
      - benchmarks.md
      - architecture.md
