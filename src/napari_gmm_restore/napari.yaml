name: napari-gmm-restore
display_name: GMM Restore
visibility: public
categories: ["Image Processing", "Measurement", "IO"]
contributions:
  commands:
    - id: napari-gmm-restore.denoise
      title: Denoise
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
    - id: napari-gmm-restore.blurred_sample
      title: Open blurred cells
      python_name: napari_gmm_restore.plugin.sample:blurred_cells
    - id: napari-gmm-restore.moving_sample
      title: Open moving cells
      python_name: napari_gmm_restore.plugin.sample:moving_cells
    - id: napari-gmm-restore.firing_sample
      title: Open firing cells
      python_name: napari_gmm_restore.plugin.sample:firing_cells
    - id: napari-gmm-restore.nuclei_sample
      title: Open dim nuclei
      python_name: napari_gmm_restore.plugin.sample:dim_nuclei
    - id: napari-gmm-restore.read
      title: Read an image with its axes and pixel size
      python_name: napari_gmm_restore.plugin.layers.opening:get_reader
    - id: napari-gmm-restore.write
      title: Save an image with its axes, pixel size and recipe
      python_name: napari_gmm_restore.plugin.layers.saving:write_layer
  widgets:
    - command: napari-gmm-restore.denoise
      display_name: Denoise
    - command: napari-gmm-restore.estimate_noise
      display_name: Estimate noise
    - command: napari-gmm-restore.zoom
      display_name: Zoom
    - command: napari-gmm-restore.learn_prior
      display_name: Learn prior
  menus:
    napari/layers/filter:
      - command: napari-gmm-restore.denoise
      - command: napari-gmm-restore.estimate_noise
      - command: napari-gmm-restore.zoom
      - command: napari-gmm-restore.learn_prior
  sample_data:
    - command: napari-gmm-restore.sample
      key: cells
      display_name: Noisy cells with a scratch
    - command: napari-gmm-restore.blurred_sample
      key: blurred
      display_name: Blurred cells
    - command: napari-gmm-restore.moving_sample
      key: moving
      display_name: Moving cells
    - command: napari-gmm-restore.firing_sample
      key: firing
      display_name: Firing cells
    - command: napari-gmm-restore.nuclei_sample
      key: nuclei
      display_name: Dim nuclei
  readers:
    # Only formats that napari cannot read: a second reader makes it ask on every opening.
    - command: napari-gmm-restore.read
      filename_patterns:
        ["*.czi", "*.nd2", "*.lif", "*.mrc", "*.mrcs", "*.rec", "*.st", "*.ali", "*.dv", "*.r3d",
         "*.ims", "*.h5", "*.hdf5"]
  writers:
    - command: napari-gmm-restore.write
      display_name: OME-TIFF
      layer_types: ["image"]
      filename_extensions: [".ome.tif", ".ome.tiff"]
