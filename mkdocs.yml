site_name: napari-gmm-restore
site_description: Denoise, repair and deconvolve microscopy images with Gaussian patch models
use_directory_urls: false # so that the site also opens from a folder
exclude_docs: "*.py"
theme:
  name: readthedocs
  highlightjs: false # it would be fetched from elsewhere
markdown_extensions:
  - toc:
      permalink: true
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Tasks:
      - tutorial.md
      - holes.md
      - time-lapse.md
      - deconvolve.md
      - count.md
      - measure.md
      - traces.md
      - repeats.md
      - figure.md
      - folder.md
      - report.md
  - Understanding:
      - choosing.md
      - interpreting.md
      - cautions.md
      - noise.md
      - detector.md
      - psf.md
      - limits.md
  - Reference:
      - panel.md
      - command.md
      - api.md
      - scripting.md
      - formats.md
      - large-data.md
  - Methods:
      - methods/auto.md
      - methods/linc.md
      - methods/gmm.md
      - methods/crf.md
      - methods/pglr.md
      - citations.md
  - Project:
      - benchmarks.md
      - performance.md
      - published.md
      - architecture.md
