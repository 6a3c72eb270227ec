"""Make the manual's pictures by following each task page on our samples, in a real window.

Run ``python docs/make_screenshots.py [FOLDER [THEME]]``; without a display, put ``xvfb-run -a -s
"-screen 0 1600x1200x24"`` in front.
"""

import sys
import tempfile
from collections.abc import Callable
from contextlib import chdir
from pathlib import Path
from unittest.mock import patch

import numpy as np
from napari.layers import Image
from napari.qt import QtViewer
from PIL import Image as Picture
from PIL import ImageDraw, ImageFont
from qtpy.QtCore import QEventLoop, QMimeData, QPoint, QPointF, QRect, Qt, QTimer, QUrl
from qtpy.QtGui import QDropEvent, QPainter, QPixmap
from qtpy.QtWidgets import QFileDialog, QWidget
from skimage.measure import label
from skimage.morphology import disk, opening

from napari_gmm_restore.api.recipe import Recipe
from napari_gmm_restore.formats.image import ImageFile
from napari_gmm_restore.formats.writing import write_image
from napari_gmm_restore.plugin import PLUGIN_NAME, sample
from napari_gmm_restore.plugin.launch import build_viewer
from napari_gmm_restore.plugin.layers.saving import write_layer

SCREEN = (1366, 768)
# The part of the sample that the README shows, and its enlargement.
CROP, ENLARGED = np.s_[20:300, 24:304], 2


def settle(done: Callable[[], bool] = lambda: True) -> None:
    """Run the event loop until ``done``, and until the window has been laid out and drawn."""
    loop = QEventLoop()
    finished = False
    while not finished:
        finished = done()
        QTimer.singleShot(300, loop.quit)
        loop.exec()


def grab(widget: QWidget, part: QRect | None = None) -> QPixmap:
    settle()
    return widget.grab() if part is None else widget.grab(part)


def side_by_side(pictures: list[QPixmap]) -> QPixmap:
    width = sum(picture.width() + 16 for picture in pictures) + 16
    sheet = QPixmap(width, max(picture.height() for picture in pictures) + 16)
    sheet.fill(pictures[0].toImage().pixelColor(pictures[0].width() - 1, 5))
    painter, left = QPainter(sheet), 16
    for picture in pictures:
        painter.drawPixmap(left, 8, picture)
        left += picture.width() + 16
    painter.end()
    return sheet


