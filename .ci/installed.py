"""Run the main job from an installed copy: by the API, by the command and in napari's panel."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import napari
import numpy as np
import tifffile
from qtpy.QtWidgets import QApplication

import napari_gmm_restore as gr
from napari_gmm_restore.plugin.widgets.help import manual_folder

assert Path(gr.__file__).is_relative_to(sys.prefix), f"{gr.__file__} is not an installed copy"

rows, columns = np.indices((64, 64))
clean = 100 + 60 * np.sin(rows / 5) * np.cos(columns / 7)
noisy = (clean + np.random.default_rng(0).normal(0, 10, clean.shape)).astype(np.float32)
mask = (abs(rows - columns) < 2).astype(np.uint8)
noisy[mask > 0] = 0

restored = gr.restore(noisy, mask).image
assert np.std(restored - clean) < 5
assert np.std(gr.restore(noisy, mask, method="pglr").image - clean) < 7  # the prior is shipped

with tempfile.TemporaryDirectory() as folder:
    tifffile.imwrite(Path(folder, "noisy.tif"), noisy)
    tifffile.imwrite(Path(folder, "mask.tif"), mask)
    command = [Path(sys.executable).with_name("gmm-restore"), "run", "noisy.tif"]
    for output in ("out.tif", "out.ome.zarr"):
        subprocess.run([*command, "--mask", "mask.tif", "-o", output], cwd=folder, check=True)
    np.testing.assert_allclose(tifffile.imread(Path(folder, "out.tif")), restored, atol=1e-3)

viewer = napari.Viewer(show=False)
assert viewer.open_sample("napari-gmm-restore", "cells")
viewer.layers.clear()
image, paint = viewer.add_image(noisy, name="noisy"), viewer.add_labels(mask)
_, panel = viewer.window.add_plugin_dock_widget("napari-gmm-restore", "Denoise")
assert (manual_folder() / "index.md").is_file() and manual_folder().is_relative_to(sys.prefix)
panel.image.value, panel.mask.value = image, paint
panel.run.native.click()
deadline = time.monotonic() + 120
while "noisy clusters" not in viewer.layers and time.monotonic() < deadline:
    QApplication.processEvents()
    time.sleep(0.01)
np.testing.assert_allclose(viewer.layers["noisy restored"].data, restored, atol=1e-3)
viewer.close()
print("The API, the command and the panel agree.")
