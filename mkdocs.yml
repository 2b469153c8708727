site_name: diffmix
site_dir: out/manual
strict: true
hooks: [docs/tools/site.py]
validation: { anchors: warn, unrecognized_links: warn, absolute_links: warn }
theme: { name: material, font: false, features: [content.code.copy, navigation.sections] }
use_directory_urls: false
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, { toc: { permalink: true } }]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 2
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: { warnings: false }
not_in_nav: inference/*/README.md
nav:
  - README.md
  - Guides:
      - docs/guides/write-a-model.md
      - docs/guides/read-data.md
      - docs/guides/fit.md
      - docs/guides/compare-policies.md
      - docs/guides/sweep.md
      - docs/from-other-tools.md
  - Reference:
      - docs/model-file.md
      - docs/mixing.md
      - docs/couples.md
      - docs/data.md
      - docs/inference.md
      - docs/evaluation.md
      - docs/control.md
      - docs/sweeps.md
      - docs/command.md
      - docs/api.md
      - docs/python/models.md
      - docs/python/analysis.md
      - docs/python/inference.md
      - docs/python/planning.md
  - Background:
      - docs/mathematics.md
      - docs/departures.md
      - docs/performance.md
      - inference/README.md
      - experiments/README.md
      - docs/code.md
