"""Opening napari with the panel ready."""

from collections.abc import Sequence
from pathlib import Path

import napari

from . import PLUGIN_NAME
from .files import read_layers


def open_viewer(paths: Sequence[Path]) -> None:
    """Show the files, or the sample if there are none, until the user closes the window."""
    build_viewer(paths)
    napari.run()


def build_viewer(paths: Sequence[Path]) -> napari.Viewer:
    """Return a viewer that holds the files or the sample, and the Restore panel."""
    # Read first, so that a bad file is reported before a window opens.
    layers = [layer for path in paths for layer in read_layers(path)]
    viewer = napari.Viewer()
    for data, arguments, kind in layers:
        viewer.add_layer(napari.layers.Layer.create(data, arguments, kind))
    if not paths:
        viewer.open_sample(PLUGIN_NAME, "cells")
    viewer.window.add_plugin_dock_widget(PLUGIN_NAME, "Restore")
    viewer.reset_view()
    return viewer
