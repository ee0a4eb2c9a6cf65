# `make docs` builds the manual into build/docs. The README is its first page.
site_name: adjust_torch
docs_dir: ..
site_dir: ../../build/docs
exclude_docs: /site/
use_directory_urls: false  # so that it can be read from the disk
strict: true
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
hooks: [hooks.py]
extra_css: [tables.css]

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
  palette:
    primary: blue grey

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences:
        - {name: mermaid, class: mermaid, format: !!python/name:pymdownx.superfences.fence_code_format }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            docstring_style: google
            # Related arguments share one entry, as in `start, step: ...`.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            extensions: [docstrings.py]
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - index.md
  - gallery.md
  - Tutorials:
      - tutorials/first-scan.md
      - tutorials/calibration.md
      - tutorials/study.md
      - tutorials/warnings.md
      - tutorials/own-method.md
      - tutorials/training.md
  - Using it:
      - your-scan.md
      - tables.md
      - images.md
      - scanner.md
      - planning.md
      - outputs.md
      - trust.md
      - configuration.md
      - python.md
      - conventions.md
      - learned-pipelines.md
      - scaling.md
      - gpu.md
  - How it works:
      - method.md
      - baselines.md
  - Measurements:
      - benchmark.md
      - results.md
      - performance.md
  - Reference:
      - reference/solving.md
      - reference/geometry.md
      - reference/physics.md
      - reference/files.md
      - reference/derived.md
      - reference/learning.md
      - reference/simulation.md
  - Developing:
      - contributing.md
      - architecture.md