def before_and_after(noisy: Image, restored: Image) -> Picture.Image:
    """Both halves have the same contrast limits."""
    low, high = noisy.contrast_limits
    halves = [
        np.clip((layer.data[CROP] - float(low)) / (high - low), 0, 1) for layer in (noisy, restored)
    ]
    pixels = np.hstack([halves[0], np.ones((len(halves[0]), 3)), halves[1]])
    grey = np.rint(255 * pixels).astype(np.uint8).repeat(ENLARGED, 0).repeat(ENLARGED, 1)
    picture = Picture.fromarray(grey)
    for left, text in ((12, "Before"), (picture.width // 2 + 15, "After")):
        place, font = (left, picture.height - 40), ImageFont.load_default(26)
        ImageDraw.Draw(picture).text(place, text, 255, font, stroke_width=3, stroke_fill=0)
    return picture


class Reader:
    """Does in a window what the manual says, and keeps the pictures."""

    def __init__(self, pictures: Path, files: Path, theme: str) -> None:
        self.pictures, self.files, self.viewer = pictures, files, build_viewer([])
        self.viewer.theme = theme
        [self.panel] = self.viewer.window.dock_widgets.values()
        self.window, self.layers = self.panel.native.window(), self.viewer.layers
        self.viewer.window.resize(*SCREEN)
        settle()
        self.viewer.reset_view()

    def keep(self, name: str, *, layer_list: bool = False) -> None:
        corner = (
            QPoint() if layer_list else self.window.centralWidget().mapTo(self.window, QPoint())
        )
        part = QRect(corner, self.window.rect().bottomRight())
        grab(self.window, part).save(str(self.pictures / f"{name}.png"))

    def press(self, button, answer: str = "") -> None:
        """Click a button, give its dialog the name of a file, and wait for its job."""
        path = str(self.files / answer)
        with (
            patch.object(QFileDialog, "getSaveFileName", lambda *_: (path, "")),
            patch.object(QFileDialog, "getOpenFileNames", lambda *_: ([path], "")),
        ):
            button.native.click()
        settle(lambda: self.panel.run.enabled)

    def drop(self, name: str) -> None:
        mime, canvas = QMimeData(), self.window.findChild(QtViewer)
        mime.setUrls([QUrl.fromLocalFile(str(self.files / name))])
        how = Qt.DropAction.CopyAction, mime, Qt.MouseButton.LeftButton
        canvas.dropEvent(QDropEvent(QPointF(), *how, Qt.KeyboardModifier.NoModifier))
        settle()

    def start(self, make_sample, name: str, section: str = "") -> None:
        """Begin a page with a clean window, and a sample dropped on it as a file."""
        self.layers.clear()
        self.panel.set_recipe(Recipe())
        for title, each in self.panel.sections.items():
            each.toggleButton().setChecked(title == section)
        if not (self.files / name).exists():
            write_layer(str(self.files / name), *make_sample()[0][:2])
        self.drop(name)
        self.layers[0].contrast_limits = make_sample()[0][1]["contrast_limits"]

    def scroll_to(self, widget: QWidget) -> None:
        settle()
        top = widget.mapTo(self.panel.scroll.widget(), QPoint()).y()
        self.panel.scroll.verticalScrollBar().setValue(top)

    def tutorial(self) -> None:
        panel, layers = self.panel, self.layers
        self.keep("sample", layer_list=True)
        for _ in range(2):  # the time shown should not include compiling
            self.press(panel.run)
        layers["cells mask"].visible = False
        layers.selection.active = layers["cells restored"]
        self.viewer.cursor.position = layers["cells"].data_to_world((226, 196))
        self.keep("restored", layer_list=True)
        both = before_and_after(layers["cells"], layers["cells restored"])
        both.save(self.pictures / "before-after.png")
        for view in ("variance", "clusters"):
            self.press(panel.results_form.views[view])
            self.keep(view)
        self.press(panel.results_form.views["after"])
        _, estimator = self.viewer.window.add_plugin_dock_widget(PLUGIN_NAME, "Estimate noise")
        estimator.run.native.click()
        settle(lambda: estimator.run.enabled)
        grab(estimator.form).save(str(self.pictures / "estimate-noise.png"))
        self.viewer.window.remove_dock_widget(estimator.native.parent())

    def holes(self) -> None:
        self.start(sample.scratched_cells, "cells.tif")
        self.press(self.panel.new_mask)
        self.panel.mask.value.data = sample.scratched_cells()[1][0]
        self.press(self.panel.run)
        self.press(self.panel.results_form.both)
        self.keep("holes")

    def time_lapse(self) -> None:
        self.start(sample.firing_cells, "firing.tif")
        self.panel.axes_form.share_frames.value = True
        self.press(self.panel.run)
        self.press(self.panel.results_form.both)
        self.keep("time-lapse")

    def deconvolve(self) -> None:
        self.start(sample.blurred_cells, "blurred.tif", "Deconvolve")
        self.panel.blur_form.kind.value = "widefield"
        self.press(self.panel.run)
        self.press(self.panel.results_form.both)
        self.scroll_to(self.panel.run.native)
        self.keep("deconvolve")

    def measure(self) -> None:
        self.start(sample.scratched_cells, "cells.tif", "Measure objects")
        self.press(self.panel.new_mask)
        self.panel.mask.value.data = sample.scratched_cells()[1][0]
        self.press(self.panel.run)
        form, regions = self.panel.objects_form, label(self.layers[1].data > 225)
        self.press(form.new_objects)
        nuclei = np.bincount(regions.ravel())[regions] > 500
        form.objects.value.data = label(nuclei & (regions > 0))
        form.background.value = "ring"
        self.press(form.measure)
        self.viewer.reset_view()
        self.keep("measure", layer_list=True)
        self.press(form.save, "cells_objects.csv")
        self.viewer.window.remove_dock_widget(form.view)

    def channels(self) -> None:
        cells = sample._photons()
        body = opening(cells, disk(4))  # without fibres and vesicles
        photons = 0.5 + np.stack([2 * (cells - body), body * (body > 20), body.clip(0, 9)])
        stains = (100 + 10 * np.random.default_rng(0).poisson(photons)).astype(np.uint16)
        sizes = {"scale": (1, 0.2, 0.2), "units": (None, "micrometer", "micrometer")}
        file = ImageFile(stains, "CYX", channel_names=("Tubulin", "DAPI", "Cytosol"), **sizes)
        write_image(self.files / "three-stains-of-cells.ome.tif", file)
        self.start(sample.scratched_cells, "cells.tif")
        self.layers.clear()
        self.drop("three-stains-of-cells.ome.tif")
        self.press(self.panel.remedy)
        self.press(self.panel.run)
        self.keep("channels", layer_list=True)

    def folder(self) -> None:
        self.start(sample.scratched_cells, "cells.tif", "Folder")
        self.panel.folder_form.source.value = self.files.name
        self.keep("folder")
        self.press(self.panel.folder_form.run)

    def sections(self) -> None:
        self.start(sample.blurred_cells, "blurred.tif")
        form, sections = self.panel.blur_form, list(self.panel.sections.values())
        form.kind.value = "widefield"
        for section in sections:
            section.toggleButton().setChecked(True)
        settle(lambda: form.picture.isVisibleTo(form))
        columns = [
            sections[0].parentWidget().grab(first.geometry().united(last.geometry()))
            for first, last in (sections[:2], sections[2:4], (sections[4], sections[-1]))
        ]
        side_by_side(columns).save(str(self.pictures / "sections.png"))


def main(folder: str | Path = Path(__file__).parent / "images", theme: str = "dark") -> None:
    pictures = Path(folder).absolute()
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        Path("images").mkdir()
        reader = Reader(pictures, Path("images").absolute(), theme)
        for page in (
            "tutorial",
            "sections",
            "channels",
            "holes",
            "time_lapse",
            "deconvolve",
            "measure",
            "folder",
        ):
            getattr(reader, page)()
        reader.viewer.close()


if __name__ == "__main__":
    main(*sys.argv[1:])
