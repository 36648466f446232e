site_name: rsseg_tf
site_dir: site
use_directory_urls: false  # so that the pages also open from disk
strict: true
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from the web
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_if_no_docstring: true
            separate_signature: true
            show_signature_annotations: true
            show_overloads: false
            members_order: source
            filters: ["!^_"]
nav:
  - index.md
  - Tutorials:
      - label.md
      - teach.md
      - own-data.md
      - experiments.md
  - Tasks:
      - objects.md
      - assessment.md
      - other-programs.md
      - addresses.md
      - weights.md
      - scaling.md
      - docker.md
      - upgrading.md
      - contributing.md
  - Reference:
      - commands.md
      - python.md
      - datasets.md
      - imagery.md
      - labels.md
      - findings.md
      - recipes.md
      - models.md
      - fidelity.md
      - formats.md
      - limits.md
  - Measurements:
      - accuracy.md
      - performance.md
      - claims.md
