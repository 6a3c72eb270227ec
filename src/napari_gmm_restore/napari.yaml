name: napari-gmm-restore
display_name: GMM Restore
categories: ["Image Processing"]
contributions:
  commands:
    - id: napari-gmm-restore.restore
      title: Restore
      python_name: napari_gmm_restore.plugin.widgets.restore:RestoreWidget
    - id: napari-gmm-restore.estimate_noise
      title: Estimate noise
      python_name: napari_gmm_restore.plugin.widgets.estimate:EstimateNoiseWidget
    - id: napari-gmm-restore.zoom
      title: Zoom
      python_name: napari_gmm_restore.plugin.widgets.zoom:ZoomWidget
    - id: napari-gmm-restore.learn_prior
      title: Learn prior
      python_name: napari_gmm_restore.plugin.widgets.learn:LearnPriorWidget
    - id: napari-gmm-restore.sample
      title: Open noisy cells with a scratch
      python_name: napari_gmm_restore.plugin.sample:scratched_cells
    - id: napari-gmm-restore.read
      title: Read an image with its axes and pixel size
      python_name: napari_gmm_restore.plugin.files:get_reader
    - id: napari-gmm-restore.write
      title: Save an image with its axes, pixel size and recipe
      python_name: napari_gmm_restore.plugin.files:write_layer
  widgets:
    - command: napari-gmm-restore.restore
      display_name: Restore
    - command: napari-gmm-restore.estimate_noise
      display_name: Estimate noise
    - command: napari-gmm-restore.zoom
      display_name: Zoom
    - command: napari-gmm-restore.learn_prior
      display_name: Learn prior
  menus:
    napari/layers/filter:
      - command: napari-gmm-restore.restore
      - command: napari-gmm-restore.estimate_noise
      - command: napari-gmm-restore.zoom
      - command: napari-gmm-restore.learn_prior
  sample_data:
    - command: napari-gmm-restore.sample
      key: cells
      display_name: Noisy cells with a scratch
  readers:
    - command: napari-gmm-restore.read
      accepts_directories: true
      filename_patterns: ["*.tif", "*.tiff", "*.btf", "*.tf8", "*.png", "*.zarr"]
  writers:
    - command: napari-gmm-restore.write
      display_name: OME-TIFF
      layer_types: ["image"]
      filename_extensions: [".ome.tif", ".ome.tiff"]
