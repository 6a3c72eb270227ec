site_name: napari-gmm-restore
site_description: Denoise and inpaint microscopy images with Gaussian patch models
use_directory_urls: false # so that the site also opens from a folder
exclude_docs: "*.py"
theme:
  name: readthedocs
  highlightjs: false # it would be fetched from elsewhere
markdown_extensions:
  - admonition
  - toc:
      permalink: true
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Using it:
      - tutorial.md
      - panel.md
      - choosing.md
      - interpreting.md
      - noise.md
      - holes.md
      - scripting.md
      - large-data.md
  - Reference:
      - command.md
      - formats.md
      - api.md
      - limits.md
  - Methods:
      - methods/auto.md
      - methods/linc.md
      - methods/gmm.md
      - methods/crf.md
      - methods/pglr.md
  - Measurements:
      - benchmarks.md
      - published.md
      - performance.md
  - Project:
      - architecture.md
      - citations.md
