"""The panel's Open buttons, which read files in the background."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from napari.layers import Image
from qtpy.QtWidgets import QFileDialog

from ...formats.reading import SUFFIXES, is_image
from ...support.progress import Progress, stage
from ..opening import LayerData, add_layers, read_layers
from .jobs import announce
from .panel import Panel

# A dialog for files cannot choose a folder, so an OME-Zarr image is chosen by a file inside it.
_ZARR_FILES = ("zarr.json", ".zattrs", ".zgroup")
_PATTERNS = " ".join([*(f"*{suffix}" for suffix in SUFFIXES), *_ZARR_FILES])


def open_images(panel: Panel, then: Callable[[list[Image]], None]) -> None:
    """Ask for files, add their layers, and hand those to ``then``."""
    panel.check_idle()
    filters = f"Images ({_PATTERNS});;All files (*)"
    names, _ = QFileDialog.getOpenFileNames(panel.native, "Open images", "", filters)
    paths = [Path(name) for name in names]
    paths = [p.parent if p.name in _ZARR_FILES and is_image(p.parent) else p for p in paths]

    def add(outcome: tuple[list[LayerData], list[str]]) -> None:
        read, failures = outcome
        if not read:
            raise ValueError("\n".join(failures))
        layers = add_layers(panel.viewer, read)
        then(layers)
        panel.report(f"Opened {len(layers)} images." if len(layers) > 1 else "", failures)

    if paths:
        panel.start("Opening...", partial(_read, paths), add, [], compiles=False)


def _read(paths: Sequence[Path], progress: Progress) -> tuple[list[LayerData], list[str]]:
    read, failures = [], []
    for done, path in enumerate(paths):
        announce(path.name)
        try:
            read += read_layers(path, stage(progress, done / len(paths), (done + 1) / len(paths)))
        except (ValueError, OSError) as error:
            failures.append(str(error))
    return read, failures
