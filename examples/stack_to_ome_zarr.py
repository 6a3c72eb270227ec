"""Restore a lazy volume with anisotropic voxels into OME-Zarr, and view the result from disk."""

import tempfile
from pathlib import Path

import dask.array as da
import napari
import numpy as np

import napari_gmm_restore as gr

z, y, x = np.ogrid[-6:6, -24:24, -24:24]
shell = 20 + 60 * np.exp(-((np.sqrt((3 * z) ** 2 + y**2 + x**2) - 14) ** 2) / 18)
volume = da.from_array(np.random.default_rng(0).poisson(shell).astype(np.uint16), chunks=24)

viewer = napari.Viewer()
image = viewer.add_image(volume, name="shell", scale=(0.6, 0.2, 0.2), axis_labels=("z", "y", "x"))
output = Path(tempfile.mkdtemp()) / "shell.ome.zarr"
gr.restore_layer(viewer, image, quality="fast", ome_zarr=output)
print(f"Wrote {output}")
napari.run()
