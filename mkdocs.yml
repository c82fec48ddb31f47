# `make docs` builds the site. It loads nothing from a network, and works when opened as files.
site_name: torch-riukf
site_description: Unscented Kalman filters on Riemannian manifolds, for PyTorch
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: |
  *.py
  __pycache__/

nav:
  - Home: index.md
  - Start here:
      - tutorial.md
      - concepts.md
      - migrating.md
  - Notebooks:
      - notebooks/1_sphere.md
      - notebooks/2_satellite.md
      - notebooks/3_attitude.md
      - notebooks/4_learning.md
      - notebooks/5_tanks.md
  - How-to guides:
      - models.md
      - recordings.md
      - tracking.md
      - navigation.md
      - attitude.md
      - dynamics.md
      - learning.md
      - training.md
      - experiments.md
      - gpu.md
      - export.md
      - troubleshooting.md
  - Reference:
      - api.md
      - Classes and functions:
          - reference/filtering.md
          - reference/manifolds.md
          - reference/unscented.md
          - reference/models.md
          - reference/learning.md
          - reference/metrics.md
          - reference/io.md
      - manifolds.md
      - backends.md
      - The riukf command: command.md
      - datasets.md
      - file-formats.md
  - Results:
      - accuracy.md
      - performance.md
      - performance-tools.md
  - Design:
      - equations.md
      - paper.md
      - architecture.md

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [theme/site.css]
extra:
  # The offline plugin would otherwise load a script of this name from a public server.
  polyfills: [theme/iframe-worker.js]

markdown_extensions:
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences

hooks: [docs/theme/equations.py, docs/theme/notebooks.py]

plugins:
  - search:
      separator: '[\s\-_.,:=()\[\]"`/]+'
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/theme/docstrings.py]
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            filters: public
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true
