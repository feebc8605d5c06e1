site_name: irpnm-model
site_description: A modelling language for nonconvex, nonsmooth optimisation
use_directory_urls: false

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

exclude_docs: _build/
hooks: [docs/_build/hooks.py]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., atoms, backends]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            merge_init_into_class: true
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]

nav:
  - Home: index.md
  - Tutorials: []  # the hook fills this from tutorials/
  - Manual:
      - modelling.md
      - atoms.md
      - constraints.md
      - signals.md
      - data.md
      - solving.md
      - inspecting.md
      - custom-atoms.md
      - many-solves.md
      - distributed.md
      - from-cvxpy.md
  - Background:
      - method.md
      - benchmarks.md
  - reference.md
