# `uv run mkdocs build` writes the manual to site/.
site_name: firmfit
strict: true
use_directory_urls: false  # so that it opens from the disk
theme:
  name: readthedocs
  highlightjs: false  # which would come from the network
exclude_docs: site_hooks.py
hooks: [docs/site_hooks.py]
validation:
  anchors: warn
  omitted_files: warn
not_in_nav: source/**
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null
            extensions: [docs/site_hooks.py]
            heading_level: 3
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            line_length: 100
nav:
  - Home: index.md
  - Start:
      - tutorial.md
      - notebook.md
      - python.md
      - gallery.md
  - Data:
      - getting-data.md
      - data.md
      - samples.md
      - variables.md
  - Your own study:
      - own-moments.md
      - own-model.md
      - default-and-exit.md
      - estimator.md
      - report.md
      - clusters.md
      - gpu.md
  - Papers:
      - lei2023.md
      - catherine2022.md
      - hennessy2007.md
      - yi2024.md
      - bond2009.md
  - Reference:
      - api.md
      - formats.md
      - benchmarks.md
      - contributing.md
