"""Restore the sample image, and mark the pixels whose values are least certain."""

import napari
import numpy as np

import napari_gmm_restore as gr

viewer = napari.Viewer()
image, mask = viewer.open_sample("napari-gmm-restore", "cells")
restored, variance, clusters = gr.restore_layer(viewer, image, mask, quality="fast")

mask.visible = False
uncertain = variance.data > np.quantile(variance.data, 0.98)
viewer.add_labels(uncertain, name="least certain", scale=image.scale, units=image.units)
napari.run()
