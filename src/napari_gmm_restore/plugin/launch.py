"""Opening napari with the panel ready."""

from collections.abc import Sequence
from pathlib import Path

import napari
from qtpy.QtCore import QCoreApplication

from ..formats.reading import find_images
from ..runs.store import restored_file
from . import PLUGIN_NAME
from .layers.opening import add_opened, composite_axis, read_with_set


def open_viewer(paths: Sequence[Path]) -> None:
    """Show the files, or the sample if there are none, until the user closes the window."""
    build_viewer(paths)
    napari.run()


def build_viewer(paths: Sequence[Path]) -> napari.Viewer:
    """Return a viewer that holds the files or the sample, and the Denoise panel."""
    files = dict.fromkeys(map(restored_file, find_images(list(paths))))
    viewer = napari.Viewer()
    try:
        for file in files:
            for opened in read_with_set(file):
                add_opened(viewer, opened, channel_axis=composite_axis(opened.file))
    except BaseException:
        viewer.close()
        raise
    if not paths:
        viewer.open_sample(PLUGIN_NAME, "cells")
    viewer.window.add_plugin_dock_widget(PLUGIN_NAME, "Denoise")
    QCoreApplication.processEvents()  # the dock narrows the canvas only once it is laid out
    viewer.reset_view()
    return viewer
