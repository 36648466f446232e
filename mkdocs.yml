site_name: rsseg_tf
site_description: Semantic segmentation of aerial, drone and satellite imagery with TensorFlow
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
hooks:
  - docs/hooks.py
exclude_docs: |
  hooks.py
  __pycache__/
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
  - Overview: index.md
  - Installation: install.md
  - Docker: docker.md
  - Tutorials:
      - Interactive labelling: label.md
      - Few-shot segmentation: teach.md
      - Outlining objects: outline.md
      - Training on your own data: own-data.md
      - Counting objects from points: counting.md
      - Reproducing the papers: experiments.md
      - Building on the papers: research.md
  - Guides:
      - Sliding window inference: inference.md
      - Self-training: self-training.md
      - Knowledge distillation: distillation.md
      - Instance segmentation: objects.md
      - Vectorization: vectorization.md
      - Zonal statistics: summaries.md
      - CRF post-processing: crf.md
      - Evaluation: evaluation.md
      - Accuracy assessment: assessment.md
      - QGIS, Deepness and GeoDeep: other-programs.md
      - Remote files: remote-files.md
      - Pretrained weights: weights.md
      - Scaling: scaling.md
  - Reference:
      - Commands: commands.md
      - Python API: python.md
      - Dataset files: datasets.md
      - Imagery and heights: imagery.md
      - Labels: labels.md
      - Findings: findings.md
      - Recipes: recipes.md
      - Networks: models.md
      - Fidelity to the papers: fidelity.md
      - Output formats: formats.md
      - Limits: limits.md
  - Benchmarks:
      - Accuracy: accuracy.md
      - Speed and memory: performance.md
      - Ablations: claims.md
  - Project:
      - Changelog: changelog.md
      - Contributing: contributing.md
