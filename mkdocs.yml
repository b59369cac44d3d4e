site_name: tmap-gpu
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  navigation_depth: 3
hooks:
  - docs/site_files.py
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_", "!^penalty$"]
            merge_init_into_class: true
            separate_signature: true
            line_length: 100
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Home: README.md
  - Manual:
      - docs/solving.md
      - docs/models.md
      - docs/groups.md
      - docs/sensing.md
      - docs/torch.md
      - docs/survival.md
      - docs/nonconvex.md
      - docs/estimators.md
      - docs/many.md
      - docs/migrating.md
      - docs/gpu.md
      - docs/large.md
      - examples/README.md
      - docs/api.md
  - Benchmarks:
      - docs/benchmarks.md
      - docs/benchmarks-models.md
      - docs/benchmarks-scale.md
  - Inside:
      - docs/method.md
      - docs/rules.md
      - CONTRIBUTING.md
      - tests/cpucuda/README.md
